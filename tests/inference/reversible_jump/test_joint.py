"""The sampler against the joint distribution of parameters and data.

Geweke (2004): if parameters and data are a draw from the model, they still are after any number
of sweeps. Here many independent draws each get a few sweeps, so standard errors are exact.
"""

import dataclasses
from functools import partial

import jax
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import stats

from mixpyro import GaussianMixture, MultiScaleMixture, SharedAxesMixture, StudentMixture, priors
from mixpyro.data.beside import with_known
from mixpyro.data.recording import Recording
from mixpyro.data.rounding import Rounding
from mixpyro.inference.reversible_jump.moves import SCHEDULES
from mixpyro.inference.reversible_jump.sampler import Sampler
from mixpyro.inference.reversible_jump.sweep import snapshot, sweep
from mixpyro.inference.reversible_jump.target import HiddenRows
from mixpyro.models.common.along_axes import AxisComponents, first_frame
from mixpyro.models.gaussian.column_gibbs import StretchedComponents
from mixpyro.models.gaussian.gibbs import FullComponents
from mixpyro.models.gaussian.sized_gibbs import SizedComponents
from mixpyro.models.multi_scale.gibbs import Components
from mixpyro.models.sites import site_values
from mixpyro.models.student.gibbs import StudentComponents
from tests.inference.reversible_jump.support import REFERENCE, k_probabilities, sampler_of, shifted

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float64")]

K, DELTA, SWEEPS, REPLICATES = {1: 0.3, 2: 0.15, 3: 0.3, 4: 0.25}, 0.7, 15, 2500
LARGEST_Z = 4.0  # over all of the 270 or so statistics, a false alarm in under 2% of seeds
TURNED = [[0.8, -0.6], [0.6, 0.8]]
CONJUGATE = priors.Conjugate(mean=[1, -2], shrinkage=0.3, dof=4.5, scale=[[2, 0.7], [0.7, 1]])
HIERARCHICAL = priors.Hierarchical(*dataclasses.astuple(CONJUGATE))
SIZED = dataclasses.replace(HIERARCHICAL, column_factors=False)
SIZE_SHAPE, COLUMN_SHAPES = 3.0, {"VVV": 1.5, "VVI": 2.0}  # with two columns
GREEN = priors.RichardsonGreen(mean=[1, -2], spread=2.0, shape=1.5, rate_shape=2.0, rate_rate=3.0)
ZHANG = priors.Zhang(mean=0.5, spread=1.5, dof=5.0, variances=0.7)

gaussian = partial(GaussianMixture, K, prior=CONJUGATE, concentration=DELTA, resolution=0)
shared = partial(SharedAxesMixture, K, concentration=DELTA, resolution=0)
student = partial(StudentMixture, K, prior=CONJUGATE, concentration=DELTA, resolution=0)
multi_scale = partial(MultiScaleMixture, K, concentration=DELTA, resolution=0)
ALONG_AXES = {"shrinkage": 0.3, "shape": 2.0, "rate": 1.5, "tail_shape": 3.0, "tail_rate": 1.5}
TIED_OR_HEAVY = {
    **{name: (2, gaussian(covariance=name)) for name in ("EEE", "EEI", "EII")},
    "student-VVV": (2, student(covariance="VVV", prior=HIERARCHICAL)),
    "student-VVI": (2, student(covariance="VVI", df=3)),
    "student-EEE": (2, student(covariance="EEE", df=3)),
    "multi-scale": (2, multi_scale(priors.HierarchicalGamma([1, -2], **ALONG_AXES))),
    "multi-scale-3": (3, multi_scale(priors.NormalGamma(0.5, **ALONG_AXES))),
}
MODELS = {
    "VVV": (2, gaussian(covariance="VVV")),
    "VVI": (2, gaussian(covariance="VVI")),
    "VII": (2, gaussian(covariance="VII")),
    **{
        f"{name}-hierarchical": (2, gaussian(covariance=name, prior=HIERARCHICAL))
        for name in ("VVV", "VVI", "VII")
    },
    "VVV-sized": (2, gaussian(covariance="VVV", prior=SIZED)),
    "green-fixed": (2, shared(TURNED, dataclasses.replace(GREEN, spread=[2, 1], rate_rate=[3, 1]))),
    "zhang-fixed": (2, shared(TURNED, dataclasses.replace(ZHANG, variances=[0.7, 2]))),
    "green-learned": (2, shared("learned", GREEN)),
    "zhang-learned": (3, shared("learned", ZHANG)),
    **TIED_OR_HEAVY,
}
# Two tests take the same cases, and so share their compiled sweeps.
one_of_each_kind = pytest.mark.covering(
    "VVV",
    "VVV-hierarchical",
    "VVI-hierarchical",
    "green-learned",
    "zhang-fixed",
    "EEE",
    "student-VVI",
    "multi-scale",
)


def gamma(rng, shape, rate, size=None):
    return rng.gamma(shape, 1 / np.asarray(rate), size)


def from_prior(model, k, d, rng):
    """Components and hyperparameters, straight from the definitions."""
    prior, found = model.prior, {}
    if isinstance(prior, priors.Conjugate | priors.Hierarchical):
        own = np.arange(k) * (model.covariance[0] == "V")
        if isinstance(model, StudentMixture):
            found["df"] = np.full(k, model.df or 0.5 + gamma(rng, *model.df_prior, k))
        if model.covariance[2] != "I":
            covariances = stats.invwishart.rvs(prior.dof, prior.scale, k, rng).reshape(k, d, d)[own]
        else:
            scales = np.diag(prior.scale)
            scales = scales if model.covariance[1] != "I" else scales.mean(keepdims=True)
            found["variances"] = 1 / gamma(rng, prior.dof / 2, scales / 2, (k, len(scales)))[own]
            covariances = found["variances"][:, None, :] * np.eye(d)
        steps = np.linalg.cholesky(covariances / prior.shrinkage) @ rng.normal(size=(k, d, 1))
        if isinstance(prior, priors.Hierarchical):
            # The mean's prior has the covariance over the factors, which is unchanged.
            if prior.column_factors and (shape := COLUMN_SHAPES.get(model.covariance)):
                found["roots"] = roots = gamma(rng, shape, shape, (k, d)) ** 0.5
            else:
                found["sizes"] = gamma(rng, SIZE_SHAPE, SIZE_SHAPE, k)
                roots = found["sizes"][:, None] ** 0.5
            covariances = covariances * roots[:, None] * roots[..., None]
            if "variances" in found:
                found["variances"] *= roots**2
        return found | {"means": prior.mean + steps[..., 0], "covariances": covariances}

    if isinstance(prior, priors.NormalGamma):
        shape, axes = (3 + d / 4) * d / 2, stats.ortho_group.rvs(d, k, rng).reshape(k, d, d)
        is_sized = isinstance(prior, priors.HierarchicalGamma)
        sizes = gamma(rng, shape, shape, (k, 1)) if is_sized else 1.0
        scales = gamma(rng, prior.shape, sizes * prior.rate, (k, d)) ** -0.5
        steps = rng.normal(0, scales / np.sqrt(sizes * prior.shrinkage))
        return {
            "means": prior.mean + (axes @ steps[..., None])[..., 0],
            "covariances": axes * scales[:, None] ** 2 @ axes.mT,
            "axes": axes,
            "scales": scales,
            "tail_weights": gamma(rng, prior.tail_shape, prior.tail_rate, (k, d)),
        }

    axes = stats.ortho_group.rvs(d, 1, rng) if model.axes == "learned" else np.array(model.axes)
    if isinstance(prior, priors.Zhang):
        found["shrinkages"] = gamma(rng, 0.5, 0.5 / prior.spread**2, (k, 1))
        variances = 1 / gamma(rng, prior.dof / 2, gamma(rng, 0.5, prior.variances, (k, d)))
        centres = rng.normal(prior.mean, prior.spread, (k, d))
        means = centres + rng.normal(0, np.sqrt(variances / found["shrinkages"])) @ axes.T
    else:
        found["rates"] = gamma(rng, prior.rate_shape, prior.rate_rate, d)
        variances = 1 / gamma(rng, prior.shape, found["rates"], (k, d))
        means = prior.mean + rng.normal(0, prior.spread, (k, d)) @ axes.T
    covariances = axes * variances[:, None, :] @ axes.T
    return found | {
        "means": means,
        "covariances": covariances,
        "variances": variances,
        "frame": axes,
    }


def placed(sampler, chain, truth, x, labels):
    """A sampler for the rows ``x``, and a chain whose state is ``truth``."""
    bound, k, d = sampler.bound, len(truth["weights"]), x.shape[1]
    slot = np.minimum(np.arange(len(chain.active)), k - 1)
    axes, rows = truth.get("frame", np.eye(d)), (x - bound.table.centre).T
    means, shared = (truth["means"] - bound.table.centre) @ axes, chain.shared
    if "variances" in truth:
        own = truth.get("shrinkages", np.ones((k, 1)))
        components = AxisComponents(means[slot], truth["variances"][slot], own[slot])
        mean = np.broadcast_to(bound.model.prior.mean, d)
        shared = first_frame(bound.data, axes, mean, truth.get("rates", shared.rates))
    elif "tail_weights" in truth:
        own = means, truth["axes"], truth["scales"] ** -2, truth["tail_weights"]
        components = Components(*(values[slot] for values in own))
    else:
        whiteners = np.linalg.inv(np.linalg.cholesky(truth["covariances"]))
        components = FullComponents(means[slot], whiteners[slot])
    if "sizes" in truth:
        components = SizedComponents(components, truth["sizes"][slot])
    if "roots" in truth:
        components = StretchedComponents(components, truth["roots"][slot])
    if "df" in truth:
        components = StudentComponents(components, truth["df"][slot] / 2)
    rows = rows if bound.structure == "learned" else axes.T @ rows
    return (
        dataclasses.replace(sampler, conditioned=sampler.conditioned._replace(rows=rows)),
        chain._replace(
            sweeps=np.int64(1),
            active=np.arange(len(slot)) < k,
            log_weights=np.log(truth["weights"])[slot],
            shared=shared,
            components=components,
            labels=np.append(labels, chain.labels[len(x) :]),
        ),
    )


def statistics(family, found, x):
    weights, covariances = found["weights"], found["covariances"]
    spreads = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    correlations = covariances[:, 0, 1] / spreads[:, 0] / spreads[:, 1]
    names = [
        "weights",
        *(family.parameters if "tail_weights" in found else ("means", "covariances")),
    ]
    mixed = {name: found[name] for name in (*names, "df") if name in found}
    densities = family.log_densities(mixed, x) + np.log(weights)
    return {
        "k": len(weights),
        "k is 2": len(weights) == 2,
        "largest weight": weights.max(),
        "log of least weight": np.log(weights.min()),
        "mean": np.tanh(found["means"][:, 0] / 3).mean(),
        "size of mean": np.log1p(found["means"][:, 1] ** 2).mean(),
        "spread": np.log(spreads[:, 0]).mean(),
        "weighted spread": weights @ np.log(spreads[:, 1]),
        "volume": np.linalg.slogdet(covariances)[1].sum(),
        "correlation": correlations.mean(),
        "size of correlation": weights @ correlations**2,
        "fit": np.logaddexp.reduce(densities, axis=1).sum(),
        "first two rows together": densities[0].argmax() == densities[1].argmax(),
        **{
            name: np.log(found[name]).mean()
            for name in ("rates", "shrinkages", "sizes", "roots", "df", "tail_weights")
            if name in found
        },
    }


def last_state(sampler, chain, stop):
    chain, blocks = sampler.advance(chain, stop)
    found = {name: values[-1, : chain.k] for name, values in blocks[-1]["parameters"].items()}
    if isinstance(prior := sampler.bound.model.prior, priors.RichardsonGreen):
        found["rates"] = chain.shared.rates
    elif isinstance(prior, priors.Zhang):
        found["shrinkages"] = chain.components.shrinkages[chain.active]
    elif isinstance(prior, priors.Hierarchical):
        own = getattr(chain.components, "normal", chain.components)
        found[own._fields[1]] = own[1][chain.active]
    return found, blocks[-1]["lp"][-1]


def z_scores(name):
    (d, model), rng = MODELS[name], np.random.default_rng(0)
    template = np.array(REFERENCE["exact"][d - 1]["x"])
    sampler = sampler_of(model, template, SCHEDULES["auto"], warmup=1, thin=SWEEPS)
    family, blank, changes = sampler.bound.family, sampler.start(1, rng), []
    for _ in range(REPLICATES):
        k = rng.choice(list(K), p=list(K.values()))
        truth = from_prior(model, k, d, rng) | {"weights": rng.dirichlet([DELTA] * k)}
        labels = rng.choice(k, len(template), p=truth["weights"])
        x = family.simulate(truth, labels, rng)
        chain = blank._replace(key=rng.integers(2**64, dtype=np.uint64))
        found, _ = last_state(*placed(sampler, chain, truth, x, labels), 1 + SWEEPS)
        before, after = statistics(family, truth, x), statistics(family, found, x)
        changes.append([float(after[key]) - float(before[key]) for key in before])
    errors = np.std(changes, axis=0) / np.sqrt(REPLICATES)
    return dict(zip(before, np.mean(changes, axis=0) / np.maximum(errors, 1e-12), strict=True))


@pytest.mark.parametrize("name", MODELS)
@one_of_each_kind
def test_sweeps_keep_the_joint_distribution(name, record_property):
    scores = z_scores(name)
    record_property("largest z", str(max(map(abs, scores.values()))))
    assert {key: z for key, z in scores.items() if not abs(z) < LARGEST_Z} == {}


@pytest.mark.parametrize("name", TIED_OR_HEAVY)
@pytest.mark.covering("EEE", "student-VVI", "multi-scale")
def test_without_the_likelihood_the_chain_returns_the_prior(name):
    d, model = MODELS[name]
    x = np.array(REFERENCE["exact"][d - 1]["x"])
    found = k_probabilities(
        model, x, SCHEDULES["auto"], 0.01, prior_only=True, least=10_000, thin=2
    )
    np.testing.assert_allclose(found, list(K.values()), atol=4 * 0.01)


def test_a_wrong_ratio_in_one_pair_of_jumps_is_caught(monkeypatch):
    right = Sampler.target

    def wrong(self, slots):
        return shifted(right(self, slots), "log_labels_ratio", np.log(2))

    monkeypatch.setattr(Sampler, "target", wrong)
    assert z_scores("VVV")["k"] > LARGEST_Z


def hidden_z_scores(name, wrong_by=0.0):
    """As ``z_scores``, but the sampler sees the rows with holes, errors, steps and limits."""
    (d, model), rng = MODELS[name], np.random.default_rng(0)
    template = np.array(REFERENCE["exact"][d - 1]["x"])
    n, sampler = (
        len(template),
        sampler_of(model, template, SCHEDULES["auto"], warmup=1, thin=SWEEPS),
    )
    family, centre, blank = sampler.bound.family, sampler.bound.table.centre, sampler.start(1, rng)
    limits = np.array([[0.0, -3.0], [np.inf, -1.0]])
    steps = Rounding.uniform(np.array([0.0, 1.0]))
    recording = Recording(
        steps, np.zeros(d), limits, np.add(limits, [[0, 0.5], [0, -0.5]]), True, np.arange(d)
    )
    errors, is_hole = (np.arange(n)[:, None] % 2) * np.array([0.7, 0]), np.eye(n, d, -1, dtype=bool)
    padding, changes = ((0, 0), (0, len(blank.labels) - n)), []

    def described(found, x):
        own = {f"cell {at}": np.tanh((x - centre).flat[at] / 3) for at in range(6)}
        return statistics(family, found, x) | own | {"product": np.tanh(x - centre).prod(1).mean()}

    for _ in range(REPLICATES):
        k = rng.choice(list(K), p=list(K.values()))
        truth = from_prior(model, k, d, rng) | {"weights": rng.dirichlet([DELTA] * k)}
        labels = rng.choice(k, n, p=truth["weights"])
        x = family.simulate(truth, labels, rng)
        seen = np.column_stack([x[:, 0], x[:, 1].round()]) + errors * rng.normal(size=x.shape)
        seen = np.where(is_hole, np.nan, recording.censored(seen))
        own, chain = placed(
            sampler, blank._replace(key=rng.integers(2**64, dtype=np.uint64)), truth, x, labels
        )
        cells = recording.intervals(with_known(seen, None, errors)).hidden(d, recording.ranks)
        cells = cells._replace(high=cells.high + wrong_by * (cells.low < cells.high))
        hidden = HiddenRows(np.arange(n), np.nan_to_num(seen.T), np.zeros((d, n)), cells, centre)
        target = dataclasses.replace(own.target(len(chain.active)), hidden=hidden)
        chain, kept = swept(
            target, own.rates, chain._replace(rows=np.pad(own.conditioned.rows, padding))
        )
        found = {key: np.asarray(value)[: kept["k"]] for key, value in kept["parameters"].items()}
        before, after = described(truth, x), described(found, np.asarray(chain.rows).T[:n] + centre)
        changes.append([float(after[key]) - float(before[key]) for key in after])
    errors = np.std(changes, axis=0) / np.sqrt(REPLICATES)
    return dict(zip(after, np.mean(changes, axis=0) / np.maximum(errors, 1e-12), strict=True))


@jax.jit
def swept(target, schedule, chain):
    chain = jax.lax.fori_loop(0, SWEEPS, lambda _, one: sweep(target, schedule, one), chain)
    return chain, snapshot(target, chain)


@pytest.mark.parametrize("name", ["VVV", "green-learned", "student-VVI", "multi-scale"])
@pytest.mark.covering("VVV")
def test_sweeps_keep_the_joint_distribution_with_hidden_values(name):
    assert {key: z for key, z in hidden_z_scores(name).items() if not abs(z) < LARGEST_Z} == {}


def test_a_wrong_end_of_the_intervals_is_caught():
    assert max(hidden_z_scores("VVV", 0.3).values()) > LARGEST_Z


def zhang_sites(prior, found):
    """Values for the sites that the sampler integrates out, and their conditional log density."""
    precisions, shrinkages = found["scales"] ** -2, found["shrinkages"]
    rates = np.full(precisions.shape, 0.3)
    shape, rate = (prior.dof + 1) / 2, np.add(prior.variances, precisions)
    along = (found["means"] - prior.mean) @ found["axes"][0]
    inverse_variance = prior.spread**-2 + shrinkages * precisions
    expected = along * shrinkages * precisions / inverse_variance
    conditional = stats.gamma.logpdf(rates, shape, scale=1 / rate).sum()
    conditional += stats.norm.logpdf(along, expected, inverse_variance**-0.5).sum()
    return {"rates": rates, "centres": found["means"], "shrinkages": shrinkages[:, 0]}, conditional


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.usefixtures("spread_steps")
@one_of_each_kind
def test_the_target_is_the_programs_density(name):
    d, model = MODELS[name]
    model = dataclasses.replace(model, resolution=[0.5, 1.5, 1.0][:d])
    x = np.array(REFERENCE["exact"][d - 1]["x"])
    sampler, program = sampler_of(model, x, SCHEDULES["auto"]), model.program(x)
    evaluate = jax.jit(lambda sites: log_density(program, (x,), {}, sites)[0])
    chain, seen = sampler.start(2, np.random.default_rng(0)), set()
    for stop in range(10, 200, 10):
        found, lp = last_state(sampler, chain, stop)
        k, sites, integrated = len(found["weights"]), {}, 0.0
        if "shrinkages" in found:
            own, integrated = zhang_sites(model.prior, found)
            sites = {key: value[np.minimum(np.arange(max(K)), k - 1)] for key, value in own.items()}
        elif "rates" in found:
            sites = {"rates": found["rates"]}
        elif "roots" in found:
            sites = {"column_factors": found["roots"][np.minimum(np.arange(max(K)), k - 1)] ** 2}
        sites = site_values(sampler.bound, found, max(K)) | sites
        assert lp == pytest.approx(float(evaluate(sites)) - integrated, rel=1e-9)
        seen.add(k)
    assert len(seen) > 1

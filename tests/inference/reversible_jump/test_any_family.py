"""Reversible jump for families that give only densities, against enumeration and closed forms."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from matplotlib import pyplot
from numpyro import distributions as dist
from numpyro.infer.util import log_density
from scipy import special, stats
from scipy.special import gammaln

import mixpyro
from mixpyro import InputError, Mixture, ReversibleJump
from mixpyro.inference.reversible_jump.library import Entry, Library
from mixpyro.inference.reversible_jump.sampler import Sampler
from mixpyro.models.custom import gibbs
from mixpyro.models.custom.coordinates import Expansion, Newton, Packing
from mixpyro.numerics.compiled.stream import Stream
from mixpyro.results import plots
from mixpyro.results.jump.counts import standard_error
from tests.clusters import quiet_fit
from tests.inference.reversible_jump import support
from tests.inference.reversible_jump.support import exact_k, k_probabilities
from tests.models.own import Directions, GammaPoisson, PooledPoisson
from tests.skew_normal import SkewNormal

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float64")]

TOLERANCE, ERROR = 0.02, 0.005
K = {1: 0.2, 2: 0.1, 3: 0.3, 4: 0.25, 5: 0.15}
EIGHT = np.array([0, 1, 1, 3, 7, 8, 12, 19])
MODEL = Mixture(GammaPoisson(), K)
IDLE = dict.fromkeys(["birth_death", "guided", "near", "learned", "partition"], 0.0)
ALONE = {
    "birth-death": {"birth_death": 2.0},
    "guided": {"guided": 1.0},
    "near": {"near": 1.0},
    "learned": {"learned": 2.0, "birth_death": 0.2},
    "partition": {"partition": 0.5, "birth_death": 0.05},
}


def poisson_evidence(counts, rate=0.3, shape=2.0):
    """Of some counts that share a rate, less the factorials that every partition has."""
    total = shape + counts.sum()
    return (
        shape * np.log(rate) - gammaln(shape) + gammaln(total) - total * np.log(rate + len(counts))
    )


EXACT = exact_k(lambda group: poisson_evidence(EIGHT[group]), 8, K)


@pytest.fixture(autouse=True)
def plausible_library(monkeypatch):
    """Runs of neighbouring counts, since a random partition of these would never be accepted."""
    rng, entries = np.random.default_rng(0), []
    for blocks in 1 + np.arange(20) % 5:
        labels = np.searchsorted(np.sort(rng.choice(7, blocks - 1, replace=False)), np.arange(8))
        gaps = np.abs(labels - np.arange(blocks)[:, None])
        entries.append(Entry.of(labels, rng.normal(-1.5 * gaps, 0.3), np.zeros((blocks, 1))))
    library = Library.of(entries, rng.uniform(0.5, 2, 20), 16)
    monkeypatch.setattr(support, "any_library", lambda n: library)


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(EIGHT, MODEL, "reversible-jump")


def test_the_default_fit_gives_the_exact_posterior(fit):
    assert fit.converged and fit.k_posterior_error.max() <= 0.01
    assert np.abs(fit.k_posterior - EXACT).max() < TOLERANCE


def test_every_result_can_be_had(fit):
    for kind in plots.kinds(fit.record):
        assert any(axes.has_data() for axes in fit.plot(kind).axes), kind
    values, heights = fit.plot("density").axes[0].lines[-1].get_data()
    np.testing.assert_allclose(heights, fit.marginal_density(values), atol=0.01)
    pyplot.close("all")
    assert "rates" in fit.to_arviz(k=3)["posterior"] and "GammaPoisson" in fit.summary()
    with pytest.raises(InputError, match="given one K"):
        mixpyro.sensitivity(fit.given(3))


def test_the_log_posterior_is_the_programs(fit):
    program, draws = MODEL.program(EIGHT), fit.record.draws
    for at in range(3):
        k, filled = draws["k"][0, at], np.minimum(np.arange(5), draws["k"][0, at] - 1)
        weights = np.pad(draws["weights"][0, at, :k], (0, 5 - k))
        values = {"k": k, "weights": weights, "rates": draws["rates"][0, at, filled]}
        expected = float(log_density(program, (EIGHT,), {}, values)[0])
        assert fit.record.sample_stats["lp"][0, at] == pytest.approx(expected, abs=1e-9)


def test_a_saved_chain_goes_on_as_one_run_would(tmp_path):
    quiet_fit(EIGHT, MODEL, ReversibleJump(30, 200, 2)).save(tmp_path / "fit.nc")
    saved = mixpyro.load(tmp_path / "fit.nc")
    assert not any(key.startswith("bank") for key in saved.record.details)
    resumed = quiet_fit(EIGHT, MODEL, ReversibleJump(20, resume=saved))
    whole = quiet_fit(EIGHT, MODEL, ReversibleJump(50, 200, 2))
    np.testing.assert_array_equal(
        resumed.record.sample_stats["lp"], whole.record.sample_stats["lp"]
    )


@pytest.mark.parametrize("jump", ALONE)
@pytest.mark.covering("birth-death", "guided", "near", "learned")
def test_each_jump_alone_gives_the_exact_posterior(jump):
    found = k_probabilities(MODEL, EIGHT, IDLE | ALONE[jump], ERROR, least=20_000)
    assert np.abs(found - EXACT).max() < TOLERANCE


@pytest.mark.parametrize("jump", ["guided", "near", "learned", "partition"])
def test_a_planted_error_in_the_density_of_a_proposal_is_caught(jump, monkeypatch):
    """The bank's kernels claim three times their density."""
    right = Sampler.target

    def wrong(self, slots):
        bank = self.conditioned.hyper.bank
        kernels = bank.kernels._replace(log_determinants=bank.kernels.log_determinants + np.log(3))
        return right(self.with_bank(bank._replace(kernels=kernels)), slots)

    monkeypatch.setattr(Sampler, "target", wrong)
    found = k_probabilities(MODEL, EIGHT, IDLE | ALONE[jump], 0.01, least=20_000)
    assert np.abs(found - EXACT).max() > TOLERANCE + 4 * 0.01


def test_a_planted_error_in_the_births_prior_is_caught():
    """Newborn rates come from a prior that is four times too high, and all else is right."""

    @dataclass(frozen=True)
    class HighDraws(GammaPoisson):
        def prior(self, hyper, components):
            class Law(dist.Gamma):
                def sample(self, key, sample_shape=()):
                    return 4 * super().sample(key, sample_shape)

            with components:
                return {"rates": numpyro.sample("rates", Law(self.shape, hyper).to_event(1))}

    found = k_probabilities(Mixture(HighDraws(), K), EIGHT, {"birth_death": 2.0}, 0.01)
    assert np.abs(found - EXACT).max() > TOLERANCE + 4 * 0.01


def updated(log_density, is_angle, steps=40_000):
    """A chain of the generic update alone, in one coordinate."""
    layout = gibbs.Layout(Packing((("u", (1,)),)), (is_angle,))

    def step(point, at):
        stream, expand = Stream(np.uint64(1)).fork(at), lambda u: Expansion.of(log_density, u)
        return (found := gibbs._stepped(stream, expand, point, layout, np.full(1, 3.0))), found[0]

    return np.asarray(jax.lax.scan(step, jnp.zeros(1), np.arange(steps))[1])[None]


@pytest.mark.parametrize("is_planted", [False, True])
def test_the_update_keeps_a_skewed_posterior_and_an_error_in_its_ratio_is_caught(
    is_planted, monkeypatch
):
    if is_planted:
        right = Newton.of
        monkeypatch.setattr(Newton, "of", lambda *a: right(*a)._replace(log_determinant=0.0))
    logs = updated(lambda u: (1.5 * u - jnp.exp(u)).sum(), is_angle=False)
    assert (abs(logs.mean() - special.digamma(1.5)) > 4 * standard_error(logs)) == is_planted


def test_the_update_goes_round_a_circle():
    heights = np.cos(updated(lambda u: 0.8 * jnp.cos(u - 3).sum(), is_angle=True) - 3)
    assert abs(heights.mean() - special.i1(0.8) / special.i0(0.8)) < 4 * standard_error(heights)


def test_a_shared_hyperparameter_and_missing_cells():
    x = np.column_stack([EIGHT, [5, np.nan, 4, 0, np.nan, 1, 2, 2]])
    rates, step = np.linspace(0.002, 4, 2000, retstep=True)

    def evidence(group):
        return sum(poisson_evidence(own[~np.isnan(own)], rates) for own in x[group].T)

    exact = exact_k(evidence, 8, K, stats.expon.logpdf(rates, scale=0.3) + np.log(step))
    fit = quiet_fit(x, Mixture(PooledPoisson(), K), ReversibleJump(1500))
    assert fit.k_posterior_error.max() < TOLERANCE / 3
    assert np.abs(fit.k_posterior - exact).max() < TOLERANCE


def test_angles_on_both_sides_of_the_cut():
    x = np.array([3.0, -3.1, 2.7, -2.6, 2.9, 0.4, 0.9, -1.2])

    def evidence(group):
        return np.log(special.i0(3 * np.abs(np.exp(1j * x[group]).sum())))

    fit = quiet_fit(x, Mixture(Directions(), K), ReversibleJump(1500))
    assert fit.k_posterior_error.max() < TOLERANCE / 3
    assert np.abs(fit.k_posterior - exact_k(evidence, 8, K)).max() < TOLERANCE
    for relabel in ("allocations", "means"):
        given = fit.given(2, relabel)
        assert np.cos(given.parameters["direction"][given.weights.argmax(), 0] - np.pi) > 0.9


@pytest.mark.exhaustive
def test_skew_normal_chains_from_one_and_from_eight_components_agree():
    x, model = mixpyro.datasets.load("galaxy"), Mixture(SkewNormal(), range(1, 9))
    low, high = (quiet_fit(x, model, ReversibleJump(init_k=k), seed=k) for k in (1, 8))
    assert low.converged and high.converged
    errors = np.hypot(low.k_posterior_error, high.k_posterior_error)
    assert (np.abs(low.k_posterior - high.k_posterior) <= 4 * errors).all()


def altered(**members):
    return dataclass(frozen=True)(type("Altered", (GammaPoisson,), members))()


def with_a_factor(self, hyper, components):
    found = GammaPoisson.prior(self, hyper, components)
    numpyro.factor("repulsion", found["rates"].var())
    return found


def flat(self, hyper, components):
    with components:
        return {"rates": numpyro.sample("rates", dist.Gamma(1, hyper).mask(False).to_event(1))}


def by_place(self, hyper, components):
    return GammaPoisson.prior(self, hyper / (1 + np.arange(components.size)[:, None]), components)


def outside_the_plate(self, hyper, components):
    law = dist.Gamma(2, hyper).expand((components.size, 1)).to_event(2)
    return {"rates": numpyro.sample("rates", law)}


@pytest.mark.parametrize(
    ("message", "family"),
    [
        ("change with K", altered(hyperparameters=lambda self, data, k: np.full(1, 0.3 * k))),
        ("'repulsion' makes improper or unnormalised", altered(prior=with_a_factor)),
        ("'rates' makes improper", altered(prior=flat)),
        ("one and the same prior", altered(prior=by_place)),
        ("one and the same prior", altered(prior=outside_the_plate)),
    ],
)
def test_a_prior_that_no_jump_could_keep_is_refused(message, family):
    with pytest.raises(InputError, match=f'{message}.*Methods that can: "em", "optimize"'):
        quiet_fit(EIGHT, Mixture(family, K), "reversible-jump")

"""Each jump alone against posteriors of K that are known exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, multigammaln, softmax

from mixpyro import GaussianMixture, SharedAxesMixture, priors
from mixpyro.data.rounding import Rounding
from mixpyro.inference.reversible_jump.library import Library
from mixpyro.inference.reversible_jump.moves import SCHEDULES
from mixpyro.inference.reversible_jump.sampler import Sampler
from mixpyro.numerics.compiled.stream import Stream
from tests.inference.reversible_jump.support import (
    ALONE,
    NEARLY_ALONE,
    REFERENCE,
    any_library,
    exact_k,
    k_probabilities,
    partitions,
    sampler_of,
    shifted,
)

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float64")]

# Chains run until the tolerance is 3.3 standard errors of the least precise probability.
TOLERANCE, ERROR = 0.015, 0.0045
K = range(1, 6)
FALLING = {1: 0.35, 2: 0.1, 3: 0.3, 4: 0.2, 5: 0.05}


def exact_case(d, prior):
    case = REFERENCE["exact"][d - 1]
    if prior == "conjugate":
        model = GaussianMixture(K, "VVV", prior=priors.Conjugate(**case["conjugate_prior"]))
    else:
        declared = priors.Zhang() if prior == "zhang" else priors.RichardsonGreen()
        model = SharedAxesMixture(K, "sample", declared)
    return model, np.array(case["x"]), np.array(case[prior])


CASES = [
    (d, prior)
    for d, case in enumerate(REFERENCE["exact"], 1)
    for prior in ("conjugate", "richardson_green", "zhang")
    if prior in case and (d, prior) != (3, "zhang")
]


@pytest.mark.parametrize("jump", ["guided", "near"])
@pytest.mark.covering("near")
def test_zhangs_prior_in_three_dimensions(jump):
    """Narrow components last so long here that a short chain underrates its own error."""
    model, x, exact = exact_case(3, "zhang")
    with_births = ALONE[jump] | {"birth_death": 2.0}
    found = k_probabilities(model, x, with_births, ERROR, least=1_000_000)
    assert np.abs(found - exact).max() < TOLERANCE


def test_zhangs_split_alone_in_three_dimensions():
    """The usual error would take 30 million sweeps, so this is held to four coarser ones."""
    model, x, exact = exact_case(3, "zhang")
    found = k_probabilities(model, x, ALONE["split-combine"], error=0.025)
    assert np.abs(found - exact).max() < 4 * 0.025


@pytest.mark.parametrize("jump", ALONE)
@pytest.mark.parametrize(("d", "prior"), CASES)
@pytest.mark.covering("1-zhang-*", "2-conjugate-*", "2-richardson_green-*")
def test_each_jump_alone_gives_the_exact_posterior(d, prior, jump, record_property):
    model, x, exact = exact_case(d, prior)
    miss = np.abs(k_probabilities(model, x, ALONE[jump], ERROR) - exact).max()
    record_property("miss", str(miss))
    assert miss < TOLERANCE


@pytest.mark.parametrize("jump", NEARLY_ALONE)
@pytest.mark.parametrize(("d", "prior"), [(2, "conjugate"), (2, "richardson_green")])
@pytest.mark.covering("2-conjugate-*")
def test_jumps_by_the_library_give_the_exact_posterior(d, prior, jump, record_property):
    model, x, exact = exact_case(d, prior)
    miss = np.abs(k_probabilities(model, x, NEARLY_ALONE[jump], ERROR) - exact).max()
    record_property("miss", str(miss))
    assert miss < TOLERANCE


@pytest.mark.parametrize(
    ("jump", "table"), [("learned", "log_labels_ratio"), ("partition", "log_partition")]
)
def test_a_planted_error_in_a_jump_by_the_library_is_caught(jump, table, monkeypatch):
    """Either change makes that jump alone favour one more component by a factor of 1.5."""
    right = Sampler.target

    def wrong(self, slots):
        steps = np.arange(slots + 1) if jump == "partition" else 1
        return shifted(right(self, slots), table, np.log(1.5) * steps)

    monkeypatch.setattr(Sampler, "target", wrong)
    model, x, exact = exact_case(2, "conjugate")
    assert np.abs(k_probabilities(model, x, NEARLY_ALONE[jump], 0.01) - exact).max() > 0.05


def test_a_planted_error_in_the_chances_of_a_deal_is_caught(monkeypatch):
    """Each deal is made as if from two blocks. No other test compiles this sweep."""
    right, model = Library.deal, GaussianMixture(K, "VVI", prior=priors.Conjugate())
    x, schedule = exact_case(2, "conjugate")[1], {"birth_death": 0.01, "partition": 1.0}
    expected = k_probabilities(model, x, {"birth_death": 2.0}, 0.01)
    monkeypatch.setattr(Library, "deal", lambda self, stream, blocks: right(self, stream, 2))
    assert np.abs(k_probabilities(model, x, schedule, 0.01) - expected).max() > 0.06


def test_the_library_deals_each_partition_as_often_as_it_says():
    n, deals = 5, 100_000
    library = jax.tree.map(jnp.asarray, any_library(n))
    every = [
        [next(at for at, block in enumerate(blocks) if row in block) for row in range(n)]
        for blocks in partitions(tuple(range(n)))
    ]
    padded = np.pad(every, ((0, 0), (0, library.log_shares.shape[1] - n)), constant_values=-1)
    said = np.exp(jax.vmap(library.log_probability)(padded, padded.max(axis=1) + 1))
    # From a partition of three blocks, others of three are dealt a tenth as often.
    said *= np.where(padded.max(axis=1) == 2, 0.1, 1) / library.chances(3).sum()
    dealt = jax.vmap(lambda at: library.deal(Stream(np.uint64(0)).fork(at), 3))(np.arange(deals))

    def pairs(labels):
        return (labels[:, :n, None] == labels[:, None, :n]).reshape(-1, n * n) @ 2 ** np.arange(
            n * n
        )

    shares = (pairs(np.asarray(dealt))[:, None] == pairs(padded)).mean(axis=0)
    assert said.sum() == pytest.approx(1)
    assert (np.abs(shares - said) <= 4 * np.sqrt(said / deals)).all()


def test_the_papers_factor_k_plus_one_is_caught(monkeypatch):
    right = Sampler.target

    def wrong(self, slots):
        return shifted(right(self, slots), "log_move_ratio", np.log(np.arange(slots + 1) + 1))

    monkeypatch.setattr(Sampler, "target", wrong)
    model, x, exact = exact_case(2, "conjugate")
    assert np.abs(k_probabilities(model, x, ALONE["split-combine"], 0.01) - exact).max() > 0.3


@pytest.mark.parametrize("concentration", [1.0, 0.4, 2.5])
@pytest.mark.parametrize("moves", SCHEDULES)
@pytest.mark.covering("*-0.4")
def test_without_the_likelihood_the_chain_returns_the_prior(moves, concentration):
    model = GaussianMixture(FALLING, "VVV", concentration=concentration)
    x = exact_case(2, "conjugate")[1]
    found = k_probabilities(model, x, SCHEDULES[moves], error=0.007, prior_only=True)
    np.testing.assert_allclose(found, list(FALLING.values()), atol=4 * 0.007)


@pytest.mark.parametrize("prior", [priors.RichardsonGreen(), priors.Zhang()], ids=["rg", "zhang"])
def test_shared_axes_return_a_prior_on_k_that_starts_above_one(prior):
    shares = {2: 0.5, 3: 0.1, 4: 0.4}
    model = SharedAxesMixture(shares, "sample", prior, concentration=0.6)
    x = exact_case(2, "conjugate")[1]
    found = k_probabilities(model, x, SCHEDULES["auto"], error=0.007, prior_only=True)
    np.testing.assert_allclose(found, list(shares.values()), atol=4 * 0.007)


def enumerated(x, prior, k_prior, delta, ties, size_shape=None, *, by_column=False):
    """P(K) under VVV, from the marginal likelihood of every partition.

    ``ties`` are the cells' rounding variances. With ``size_shape`` each group's size factor is
    integrated out on a grid of its logarithm. With ``by_column`` it is VVI, which is a product of
    such models of one column each.
    """
    n, dof, ties = len(x), prior["dof"], np.broadcast_to(ties, x.shape)
    sizes, log_masses = np.ones(1), np.zeros(1)
    if size_shape is not None:
        logs, step = np.linspace(-20, 4, 400, retstep=True)
        sizes = np.exp(logs)
        log_masses = (
            stats.gamma.logpdf(sizes, size_shape, scale=1 / size_shape) + logs + np.log(step)
        )
    shrinkage, columns = sizes * prior["shrinkage"], np.arange(x.shape[1])

    def log_marginal(group):
        return sum(of_columns(group, own) for own in (columns[:, None] if by_column else [columns]))

    def of_columns(group, own):
        rows, m, d = x[group][:, own], len(group), len(own)
        mean, first = (
            rows.mean(axis=0),
            sizes[:, None, None] * np.array(prior["scale"])[own][:, own],
        )
        gap = mean - np.array(prior["mean"])[own]
        scale = first + (rows - mean).T @ (rows - mean) + np.diag(ties[group].sum(axis=0)[own])
        scale += (shrinkage * m / (shrinkage + m))[:, None, None] * np.outer(gap, gap)
        return logsumexp(
            log_masses
            + multigammaln((dof + m) / 2, d)
            - multigammaln(dof / 2, d)
            + dof / 2 * np.linalg.slogdet(first)[1]
            - (dof + m) / 2 * np.linalg.slogdet(scale)[1]
            + d / 2 * np.log(shrinkage / (shrinkage + m) / np.pi**m)
        )

    return exact_k(log_marginal, n, k_prior, delta=delta)


@pytest.mark.parametrize("jump", ALONE)
@pytest.mark.usefixtures("spread_steps")
def test_ties_a_concentration_and_a_prior_on_k_together(jump):
    case, steps = REFERENCE["exact"][1], np.array([3.0, 1.0])
    x, prior = np.array(case["x"]), case["conjugate_prior"]
    model = GaussianMixture(
        FALLING, "VVV", prior=priors.Conjugate(**prior), concentration=0.5, resolution=steps
    )
    exact = enumerated(x, prior, FALLING, 0.5, steps**2 / 12)
    found = k_probabilities(model, x, ALONE[jump], 0.01)
    np.testing.assert_allclose(found, exact, atol=0.04)


@pytest.mark.parametrize(
    ("structure", "jump"),
    [*(("VVI", jump) for jump in ALONE | NEARLY_ALONE), *(("VVV", jump) for jump in ALONE)],
)
@pytest.mark.usefixtures("spread_steps")
@pytest.mark.covering("VVI-birth-death", "VVI-near", "VVV-split-combine", "VVV-guided")
def test_each_jump_alone_under_the_hierarchical_prior(
    structure, jump, record_property, monkeypatch
):
    """Five of the rows are close, and finer than the rest, so sizes and widths both vary."""
    case = REFERENCE["exact"][1]
    x, prior = np.array(case["x"]), case["conjugate_prior"]
    x[:5] = x[0] + (x[:5] - x[0]) / {"VVV": 10, "VVI": 30}[structure]
    x[5:, 1] = x[5, 1]
    edges = np.stack([x[:5].min(axis=0) - 1e-3, x[:5].max(axis=0) + 1e-3], axis=1)
    rounding = Rounding(np.zeros(2), edges, np.tile([0.5, 0.01, 0.5], (2, 1)), np.zeros((2, 3)))
    for module in ("models.bound", "data.rounding"):
        monkeypatch.setattr(f"mixpyro.{module}.detected_rounding", lambda table: rounding)
    ties = np.where((x > edges[:, 0]) & (x < edges[:, 1]), 0.01, 0.5) ** 2 / 12
    by_column = structure == "VVI"
    declared = priors.Hierarchical(**prior, column_factors=by_column)
    model = GaussianMixture(K, structure, prior=declared)
    exact, fixed = (
        enumerated(x, prior, dict.fromkeys(K, 1), 1, ties, shape, by_column=by_column)
        for shape in (2.0 if by_column else 3.0, None)
    )
    assert np.abs(exact - fixed).max() > 2 * TOLERANCE
    miss = np.abs(k_probabilities(model, x, (ALONE | NEARLY_ALONE)[jump], ERROR) - exact).max()
    record_property("miss", str(miss))
    assert miss < TOLERANCE


@pytest.mark.usefixtures("spread_steps")
def test_learned_axes_with_ties_match_quadrature():
    """With one component, the posterior of the axes' angle is a one-dimensional integral."""
    x, steps = exact_case(2, "conjugate")[1], np.array([4.0, 0.5])
    prior = priors.RichardsonGreen(mean=0, spread=3, rate_shape=2, rate_rate=1)
    model = SharedAxesMixture({1: 1, 2: 1e-200}, prior=prior, resolution=steps)
    sampler = sampler_of(model, x, SCHEDULES["paper"], warmup=100, thin=4)
    blocks = sampler.advance(sampler.start(1, np.random.default_rng(0)), 40_100)[1]
    first = np.concatenate([block["parameters"]["axes"][:, 0, :, 0] for block in blocks])

    angles, variances = np.linspace(0, np.pi, 200, endpoint=False), np.geomspace(1e-3, 1e3, 400)
    axes = np.array([np.cos(angles), np.sin(angles)])
    along, n = (x @ axes)[..., None], len(x)
    squares = n * (along.var(axis=0) + (steps**2 / 12 @ axes**2)[:, None])
    joint = stats.betaprime.logpdf(variances, 2, 2) + np.log(variances) * (3 - n) / 2
    joint = joint + stats.norm.logpdf(along.mean(axis=0), 0, np.sqrt(9 + variances / n))
    one_axis = logsumexp(joint - squares / variances / 2, axis=1)
    posterior = softmax(one_axis + np.roll(one_axis, 100))
    found = np.exp(4j * np.arctan2(first[:, 1], first[:, 0])).mean()
    exact = posterior @ np.exp(4j * angles)
    assert abs(exact) > 0.15
    assert abs(found - exact) < 0.04  # 4 standard errors of 10,000 independent unit vectors

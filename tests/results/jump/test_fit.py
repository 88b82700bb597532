"""What a reversible-jump fit reports."""

import dataclasses
import itertools

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats
from scipy.special import logsumexp

import mixpyro
from mixpyro import GaussianMixture, InputError, ReversibleJump, SharedAxesMixture
from mixpyro.results.jump.counts import standard_error
from tests.clusters import CENTRES, quiet_fit, two_clusters

pytestmark = pytest.mark.slow

GALAXY = mixpyro.datasets.load("galaxy")
SHORT = ReversibleJump(draws=300, warmup=300, chains=2, thin=4)


@pytest.fixture(scope="module")
def galaxy():
    return quiet_fit(GALAXY, SharedAxesMixture({k: 0.8**k for k in range(1, 31)}), SHORT)


@pytest.fixture(scope="module")
def stacked():
    """Two clusters whose means tie in the first column."""
    return quiet_fit(two_clusters()[0], GaussianMixture(), SHORT)


def joint_densities(fit, values):
    """weight x density, as (draw, value, slot), for one column."""
    draws = {name: kept.reshape(-1, 1, kept.shape[2]) for name, kept in fit.record.draws.items()
             if name in ("weights", "means", "covariances")}  # fmt: skip
    spreads = np.sqrt(draws["covariances"])
    return draws["weights"] * stats.norm.pdf(np.reshape(values, (-1, 1)), draws["means"], spreads)


def test_posteriors_of_counts(galaxy):
    assert list(galaxy.k_posterior.index) == list(range(1, 31))
    drawn = galaxy.k_draws == 5
    assert abs(galaxy.k_posterior[5] - drawn.mean()) < 4 * standard_error(drawn)
    assert galaxy.k_posterior_error[5] < standard_error(drawn)
    assert galaxy.k == galaxy.k_posterior.idxmax() == len(galaxy.weights)
    assert galaxy.k_occupied_posterior.sum() == pytest.approx(1)
    ahead = galaxy.k_occupied_posterior.cumsum() - galaxy.k_posterior.cumsum()
    assert ahead.min() > -1e-12 and ahead.max() > 0


def test_the_error_of_a_frequency_allows_for_autocorrelation():
    flip, rng = 0.05, np.random.default_rng(0)
    events = np.cumsum(rng.random((4, 20_000)) < flip, axis=1) % 2 == 1
    exact = np.sqrt(0.25 * (1 - flip) / flip / events.size)
    assert standard_error(events) == pytest.approx(exact, rel=0.1)


def test_a_bayes_factor_takes_out_the_prior_odds(galaxy):
    odds = galaxy.k_posterior[6] / galaxy.k_posterior[4]
    assert galaxy.bayes_factor(6, 4) == pytest.approx(odds / 0.8**2)
    for unseen in (30, 31):
        with pytest.raises(InputError, match=f"No draw has K = {unseen}"):
            galaxy.bayes_factor(4, unseen)


def test_the_predictive_density_averages_the_draws_overall_and_given_k(galaxy):
    values, k = np.linspace(5, 35, 7), galaxy.k_draws.ravel()
    each = joint_densities(galaxy, values).sum(axis=-1)
    np.testing.assert_allclose(np.exp(galaxy.log_prob(values)), each.mean(axis=0))
    np.testing.assert_allclose(np.exp(galaxy.given(4).log_prob(values)), each[k == 4].mean(axis=0))
    with pytest.raises(InputError, match="The chains visited"):
        galaxy.given(30)


def test_allocations_keep_apart_what_ordering_the_means_mixes_up(stacked):
    assert stacked.k == 2
    np.testing.assert_allclose(np.sort(stacked.means[:, 1]), CENTRES[:, 1], atol=0.2)
    spreads = {
        method: stacked.parameter_summary(2, method)["sd"][0, "mean", "up"]
        for method in ("allocations", "means")
    }
    assert spreads["allocations"] < 0.1 and spreads["means"] > 1
    with pytest.raises(InputError, match="relabel"):
        stacked.given(2, "order")


def test_relabelling_undoes_a_shuffle(stacked):
    record, rng = stacked.record, np.random.default_rng(0)
    swap = (rng.random(stacked.k_draws.shape) < 0.5) & (stacked.k_draws == 2)
    draws = {name: values.copy() for name, values in record.draws.items()}
    for name in ("weights", "means", "covariances"):
        draws[name][swap, :2] = draws[name][swap, 1::-1]
    shuffled = mixpyro.ReversibleJumpFit(dataclasses.replace(record, draws=draws))
    np.testing.assert_allclose(shuffled.given(2).covariances, stacked.covariances)


def test_co_clustering_and_the_point_partition(galaxy, stacked):
    shares = joint_densities(galaxy, GALAXY.to_numpy())
    shares /= shares.sum(axis=-1, keepdims=True)
    expected = np.einsum("sik,sjk->ij", shares, shares) / len(shares)
    np.fill_diagonal(expected, 1)
    np.testing.assert_allclose(galaxy.co_clustering(), expected, atol=1e-12)
    np.testing.assert_allclose(galaxy.co_clustering(GALAXY[:5]), expected[:5, :5], atol=1e-12)
    with pytest.raises(InputError, match="partition"):
        galaxy.co_clustering(np.zeros(3_000_000))

    def binder_loss(labels):
        return np.abs((labels[:, None] == labels) - expected).sum()

    assert binder_loss(galaxy.partition()) < np.median([*map(binder_loss, shares.argmax(axis=-1))])
    assert len(set(zip(stacked.partition(), two_clusters()[1], strict=True))) == 2


def test_arviz_gets_label_free_quantities_or_the_components_at_one_k(galaxy):
    tree = galaxy.to_arviz(log_likelihood=True)
    assert {"k", "k_occupied"} <= set(tree.posterior.data_vars)
    assert "means" not in tree.posterior.data_vars
    assert tree.sample_stats["split_accepted"].sum() == galaxy.moves["accepted"]["split"]
    pointwise = np.asarray(tree.log_likelihood["obs"]).reshape(-1, len(GALAXY))
    np.testing.assert_allclose(logsumexp(pointwise, axis=0, b=1 / 600), galaxy.log_prob(GALAXY))
    at_four = galaxy.to_arviz(k=4, log_likelihood=False)
    assert at_four.posterior["means"].shape[2:] == (4, 1)
    for found, group in itertools.product((tree, at_four), ("posterior", "sample_stats")):
        assert all(np.isfinite(values).all() for values in found[group].data_vars.values())


def test_plots_show_the_posterior_the_chains_and_the_density(galaxy, stacked):
    bars = [bar.get_height() for bar in galaxy.plot("k-posterior").axes[0].patches]
    np.testing.assert_allclose(bars, galaxy.k_posterior[: len(bars)])
    lines = galaxy.plot("trace").axes[0].lines
    np.testing.assert_array_equal([line.get_ydata().round() for line in lines], galaxy.k_draws)
    for fit, options in ((galaxy, {}), (galaxy.given(4), {"k": 4})):
        axes = galaxy.plot("density", **options).axes[0]
        values, heights = axes.lines[-1].get_data()
        np.testing.assert_allclose(heights, np.exp(fit.log_prob(values)))
        assert axes.collections[0].get_label() == "90% band"
    assert stacked.plot("density", k=2).axes[0].get_ylabel() == "up"
    assert stacked.plot("density", columns="up").axes[0].get_xlabel() == "up"
    pyplot.close("all")

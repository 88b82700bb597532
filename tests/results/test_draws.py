"""What every fit with draws offers, and memberships that average over them."""

import dataclasses
import functools

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import special, stats
from scipy.special import softmax

import mixpyro
from mixpyro import GaussianMixture
from tests.clusters import FAMILIES, ROWS, quiet_fit, two_clusters
from tests.pairs import SHORT_METHODS, same_partition

pytestmark = pytest.mark.slow

X, LABELS = two_clusters()
BETWEEN = np.column_stack([np.zeros(9), np.linspace(-0.5, 0.5, 9)])
SAMPLERS = ["reversible-jump", "nuts"]


@functools.cache
def fitted(method):
    k = range(1, 10) if method == "reversible-jump" else 2
    return quiet_fit(X, GaussianMixture(k, "VVV"), SHORT_METHODS[method])


def shares(weights, means, covariances):
    normals = map(stats.multivariate_normal, means, covariances)
    return softmax(np.log(weights) + np.transpose([one.logpdf(BETWEEN) for one in normals]), axis=1)


@pytest.mark.parametrize("method", SAMPLERS)
def test_memberships_average_over_the_relabelled_draws(method, tmp_path):
    fit = fitted(method)
    draws = (fit.given(2) if method == "reversible-jump" else fit).draws
    flat = [np.concatenate(draws[name]) for name in ("weights", "means", "covariances")]
    expected = np.mean([shares(*one) for one in zip(*flat, strict=True)], axis=0)
    assert np.abs(expected - shares(fit.weights, fit.means, fit.covariances)).max() > 0.1
    fit.save(tmp_path / "fit.nc")
    for one in (fit, mixpyro.load(tmp_path / "fit.nc")):
        np.testing.assert_allclose(one.predict_proba(BETWEEN), expected, atol=1e-12)
        np.testing.assert_array_equal(one.predict(BETWEEN), expected.argmax(axis=1))
    np.testing.assert_array_equal(fit.uncertainty, 1 - fit.predict_proba(X).max(axis=1))


@pytest.mark.parametrize("method", [*SAMPLERS, "variational"])
def test_every_fit_with_draws_summarises_them(method):
    fit = fitted(method)
    table = fit.parameter_summary()
    for component in range(2):
        rows = X["up"][fit.labels == component]
        found, error = table.loc[component, "mean", "up"], rows.sem()
        assert found["5%"] < rows.mean() < found["95%"]
        assert found["sd"] == pytest.approx(error, rel=0.3)
    np.testing.assert_allclose(fit.co_clustering(), LABELS[:, None] == LABELS, atol=0.5)
    assert same_partition(fit.partition(), LABELS)
    fit.draws["weights"][:] = 0
    assert fit.draws["weights"].sum(axis=-1) == pytest.approx(1)


def test_heavy_tails_are_summarised_by_location_scale_and_df():
    table = quiet_fit(X, FAMILIES["student"](k=2), "variational").parameter_summary()
    assert list(table.index.unique("parameter")) == ["weight", "location", "scale", "df"]


def test_noise_keeps_its_label_in_the_partition():
    x = np.vstack([X[:-4], [[30, 30], [-30, 30], [30, -30], [-30, -30]]])
    fit = quiet_fit(x, GaussianMixture(2, "VVV", noise=True), "variational")
    np.testing.assert_array_equal(fit.partition(), fit.labels)
    assert (fit.labels == -1).sum() == 4
    assert fit.parameter_summary()["mean"][-1, "weight", ""] == pytest.approx(4 / ROWS, abs=0.01)


def test_a_point_estimate_says_that_it_has_no_draws():
    fit = fitted("em")
    assert not hasattr(fit, "draws")
    for member in (fit.parameter_summary, fit.co_clustering, fit.partition):
        with pytest.raises(AttributeError, match='"em" has no draws'):
            member()


@pytest.mark.parametrize("method", SAMPLERS)
def test_at_one_k_the_trace_shows_each_chains_log_posterior(method):
    fit = quiet_fit(X, GaussianMixture(2, "VVV"), SHORT_METHODS[method])
    curves = [line.get_ydata() for line in fit.plot("trace").axes[0].lines]
    np.testing.assert_array_equal(curves, fit.to_arviz().sample_stats["lp"])
    pyplot.close("all")


def test_a_sparse_prior_leads_with_the_components_that_hold_rows(tmp_path):
    model = GaussianMixture(range(4, 10), "VVV", concentration=0.001)
    first = quiet_fit(X, model, SHORT_METHODS["reversible-jump"])
    first.save(tmp_path / "fit.nc")
    method = dataclasses.replace(
        SHORT_METHODS["reversible-jump"], resume=mixpyro.load(tmp_path / "fit.nc")
    )
    for fit in (first, quiet_fit(X, model, method)):
        assert fit.k == 2 and same_partition(fit.labels, LABELS)
        assert list(fit.k_posterior.index) == list(range(4, 10))
        # Given two blocks, K has the weight K (K - 1) B(K / 1000, n).
        k = np.arange(4, 10)
        weights = k * (k - 1) * special.beta(k / 1000, len(X))
        np.testing.assert_allclose(fit.k_posterior, weights / weights.sum(), atol=0.002)
        said = " ".join(fit.summary().split())
        assert "most probable number of components that hold rows" in said
        assert "mixpyro.sensitivity" in said and "mixpyro.sensitivity" in fit.diagnose()
        assert not any(isinstance(one, mixpyro.SelectionWarning) for one in fit.warnings)
        np.testing.assert_array_equal(fit.given(2).means, fit.means)
        assert fit.to_arviz(k=2).posterior["weights"].shape[-1] == 2
        bars = [bar.get_height() for bar in fit.plot("k-posterior").axes[0].patches]
        np.testing.assert_allclose(bars, fit.k_occupied_posterior[: len(bars)])
    pyplot.close("all")

"""Answers that the default settings must get right, each a known way for mixtures to fail."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import mixpyro
from tests.clusters import FAMILIES, ROWS, quiet_fit, two_clusters
from tests.pairs import SHORT_METHODS, every_pair, same_partition

pytestmark = pytest.mark.slow

X, LABELS = two_clusters()
DEFAULT_MODELS = [
    mixpyro.GaussianMixture(),
    mixpyro.StudentMixture(),
    mixpyro.MultiScaleMixture(),
    mixpyro.SharedAxesMixture(),
]
SHORT_CHAINS = mixpyro.ReversibleJump(draws=300, warmup=1000, chains=2, thin=5)
every_family = pytest.mark.parametrize("model", DEFAULT_MODELS, ids=list(FAMILIES))


def own_fit(x, model):
    return quiet_fit(x, model, SHORT_CHAINS if type(model) is mixpyro.SharedAxesMixture else None)


@every_family
@pytest.mark.parametrize("angle", [0.0, 0.6])
def test_parallel_clusters(model, angle):
    rows = np.random.default_rng(0).normal(size=(ROWS, 2)) * [20, 0.3]
    rows[:, 1] += 3 * LABELS
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    fit = own_fit(rows @ turn, model)
    assert fit.k == 2 and same_partition(fit.labels, LABELS)


@every_family
@pytest.mark.covering("gaussian", "multi-scale")
def test_a_tight_cluster_inside_a_wide_one(model):
    rng, centre = np.random.default_rng(0), np.array([0.5, -0.3])
    rows = np.vstack([rng.normal(size=(5000, 2)), rng.normal(centre, 0.1, (200, 2))])
    fit = own_fit(rows, model)
    tight = fit.weights.argmin()
    # Each tolerance is about four standard errors.
    assert fit.k == 2 and fit.weights[tight] == pytest.approx(200 / 5200, abs=0.012)
    np.testing.assert_allclose(fit.means[tight], centre, atol=0.045)
    np.testing.assert_allclose(np.sqrt(fit.variances[tight]), 0.1, rtol=0.4)
    if fit.method == "reversible-jump":
        assert fit.k_draws.min() > 1


@every_family
def test_shuffling_rows_and_columns_leaves_the_partition(model):
    order = np.random.default_rng(0).permutation(ROWS)
    original, shuffled = own_fit(X, model), own_fit(X.iloc[order, ::-1], model)
    assert original.k == 2 and same_partition(shuffled.labels, original.labels[order])


@every_pair
def test_sample_returns_exactly_n_rows_in_random_order(family, method):
    rows = quiet_fit(X, FAMILIES[family](k=2), SHORT_METHODS[method]).sample(1001, seed=0)
    assert rows.shape == (1001, 2)
    is_upper = rows[:, 1] > 0
    # Rows grouped by component would correlate near 1. Independent ones have s.d. 0.032.
    assert abs(np.corrcoef(is_upper[1:], is_upper[:-1])[0, 1]) < 0.14


def test_sampled_noise_has_its_label():
    x = np.vstack([X[:270], np.random.default_rng(0).uniform(-30, 30, (30, 2))])
    fit = quiet_fit(x, mixpyro.GaussianMixture(2, "VVV", noise=True))
    rows, labels = fit.sample(4000, seed=0, labels=True)
    assert np.mean(labels == -1) == pytest.approx(fit.noise_weight, abs=4 * 0.005)
    assert np.abs(rows[labels >= 0]).max() < 8 < np.abs(rows[labels == -1]).mean()


@pytest.mark.parametrize("max_iter", [4, 1000])
@pytest.mark.parametrize("seed", range(3))
def test_labels_trace_and_flag_belong_to_the_start_that_was_kept(seed, max_iter):
    """Five components on Old Faithful have many modes, so the starts end far apart."""
    x = mixpyro.datasets.load("faithful").to_numpy()
    model = mixpyro.GaussianMixture(k=5, covariance="VVV", prior=None)
    fit = quiet_fit(x, model, mixpyro.EM(tol=1e-7, max_iter=max_iter), seed=seed)
    joint = np.column_stack(
        [
            weight * multivariate_normal(mean, covariance).pdf(x)
            for weight, mean, covariance in zip(
                fit.weights, fit.means, fit.covariances, strict=True
            )
        ]
    )
    np.testing.assert_array_equal(fit.labels, joint.argmax(axis=1))
    assert fit.trace[-1] == pytest.approx(np.log(joint.sum(axis=1)).sum(), rel=1e-10)
    assert fit.converged == (fit.trace[-1] - fit.trace[-2] < 1e-7 * len(x))
    assert fit.converged == (max_iter == 1000)


def test_a_row_without_values_adds_nothing_and_gets_the_weights():
    model, padded = FAMILIES["gaussian"](k=2), X.reindex([*range(7), -1, *range(7, ROWS)])
    with pytest.warns(mixpyro.DataWarning, match="no values in 1 row"):
        fit = mixpyro.fit(padded, model)
    plain = mixpyro.fit(X, model)
    assert len(fit.labels) == ROWS + 1
    np.testing.assert_allclose(fit.selection["bic"], plain.selection["bic"], rtol=1e-10)
    np.testing.assert_allclose(fit.predict_proba(padded)[7], plain.weights, rtol=1e-8)

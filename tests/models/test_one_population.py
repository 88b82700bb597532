"""The single population that round components may imitate."""

import numpy as np
import pytest
from sklearn.decomposition import PCA

import mixpyro
from mixpyro import GaussianMixture, StudentMixture
from mixpyro.models.one_population import rival_of


def correlated(rng, n=400, d=6):
    return rng.normal(size=(n, d)) + 0.5 * rng.normal(size=(n, 1))


def test_the_rival_of_round_components_is_probabilistic_pca():
    x = correlated(np.random.default_rng(0))
    two, one = (
        mixpyro.fit(x, GaussianMixture(k, name, prior=None)).record
        for k, name in [(2, "EII"), (1, "VVV")]
    )
    rival = rival_of(two.bound(), two.parameters, one.parameters)
    # scikit-learn divides the scatter by n - 1, which costs about d / 4n.
    assert rival.log_likelihood == pytest.approx(PCA(1).fit(x).score(x) * len(x), abs=0.01)
    assert rival.n_parameters == 6 + 1 + 6


@pytest.mark.parametrize(
    "model", [GaussianMixture(range(1, 4)), StudentMixture(range(1, 4), ["EII", "EEE"])]
)
def test_correlated_columns_are_one_group(model):
    rng = np.random.default_rng(0)
    fits = [mixpyro.fit(correlated(rng), model) for _ in range(10)]
    # By BIC alone, round components win nearly every time.
    assert sum(fit.selection["k"][fit.selection["bic"].idxmax()] > 1 for fit in fits) > 5
    # At a true rate of 4%, three or more of 10 have a probability under 1%.
    assert sum(fit.k > 1 for fit in fits) < 3
    assert all(fit.converged for fit in fits)


def test_scores_that_share_one_trait_are_one_group():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 15)) * rng.uniform(0.5, 1, 15) + 0.7 * rng.normal(size=(200, 1))
    assert mixpyro.fit(x).k == 1


def test_round_groups_are_not_taken_for_correlation():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 6)) + 3 / np.sqrt(6) * rng.integers(2, size=(400, 1))
    assert mixpyro.fit(x).k == 2


def test_a_search_without_correlations_may_imitate_them():
    x = correlated(np.random.default_rng(0))
    assert mixpyro.fit(x, GaussianMixture([1, 2], ["EII", "EEI"])).k == 2

"""AIC and the entropy in the selection table, and starts from given means."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import entr
from sklearn import mixture

import mixpyro
from mixpyro import EM, GaussianMixture, InputError
from tests.clusters import CENTRES, FAMILIES, quiet_fit, two_clusters
from tests.pairs import same_partition

pytestmark = pytest.mark.slow

FAITHFUL = mixpyro.datasets.load("faithful")
X, LABELS = two_clusters()


def test_aic_is_scikit_learns_with_the_opposite_sign():
    fit = mixpyro.fit(FAITHFUL, GaussianMixture(2, "VVV", prior=None), EM(tol=1e-13))
    peer = mixture.GaussianMixture(2, reg_covar=0, tol=1e-13, random_state=0).fit(FAITHFUL)
    assert fit.selection["aic"][0] == pytest.approx(-peer.aic(FAITHFUL), abs=1e-7)


@pytest.mark.parametrize("family", FAMILIES)
def test_entropy_is_that_of_the_memberships(family):
    weights = 1 + np.arange(272) % 3
    fit = quiet_fit(FAITHFUL, FAMILIES[family](k=3), "em", sample_weight=weights)
    expected = weights @ entr(fit.predict_proba(FAITHFUL)).sum(axis=1)
    assert expected > 1 and fit.selection["entropy"][0] == pytest.approx(expected, rel=1e-8)


def test_aic_as_the_criterion():
    model = GaussianMixture(range(1, 6), "VVV")
    by_bic, fit = quiet_fit(FAITHFUL, model), quiet_fit(FAITHFUL, model, EM(criterion="aic"))
    assert fit.k == fit.selection.set_index("k")["aic"].idxmax() > by_bic.k
    words = fit.summary().split()
    assert "chosen by AIC" in " ".join(words) and "aic" in words
    assert fit.plot("aic").axes[0].get_ylabel().startswith("AIC")


def test_the_first_state_has_the_given_means():
    means = pd.DataFrame({"waiting": [50.0, 75, 90], "eruptions": [2.0, 4, 4.5]})
    method = EM({"means": means}, tol=0, max_iter=1)
    fit = quiet_fit(FAITHFUL, GaussianMixture(covariance="VVV", prior=None), method)
    np.testing.assert_allclose(fit.means, means[list(FAITHFUL)], rtol=1e-12)


@pytest.mark.parametrize("method", [EM, mixpyro.Variational, mixpyro.ReversibleJump])
def test_means_start_each_kind_of_method_even_if_one_is_far_from_every_row(method):
    short = {"draws": 50, "warmup": 50} if method is mixpyro.ReversibleJump else {}
    start = {"means": [*CENTRES, [0, 1000]]}
    fit = quiet_fit(X, FAMILIES["gaussian"](k=range(1, 5)), method(init=start, **short))
    assert same_partition(fit.labels, LABELS)


@pytest.mark.parametrize(
    ("init", "words"),
    [
        ({"mean": CENTRES}, 'must be {"means"'),
        ({"means": [0, 1]}, "a row for each component.*2 columns"),
        ({"means": [[0, 1], [0, 1]]}, "distinct rows"),
        ({"means": [[0, 1], [0, np.nan]]}, "no missing cell"),
        ({"means": np.arange(6).reshape(3, 2)}, "describes 3 components"),
        (CENTRES, "For means, write"),
    ],
)
def test_bad_means_are_refused(init, words):
    with pytest.raises(InputError, match=words):
        mixpyro.fit(X, GaussianMixture(2, "VVV"), EM(init))

"""Tables that break naive mixtures must fit, and rightly, under every model and method."""

import numpy as np
import pytest

import mixpyro
from tests.clusters import FAMILIES, ROWS, SPREADS, quiet_fit, two_clusters
from tests.pairs import SHORT_METHODS, every_pair, same_partition

FRAME, LABELS = two_clusters()
X = FRAME.to_numpy()
COIN = np.random.default_rng(1).integers(2, size=ROWS)

# Each table, with the true spread within a cluster in each column.
HARD = {
    "ties": (X.round().astype(int), np.hypot(SPREADS, 12**-0.5)),
    "a 0/1 column": (np.column_stack([COIN, X[:, 1]]), [0.5, SPREADS[1]]),
    "float32": ((X + 1000).astype(np.float32), SPREADS),
    "unlike units": (X * [1e-9, 1e9], SPREADS * [1e-9, 1e9]),
    "far apart": (X + 1e7 * LABELS[:, None], SPREADS),
}
ONLY_GAUSSIAN = ("unlike units", "far apart")


def assert_is_finite(fit, x):
    for values in (fit.weights, fit.means, fit.covariances, fit.trace, fit.log_prob(x)):
        assert np.isfinite(values).all()


def assert_is_right(fit, x, spreads):
    assert_is_finite(fit, x)
    assert same_partition(fit.labels, LABELS)
    # A spread has a standard error of 6%, and a heavy tail's scale lies below the spread.
    found = np.sqrt(np.diagonal(fit.covariances, axis1=1, axis2=2))
    np.testing.assert_allclose(found, [spreads] * 2, rtol=0.4)


@every_pair
@pytest.mark.parametrize("case", HARD)
def test_two_clusters_are_recovered(family, method, case):
    x, spreads = HARD[case]
    try:
        fit = quiet_fit(x, FAMILIES[family](k=2), SHORT_METHODS[method])
    except mixpyro.InputError as error:
        assert family != "gaussian" and case in ONLY_GAUSSIAN
        assert "'x1'" in str(error) or "'x2'" in str(error)
    else:
        assert_is_right(fit, x, spreads)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("case", HARD)
def test_each_familys_own_method_counts_two(family, case):
    x, spreads = HARD[case]
    model = mixpyro.GaussianMixture() if family == "gaussian" else FAMILIES[family]()
    method = mixpyro.ReversibleJump(draws=300, chains=2) if family == "shared-axes" else None
    try:
        fit = quiet_fit(x, model, method)
    except mixpyro.InputError:
        assert family != "gaussian" and case in ONLY_GAUSSIAN
    else:
        assert_is_right(fit, x, spreads)


@every_pair
def test_fewer_rows_than_columns(family, method):
    labels = np.arange(6) % 2
    x = np.random.default_rng(0).normal(size=(6, 7)) + 30 * labels[:, None]
    fit = quiet_fit(x, FAMILIES[family](k=2), SHORT_METHODS[method])
    assert_is_finite(fit, x)
    # One elongated Gaussian explains six rows as well as two do, so a posterior may prefer it.
    is_sampled = family == "gaussian" and method in ("reversible-jump", "svi", "nuts")
    assert same_partition(fit.labels, labels) or (is_sampled and len(set(fit.labels)) == 1)
    assert "6 distinct rows for 7 columns" in str(fit.warnings[0])


@every_pair
def test_a_row_of_weight_zero_counts_for_nothing(family, method):
    if method == "reversible-jump":
        with pytest.raises(mixpyro.InputError, match="sample_weight"):
            quiet_fit(X, FAMILIES[family](k=2), method, sample_weight=np.ones(ROWS))
        return
    x, weights = np.vstack([X, [1e6, -1e6]]), np.append(np.ones(ROWS), 0)
    fit = quiet_fit(x, FAMILIES[family](k=2), SHORT_METHODS[method], sample_weight=weights)
    assert len(fit.labels) == ROWS + 1 and same_partition(fit.labels[:-1], LABELS)
    assert np.abs(fit.means).max() < 5

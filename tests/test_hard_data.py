"""Tables that break naive mixtures are fitted rightly."""

import numpy as np
import pytest
from scipy import stats

import mixpyro
from tests.clusters import FAMILIES, ROWS, quiet_fit, two_clusters
from tests.pairs import SHORT_METHODS, every_pair, same_partition

pytestmark = pytest.mark.slow

FRAME, LABELS = two_clusters()
X = FRAME.to_numpy()
COIN = np.random.default_rng(1).integers(2, size=ROWS)

# Each table, with the step to which each column is rounded.
HARD = {
    "ties": (X.round().astype(int), [1, 1]),
    "a 0/1 column": (np.column_stack([COIN, X[:, 1]]), [1, 0]),
    "float32": ((X + 1000).astype(np.float32), [0, 0]),
    "unlike units": (X * [1e-9, 1e9], [0, 0]),
    "far apart": (X + 1e7 * LABELS[:, None], [0, 0]),
}

INTERVALS = ("ties", "a 0/1 column")


def assert_is_finite(fit, x):
    for values in (fit.weights, fit.means, fit.covariances, fit.trace, fit.log_prob(x)):
        assert np.isfinite(values).all()


def binned_fit(cells):
    return stats.norm.fit(stats.CensoredData.interval_censored(cells - 0.5, cells + 0.5))


def assert_is_right(fit, x, steps):
    """Each estimate is within one standard error of what the true labels give.

    Both come from the same rows, so the luck of the sample cancels. What is left is the pull of
    the prior and the error of the method, which must not outweigh the sampling error: for a
    spread, 6.5% in the cluster of 120 rows and 5.3% in that of 180.
    """
    assert_is_finite(fit, x)
    assert fit.k == 2 and same_partition(fit.labels, LABELS)
    for label in (0, 1):
        rows, at = x[label == LABELS].astype(float), fit.labels[label == LABELS][0]
        n, share = len(rows), len(rows) / ROWS
        means, spreads, errors = rows.mean(axis=0), rows.std(axis=0), {}
        mean_errors, spread_errors = spreads / np.sqrt(n), spreads / np.sqrt(2 * n)
        # Not `covariances`, which under heavy tails holds scales that lie below the spread.
        found = fit.means[at], np.sqrt(fit.variances[at])
        for column in np.flatnonzero(steps):
            cells = rows[:, column]
            if np.ptp(cells) == 1:  # two values show only the share of each
                above = np.atleast_2d(fit.record.family.marginal(fit.parameters, column).sf(0.5))
                errors["share"] = (above[:, at].mean() - means[column]) / mean_errors[column]
                means[column], spreads[column] = found[0][column], found[1][column]
            else:
                both = np.array([binned_fit(x[one == LABELS, column]) for one in (0, 1)])
                means[column], spreads[column] = both[label]
                spread_errors[column] *= cells.std() / spreads[column]
                if (fit.covariances[0] == fit.covariances[1]).all():  # a structure that pools them
                    spreads[column] = np.sqrt(np.mean(both[LABELS, 1] ** 2))
        errors |= {
            "weight": (fit.weights[at] - share) / np.sqrt(share * (1 - share) / ROWS),
            "mean": (found[0] - means) / mean_errors,
            "spread": (found[1] - spreads) / spread_errors,
        }
        for name, error in errors.items():
            assert np.abs(error).max() < 1, f"Cluster {label}: {name} is {error} errors out."


def assert_is_recovered(case, model, method):
    x, steps = HARD[case]
    assert_is_right(quiet_fit(x, model, method), x, steps)


@every_pair
@pytest.mark.parametrize("case", [case for case in HARD if case not in INTERVALS])
def test_two_clusters_are_recovered(family, method, case):
    assert_is_recovered(case, FAMILIES[family](k=2), SHORT_METHODS[method])


@every_pair
@pytest.mark.parametrize("case", INTERVALS)
@pytest.mark.covering(
    "*em",
    "*variational",
    "ties-gaussian-nuts",
    "ties-multi-scale-reversible-jump",
    "a 0/1 column-shared-axes-optimize",
)
def test_two_clusters_are_recovered_from_intervals(family, method, case):
    assert_is_recovered(case, FAMILIES[family](k=2), SHORT_METHODS[method])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("case", HARD)
@pytest.mark.covering(
    "*gaussian", "*student", "ties-*", "float32-*", "unlike units-*", "far apart-*"
)
def test_each_familys_own_method_counts_two(family, case):
    model = type(FAMILIES[family]())()
    method = mixpyro.ReversibleJump(draws=300, chains=2) if family == "shared-axes" else None
    assert_is_recovered(case, model, method)


@every_pair
@pytest.mark.covering("*em", "*variational", "gaussian-reversible-jump", "student-optimize")
def test_fewer_rows_than_columns(family, method):
    labels = np.arange(6) % 2
    x = np.random.default_rng(0).normal(size=(6, 7)) + 30 * labels[:, None]
    fit = quiet_fit(x, FAMILIES[family](k=2), SHORT_METHODS[method])
    assert_is_finite(fit, x)
    # One elongated component explains six rows as well as two do, so a posterior may prefer it.
    is_sampled = family in ("gaussian", "student") and method in ("reversible-jump", "svi", "nuts")
    assert same_partition(fit.labels, labels) or (is_sampled and len(set(fit.labels)) == 1)
    assert "6 distinct rows for 7 columns" in str(fit.warnings[0])


@every_pair
def test_a_row_of_weight_zero_counts_for_nothing(family, method):
    x, weights = np.vstack([X, [1e6, -1e6]]), np.append(np.ones(ROWS), 0)
    fit = quiet_fit(x, FAMILIES[family](k=2), SHORT_METHODS[method], sample_weight=weights)
    assert len(fit.labels) == ROWS + 1 and same_partition(fit.labels[:-1], LABELS)
    assert np.abs(fit.means).max() < 5

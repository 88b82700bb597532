import numpy as np
import pytest
from scipy import stats

from mixpyro import GaussianMixture
from mixpyro.data.distinct_rows import WeightedRows
from mixpyro.results.predictive_check import KURTOSIS, LEAN, SKEWNESS, SPREAD, misfits

FAMILY = GaussianMixture().plain_family("VVV")
SHAPES = [SKEWNESS, LEAN, KURTOSIS]


def found(x, discrepancies=SHAPES, weights=None):
    d = x.shape[1]
    standard = {"weights": np.ones(1), "means": np.zeros((1, d)), "covariances": np.eye(d)[None]}
    rows = WeightedRows(x, np.ones(len(x)) if weights is None else weights)

    def simulate(n):
        return FAMILY.simulate(standard, np.zeros(n, int), np.random.default_rng(0))

    return dict(misfits(simulate, rows, discrepancies, 1))


def test_the_statistics_of_the_exponential_law():
    ordered = stats.expon.ppf((np.arange(100_000) + 0.5) / 100_000)
    exact = [np.log(1 / 2), 1 / 3, 1 / 6, np.log(25 / 9) / np.log(9)]
    values = [one.statistic(ordered) for one in (SPREAD, SKEWNESS, KURTOSIS, LEAN)]
    assert values == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("n", [20, 100])
def test_false_alarms_are_as_rare_as_three_tests_at_one_in_a_thousand_allow(n):
    rng = np.random.default_rng(0)
    alarms = sum(bool(found(rng.normal(size=(n, 3)))) for _ in range(500))
    assert alarms <= stats.binom.ppf(0.999, 500, 3e-3)


def test_each_fault_is_named_in_its_own_column():
    rng, n = np.random.default_rng(0), 400
    laws = [stats.norm(), stats.norm(0, 2), stats.gamma(3, scale=0.6), stats.t(4, scale=0.75)]
    x = np.column_stack([law.rvs(n, random_state=rng) for law in laws])
    assert found(x, [SPREAD, *SHAPES]) == {1: SPREAD, 2: SKEWNESS, 3: KURTOSIS}


def test_a_slight_misfit_passes_in_any_number_of_rows():
    x = stats.gamma(100).rvs((200_000, 1), random_state=np.random.default_rng(0))
    assert stats.skewtest(x[:, 0]).pvalue < 1e-100 and found(x) == {}


def test_weights_count_as_repeats():
    x = np.linspace(0, 8, 400)[:, None]
    weights = 8 * stats.expon.pdf(x[:, 0])
    assert found(x) == {} and found(x, weights=weights) == {0: SKEWNESS}

import numpy as np
import pytest
from scipy import stats

from mixpyro import InputError, datasets
from mixpyro.data.distinct_rows import KEPT_ROWS
from mixpyro.data.intake import as_table
from mixpyro.data.ties import ties


def test_summaries_count_weights_as_repeats():
    rng = np.random.default_rng(0)
    x, counts = rng.normal(size=(80, 3)).round(2), rng.integers(0, 4, size=80)
    table, repeated = as_table(x, counts), np.repeat(x, counts, axis=0)
    np.testing.assert_allclose(table.centre, np.median(repeated, axis=0))
    np.testing.assert_allclose(table.mean, repeated.mean(axis=0))
    np.testing.assert_allclose(table.covariance, np.cov(repeated.T, bias=True))
    mad = stats.median_abs_deviation(repeated, scale="normal")
    np.testing.assert_allclose(table.robust_scales, mad, rtol=1e-5)
    np.testing.assert_allclose(table.within_covariance, as_table(repeated).within_covariance)


@pytest.mark.parametrize("n", [40, 64, 1000])
@pytest.mark.parametrize("order", ["C", "F"])
def test_ranges_and_counts_leave_out_gaps_and_rows_of_no_weight(n, order):
    rng = np.random.default_rng(n)
    x, counts = np.asarray(rng.normal(size=(n, 3)), order=order), rng.integers(0, 4, size=n)
    x[rng.random(x.shape) < 0.4] = np.nan
    profile, repeated = as_table(x, counts).profile, np.repeat(x, counts, axis=0)
    np.testing.assert_array_equal(profile.low, np.nanmin(repeated, axis=0))
    np.testing.assert_array_equal(profile.high, np.nanmax(repeated, axis=0))
    np.testing.assert_array_equal(profile.observed, (~np.isnan(repeated)).sum(axis=0))
    assert profile.total == (~np.isnan(repeated)).any(axis=1).sum()


def test_sample_of_a_large_table_ignores_the_order_of_rows():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(3 * KEPT_ROWS, 2))
    distinct_rows, shuffled = as_table(x).distinct_rows, as_table(rng.permutation(x)).distinct_rows
    assert len(distinct_rows.values) == KEPT_ROWS
    np.testing.assert_array_equal(distinct_rows.values, shuffled.values)
    assert stats.kstest(distinct_rows.values[:, 0], "norm").pvalue > 1e-3


def test_rounding_steps():
    rng = np.random.default_rng(2)
    smooth = rng.normal(size=300)
    # Sums of tenths that should be equal differ in their last bit.
    tenths = 0.1 * rng.integers(1, 9, size=300) + 0.1 * rng.integers(1, 9, size=300)
    table = as_table(np.column_stack([smooth, (10 * smooth).round(), tenths, smooth > 0]))
    np.testing.assert_allclose([column.step for column in ties(table)], [0, 1, 0.1, 1])


def test_within_covariance_sees_clusters_not_the_gap_between_them():
    x = np.random.default_rng(3).normal(size=(400, 2)) + np.repeat([[0], [1e7]], 200, axis=0)
    assert (np.diag(as_table(x).within_covariance) < 1.2).all()


@pytest.mark.parametrize("name", datasets.names())
def test_bundled_data_are_numeric_and_credited(name):
    assert np.isfinite(datasets.load(name).to_numpy(dtype=float)).all()
    assert f"{len(datasets.load(name))} " in datasets.credit(name)


def test_labels_of_bundled_data():
    assert datasets.labels("iris").value_counts().tolist() == [50, 50, 50]
    with pytest.raises(InputError, match="no known classes"):
        datasets.labels("faithful")
    with pytest.raises(InputError, match="Did you mean 'faithful'"):
        datasets.load("faithfull")

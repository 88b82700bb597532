"""The width that each cell stands for."""

import dask.array as da
import jax.numpy as jnp
import numpy as np
import pytest

from mixpyro import GaussianMixture
from mixpyro.data.intake import as_table
from mixpyro.data.rounding import detected_rounding

RNG = np.random.default_rng(0)
NORMAL = RNG.normal(size=1000)
WHOLE = np.round(3 + NORMAL)
COUNTS = RNG.poisson(4, 1000) + 1.0


def widths(x, at, weights=None):
    rows = np.reshape(at, (-1, 1)).astype(float)
    return np.sqrt(12 * detected_rounding(as_table(x, weights)).variances(rows))[:, 0]


def with_cells(x, value, count):
    return np.append(x[count:], np.full(count, value))


def test_a_column_without_repeats_has_no_width():
    assert not detected_rounding(as_table(NORMAL)).widths.any()


TAKEN_FOR_THE_GRID = pytest.mark.xfail(
    reason="A pile halfway between two points, with as many rows as they have, halves some widths.",
    raises=AssertionError,
    strict=True,
)


@pytest.mark.parametrize(
    ("imputed", "count"),
    [
        pytest.param(value, count, marks=[TAKEN_FOR_THE_GRID] * ((value, count) == (2.5, 300)))
        for value in (2.5, 2.95, 3.001)
        for count in (0, 1, 10, 100, 300)
    ],
)
def test_imputed_cells_leave_a_grid_its_step(imputed, count):
    found = widths(with_cells(WHOLE, imputed, count), [1, 2, 3, 4, 5])
    np.testing.assert_allclose(found, 1, rtol=1e-3)


def cells(x, at):
    (bound,) = GaussianMixture(1, "V").bind(as_table(x))
    return np.hstack(bound.recording.intervals(np.reshape(at, (-1, 1)).astype(float))[:2])


def test_a_repeated_value_off_the_grid_takes_whole_cells():
    x = with_cells(WHOLE[::-1], 2.5, 20)[::-1].copy()
    x[-20:] = 4.2
    np.testing.assert_allclose(cells(x, [2.5, 4.2]), [[1.5, 3.5], [3.5, 4.5]])


@pytest.mark.parametrize("x", [WHOLE, NORMAL])
def test_a_mean_that_was_filled_in_says_almost_nothing(x):
    filled = with_cells(x, x[50:].mean(), 50)
    assert widths(filled, filled[-1]) > 4 * x.std()


def test_the_cells_of_an_uneven_grid_meet():
    found = cells(np.log(COUNTS), np.log(np.arange(2.0, 9.0)))
    np.testing.assert_allclose(found[1:, 0], found[:-1, 1], rtol=1e-12)


def test_logarithms_of_powers_of_two_are_no_grid():
    x = np.log(1.0 + np.random.default_rng(0).poisson(1.3, 5000))
    x[:5] = np.log(8)
    np.testing.assert_allclose(widths(x, np.log([2, 3, 4])), [1 / 2, 1 / 3, 1 / 4], rtol=0.25)


def test_a_grid_is_found_by_its_rows_although_most_values_are_off_it():
    rng = np.random.default_rng(0)
    x = WHOLE + (rng.random(1000) < 0.25) * rng.uniform(-0.5, 0.5, 1000).round(2)
    np.testing.assert_allclose(widths(x, [2, 3, 4]), 1)


def test_chance_repeats_on_a_sparse_grid_are_no_heaps():
    tables = np.random.default_rng(0).normal(14, 3.5, (50, 200)).round(1)
    assert sum(widths(x, x).mean() > 0.12 for x in tables) <= 2


def test_logarithms_of_counts_have_their_own_gaps():
    values = np.arange(2.0, 8.0)
    np.testing.assert_allclose(widths(np.log(COUNTS), np.log(values)), 1 / values, rtol=0.25)


def test_differences_of_rounded_values_tie_despite_their_last_digits():
    first = (100 + 10 * RNG.normal(size=1000)).round(1).astype("float32")
    x = ((first + WHOLE / 10).round(1).astype("float32") - first).astype(float)
    assert len(np.unique(x)) > len(np.unique(WHOLE))
    common = x[np.abs(WHOLE - 3) <= 1]
    np.testing.assert_allclose(widths(x, common), 0.1, rtol=1e-3)


def test_half_of_the_rows_at_a_coarser_precision():
    x = np.append(WHOLE[:500], (3 + NORMAL[500:]).round(3))
    np.testing.assert_allclose(widths(x, [2, 3, 4]), 1, rtol=0.5)
    assert np.median(widths(x, x[500:])) < 0.01


def test_a_point_mass_that_stands_apart_stays_narrow():
    assert widths(with_cells(10 + NORMAL, 0, 200), 0) < 0.2


def test_a_far_code_takes_the_step_of_the_grid():
    assert widths(with_cells(np.round(50 + 3 * NORMAL), -999, 30), -999) == 1


@pytest.mark.parametrize("flags", [1, 10, 100, 500])
def test_the_correction_never_exceeds_the_columns_variance(flags):
    x = with_cells(np.zeros(1000), 1, flags)
    assert 0 < np.mean(widths(x, x) ** 2 / 12) <= x.var()


MIXED = np.column_stack([with_cells(WHOLE, 2.95, 5), np.log(COUNTS), with_cells(NORMAL, 0.01, 40)])


def variances(x, weights=None):
    return detected_rounding(as_table(x, weights)).variances(MIXED)


def test_the_order_of_the_rows_does_not_matter():
    np.testing.assert_array_equal(variances(RNG.permutation(MIXED)), variances(MIXED))


def test_weights_count_as_repeats():
    repeats = RNG.integers(0, 4, len(MIXED))
    expected = variances(np.repeat(MIXED, repeats, axis=0))
    np.testing.assert_allclose(variances(MIXED, repeats), expected, rtol=1e-12)


@pytest.mark.parametrize(("factor", "shift"), [(1e-9, 0), (-3.7, 0), (1, 1e4)])
def test_widths_follow_the_units(factor, shift):
    x = MIXED * factor + shift
    found = detected_rounding(as_table(x)).variances(x)
    np.testing.assert_allclose(found, variances(MIXED) * factor**2, rtol=1e-4)


def test_jax_looks_up_the_same_widths_in_float32():
    rounding = detected_rounding(as_table(MIXED))
    found = rounding.variances(jnp.asarray(MIXED, dtype="float32"))
    np.testing.assert_allclose(found, rounding.variances(MIXED), rtol=1e-5)


def test_a_pile_in_a_long_table_is_found_in_any_order_and_on_dask():
    """Only one in ten distinct rows is sampled, and this pile is a single distinct row."""
    x = with_cells(np.random.default_rng(1).normal(size=200_000), 0.25, 10_000)
    assert 0.25 not in as_table(x).profile.distinct_rows.values
    local = widths(x, 0.25)
    assert local > 0.5
    assert widths(x[::-1], 0.25) == local == widths(da.from_array(x, 30_000), 0.25)


def test_a_given_resolution_is_the_width_of_every_cell():
    (bound,) = GaussianMixture(1, "VVV", resolution=[0.5, 0, 2]).bind(as_table(MIXED))
    assert (bound.rounding.variances(MIXED) == np.array([0.25, 0, 4]) / 12).all()


def test_values_that_are_close_by_chance_do_not_tie():
    assert not detected_rounding(
        as_table(np.append(NORMAL, 0.3 + np.arange(3) * 1e-8))
    ).widths.any()

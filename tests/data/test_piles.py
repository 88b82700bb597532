"""Floors, ceilings and point masses are named, and ordinary ties are not."""

import numpy as np
import pandas as pd
import pytest

from mixpyro.data.checks import on_piles
from mixpyro.data.intake import as_table
from mixpyro.data.recording import Recording

NORMAL = np.random.default_rng(0).normal(size=600)
ROW = np.arange(600)


def notices(x, weights=None):
    table = as_table(x, weights)
    return list(on_piles(table, Recording.exact(table.d).limits))


@pytest.mark.parametrize("others", [0, 2])
@pytest.mark.parametrize(
    ("column", "value", "words"),
    [
        (np.minimum(NORMAL, 1.5), 1.5, "at its ceiling of 1.5"),
        (np.maximum(NORMAL, -1).round(1), -1, "at its floor of -1"),
        (np.clip(np.round(3.8 + NORMAL), 1, 5), 5, "at its ceiling of 5"),
        (np.where(ROW < 200, 0, np.exp(NORMAL)), 0, "at its floor of 0"),
        (np.where(ROW < 20, -999, NORMAL), -999, "at its floor of -999"),
        (np.where(ROW < 30, 0.125, NORMAL), 0.125, "at 0.125"),
        (np.where(ROW < 560, 3, ROW % 7), 3, "at 3"),
    ],
)
def test_a_pile_is_named_with_its_column_and_its_share(column, value, words, others):
    x = pd.DataFrame(np.random.default_rng(1).normal(size=(600, others))).assign(level=column)
    (notice,) = notices(x)
    assert f"column 'level' has {np.mean(column == value):.0%} of its rows {words}." in notice
    assert "make those cells missing" in notice


def test_weights_count_as_repeats():
    assert "has 14% of its rows" in notices(NORMAL, np.where(ROW == 0, 100, 1))[0]


def test_many_piles_are_counted_after_the_first_few():
    x = np.maximum(np.random.default_rng(0).normal(size=(600, 9)), -1)
    assert "'x5' has" in notices(x)[0] and "there are 4 more." in notices(x)[0]


@pytest.mark.parametrize("step", [0.01, 0.1, 0.5, 1.0, 1.5])
@pytest.mark.parametrize("n", [20, 100, 1000, 10_000])
def test_rounded_normals_seldom_draw_a_comment(n, step):
    rng = np.random.default_rng(0)
    tables = [np.round(rng.normal(size=n) / step + rng.uniform()) for _ in range(100)]
    assert sum(bool(notices(x)) for x in tables) < 5


def heaped(rng, n, coarse):
    """Normal values of which most are recorded to a coarse step, and the rest to a tenth."""
    x, step = rng.normal(20, 3, n), np.where(rng.uniform(size=n) < 0.6, coarse, 0.1)
    return (np.round(x / step) * step).round(1)


@pytest.mark.parametrize("coarse", [0.5, 1.0])
@pytest.mark.parametrize("n", [100, 200, 500, 2000])
def test_values_heaped_at_round_numbers_seldom_draw_a_comment(n, coarse):
    rng = np.random.default_rng(0)
    assert sum(bool(notices(heaped(rng, n, coarse))) for _ in range(100)) < 5


def test_an_imputed_value_is_named_among_heaps():
    x = np.where(ROW < 150, 19.73, heaped(np.random.default_rng(0), 600, 0.5))
    assert "has 25% of its rows at 19.73" in notices(x)[0]

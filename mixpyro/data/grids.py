"""The even grid on which a column's values lie."""

from typing import NamedTuple

import numpy as np

from mixpyro.data.frequencies import Frequencies

SAME_GAP = 1e-3  # loose enough for float32
# Counts and distances on a grid tie exactly, and floating-point error must not decide between them.
NEARLY = 1 + 1e-6
_ON_GRID = 0.75  # the share of the distinct values that a grid must hold
_ROWS_ON_GRID, _TALLEST = 0.6, 6  # or that of the rows, with a step that so many values suggest
_FEWEST_POINTS = 3  # besides the commonest, since two piles always lie on some grid
_AT_MEAN = 0.01  # in standard deviations
_CLEAR, _HEAPED, _RAGGED = 3.0, 5.0, 2.5  # standard errors


class Grid(NamedTuple):
    step: float
    origin: float
    slack: float = SAME_GAP  # in steps

    def offsets(self, values: np.ndarray) -> np.ndarray:
        """Return how far each value lies above its nearest point, in steps, or 0 if it is on it."""
        steps = (values - self.origin) / self.step
        # The step's own error builds up over the distance.
        is_on = np.abs(steps - steps.round()) < self.slack * np.maximum(np.abs(steps), 2.0)
        return np.where(is_on, 0.0, steps - steps.round())


def grids_of(column: Frequencies) -> tuple[Grid | None, Grid | None]:
    """Return the coarsest grid of most values or rows, and any coarser one on which rows heap."""
    values, counts = kept = _without_stray(column)
    origins, step = values[np.argsort(-counts, kind="stable")[:_TALLEST]], _step_of_values(values)
    heaps, holds_most = _grid_of_rows(kept, step)
    if holds_most or step is None:
        return (heaps, None) if holds_most else (None, heaps)
    grids = [Grid(step, origin) for origin in origins]
    return max(grids, key=lambda grid: (grid.offsets(values) == 0).sum()), heaps


def is_mean(column: Frequencies) -> np.ndarray:
    """Mark any value that is the column's mean, as one that was filled in would be."""
    values, counts = column
    gaps = values - np.average(values, weights=counts)
    return gaps**2 < _AT_MEAN**2 * np.average(gaps**2, weights=counts)


def is_ragged(column: Frequencies, step: float) -> bool:
    """Return whether the counts at adjacent points of a grid differ by more than chance."""
    values, counts = column
    is_adjacent = np.diff(values) < 1.5 * step
    pairs = np.array([counts[:-1], counts[1:]])
    alone, sums = pairs[:, ~is_adjacent].ravel(), pairs[:, is_adjacent].sum(axis=0)
    # A pair's squared difference over its sum has the mean 1, and each count is in two pairs.
    terms = np.append(np.diff(counts)[is_adjacent] ** 2 / sums, alone)
    variance = 4 * np.maximum(1 - 1 / np.append(sums, alone), 0.0).sum()
    return bool((terms - 1).sum() > _RAGGED * np.sqrt(variance))


def _without_stray(column: Frequencies) -> Frequencies:
    """Leave out a value that was filled in: the mean, or a median between two values."""
    values, counts = column
    gaps = np.diff(values)
    is_midway = np.isclose(gaps[:-1], gaps[1:], rtol=SAME_GAP, atol=0)
    is_dip = (counts[1:-1] * NEARLY < np.minimum(counts[:-2], counts[2:])) & (len(counts) > 3)
    strays = 1 + np.flatnonzero(np.where(is_midway, is_dip, is_mean(column)[1:-1]))
    return Frequencies(*(np.delete(own, strays) for own in column)) if len(strays) == 1 else column


def _step_of_values(values: np.ndarray) -> float | None:
    """Return the smallest gap that recurs, if it is a step. Those beside a stray value do not."""
    gaps = np.sort(np.append(np.diff(values), values[2:] - values[:-2]))
    smallest = gaps[np.argmax(np.diff(gaps) < SAME_GAP * gaps[1:])] if len(gaps) > 1 else gaps[0]
    step = np.median(gaps[np.abs(gaps - smallest) < 2 * SAME_GAP * smallest])
    # Positions are compared with the next two values, over which the step's error cannot build up.
    is_on = np.zeros(len(values), dtype=bool)
    for lag in (1, 2):
        steps = (values[lag:] - values[:-lag]) / step
        fits = np.abs(steps - steps.round()) < np.minimum(SAME_GAP * steps, 0.02)
        is_on[lag:] |= fits
        is_on[:-lag] |= fits
    return float(step) if is_on.mean() >= _ON_GRID else None


def _grid_of_rows(column: Frequencies, finer: float | None) -> tuple[Grid | None, bool]:
    """Return a coarser grid that chance does not explain, if any, and whether it holds most rows.

    The commonest value may be a pile, so the other rows must show the grid by themselves.
    """
    values, counts = column
    tallest = np.argsort(-counts, kind="stable")[:_TALLEST]
    gaps, rows = np.delete(values - values[tallest[0]], tallest[0]), np.delete(counts, tallest[0])
    spans = np.abs(values[tallest, None] - values[tallest]).ravel()
    if counts[tallest[:2]].min() < _FEWEST_POINTS or (finer is None and _is_warped(column)):
        return None, False
    best, heaps, least = _HEAPED, None, finer or np.quantile(np.diff(values), 0.1)
    for step in np.unique(spans[spans > 1.5 * least])[::-1].tolist():
        is_on = np.abs(gaps / step - (gaps / step).round()) < (
            slack := min(SAME_GAP, least / step / 4)
        )
        share, grid = rows @ is_on / rows.sum(), Grid(step, values[tallest[0]], slack)
        evidence = surprise(share, least / step, rows.sum()) if share > least / step else 0.0
        holds_most = 2 * share >= 1 and rows @ ~is_on <= (1 - _ROWS_ON_GRID) * counts.sum()
        if holds_most and evidence > _CLEAR and is_on.sum() >= _FEWEST_POINTS:
            return grid, True
        if evidence > best and (rows[is_on] >= 2).sum() >= _FEWEST_POINTS:
            best, heaps = evidence * NEARLY, grid
    return heaps, False


def _is_warped(column: Frequencies) -> bool:
    """Return whether the gaps shrink or grow steadily, as those of logarithms of counts do."""
    values, counts = column
    common = np.flatnonzero(counts >= _FEWEST_POINTS)
    changes = np.sign(np.diff(values[common[0] : common[-1] + 1], 2))
    return bool(abs(changes.sum()) > _ON_GRID * len(changes))


def surprise(share: float, chance: float, rows: float) -> float:
    """Return the root of twice the binomial log-likelihood ratio, which is about normal."""
    shares, chances = np.array([[share, 1 - share], [chance, 1 - chance]]).clip(1e-300)
    return np.sqrt(2 * rows * max(shares @ np.log(shares / chances), 0.0))

"""The width that each distinct value of a column stands for, judged from its neighbours.

It is the largest of three: the step of the column's grid, the room that the value has if the grid
is uneven, and the spread of a pile among finer values.
"""

from typing import Any

import numpy as np

from mixpyro.data.frequencies import Frequencies
from mixpyro.data.scales import mean_and_covariance

# A value with fewer rows, or a smaller share of them, cannot hold a component.
_FEWEST_REPEATS, _LEAST_SHARE = 3, 5e-4
_ON_GRID = 0.75  # the share of the distinct values that a grid must hold
_SAME_GAP = 1e-3  # loose enough for float32
_ROOM = 4.0  # how many times the room on its other side, or its neighbour's, a value may take
_AT_MEAN = 0.01  # in standard deviations
_MANY_VALUES, _FEWEST_ROWS = 8, 16
# Counts and distances on a grid tie exactly, and floating-point error must not decide between them.
_NEARLY = 1 + 1e-6


def value_widths(column: Frequencies, least: float) -> tuple[float, np.ndarray]:
    """Return the width of a rare or unseen value, and that of each of the column's values.

    ``least`` is the smallest gap between values, or 0 if the column has no repeats.
    """
    counts = column.counts
    step = _grid_step(_without_stray(column)) if least > 0 else None
    usual = least if step is None else step
    is_repeated = counts * _NEARLY >= max(_FEWEST_REPEATS, _LEAST_SHARE * counts.sum())
    room, reached = _room(column)
    if (coarse_step := _heaping_step(column, usual)) is not None:
        room = np.minimum(room, 2 * coarse_step)
    else:
        # Without this limit, a far code such as -999 would fill the whole gap beside it.
        room = np.minimum(room, _ROOM * room[reached]) * (step is None)
    widths = np.where(is_repeated & (room > usual * (1 + _SAME_GAP)), room, usual)

    # On a grid the counts vary by chance, so a pile must stand further above its neighbours.
    nearby = column.nearby_counts(_MANY_VALUES // 2).mean(axis=1)
    tall = 2 * nearby + 4 * np.sqrt(nearby) * (step is not None)
    for at in np.flatnonzero(is_repeated & (counts > tall * _NEARLY)):
        widths[at] = max(widths[at], _spread(column, at))
    return usual, widths


def _without_stray(column: Frequencies) -> np.ndarray:
    """Return the values, less one that was filled in: the mean, or a median between two values."""
    values, counts = column
    mean, variance = mean_and_covariance(values[:, None], counts)
    gaps = np.diff(values)
    is_midway = np.isclose(gaps[:-1], gaps[1:], rtol=_SAME_GAP, atol=0)
    is_mean = (values[1:-1] - mean) ** 2 < _AT_MEAN**2 * variance.item()
    is_dip = counts[1:-1] * _NEARLY < np.minimum(counts[:-2], counts[2:])
    strays = 1 + np.flatnonzero(np.where(is_midway, is_dip, is_mean))
    return np.delete(values, strays) if len(strays) == 1 else values


def _grid_step(values: np.ndarray) -> float | None:
    """Return the step of an even grid that holds most of the values, or None if there is none.

    It is the smallest gap that recurs, since those beside a stray value do not.
    """
    gaps = np.sort(np.append(np.diff(values), values[2:] - values[:-2]))
    smallest = gaps[np.argmax(np.diff(gaps) < _SAME_GAP * gaps[1:])] if len(gaps) > 1 else gaps[0]
    step = np.median(gaps[np.abs(gaps - smallest) < 2 * _SAME_GAP * smallest])
    # Positions are compared with the next two values, over which the step's error cannot build up.
    is_on = np.zeros(len(values), dtype=bool)
    for lag in (1, 2):
        steps = (values[lag:] - values[:-lag]) / step
        fits = np.abs(steps - steps.round()) < np.minimum(_SAME_GAP * steps, 0.02)
        is_on[lag:] |= fits
        is_on[:-lag] |= fits
    return float(step) if is_on.mean() >= _ON_GRID else None


def _room(column: Frequencies) -> tuple[np.ndarray, np.ndarray]:
    """Return each value's room, and the position of the nearest value that bounds it.

    On each side, the room ends where the rows passed add up to a quarter of the value's own. The
    two sides are averaged, within a limit that keeps the gap to another cluster from counting.
    """
    values, counts = column
    above = np.cumsum(counts)
    quarter = np.minimum(counts, above[-1] - counts) / 4 / _NEARLY
    ends = np.array([
        np.searchsorted(above - counts, above - counts - quarter, side="right") - 1,
        np.searchsorted(above, above + quarter),
    ])  # fmt: skip
    # Rounding error in the sums may lose a weight that is tiny beside the total.
    own = np.arange(len(values))
    ends = np.array([np.minimum(ends[0], own - 1), np.maximum(ends[1], own + 1)])
    sides = np.abs(np.append(values, np.inf)[ends] - values)
    near, far = np.sort(sides, axis=0)
    reached = np.where(sides[0] <= sides[1] * _NEARLY, *ends).clip(0, len(values) - 1)
    room = np.where(far < np.inf, (near + np.minimum(far, _ROOM * near)) / 2, near)
    return room, reached


def _heaping_step(column: Frequencies, step: float) -> float | None:
    """Return the usual gap between frequent values, if rarer ones lie all the way between them.

    Narrow clusters that were rounded coarsely have rare values too, but only just beside them.
    """
    values, counts = column
    frequent = values[counts * _NEARLY >= max(counts.max() / 8, _FEWEST_REPEATS)]
    gaps = np.diff(frequent)
    margins = np.maximum(gaps / 4 * _NEARLY, 1.5 * step)
    low, high = frequent[:-1] + margins, frequent[1:] - margins
    is_filled = np.searchsorted(values, high) > np.searchsorted(values, low)
    return float(np.quantile(gaps, 0.75)) if is_filled.sum() >= 2 else None


def _spread(column: Frequencies, at: Any) -> float:
    """Return the width of a pile among finer values, or 0 if the values around it are few.

    An imputed or censored cell could stand for any of those values. So the pile is spread until
    their density halves or another pile comes, but no more widely than they vary themselves.
    """
    gaps = np.delete(column.values, at) - column.values[at]
    order = np.argsort(np.abs(gaps), kind="stable")
    gaps, counts = gaps[order], np.delete(column.counts, at)[order]
    distances, passed = np.abs(gaps), np.append(0.0, np.cumsum(counts))

    def radius(rows: float) -> float:
        return distances[np.searchsorted(passed, rows / _NEARLY) - 1]

    def values_within(radius: Any) -> Any:
        return np.searchsorted(distances, radius * _NEARLY)

    repeats = min(column.counts[at], passed[-1])
    rows = min(max(repeats, 2 * _FEWEST_ROWS), passed[-1])
    near, far = radius(rows / 4), radius(rows)
    if near > far / 2 * _NEARLY:
        # A point mass that stands apart is a component of its own, and only needs to be finite.
        return (far - near) / 10 * (values_within(far) >= _MANY_VALUES)

    near = max(near, radius(min(_FEWEST_ROWS, passed[-1] / 2)))
    density = passed[values_within(near)] / near
    is_dense = passed[values_within(distances / _NEARLY**2)] * _NEARLY >= density * distances / 2
    goes_on = is_dense | (distances <= near * _NEARLY)
    plateau = distances[-1 if goes_on.all() else goes_on.argmin() - 1]
    width = distances[counts * _NEARLY >= repeats / 2].min(initial=plateau)
    if (inside := values_within(width)) < _MANY_VALUES:
        return 0.0
    variance = mean_and_covariance(gaps[:inside, None], counts[:inside])[1].item()
    return min(width, np.sqrt(12 * variance))

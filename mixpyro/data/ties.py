"""The detector of tied values: each column's grid, the widths of its values, and its piles.

Most columns lie on an even grid, whose step serves every value. A repeated value is wider if the
grid is uneven, if the column mixes precisions, or if it is a pile among finer values. A pile is a
floor, a ceiling or a point mass: one value that holds more rows than a density allows.
"""

from typing import Any, NamedTuple

import numpy as np

from mixpyro.data.frequencies import Frequencies, frequencies
from mixpyro.data.scales import RESIDUE, mean_and_covariance
from mixpyro.data.table import Table

# A value with fewer rows, or a smaller share of them, cannot hold a component.
_FEWEST_REPEATS, _LEAST_SHARE = 3, 5e-4
_ON_GRID = 0.75  # the share of the distinct values that a grid must hold
_SAME_GAP = 1e-3  # loose enough for float32
_ROOM = 4.0  # how many times the room on its other side, or its neighbour's, a value may take
_AT_MEAN = 0.01  # in standard deviations
_THINNER = 1.2  # leaves room for the chance in the counts
_FEWEST_HEAPS, _SPARSE_VALUES, _SPARSE_SHARE = 3, 12, 0.4
_MANY_VALUES, _FEWEST_ROWS = 8, 16
# Counts and distances on a grid tie exactly, and floating-point error must not decide between them.
_NEARLY = 1 + 1e-6

_PILE_ROWS, _PILE_SHARE = 5, 0.01
# A pile has this many times the rows of each of its nearest distinct values, on either side.
_TALLER, _NEIGHBOURS = 5, 4
# More tall values than this are a coarse grid among finer values, which their widths allow for.
_MOST_POINT_MASSES = 3
# A heap has this many times the rows of a typical neighbour, and a pile as many times a heap's.
_HEAPED = 2.5
# A scale is cut off if its end holds many rows, and their trend would put this many beyond it.
_END_ROWS, _END_SHARE, _ROWS_BEYOND = 15, 0.05, 10
# A value with most of the rows is only coarse rounding if this share of them lies on each side.
_BELL_SIDE = 0.1


class Ties(NamedTuple):
    """What the repeated values of one column show."""

    column: Frequencies
    step: float  # the width of a rare or unseen value, which is 0 if no value repeats
    widths: np.ndarray  # of each distinct value
    piles: list[int]  # their positions among the distinct values


def ties(table: Table) -> list[Ties]:
    """Return the ties of each column, which are detected once for a table."""
    return table.derived(_detected)


def _detected(table: Table) -> list[Ties]:
    values, weights = table.profile.distinct_rows
    return [
        Ties(column, *_widths(column, _least_gap(cells, weights)), _piles(column))
        for column, cells in zip(table.derived(frequencies), values.T, strict=True)
    ]


def _least_gap(cells: np.ndarray, weights: np.ndarray) -> float:
    """Return the least gap between distinct values if any of them repeats, and otherwise 0."""
    is_seen = ~np.isnan(cells)
    ordered = np.sort(cells[is_seen])
    gaps = np.diff(ordered)
    is_gap = gaps > RESIDUE * np.abs(ordered[1:])
    has_repeats = not is_gap.all() or (weights[is_seen] >= 2).any()
    return gaps[is_gap].min() if has_repeats and is_gap.any() else 0.0


def _piles(column: Frequencies) -> list[int]:
    """Return the positions of a column's piles. A column of two values has a warning of its own."""
    counts = column.counts
    if (last := len(counts) - 1) < 2:
        return []
    nearby = column.nearby_counts(_NEIGHBOURS)
    is_tall = counts >= _TALLER * nearby.max(axis=1)
    is_tall &= counts >= max(_PILE_ROWS, _PILE_SHARE * counts.sum())
    # Among a handful of values, a tall one in the middle is only coarse rounding.
    if last <= 2 * _NEIGHBOURS or is_tall[1:-1].sum() > _MOST_POINT_MASSES:
        is_tall[1:-1] = False
    # So is one heap among others of its size, though they lie too close together to count as tall.
    heaps = np.sort(counts[counts >= _HEAPED * np.median(nearby, axis=1)])[::-1]
    if len(heaps) > _MOST_POINT_MASSES:
        is_tall[1:-1] &= counts[1:-1] > _HEAPED * heaps[_MOST_POINT_MASSES]
    before, after = np.cumsum(counts) - counts, np.cumsum(counts[::-1])[::-1] - counts
    is_tall |= (counts > np.maximum(before + after, 2 * _END_ROWS)) & (
        np.minimum(before, after) < _BELL_SIDE * counts
    )
    is_tall[0] |= _is_cut_off(counts)
    is_tall[-1] |= _is_cut_off(counts[::-1])
    return np.flatnonzero(is_tall).tolist()


def _is_cut_off(counts: np.ndarray) -> bool:
    """Return whether a normal curve through the first three counts would go on beyond them."""
    end, second, third = counts[:3]
    beyond = end * (end / second) * min(end * third / second**2, 1.0)
    return bool(end >= max(_END_ROWS, _END_SHARE * counts.sum()) and beyond >= _ROWS_BEYOND)


def _widths(column: Frequencies, least: float) -> tuple[float, np.ndarray]:
    """Return a column's step and its values' widths, given the least gap between them."""
    if len(counts := column.counts) < 2:
        return least, np.full(len(counts), least)
    step = _grid_step(_without_stray(column)) if least > 0 else None
    usual = least if step is None else step
    is_repeated = counts * _NEARLY >= max(_FEWEST_REPEATS, _LEAST_SHARE * counts.sum())
    room, reached = _room(column)
    is_heap = is_repeated & (step is not None) & _is_heap(column, usual)
    if len(coarse := _coarse_gaps(column, usual, is_heap)):
        gaps = np.diff(column.values, prepend=np.nan, append=np.nan)
        stands_out = is_heap | (np.fmin(gaps[:-1], gaps[1:]) > 1.5 * usual)
        room = np.maximum(room, stands_out * _share_of_density(column))
        room = room.clip(
            np.median(coarse) * (len(coarse) >= _SPARSE_VALUES), 2 * _ROOM * np.median(coarse)
        )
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


def _ends(column: Frequencies, share: float) -> np.ndarray:
    """Return the positions, (2, m), where the rows passed on each side reach a share of each count.

    They are -1 and m where a side has too few rows.
    """
    counts, own = column.counts, np.arange(len(column.counts))
    above = np.cumsum(counts)
    rows = share * np.minimum(counts, above[-1] - counts) / _NEARLY
    left = np.searchsorted(above - counts, above - counts - rows, side="right") - 1
    # Rounding error in the sums may lose a weight that is tiny beside the total.
    return np.array(
        [np.minimum(left, own - 1), np.maximum(np.searchsorted(above, above + rows), own + 1)]
    )


def _room(column: Frequencies) -> tuple[np.ndarray, np.ndarray]:
    """Return each value's room, and the position of the nearest value that bounds it.

    On each side, the room ends where the rows passed add up to a quarter of the value's own. The
    two sides are averaged, within a limit that keeps the gap to another cluster from counting.
    """
    values, ends = column.values, _ends(column, 1 / 4)
    sides = np.abs(np.append(values, np.inf)[ends] - values)
    near, far = np.sort(sides, axis=0)
    reached = np.where(sides[0] <= sides[1] * _NEARLY, *ends).clip(0, len(values) - 1)
    return np.where(far < np.inf, (near + np.minimum(far, _ROOM * near)) / 2, near), reached


def _share_of_density(column: Frequencies) -> np.ndarray:
    """Return the width over which each value's rows would be less dense than those around them."""
    values, counts = column
    left, right = _ends(column, 1 / 2).clip(0, len(values) - 1)
    middles = np.cumsum(counts) - counts / 2
    return _THINNER * counts * (values[right] - values[left]) / (middles[right] - middles[left])


def _is_heap(column: Frequencies, step: float) -> np.ndarray:
    """Mark values that rise sharply from level ground, as round ages do. A bell's sides slope."""
    values, counts = column
    passed = np.append(0.0, np.cumsum(counts))
    radii = np.array([[0.5], [1.5], [2.5]]) * step * _NEARLY
    within = (
        passed[np.searchsorted(values, values + radii)]
        - passed[np.searchsorted(values, values - radii)]
    )
    first, second = np.diff(within, axis=0) / 2 * _NEARLY
    return (counts > 1.3 * first + 3 * np.sqrt(first + 1)) & (
        second > np.maximum(first / 2, counts / 20)
    )


def _coarse_gaps(column: Frequencies, step: float, is_heap: np.ndarray) -> np.ndarray:
    """Return the gaps between the frequent values if the column mixes precisions, or else none.

    The signs are several heaps, rarer values all the way between the frequent ones, or many of
    those that are seldom adjacent on the grid. Narrow clusters that were rounded show none.
    """
    values, counts = column
    is_frequent = counts * _NEARLY >= max(counts.max() / 8, _FEWEST_REPEATS)
    frequent = values[is_frequent]
    gaps = np.diff(frequent)
    margins = np.maximum(gaps / 4 * _NEARLY, 1.5 * step)
    low, high = frequent[:-1] + margins, frequent[1:] - margins
    is_filled = np.searchsorted(values, high) > np.searchsorted(values, low)
    is_sparse = len(gaps) >= _SPARSE_VALUES and np.mean(gaps < 1.5 * step) < _SPARSE_SHARE
    is_heaped = is_heap.sum() >= _FEWEST_HEAPS or is_filled.sum() >= 2 or is_sparse
    return gaps if is_heaped and 3 * counts[is_frequent].sum() > counts.sum() else gaps[:0]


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

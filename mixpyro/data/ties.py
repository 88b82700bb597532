"""The detector of tied values: each column's grid, the widths of its values, and its piles.

Most columns lie on an even grid, whose step serves every value. A repeated value is wider if the
grid is uneven, if the column mixes precisions, or if it is a pile among finer values. A pile is a
floor, a ceiling or a point mass: one value that holds more rows than a density allows.
"""

from typing import Any, NamedTuple

import numpy as np

from mixpyro.data.frequencies import Frequencies, frequencies
from mixpyro.data.grids import NEARLY, SAME_GAP, Grid, grids_of, is_mean, is_ragged, surprise
from mixpyro.data.scales import RESIDUE, mean_and_covariance
from mixpyro.data.table import Table

# A value with fewer rows, or a smaller share of them, cannot hold a component.
_FEWEST_REPEATS, _LEAST_SHARE = 3, 5e-4
_ROOM = 4.0  # how many times the room on its other side, or its neighbour's, a value may take
_THINNER = 1.2  # leaves room for the chance in the counts
_FEWEST_HEAPS, _SPARSE_VALUES, _SPARSE_SHARE = 3, 12, 0.4
_MANY_VALUES, _FEWEST_ROWS = 8, 16
_FILLED_IN = 5.0  # the width of a mean that was filled in, in the column's standard deviations
# Two cells are made to meet if they cover this much of the way between their values, and if neither
# has so many times the other's rows or width. Cells below this share of the s.d. are left alone.
_MEETING, _UNLIKE, _SLIGHT = 0.8, 8.0, 0.02

_PILE_ROWS, _PILE_SHARE = 5, 0.01
# A pile has this many times the rows of each of its nearest distinct values, on either side.
_TALLER, _NEIGHBOURS = 5, 4
# More tall values than this are a coarse grid among finer values, which their widths allow for.
# A real point mass among them is then missed.
_MOST_POINT_MASSES = 3
# A heap has this many times the rows of a typical neighbour, and a pile as many times a heap's.
_HEAPED = 2.5
# A scale is cut off if its end holds many rows, and their trend would put this many beyond it.
_END_ROWS, _ROWS_BEYOND = 12, 10
_ABOVE_LEVEL = 2.0  # standard errors. A tail falls, so it reaches even the level only by chance.
# A value with most of the rows is only coarse rounding if this share of them lies on each side.
_BELL_SIDE, _MAJORITY_ROWS = 0.1, 30


class Ties(NamedTuple):
    """What the repeated values of one column show."""

    column: Frequencies
    step: float  # the width of a rare or unseen value, which is 0 if no value repeats
    widths: np.ndarray  # of each distinct value's cell
    shifts: np.ndarray  # from each value to the middle of its cell
    piles: list[int]  # their positions among the distinct values


def ties(table: Table) -> list[Ties]:
    """Return the ties of each column, which are detected once for a table."""
    return table.derived(_detected)


def _detected(table: Table) -> list[Ties]:
    values, weights = table.as_recorded.profile.distinct_rows
    found = []
    for at, (column, cells) in enumerate(zip(table.derived(frequencies), values.T, strict=True)):
        step, widths, shifts = _cells(column, _least_gap(cells, weights))
        piles = [] if table.kind(at) in ("categorical", "count") else _piles(column, step)
        found.append(Ties(column, step, widths, shifts, piles))
    return found


def _least_gap(cells: np.ndarray, weights: np.ndarray) -> float:
    """Return the least gap between distinct values if any of them repeats, and otherwise 0."""
    is_seen = ~np.isnan(cells)
    ordered = np.sort(cells[is_seen])
    gaps = np.diff(ordered)
    is_gap = gaps > RESIDUE * np.abs(ordered[1:])
    has_repeats = not is_gap.all() or (weights[is_seen] >= 2).any()
    return gaps[is_gap].min() if has_repeats and is_gap.any() else 0.0


def _piles(column: Frequencies, step: float) -> list[int]:
    """Return the positions of a column's piles. A column of two values has a warning of its own."""
    counts = column.counts
    if (last := len(counts) - 1) < 2:
        return []
    nearby = column.nearby_counts(_NEIGHBOURS)
    is_tall = counts >= _TALLER * nearby.max(axis=1)
    is_tall &= counts >= _PILE_ROWS
    if is_tall[1:-1].any():
        is_tall[1:-1] &= ((counts >= _PILE_SHARE * counts.sum()) & ~_is_on_bell(column, step))[1:-1]
    # Among a handful of values, a tall one in the middle is only coarse rounding.
    if last <= 2 * _NEIGHBOURS or is_tall[1:-1].sum() > _MOST_POINT_MASSES:
        is_tall[1:-1] = False
    # So is one heap among others of its size, though they lie too close together to count as tall.
    heaps = np.sort(counts[counts >= _HEAPED * np.median(nearby, axis=1)])[::-1]
    if len(heaps) > _MOST_POINT_MASSES:
        is_tall[1:-1] &= counts[1:-1] > _HEAPED * heaps[_MOST_POINT_MASSES]
    before, after = np.cumsum(counts) - counts, np.cumsum(counts[::-1])[::-1] - counts
    is_tall |= (counts > np.maximum(before + after, _MAJORITY_ROWS)) & (
        np.minimum(before, after) < _BELL_SIDE * counts
    )
    for end, own in ((0, counts), (-1, counts[::-1])):
        is_tall[end] |= _is_cut_off(own) or _rises_at_end(own)
    return np.flatnonzero(is_tall).tolist()


def _is_cut_off(counts: np.ndarray) -> bool:
    """Return whether a normal curve through the first three counts would go on beyond them."""
    end, second, third = counts[:3]
    beyond = end * (end / second) * min(end * third / second**2, 1.0)
    return bool(end >= _END_ROWS and beyond >= _ROWS_BEYOND)


def _rises_at_end(counts: np.ndarray) -> bool:
    """Return whether the first count is clearly above the level of the values next to it."""
    passed = np.cumsum(counts)
    values = 1 + np.count_nonzero(passed - counts[0] < _FEWEST_ROWS)
    if counts[0] < _PILE_ROWS or not _NEIGHBOURS < values <= len(counts):
        return False
    share, level = counts[0] / passed[values - 1], 1 / values
    return bool(share > level and surprise(share, level, passed[values - 1]) > _ABOVE_LEVEL)


def _cells(column: Frequencies, least: float) -> tuple[float, np.ndarray, np.ndarray]:
    """Return a column's step, and its values' widths and shifts, given their least gap.

    Cells must not overlap by a part. A narrow component there would explain two values at once.
    """
    values, counts = column
    if len(counts) < 2 or not (least > 0 or counts.max() >= 2):
        return least, np.full(len(counts), least), np.zeros(len(counts))
    grid, heaps = grids_of(column) if least > 0 else (None, None)
    is_repeated = counts * NEARLY >= max(_FEWEST_REPEATS, _LEAST_SHARE * counts.sum())
    offsets = 0 * values if grid is None else grid.offsets(values)
    widths, is_pile = _widths(column, grid, least, is_repeated, offsets == 0)
    if heaps is not None:
        is_heap = is_repeated & (heaps.offsets(values) == 0)
        widths, is_pile = np.maximum(widths, heaps.step * is_heap), is_pile & ~is_heap
    spread = np.sqrt(mean_and_covariance(values[:, None], counts)[1].item())
    usual, shifts = least if grid is None else grid.step, np.zeros(len(counts))

    # A value off the grid takes the cell that it lies in, or both if it lies between two.
    is_stray = is_repeated & (offsets != 0) & (widths == usual)
    is_between = is_stray & (np.abs(offsets) > 0.5 - SAME_GAP)
    widths[is_between] *= 2
    shifts -= usual * offsets * (is_stray & ~is_between)
    # An imputed mean says almost nothing about the value, so its cell is very wide.
    is_filled_in = is_mean(column) & is_repeated & (is_pile | (offsets != 0))
    widths[is_filled_in], shifts[is_filled_in] = _FILLED_IN * spread, 0.0

    is_wide = widths > max(usual, _SLIGHT * spread)
    is_wide |= is_repeated & (grid is None) & (widths > _SLIGHT * spread)
    wide = np.flatnonzero(is_wide & ~(is_between | is_filled_in | is_pile))
    below, above = _tiled(values[wide], counts[wide], widths[wide])
    widths[wide], shifts[wide] = below + above, (above - below) / 2
    return usual, widths, shifts


def _tiled(values: np.ndarray, counts: np.ndarray, widths: np.ndarray) -> tuple[Any, Any]:
    """Return how far each cell reaches below and above its value, once like neighbours meet."""
    reaches, places = np.array([widths, widths]) / 2, np.arange(len(values))
    for at in places:
        ratios = np.array([counts / counts[at], widths / widths[at]])
        is_alike = (np.maximum(ratios, 1 / ratios) < _UNLIKE / NEARLY).all(axis=0)
        for side, others in enumerate([places[:at][::-1], places[at + 1 :]]):
            for other in others[is_alike[others]][:1]:
                covered = (widths[at] + widths[other]) / 2 / abs(values[other] - values[at])
                reaches[side, at] /= covered if covered > _MEETING else 1.0
    return reaches[0], reaches[1]


def _widths(
    column: Frequencies, grid: Grid | None, least: float, is_repeated: np.ndarray, is_on: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each value's width, and whether it has that as a lone pile among finer values."""
    counts, step = column.counts, grid and grid.step
    usual = least if step is None else step
    room, reached = _room(column)
    is_heap = is_repeated & (step is not None) & _is_heap(column, usual)
    on_grid = Frequencies(column.values[is_on], counts[is_on])
    if len(coarse := _coarse_gaps(on_grid, usual, is_heap[is_on])):
        gaps = np.diff(column.values, prepend=np.nan, append=np.nan)
        stands_out = is_heap | (np.fmin(gaps[:-1], gaps[1:]) > 1.5 * usual)
        room = np.maximum(room, stands_out * _share_of_density(column))
        room = room.clip(
            np.median(coarse) * (len(coarse) >= _SPARSE_VALUES), 2 * _ROOM * np.median(coarse)
        )
    else:
        # Without this limit, a far code such as -999 would fill the whole gap beside it.
        room = np.minimum(room, _ROOM * room[reached]) * (step is None)
    widths = np.where(is_repeated & (room > usual * (1 + SAME_GAP)), room, usual)

    # On a grid the counts vary by chance, so a pile must stand further above its neighbours.
    nearby = column.nearby_counts(_MANY_VALUES // 2).mean(axis=1)
    tall = 2 * nearby + 4 * np.sqrt(nearby) * (step is not None)
    tall = np.where(is_heap, np.minimum(tall, 1.3 * nearby + 4 * np.sqrt(nearby)), tall)
    is_pile = np.zeros(len(counts), dtype=bool)
    is_tall = is_repeated & (counts > tall * NEARLY)
    if step is not None:
        is_tall &= ~_is_on_bell(column, step)
    # Heaps bound one another, as the points of a coarser grid do. A pair of piles does not.
    are_heaps = len(coarse) > 0 or is_tall[1:-1].sum() >= _FEWEST_HEAPS
    for at in np.flatnonzero(is_tall):
        kept = (is_on & (are_heaps | ~is_tall)) | (np.arange(len(counts)) == at)
        if kept.sum() > 1:
            width = _spread(Frequencies(column.values[kept], counts[kept]), kept[:at].sum(), step)
            widths[at], is_pile[at] = max(widths[at], width), width > 0 and not are_heaps
    return widths, is_pile


def _ends(column: Frequencies, share: float) -> np.ndarray:
    """Return the positions, (2, m), where the rows passed on each side reach a share of each count.

    They are -1 and m where a side has too few rows.
    """
    counts, own = column.counts, np.arange(len(column.counts))
    above = np.cumsum(counts)
    rows = share * np.minimum(counts, above[-1] - counts) / NEARLY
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
    reached = np.where(sides[0] <= sides[1] * NEARLY, *ends).clip(0, len(values) - 1)
    return np.where(far < np.inf, (near + np.minimum(far, _ROOM * near)) / 2, near), reached


def _share_of_density(column: Frequencies) -> np.ndarray:
    """Return the width over which each value's rows would be less dense than those around them."""
    values, counts = column
    left, right = _ends(column, 1 / 2).clip(0, len(values) - 1)
    middles = np.cumsum(counts) - counts / 2
    return _THINNER * counts * (values[right] - values[left]) / (middles[right] - middles[left])


def _is_heap(column: Frequencies, step: float) -> np.ndarray:
    """Mark values that rise sharply from level ground, as round ages do. A bell's sides slope."""
    counts, (first, second) = column.counts, _rings(column, step)
    return (counts > 1.3 * first + 3 * np.sqrt(first + 1)) & (
        second > np.maximum(first / 2, counts / 20)
    )


def _is_on_bell(column: Frequencies, step: float) -> np.ndarray:
    """Mark values whose neighbours stand far above the next ones, as in a narrow cluster."""
    first, second = _rings(column, step)
    return first > 2 * second + 3 * np.sqrt(second + 1)


def _rings(column: Frequencies, step: float) -> np.ndarray:
    """Return the mean counts one step from each value, and two steps from it."""
    values, passed = column.values, np.append(0.0, np.cumsum(column.counts))
    radii = np.array([[0.5], [1.5], [2.5]]) * step * NEARLY
    within = (
        passed[np.searchsorted(values, values + radii)]
        - passed[np.searchsorted(values, values - radii)]
    )
    return np.diff(within, axis=0) / 2 * NEARLY


def _coarse_gaps(column: Frequencies, step: float, is_heap: np.ndarray) -> np.ndarray:
    """Return the gaps between the frequent values if the column mixes precisions, or else none.

    The signs are several heaps, rarer values all the way between the frequent ones, or many of
    those that are seldom adjacent on the grid. Narrow clusters that were rounded show none.
    """
    values, counts = column
    is_frequent = counts * NEARLY >= max(counts.max() / 8, _FEWEST_REPEATS)
    frequent = values[is_frequent]
    gaps = np.diff(frequent)
    margins = np.maximum(gaps / 4 * NEARLY, 1.5 * step)
    low, high = frequent[:-1] + margins, frequent[1:] - margins
    is_filled = np.searchsorted(values, high) > np.searchsorted(values, low)
    is_sparse = len(gaps) >= _SPARSE_VALUES and np.mean(gaps < 1.5 * step) < _SPARSE_SHARE
    is_heaped = is_heap.sum() >= _FEWEST_HEAPS or is_filled.sum() >= 2 or is_sparse
    is_heaped = is_heaped and 3 * counts[is_frequent].sum() > counts.sum()
    # Frequent values that are all adjacent are the top of a narrow bell, whatever lies beside it.
    is_heaped = is_heaped and (is_heap[is_frequent].any() or (gaps > 1.5 * step).any())
    return gaps if is_heaped and is_ragged(column, step) else gaps[:0]


def _spread(column: Frequencies, at: Any, step: float | None) -> float:
    """Return the width of a pile among finer values, or 0 if the values around it are few.

    An imputed or censored cell could stand for any of those values. So the pile is spread until
    their density halves or another pile comes, but no more widely than they vary themselves.
    """
    gaps = np.delete(column.values, at) - column.values[at]
    order = np.argsort(np.abs(gaps), kind="stable")
    gaps, counts = gaps[order], np.delete(column.counts, at)[order]
    distances, passed = np.abs(gaps), np.append(0.0, np.cumsum(counts))

    def radius(rows: float) -> float:
        return distances[np.searchsorted(passed, rows / NEARLY) - 1]

    def values_within(radius: Any) -> Any:
        return np.searchsorted(distances, radius * NEARLY)

    repeats = min(column.counts[at], passed[-1])
    rows = min(max(repeats, 2 * _FEWEST_ROWS), passed[-1])
    near, far = radius(rows / 4), radius(rows)
    if near > far / 2 * NEARLY:
        # A point mass that stands apart is a component of its own, and only needs to be finite.
        return (far - near) / 10 * (step is None and values_within(far) >= _MANY_VALUES)

    near = max(near, radius(min(_FEWEST_ROWS, passed[-1] / 2)))
    density = passed[values_within(near)] / near
    is_dense = passed[values_within(distances / NEARLY**2)] * NEARLY >= density * distances / 2
    goes_on = is_dense | (distances <= near * NEARLY)
    plateau = distances[-1 if goes_on.all() else goes_on.argmin() - 1]
    width = distances[counts * NEARLY >= repeats / 2].min(initial=plateau)
    if (inside := values_within(width)) < _MANY_VALUES:
        return 0.0
    variance = mean_and_covariance(gaps[:inside, None], counts[:inside])[1].item()
    return min(width, np.sqrt(12 * variance))

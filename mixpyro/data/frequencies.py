"""How often each value of a column occurs."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mixpyro.data.distinct_rows import KEPT_ROWS
from mixpyro.data.scales import RESIDUE
from mixpyro.data.table import Table

# A value that holds this share of a piece's rows is expected 41 times among the draws, and comes up
# fewer than 12 times with a probability of 3e-8.
_FREQUENT, _DRAWS, _FEWEST_HITS = 0.01, 4096, 12
# Averages and differences of equal measurements vary in their last digits, in float32 too. They are
# this close beside the column's spread, and this much closer than to any other value.
_CLOSE, _ISOLATED, _MOST_VARIANTS = 1e-4, 1e-2, 16


class Frequencies(NamedTuple):
    """The distinct values of one column in rising order, and the summed weight of each."""

    values: np.ndarray
    counts: np.ndarray

    def nearby_counts(self, reach: int) -> np.ndarray:
        """Return the counts of the ``reach`` values on each side of each, or 0 past an end."""
        windows = sliding_window_view(np.pad(self.counts, reach), 2 * reach + 1)
        return np.delete(windows, reach, axis=1)


def frequencies(table: Table) -> list[Frequencies]:
    """Tabulate each column. A long table is represented by its sample of distinct rows.

    That sample can miss a row that fills half the table, so frequent values are counted in all
    rows, and their counts are then scaled to the sample's size.
    """
    table = table.as_recorded
    values, weights = table.profile.distinct_rows
    sampled = [_tabulated(column, weights) for column in values.T]
    if len(values) < KEPT_ROWS:
        return sampled
    candidates = [
        np.unique(np.concatenate(found))
        for found in zip(*table.over_pieces(_candidates), strict=True)
    ]
    exact = [np.zeros(0)] * table.d
    if any(map(len, candidates)):
        pieces = table.over_pieces(_counts_of, candidates)
        exact = [np.sum(counts, axis=0) for counts in zip(*pieces, strict=True)]
    profile = table.profile
    return [
        _completed(sample, Frequencies(*frequent), total, [low, high])
        for sample, *frequent, total, low, high in zip(
            sampled, candidates, exact, profile.observed, profile.low, profile.high, strict=True
        )
    ]


def _tabulated(column: np.ndarray, weights: np.ndarray) -> Frequencies:
    """Tabulate a column, in which a few values that differ only by floating-point error are one."""
    is_seen = ~np.isnan(column)
    values, which = np.unique(column[is_seen], return_inverse=True)
    counts = np.bincount(which, weights[is_seen])
    if len(values) < 2:
        return Frequencies(values, counts)
    gaps = np.diff(values, prepend=-np.inf, append=np.inf)
    is_first = gaps[:-1] > _CLOSE * np.ptp(np.quantile(values, [0.1, 0.9]))
    first = np.flatnonzero(is_first)
    sizes = np.diff(first, append=len(values))
    room = np.minimum(gaps[first], gaps[first + sizes])
    is_one = (sizes <= _MOST_VARIANTS) & (
        values[first + sizes - 1] - values[first] < _ISOLATED * room
    )
    # Distinct measurements come that close by chance, but then none of them repeats.
    is_residue = values[first + sizes - 1] - values[first] < RESIDUE * np.abs(values[first])
    is_one &= is_residue | (np.maximum.reduceat(counts, first) >= 2)
    first = np.flatnonzero(is_first | ~np.repeat(is_one, sizes))
    return Frequencies(values[first], np.add.reduceat(counts, first))


def _candidates(values: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """Return for each column some values, among which are all that are frequent in this piece."""
    drawn = values[np.random.default_rng(0).choice(len(values), _DRAWS, p=weights / weights.sum())]
    found = (np.unique(column[~np.isnan(column)], return_counts=True) for column in drawn.T)
    return [distinct[hits >= _FEWEST_HITS] for distinct, hits in found]


def _counts_of(
    values: np.ndarray, weights: np.ndarray, candidates: list[np.ndarray]
) -> list[np.ndarray]:
    def counts(column: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        at = np.minimum(np.searchsorted(wanted, column), len(wanted) - 1)
        return np.bincount(at, weights * (wanted[at] == column), len(wanted))

    pairs = zip(values.T, candidates, strict=True)
    return [counts(column, wanted) if len(wanted) else wanted for column, wanted in pairs]


def _completed(
    sample: Frequencies, exact: Frequencies, total: float, ends: list[float]
) -> Frequencies:
    """Return the sample's frequencies with the frequent values corrected, and with both ends."""
    frequent, counts = (array[exact.counts >= _FREQUENT * total] for array in exact)
    is_other = ~np.isin(sample.values, frequent)
    fraction = (sample.counts[is_other].sum() + 1) / (total - counts.sum() + total / KEPT_ROWS)
    unseen = np.setdiff1d(ends, np.append(sample.values, frequent))
    return _tabulated(
        np.concatenate([sample.values[is_other], frequent, unseen]),
        np.concatenate([sample.counts[is_other], fraction * counts, np.ones(len(unseen))]),
    )

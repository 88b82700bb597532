"""Samples of a table's distinct rows, on which starts are made and candidates compete.

A sample does not depend on the seed or on the order of the rows. Its rows count about once each:
scaled up to the table's total, its chance features would look like clusters. Rare rows that must
not be missed join it at the same weight, so they are as plain in the sample as in the table.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mixpyro.data.distinct_rows import KEPT_ROWS, WeightedRows, merged, row_hashes
from mixpyro.data.table import Table

SAMPLE_ROWS, LARGEST_SAMPLE = 2**12, 2**15
# A row's repeats raise its chance, as far as this many times those within one piece of the table.
# Without a limit, each piece would have to offer as many rows as the whole sample holds.
_SPREAD_REPEATS = 8
# Normal rows seldom fall so far below the sample's first percentile of log density: by the log of
# the table's size, and by two standard deviations of a log density, sqrt(d / 2), and a margin.
_FAR_MARGIN = 5.0
_MOST_RARE_ROWS, _STRATUM_ROWS = 512, 24


class Sample(NamedTuple):
    values: np.ndarray  # distinct rows in lexicographic order, as in `Table.labelled`
    weights: np.ndarray
    is_rare: np.ndarray  # far rows, and a few of each known class
    is_whole: bool

    def subset(self, size: int, rng: np.random.Generator) -> "Sample":
        """Draw about ``size`` of the rows, with the same total weight, and keep the rare ones."""
        if len(self.values) <= size:
            return self
        rare, common = np.flatnonzero(self.is_rare), np.flatnonzero(~self.is_rare)
        count, shares = min(size, len(common)), self.weights[common]
        weights = np.where(self.is_rare, self.weights, shares.sum() / max(count, 1))
        drawn = (
            rng.choice(common, count, replace=False, p=shares / shares.sum()) if count else common
        )
        kept = np.sort(np.append(rare, drawn).astype(int))
        return Sample(self.values[kept], weights[kept], self.is_rare[kept], False)


def sample(table: Table, size: int, far: WeightedRows | None = None) -> Sample:
    """Return about ``size`` rows, or all if they are no more, with ``far`` ones added.

    A row is drawn with a chance in proportion to its weight, and is then weighted by the inverse
    of that chance.
    """
    rows = table.labelled.profile.distinct_rows
    if is_whole := len(rows.values) <= min(size, KEPT_ROWS - 1):
        unit = 1.0
    else:
        (values, weights), chances, rates = table.labelled.derived(_pool)
        kept, unit = chances < size * rates, max(table.total / size, 1.0)
        rows = WeightedRows(values[kept], weights[kept] / np.minimum(size * rates[kept], 1) / unit)

    rare = [] if far is None else [far]
    if table.classes:
        rare.append(table.derived(_few_of_each_class))
    if not rare:
        return Sample(*rows, np.zeros(len(rows.values), dtype=bool), is_whole)
    # A second column of weights marks the rare rows.
    parts = [WeightedRows(rows.values, rows.weights[:, None] * [1, 0])] + [
        WeightedRows(values, np.maximum(weights / unit, np.minimum(weights, 1))[:, None] * [1, 1])
        for values, weights in rare
    ]
    values, both = merged(parts, np.maximum)
    return Sample(values, both[:, 0], both[:, 1] > 0, is_whole)


def far_rows(
    table: Table, sampled: Sample, log_density: Callable[[np.ndarray], np.ndarray]
) -> WeightedRows | None:
    """Return a few rows of each far group that a mixture fitted to the sample cannot explain."""
    usual = np.quantile(log_density(sampled.values), 0.01)
    least = usual - np.log(table.n) - np.sqrt(2 * table.d) - _FAR_MARGIN
    strata = _FarStrata(log_density, least, table.centre, table.robust_scales)
    found = _few_of_each(table.labelled, strata, _MOST_RARE_ROWS)
    return found if len(found.values) else None


@dataclass(frozen=True)
class _FarStrata:
    """Far rows are grouped by the column and side on which they lie farthest, and by how far."""

    log_density: Callable[[np.ndarray], np.ndarray]
    least: float
    centre: np.ndarray
    scales: np.ndarray

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        x, strata = rows[:, : len(self.centre)], np.full(len(rows), np.nan)
        deficits = self.least - self.log_density(rows)
        z = np.nan_to_num((x[deficits > 0] - self.centre) / np.where(self.scales, self.scales, 1))
        directions = np.hstack([z, -z]).argmax(axis=1)
        distances = np.log2(1 + np.minimum(deficits[deficits > 0], 1e6) / 30).astype(int)
        strata[deficits > 0] = directions + 2 * len(self.centre) * distances
        return strata


def _few_of_each_class(table: Table) -> WeightedRows:
    return _few_of_each(table.labelled, _class_of, max(_MOST_RARE_ROWS, 4 * len(table.classes)))


def _class_of(rows: np.ndarray) -> np.ndarray:
    return rows[:, -1]


def _few_of_each(table: Table, strata: Callable, most: int) -> WeightedRows:
    """Return the first few rows of each stratum, by their hashes. NaN is no stratum."""
    pieces = table.over_pieces(_first_rows, strata, None)
    return _first_rows(*merged(pieces), strata, most)


def _first_rows(
    values: np.ndarray, weights: np.ndarray, strata: Callable, most: int | None
) -> WeightedRows:
    keys = strata(values) if len(values) else np.zeros(0)
    if not len(members := np.flatnonzero(~np.isnan(keys))):
        return WeightedRows(values[:0], weights[:0])
    hashes = row_hashes(values[members])
    order = np.lexsort((hashes, keys[members]))
    members, hashes = members[order], hashes[order]
    starts = np.searchsorted(keys[members], keys[members])
    distinct = np.cumsum(np.append(True, hashes[1:] != hashes[:-1]))
    ranks = distinct - distinct[starts]
    kept = members[ranks < _STRATUM_ROWS]
    kept = kept[np.argsort(ranks[ranks < _STRATUM_ROWS], kind="stable")[:most]]
    return merged([WeightedRows(values[kept], weights[kept])])


def _pool(table: Table) -> tuple[WeightedRows, np.ndarray, np.ndarray]:
    """Return rows, each with a uniform number u and a rate r. A sample of s has u < s r."""
    rows = table.profile.distinct_rows
    if len(rows.values) < KEPT_ROWS:
        return rows, np.random.default_rng(0).random(len(rows.values)), rows.weights / table.total
    reach = LARGEST_SAMPLE / table.total
    offered = np.unique(np.concatenate(table.over_pieces(_offered, _SPREAD_REPEATS * reach)))
    total, most = np.zeros((2, len(offered)))
    for at, weights in table.over_pieces(_weights_of, offered):
        total[at] += weights
        most[at] = np.maximum(most[at], weights)
    rates = np.minimum(total, _SPREAD_REPEATS * most) / table.total
    kept = offered[_uniform(offered) < LARGEST_SAMPLE * rates]
    rows = merged(table.over_pieces(_rows_of, kept))
    hashes = row_hashes(rows.values)
    return rows, _uniform(hashes), rates[np.searchsorted(offered, hashes)]


def _uniform(hashes: np.ndarray) -> np.ndarray:
    return hashes / 2.0**64


def _by_hash(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    hashes, which = np.unique(row_hashes(values), return_inverse=True)
    return hashes, np.bincount(which, weights)


def _offered(values: np.ndarray, weights: np.ndarray, reach: float) -> np.ndarray:
    hashes, weights = _by_hash(values, weights)
    return hashes[_uniform(hashes) < reach * weights]


def _weights_of(values: np.ndarray, weights: np.ndarray, wanted: np.ndarray) -> tuple:
    hashes, weights = _by_hash(values, weights)
    at, is_wanted = _positions(hashes, wanted)
    return at[is_wanted], weights[is_wanted]


def _rows_of(values: np.ndarray, weights: np.ndarray, wanted: np.ndarray) -> WeightedRows:
    is_wanted = _positions(row_hashes(values), wanted)[1]
    return merged([WeightedRows(values[is_wanted], weights[is_wanted])])


def _positions(hashes: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    at = np.minimum(np.searchsorted(wanted, hashes), len(wanted) - 1)
    return at, wanted[at] == hashes

"""A bounded sample of distinct rows, for hyperparameters and starts.

Rows are chosen by a hash of their values. The sample is thus the same whatever the order of the
rows, however they are split among workers, and whether repeats are written out or given as weights.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

KEPT_ROWS = 20_000
# Hashing makes a dozen passes over the cells, so it takes only as many as fit in the CPU's cache.
_HASHED_CELLS = 16_000


class WeightedRows(NamedTuple):
    values: np.ndarray  # (m, d) distinct rows in lexicographic order
    weights: np.ndarray  # (m,) how often each occurs

    def thinned(self, most: int) -> "WeightedRows":
        """Keep at most so many evenly spaced rows, with their own weights."""
        step = -(-len(self.values) // most)
        return WeightedRows(self.values[::step], self.weights[::step])


def smallest_hashes(values: np.ndarray, _: np.ndarray) -> np.ndarray:
    return smallest(row_hashes(values))


def smallest(hashes: np.ndarray) -> np.ndarray:
    """Return the ``KEPT_ROWS`` smallest distinct hashes, in rising order."""
    ordered = np.sort(hashes)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])][:KEPT_ROWS].copy()


def distinct_rows_of(
    values: np.ndarray, weights: np.ndarray, largest_hash: np.uint64
) -> WeightedRows:
    """Return the distinct rows whose hash is at most ``largest_hash``, with summed weights."""
    kept = row_hashes(values) <= largest_hash
    return _distinct(values[kept], weights[kept])


def merged(parts: Iterable[WeightedRows], join: np.ufunc = np.add) -> WeightedRows:
    """Merge the distinct rows of several pieces of a table, adding the weights of equal rows."""
    values, weights = zip(*parts, strict=True)
    return _distinct(np.concatenate(values), np.concatenate(weights), join)


def _distinct(values: np.ndarray, weights: np.ndarray, join: np.ufunc = np.add) -> WeightedRows:
    # Infinity stands in for a missing cell, since NaN never equals itself.
    comparable = np.where(np.isnan(values), np.inf, values)
    order = np.lexsort(comparable.T[::-1])
    comparable = comparable[order]
    is_first = np.ones(len(values), dtype=bool)
    is_first[1:] = (comparable[1:] != comparable[:-1]).any(axis=1)
    first = np.flatnonzero(is_first)
    return WeightedRows(values[order[first]], join.reduceat(weights[order], first))


def row_hashes(values: np.ndarray) -> np.ndarray:
    step = max(1, _HASHED_CELLS // values.shape[1])
    return np.concatenate([_hashed(values[at : at + step]) for at in range(0, len(values), step)])


def _hashed(values: np.ndarray) -> np.ndarray:
    """Hash each row as a sum of scrambled cells, so the order of the columns does not matter."""
    cells = np.fmin(values + 0.0, np.inf).view(np.uint64)
    for shift, odd in ((32, 0x9E3779B97F4A7C15), (29, 0xBF58476D1CE4E5B9)):
        cells ^= cells >> np.uint64(shift)
        cells *= np.uint64(odd)
    cells ^= cells >> np.uint64(32)
    return np.einsum("ij->i", cells)

"""A bounded sample of distinct rows, for hyperparameters and starts.

Rows are chosen by a hash of their values. The sample is thus the same whatever the order of the
rows, however they are split among workers, and whether repeats are written out or given as weights.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

SKETCH_ROWS = 20_000


class Sketch(NamedTuple):
    values: np.ndarray  # (m, d) distinct rows in lexicographic order
    weights: np.ndarray  # (m,) how often each occurs


def sketch_of(values: np.ndarray, weights: np.ndarray) -> Sketch:
    """Every distinct row, or the ``SKETCH_ROWS`` of them with the smallest hashes."""
    hashes = _row_hashes(values)
    if len(values) > SKETCH_ROWS:
        kept = hashes <= _cut_off(hashes)
        values, weights = values[kept], weights[kept]
    # Infinity stands in for a missing cell, since NaN never equals itself.
    comparable = np.where(np.isnan(values), np.inf, values)
    order = np.lexsort(comparable.T[::-1])
    comparable = comparable[order]
    is_first = np.ones(len(values), dtype=bool)
    is_first[1:] = (comparable[1:] != comparable[:-1]).any(axis=1)
    first = np.flatnonzero(is_first)
    return Sketch(values[order[first]], np.add.reduceat(weights[order], first))


def merged(sketches: Iterable[Sketch]) -> Sketch:
    """The sketch of several pieces of a table together."""
    values, weights = zip(*sketches, strict=True)
    return sketch_of(np.concatenate(values), np.concatenate(weights))


def _cut_off(hashes: np.ndarray) -> np.uint64:
    ordered = np.sort(hashes)
    distinct = ordered[np.concatenate([[True], ordered[1:] != ordered[:-1]])]
    return distinct[min(SKETCH_ROWS, len(distinct)) - 1]


def _row_hashes(values: np.ndarray) -> np.ndarray:
    """A sum of scrambled cells, so the order of the columns does not matter either."""
    cells = np.where(np.isnan(values), np.inf, values + 0.0).view(np.uint64)
    for shift, odd in ((32, 0x9E3779B97F4A7C15), (29, 0xBF58476D1CE4E5B9)):
        cells ^= cells >> np.uint64(shift)
        cells *= np.uint64(odd)
    cells ^= cells >> np.uint64(32)
    return cells.sum(axis=1, dtype=np.uint64)

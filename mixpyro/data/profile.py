"""Totals of a table that can be computed piece by piece and merged."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mixpyro.data.distinct_rows import WeightedRows, distinct_rows_of, merged
from mixpyro.numerics.arrays import empty_rows

_PIECE_CELLS = 2_000_000
_FOLDED_ROWS = 64


class Profile(NamedTuple):
    """The totals of a table. Rows of weight 0 and rows with no values are left out."""

    counted: int  # how many rows are left
    total: float  # their summed weight
    observed: np.ndarray  # (d,) the summed weight of each column's values
    low: np.ndarray  # (d,)
    high: np.ndarray  # (d,)
    has_missing: bool
    distinct_rows: WeightedRows


def pieces(values: np.ndarray, weights: np.ndarray | None) -> Iterator[WeightedRows]:
    """Yield the rows that have values and a positive weight, a few megabytes at a time."""
    step = max(1, _PIECE_CELLS // values.shape[1])
    for start in range(0, len(values), step):
        piece = values[start : start + step]
        weight = np.ones(len(piece)) if weights is None else weights[start : start + step]
        counts = weight > 0
        counts[empty_rows(piece)] = False
        if counts.any():
            yield (
                WeightedRows(piece, weight)
                if counts.all()
                else WeightedRows(piece[counts], weight[counts])
            )


def profile_of(values: np.ndarray, weights: np.ndarray, largest_hash: np.uint64) -> Profile:
    missing, total = np.isnan(values), float(weights.sum())
    has_missing = bool(missing.any())
    return Profile(
        counted=len(values),
        total=total,
        observed=weights @ ~missing if has_missing else np.full(values.shape[1], total),
        low=_down_columns(np.fmin, values),
        high=_down_columns(np.fmax, values),
        has_missing=has_missing,
        distinct_rows=distinct_rows_of(values, weights, largest_hash),
    )


def _down_columns(extreme: np.ufunc, values: np.ndarray) -> np.ndarray:
    """Return ``extreme.reduce(values)``, many rows at a time, as NumPy is slow on short rows."""
    folded = len(values) // _FOLDED_ROWS * _FOLDED_ROWS
    groups = values[:folded].reshape(-1, _FOLDED_ROWS, values.shape[1])
    return extreme.reduce(np.vstack([extreme.reduce(groups, initial=np.nan), values[folded:]]))


def merged_profile(parts: list[Profile]) -> Profile:
    return Profile(
        counted=sum(part.counted for part in parts),
        total=sum(part.total for part in parts),
        observed=np.sum([part.observed for part in parts], axis=0),
        low=np.fmin.reduce([part.low for part in parts]),
        high=np.fmax.reduce([part.high for part in parts]),
        has_missing=any(part.has_missing for part in parts),
        distinct_rows=merged(part.distinct_rows for part in parts),
    )

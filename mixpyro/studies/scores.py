"""Scores that mean the same for every model and method."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array


def adjusted_rand_index(known: Any, found: Any, weights: np.ndarray | None = None) -> float:
    """Return the adjusted Rand index of Hubert and Arabie (1985).

    Weights count repeats, and rows of unknown class are left out.

    >>> adjusted_rand_index(["a", "a", "b", "b", None], [1, 1, 0, 0, 0])
    1.0
    """
    rows, columns = (pd.factorize(pd.Series(labels))[0] for labels in (known, found))
    weights = np.ones(len(rows)) if weights is None else weights
    kept = (rows >= 0) & (columns >= 0) & (weights > 0)
    # A row with less than one repeat would have a negative number of pairs.
    weights = weights[kept] / min(1.0, weights[kept].min())
    cells = coo_array((weights, (rows[kept], columns[kept]))).tocsr()
    both, first, second, everything = (
        float(np.sum(counts * (counts - 1)))
        for counts in (cells.data, cells.sum(axis=1), cells.sum(axis=0), weights.sum())
    )
    if first == second == both:
        return 1.0
    expected = first * second / everything
    return (both - expected) / ((first + second) / 2 - expected)


def mean_and_error(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Return the mean and standard error of independent values, each repeated by its weight."""
    mean = np.average(values, weights=weights)
    if not np.isfinite(mean):
        return float(mean), np.inf
    variance = np.average((values - mean) ** 2, weights=weights)
    return float(mean), float(np.sqrt(variance / (max(weights.sum(), len(values)) - 1)))

"""Weighted k-means, from the k-means++ seeding of Arthur and Vassilvitskii (2007)."""

import numpy as np

from mixpyro.data.distinct_rows import WeightedRows
from mixpyro.inference.starts.partitions import START_ROWS, statistics_of_labels

_ROUNDS = 8
_TRIES = 10
_TIE = 1e-12


def kmeans_labels(rows: WeightedRows, k: int, rng: np.random.Generator) -> np.ndarray:
    """Return each row's label, 0..K-1. Every label is used if there are K distinct rows."""
    z, weights = rows
    nearest, labels = np.full(len(z), np.inf), np.zeros(len(z), dtype=int)
    for component, chance in enumerate(rng.random(k)):
        reach = np.cumsum(weights * nearest if component else weights)
        gaps = z - z[min(np.searchsorted(reach, chance * reach[-1], side="right"), len(z) - 1)]
        squares = np.einsum("ij,ij->i", gaps, gaps)
        labels[squares < nearest] = component
        nearest = np.minimum(nearest, squares)
    for _ in range(_ROUNDS):
        members = (labels == np.arange(k)[:, None]) * weights
        centres = members @ z / np.maximum(members.sum(axis=1, keepdims=True), 1e-300)
        moved = (z @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1)
        if (moved == labels).all() or not np.bincount(moved, minlength=k).all():
            break
        labels = moved
    return labels


def tightest_labels(z: np.ndarray, k: int, rng: np.random.Generator) -> np.ndarray:
    """Label every row by its nearest mean in the tightest of a few k-means fits to a sample."""
    sample = z[rng.permutation(len(z))[:START_ROWS]]
    rows, k = WeightedRows(sample, np.ones(len(sample))), min(k, len(np.unique(sample, axis=0)))
    tries = [statistics_of_labels(rows, kmeans_labels(rows, k, rng), k) for _ in range(_TRIES)]
    spreads = np.array([np.trace(statistics.scatters.sum(axis=0)) for statistics in tries])
    # Tries often find one partition in different orders, among which rounding must not choose.
    best = tries[np.argmax(spreads <= spreads.min() * (1 + _TIE))]
    labels, nearest = np.zeros(len(z), dtype=np.int64), np.full(len(z), np.inf)
    for component, mean in enumerate(best.means):
        distances = ((z - mean) ** 2).sum(axis=1)
        labels[distances < nearest] = component
        nearest = np.minimum(nearest, distances)
    return labels

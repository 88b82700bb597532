"""k-means from the seeding of Arthur and Vassilvitskii (2007), on weighted rows."""

import numpy as np

from mixpyro.data.sketch import Sketch

_ROUNDS = 8


def kmeans_labels(rows: Sketch, k: int, rng: np.random.Generator) -> np.ndarray:
    """Labels 0..K-1, each of which is used if there are K distinct rows."""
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

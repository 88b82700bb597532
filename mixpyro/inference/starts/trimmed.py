"""Trimmed k-means on weighted rows, with the settings of Arnaud et al. (2019)."""

import numpy as np

from mixpyro.data.distinct_rows import WeightedRows

TRIMMED = -1
TRIMMED_SHARE = 0.1
_ROUNDS = 10
_TRIES = 10


def trimmed_labels(rows: WeightedRows, k: int, rng: np.random.Generator) -> np.ndarray:
    """Return labels 0..K-1, and ``TRIMMED`` for the tenth of the weight farthest from a centre.

    Each try starts from K of the rows, and the one with the lowest trimmed sum of squares is kept.
    All tries advance together.
    """
    z, weights = rows
    share = weights / weights.sum()
    centres = z[np.array([rng.choice(len(z), k, replace=False, p=share) for _ in range(_TRIES)])]
    for _ in range(_ROUNDS):
        labels, kept, _ = _assigned(rows, centres)
        cells = (labels + k * np.arange(_TRIES)[:, None]).ravel()
        mass, *sums = (
            np.bincount(cells, (kept * column).ravel(), _TRIES * k).reshape(_TRIES, k, 1)
            for column in (1.0, *z.T)
        )
        np.divide(np.concatenate(sums, axis=-1), mass, out=centres, where=mass > 0)
    labels, kept, squares = _assigned(rows, centres)
    best = (kept * squares).sum(axis=1).argmin()
    return np.where(kept[best] > 0, labels[best], TRIMMED)


def _assigned(rows: WeightedRows, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the nearest centre, the weight kept and the squared distance, each (tries, rows)."""
    z, weights = rows
    labels = (z @ centres.mT - (centres**2).sum(axis=-1)[:, None] / 2).argmax(axis=-1)
    gaps = z - centres[np.arange(len(centres))[:, None], labels]
    squares = np.einsum("tij,tij->ti", gaps, gaps)
    order = np.argsort(squares, axis=1)
    nearer = np.cumsum(weights[order], axis=1) - weights[order]
    kept = np.empty_like(squares)
    np.put_along_axis(kept, order, (1 - TRIMMED_SHARE) * weights.sum() - nearer, axis=1)
    return labels, np.clip(kept, 0.0, weights), squares

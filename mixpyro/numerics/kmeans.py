"""Weighted k-means, with several tries at once along a leading axis."""

from typing import Any

import numpy as np

TRIMMED = -1
# Distances this close are equal, and floating-point error must not decide between them.
_TIE = 1e-6


def seeded_centres(
    z: np.ndarray, weights: np.ndarray, chances: np.ndarray, *, spreads: bool
) -> np.ndarray:
    """Draw distinct rows as centres, (tries, K, d), given uniform ``chances``, (tries, K).

    With ``spreads`` a row's odds grow with its squared distance from the earlier centres, which is
    the k-means++ of Arthur and Vassilvitskii (2007).
    """
    centres, nearest = np.empty((*chances.shape, z.shape[1])), np.ones((len(chances), len(z)))
    for at, chance in enumerate(chances.T):
        reach = np.cumsum(weights * (nearest if spreads else nearest > 0), axis=1)
        drawn = (reach <= chance[:, None] * reach[:, -1:]).sum(axis=1)
        centres[:, at] = z[np.minimum(drawn, len(z) - 1)]
        squares = _squares(z - centres[:, at, None])
        nearest = np.minimum(nearest, squares) if at else squares
    return centres


def nearest_centres(z: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Return each row's nearest centre, (tries, rows)."""
    return (z @ centres.mT - _squares(centres)[:, None] / 2).argmax(axis=-1)


def lloyd(
    z: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
    rounds: int,
    trim: float = 0.0,
    squares: Any = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Refine labels, (tries, rows), by Lloyd's iteration. Return them and their sums of squares.

    A try stops before it would lose a cluster. With ``trim``, that share of the weight which lies
    farthest from its centre is left out, and is labelled ``TRIMMED``. The first round judges that
    by ``squares``, the rows' squared distances from the centres that gave the labels.
    """
    k, tries = labels.max() + 1, np.arange(len(labels))[:, None]
    kept = _trimmed(squares, weights, trim) if trim else np.tile(weights, (len(labels), 1))
    centres = np.zeros((len(labels), k, z.shape[1]))
    for _ in range(rounds):
        members = (labels[:, None] == np.arange(k)[:, None]) * kept[:, None]
        mass = members.sum(axis=-1, keepdims=True)
        np.divide(members @ z, mass, out=centres, where=mass > 0)
        nearest = nearest_centres(z, centres)
        squares, least = (_squares(z - centres[tries, own]) for own in (labels, nearest))
        moves = least < squares * (1 - _TIE)
        moved = np.where(moves, nearest, labels)
        sizes = np.bincount((moved + k * tries).ravel(), minlength=k * len(labels))
        moves &= sizes.reshape(-1, k).all(axis=1, keepdims=True)
        labels, squares = np.where(moves, nearest, labels), np.where(moves, least, squares)
        if trim:
            kept = _trimmed(squares, weights, trim)
        elif not moves.any():
            break
    return np.where(kept > 0, labels, TRIMMED), np.vecdot(kept, squares)


def kmeans(
    z: np.ndarray, weights: np.ndarray, chances: np.ndarray, trim: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the labels and the sum of squares of each try, as ``lloyd`` does.

    Trimmed k-means starts from plain random rows, since k-means++ would seek out the outliers.
    """
    centres = seeded_centres(z, weights, chances, spreads=not trim)
    exact = np.stack([_squares(z - centre[:, None]) for centre in centres.swapaxes(0, 1)])
    return lloyd(z, weights, exact.argmin(axis=0), 10 if trim else 5, trim, exact.min(axis=0))


def tightest(labels: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Return the first best try. Several often find one partition in different orders."""
    return labels[np.argmax(spreads <= spreads.min() * (1 + 1e-12))]


def _squares(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...j,...j->...", vectors, vectors)


def _trimmed(squares: np.ndarray, weights: np.ndarray, trim: float) -> np.ndarray:
    """Return the weight that each row keeps."""
    order = np.argsort(squares, axis=1)
    nearer = np.cumsum(weights[order], axis=1) - weights[order]
    room = np.empty_like(squares)
    np.put_along_axis(room, order, (1 - trim) * weights.sum() - nearer, axis=1)
    return np.clip(room, 0.0, weights)


def neighbour_gaps(z: np.ndarray, rank: int) -> np.ndarray:
    """Return each row's squared distance to its ``rank``-th nearest other row."""
    squares = np.zeros((len(z), len(z)))
    for column in z.T:
        squares += (column - column[:, None]) ** 2
    rank = min(rank, len(z) - 1)
    return np.partition(squares, rank, axis=1)[:, rank]

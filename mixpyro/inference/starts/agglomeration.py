"""Model-based agglomeration (Fraley 1998), which always merges the pair that costs least."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mixpyro.data.distinct_rows import WeightedRows
from mixpyro.numerics.arrays import outer


class Tree(NamedTuple):
    """The merges of an agglomeration, (rows - 1, 2).

    Merge t joins cluster ``merges[t, 1]`` to ``merges[t, 0]``, each named by its first row.
    """

    merges: np.ndarray

    def cut(self, k: int) -> np.ndarray:
        """Return each row's label, 0..K-1, at the stage where K clusters remain."""
        rows = len(self.merges) + 1
        kept, joined = self.merges[: max(rows - k, 0)].T
        parents = np.arange(rows)
        parents[joined] = kept
        while (parents != (grandparents := parents[parents])).any():
            parents = grandparents
        return np.unique(parents, return_inverse=True)[1]


def unconstrained_tree(rows: WeightedRows) -> Tree:
    """Agglomerate under free covariances, after mclust's default transformation of the rows.

    The rows must be standardised already.
    """
    z, weights = rows
    _, singular_values, axes = np.linalg.svd(z * np.sqrt(weights)[:, None], full_matrices=False)
    kept = singular_values > 1e-5 * singular_values[0]
    z = z @ axes[kept].T / np.sqrt(singular_values[kept])
    d = z.shape[1]
    ridge = weights @ (z**2).sum(axis=1) / (weights.sum() * d)

    # For two rows the scatter has rank 1, so its determinant counts only in one dimension.
    counts, between = _pairs(z, weights)
    alone = weights * np.log(ridge / weights)
    together = counts * np.log((between * (2 if d == 1 else 1) + ridge) / counts)
    # A cluster's distinct rows bound the rank of its scatter.
    mass, means, sizes = weights.copy(), z.copy(), np.ones(len(z))
    scatters, traces = np.zeros((len(z), d, d)), np.full(len(z), ridge)

    def merge(kept: int, joined: int, others: np.ndarray) -> np.ndarray:
        gap, share = means[joined] - means[kept], mass[joined] / (mass[kept] + mass[joined])
        scatters[kept] += scatters[joined] + mass[kept] * share * gap * gap[:, None]
        means[kept] += share * gap
        mass[kept], sizes[kept] = mass[kept] + mass[joined], sizes[kept] + sizes[joined]
        traces[kept] = scatters[kept].trace() + ridge
        alone[kept] += alone[joined] + costs[kept, joined]

        gaps, joint = means[others] - means[kept], mass[kept] + (own := mass[others])
        pulls = mass[kept] * own / joint
        spreads = (traces[others] + (traces[kept] - ridge) + pulls * np.vecdot(gaps, gaps)) / joint
        if (full := (sizes[others] > d - sizes[kept]).nonzero()[0]).size:
            unions = outer(gaps[full] * np.sqrt(pulls[full, None])) + scatters[others[full]]
            unions += scatters[kept]
            spreads[full] += np.abs(np.linalg.det(unions / joint[full, None, None]))
        return joint * np.log(spreads) - alone[others] - alone[kept]

    costs = together - alone - alone[:, None]
    return _agglomerated(costs, merge)


def equal_variance_tree(rows: WeightedRows) -> Tree:
    """Agglomerate weighted rows by Ward's criterion, updated as in Lance and Williams (1967)."""
    counts, costs = rows.weights.copy(), _pairs(*rows)[1]

    def merge(kept: int, joined: int, others: np.ndarray) -> np.ndarray:
        first, second, third = counts[kept], counts[joined], counts[others]
        counts[kept] += second
        return (
            (first + third) * costs[kept, others]
            + (second + third) * costs[joined, others]
            - third * costs[kept, joined]
        ) / (first + second + third)

    return _agglomerated(costs, merge)


def _agglomerated(costs: np.ndarray, merge: Callable[[int, int, np.ndarray], np.ndarray]) -> Tree:
    """Merge the cheapest pair until one cluster remains, starting from (rows, rows) costs.

    ``merge`` joins two clusters and returns the cost of joining the union to each other one.
    """
    count = len(costs)
    np.fill_diagonal(costs, np.inf)
    is_open, nearest, least = np.ones(count, dtype=bool), costs.argmin(axis=1), costs.min(axis=1)
    merges = np.empty((count - 1, 2), dtype=int)
    for turn in range(count - 1):
        first = int(least.argmin())
        merges[turn] = kept, joined = sorted((first, int(nearest[first])))
        is_open[kept] = is_open[joined] = False
        others = is_open.nonzero()[0]
        is_open[kept] = True
        costs[kept, others] = costs[others, kept] = merge(kept, joined, others)
        costs[:, joined] = least[joined] = np.inf
        # A pair with the union is found from the union's own row, so only stale rows need a look.
        nearest[kept] = kept
        stale = (is_open & ((nearest == kept) | (nearest == joined))).nonzero()[0]
        nearest[stale] = costs[stale].argmin(axis=1)
        least[stale] = costs[stale, nearest[stale]]
    return Tree(merges)


def _pairs(z: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the count and the sum of squares of each union of two rows, both (rows, rows)."""
    counts = weights + weights[:, None]
    squares = sum((column - column[:, None]) ** 2 for column in z.T)
    return counts, weights * weights[:, None] / counts * squares

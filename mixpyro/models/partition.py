"""Partitions of rows: the start of a fit, and the form in which a family's ``init`` receives it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mixpyro.data.scales import positive_definite
from mixpyro.models.data import Data
from mixpyro.numerics import kmeans
from mixpyro.numerics.arrays import SufficientStatistics
from mixpyro.numerics.batch import stretches

_MOST_ROWS, _TRIES = 4096, 4
_CHUNK_CELLS = 2**16


@dataclass(frozen=True, eq=False)
class Start:
    """Rows with their memberships of K groups, from which each family takes its own statistics."""

    values: np.ndarray  # (rows, d), less the table's centre and with no missing cell
    weights: np.ndarray
    memberships: (
        np.ndarray
    )  # (rows,) labels, of which any outside 0..K-1 is in no group; or (K, rows)
    k: int
    noise_count: float = 0.0

    @cached_property
    def counts(self) -> np.ndarray:
        if self.memberships.ndim == 2:
            return self.memberships @ self.weights
        return np.bincount(self.memberships + 1, self.weights, self.k + 1)[1 : self.k + 1]

    @cached_property
    def moments(self) -> SufficientStatistics:
        """The groups' counts, means and scatters, for the families that are built on those."""
        (n, d), is_soft = self.values.shape, self.memberships.ndim == 2
        means, scatters = np.empty((self.k, d)), np.empty((self.k, d, d))
        for own in stretches([n * d] * self.k, _CHUNK_CELLS):
            groups = np.arange(self.k)[own, None]
            mass = self.weights * (self.memberships[own] if is_soft else self.memberships == groups)
            means[own] = mass @ self.values / np.maximum(self.counts[own, None], 1e-300)
            gaps = self.values.T - means[own, :, None]
            scatters[own] = (gaps * mass[:, None]) @ gaps.mT
        return SufficientStatistics(self.counts, means, scatters)

    def derived(self, function: Callable[..., Any], *arguments: Hashable) -> Any:
        """Return ``function(self, *arguments)``, computed once however many structures ask."""
        memo, key = vars(self).setdefault("_derived", {}), (function, *arguments)
        if key not in memo:
            memo[key] = function(self, *arguments)
        return memo[key]

    def reordered(self, order: np.ndarray) -> "Start":
        """Return the start with only these groups, in this order."""
        if self.memberships.ndim == 2:
            return replace(self, memberships=self.memberships[order], k=len(order))
        labels = np.full(self.k + 2, -1)
        labels[order] = np.arange(len(order))
        return replace(self, memberships=labels[self.memberships], k=len(order))


@dataclass(frozen=True, eq=False)
class Partition:
    """K groups of rows, in the table's units, from which a family takes its starting values.

    Attributes
    ----------
    counts : array of shape (K,)
        The summed weight of each group's rows, and one row more.
    means : array of shape (K, d)
        Their means.
    covariances : array of shape (K, d, d)
        Their covariances. The extra row has a typical cluster's, so each is positive definite.
    rows : tuple of K arrays of shape (m, d)
        For any other statistic, an evenly weighted sample of the rows that lie nearest to each
        group. It holds at least one row.
    """

    counts: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    rows: tuple[np.ndarray, ...]

    def labels(self, x: np.ndarray) -> np.ndarray:
        return np.add(*self.deviances(x)).argmin(axis=0)

    def deviances(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's squared distances, (K, n), and the groups' own terms, (K, 1)."""
        factors = np.linalg.cholesky(self.covariances)
        squares = (np.linalg.solve(factors, (x - self.means[:, None]).mT) ** 2).sum(axis=1)
        sizes = np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1) - np.log(self.counts)
        return squares, 2 * sizes[:, None]


def rough_partition(data: Data, k: int) -> Partition:
    """Return at most K groups by k-means, which are the same whatever the seed."""
    values, weights = data.distinct_rows
    chances = np.random.default_rng(0).random((_TRIES, min(k, len(np.unique(values, axis=0)))))
    z = (values - data.median) / np.sqrt(np.diag(data.covariance))
    labels = np.unique(kmeans.tightest(*kmeans.kmeans(z, weights, chances)), return_inverse=True)[1]
    return partition_of(data, Start(values - data.median, weights, labels, int(labels.max()) + 1))


def partition_of(data: Data, start: Start) -> Partition:
    values, weights = data.distinct_rows
    row, (counts, means, scatters) = min(1.0, data.n / len(values)), start.moments
    covariances = (scatters + row * data.cluster_covariance) / (counts + row)[:, None, None]
    # An extreme row leaves only rounding error across its direction.
    covariances = np.array([positive_definite(own) for own in covariances])
    groups = Partition(counts + row, means + data.median, covariances, ())

    size = int(np.clip(data.n, len(values), _MOST_ROWS))
    sample = values[np.searchsorted(np.cumsum(weights), (np.arange(size) + 0.5) * data.n / size)]
    squares, sizes = groups.deviances(sample)
    is_member = (squares + sizes).argmin(axis=0) == np.arange(start.k)[:, None]
    is_member[np.arange(start.k), squares.argmin(axis=1)] = True
    return replace(groups, rows=tuple(sample[own] for own in is_member))

"""Starting partitions that need nothing but the table, for any number of components."""

from functools import cached_property

import numpy as np

from mixpyro.data.distinct_rows import WeightedRows
from mixpyro.data.scales import mean_and_covariance
from mixpyro.data.table import Table
from mixpyro.inference.starts.agglomeration import Tree, equal_variance_tree, unconstrained_tree
from mixpyro.inference.starts.kmeans import kmeans_labels
from mixpyro.inference.starts.partitions import (
    NOISE_SHARE,
    START_ROWS,
    in_robust_units,
    start_rows,
    statistics_of_labels,
)
from mixpyro.inference.starts.trimmed import trimmed_labels
from mixpyro.numerics.statistics import SufficientStatistics

_NOISE_NEIGHBOUR = 5
_CORE_SHARE = 0.025


class Partitioner:
    """A maker of partitions of a sample of the rows, which works in standardised columns.

    With ``noise``, the most isolated rows are set aside first and form a last slot.
    """

    def __init__(
        self, table: Table, rng: np.random.Generator, *, noise: bool, max_rows: int = START_ROWS
    ) -> None:
        self.rows = start_rows(table, rng, max_rows)
        values, weights = self.rows
        mean, covariance = mean_and_covariance(values, weights)
        units = np.sqrt(np.diag(covariance))
        z = (values - mean) / np.where(units > 0, units, 1.0)
        self._robust_scales = table.robust_scales
        # Rounded data tie many distances. A tiny fixed jitter settles the ties, so that
        # floating-point error, which changes with the units, does not.
        widths = np.minimum(table.robust_scales / np.where(units > 0, units, 1.0), 1.0)
        z += 1e-5 * widths * np.random.default_rng(0).standard_normal(z.shape)
        self.noise_count = None
        if noise:
            gaps = _neighbour_gaps(z, _NOISE_NEIGHBOUR)
            kept = gaps <= np.quantile(gaps, 1 - NOISE_SHARE)
            self.noise_count = max(weights[~kept].sum(), 1e-2 * weights.sum())
            self.rows, z = WeightedRows(values[kept], weights[kept]), z[kept]
            z -= np.average(z, axis=0, weights=weights[kept])
        self.standardised = WeightedRows(z, self.rows.weights / np.median(self.rows.weights))

    @cached_property
    def unconstrained_tree(self) -> Tree:
        return unconstrained_tree(self.standardised)

    @cached_property
    def equal_variance_tree(self) -> Tree:
        return equal_variance_tree(self.standardised)

    @cached_property
    def core(self) -> np.ndarray:
        """The indices of the rows in the densest neighbourhood."""
        z = self.standardised.values
        size = min(max(2 * z.shape[1] + 2, int(_CORE_SHARE * len(z))), len(z) // 2)
        centre = z[_neighbour_gaps(z, size).argmin()]
        return np.argsort(((z - centre) ** 2).sum(axis=1))[:size]

    def hierarchical(self, k: int) -> SufficientStatistics:
        """Return mclust's start or, for one column, that of Fraley and Raftery (2007)."""
        if self.rows.values.shape[1] == 1:
            return self.equal_variance(k)
        return self._statistics(self.unconstrained_tree.cut(k), k)

    def equal_variance(self, k: int) -> SufficientStatistics:
        return self._statistics(self.equal_variance_tree.cut(k), k)

    def quantiles(self, k: int) -> SufficientStatistics:
        """Cut the rows into K equal shares along the first column, by which they are sorted."""
        ranks = np.cumsum(self.rows.weights) - self.rows.weights.min()
        return self._statistics(np.minimum((k * ranks / ranks[-1] + 1e-9).astype(int), k - 1), k)

    def nested(self, k: int) -> SufficientStatistics:
        """Put a tight cluster inside the others, as no partition into compact cells would."""
        labels = self.equal_variance_tree.cut(k - 1)
        labels[self.core] = k - 1
        return self._statistics(labels, k)

    def kmeans(self, k: int, rng: np.random.Generator) -> SufficientStatistics:
        return self._statistics(kmeans_labels(self.standardised, k, rng), k)

    def trimmed(self, k: int, rng: np.random.Generator) -> SufficientStatistics:
        """Run trimmed k-means, in robust units that an extreme row cannot stretch."""
        return self._statistics(
            trimmed_labels(in_robust_units(self.rows, self._robust_scales), k, rng), k
        )

    def whole(self) -> SufficientStatistics:
        return self._statistics(np.zeros(len(self.rows.values), dtype=int), 1)

    def _statistics(self, labels: np.ndarray, k: int) -> SufficientStatistics:
        if self.noise_count is None:
            return statistics_of_labels(self.rows, labels, k)
        statistics = statistics_of_labels(self.rows, labels, k + 1)
        statistics.counts[k] = self.noise_count
        return statistics


def _neighbour_gaps(z: np.ndarray, rank: int) -> np.ndarray:
    """Return each row's squared distance to its ``rank``-th nearest other row."""
    squares = np.zeros((len(z), len(z)))
    for column in z.T:
        squares += (column - column[:, None]) ** 2
    rank = min(rank, len(z) - 1)
    return np.partition(squares, rank, axis=1)[:, rank]

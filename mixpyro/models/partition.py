"""An initial partition of the rows, in the form that a family's ``init`` receives."""

from dataclasses import dataclass

import numpy as np

from mixpyro.data.table import Table
from mixpyro.models.common.pilot import cluster_covariance
from mixpyro.numerics.statistics import SufficientStatistics

_MOST_ROWS = 4096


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
        return np.add(*_squares_and_sizes(self.counts, self.means, self.covariances, x)).argmin(0)


def partition_of(
    table: Table, statistics: SufficientStatistics, rounding_variance: np.ndarray
) -> Partition:
    """Build a :class:`Partition` from the sufficient statistics of groups of centred rows."""
    row = min(1.0, table.total / len(table.distinct_rows.values))
    counts, means = statistics.counts + row, statistics.means + table.centre
    scatters = statistics.scatters + row * cluster_covariance(table, rounding_variance)
    covariances = scatters / counts[:, None, None]

    values, weights = table.distinct_rows
    size = int(np.clip(table.total, len(values), _MOST_ROWS))
    sample = values[
        np.searchsorted(np.cumsum(weights), (np.arange(size) + 0.5) * table.total / size)
    ]
    squares, sizes = _squares_and_sizes(counts, means, covariances, sample)
    is_member = (squares + sizes).argmin(axis=0) == np.arange(len(counts))[:, None]
    is_member[np.arange(len(counts)), squares.argmin(axis=1)] = True
    return Partition(counts, means, covariances, tuple(sample[own] for own in is_member))


def _squares_and_sizes(
    counts: np.ndarray, means: np.ndarray, covariances: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the two terms of each group's deviance at each row: (K, n) and (K, 1)."""
    factors = np.linalg.cholesky(covariances)
    squares = (np.linalg.solve(factors, (x - means[:, None]).mT) ** 2).sum(axis=1)
    sizes = np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1) - np.log(counts)
    return squares, 2 * sizes[:, None]

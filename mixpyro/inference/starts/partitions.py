"""Partitions of rows, and the sufficient statistics from which every family starts."""

import numpy as np

from mixpyro.data.distinct_rows import WeightedRows
from mixpyro.data.table import Table
from mixpyro.models.bound import BoundModel
from mixpyro.models.common.pilot import cluster_covariance
from mixpyro.numerics.statistics import SufficientStatistics

START_ROWS = 2000
NOISE_SHARE = 0.15  # of the rows, in a start


def start_rows(
    table: Table, rng: np.random.Generator, max_rows: int = START_ROWS, *, filled: bool = True
) -> WeightedRows:
    """Return centred distinct rows on which to build starts, weighted to stand for the table.

    Unless ``filled``, they keep their missing cells and their known classes.
    """
    values, weights = (table if filled else table.labelled).distinct_rows
    if not filled:
        values = table.labelled.profile.distinct_rows.values
    if len(values) > max_rows:
        kept = np.sort(rng.choice(len(values), max_rows, replace=False, p=weights / weights.sum()))
        values, weights = values[kept], np.full(max_rows, table.total / max_rows)
    return WeightedRows(table.centred(values), weights)


def in_robust_units(rows: WeightedRows, scales: np.ndarray) -> WeightedRows:
    """Rescale the rows, and add a tiny jitter that settles ties between their distances."""
    jitter = 1e-5 * np.random.default_rng(0).standard_normal(rows.values.shape)
    return WeightedRows(rows.values / scales + jitter, rows.weights)


def statistics_of(rows: WeightedRows, resp: np.ndarray) -> SufficientStatistics:
    """Return the sufficient statistics for responsibilities of shape (rows, K)."""
    values, weights = rows
    mass = resp.T * weights
    counts = mass.sum(axis=1)
    means = mass @ values / np.where(counts > 0, counts, 1.0)[:, None]
    scatters = np.empty((len(counts), values.shape[1], values.shape[1]))
    for component, (mean, share) in enumerate(zip(means, mass, strict=True)):
        gaps = values - mean
        scatters[component] = (gaps.T * share) @ gaps
    return SufficientStatistics(counts, means, scatters)


def statistics_of_labels(rows: WeightedRows, labels: np.ndarray, k: int) -> SufficientStatistics:
    """Return the sufficient statistics of K groups, leaving out rows labelled outside 0..K-1."""
    return statistics_of(rows, labels[:, None] == np.arange(k))


def towards_pooled(bound: BoundModel, groups: SufficientStatistics) -> SufficientStatistics:
    """Shrink each group's covariance towards that of all, so that one of few rows can start too."""
    table, prior_rows = bound.table, bound.table.d + 2
    pilot = cluster_covariance(table, bound.data.rounding_variance)
    pooled = (groups.scatters.sum(axis=0) + pilot) / max(
        groups.counts.sum() - len(groups.counts) + 1, 1
    )
    counts = np.maximum(groups.counts, min(1.0, table.total / table.n))[:, None, None]
    scatters = (groups.scatters + prior_rows * pooled) * counts / (counts + prior_rows)
    return SufficientStatistics(counts.ravel(), groups.means, scatters)


def with_noise(bound: BoundModel, start: SufficientStatistics) -> SufficientStatistics:
    """Append a group for the noise, if the model has any."""
    start, k = padded(start, len(start.counts) + bound.extra_slots), len(start.counts)
    start.counts[k:] = NOISE_SHARE * bound.table.total
    return start


def padded(statistics: SufficientStatistics, slots: int) -> SufficientStatistics:
    """Return the statistics with empty slots appended, up to ``slots`` in all."""
    arrays = [np.zeros((slots, *array.shape[1:])) for array in statistics]
    for array, filled in zip(arrays, statistics, strict=True):
        array[: len(filled)] = filled
    return SufficientStatistics(*arrays)

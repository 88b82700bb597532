"""The starts of the pilot chains, whose partitions make the first library."""

from collections.abc import Iterator

import numpy as np

from mixpyro._numerics.statistics import SufficientStatistics
from mixpyro.data.distinct_rows import WeightedRows
from mixpyro.data.scales import mean_and_covariance
from mixpyro.inference.reversible_jump.library import MOST_BLOCKS
from mixpyro.inference.reversible_jump.sampler import Sampler
from mixpyro.inference.reversible_jump.state import Chain
from mixpyro.inference.run import Run
from mixpyro.inference.starts.kmeans import kmeans_labels
from mixpyro.inference.starts.named import named_starts
from mixpyro.inference.starts.partitions import start_rows, statistics_of_labels
from mixpyro.models.bound import BoundModel
from mixpyro.models.partition import partition_of

_RANDOM_STARTS, _SPHERED_STARTS = 1, 2


def starts(sampler: Sampler, run: Run) -> list[Chain]:
    """Start a chain from each of EM's partitions, and from k-means on the sphered rows."""
    bound = sampler.bound
    k_min, distinct = min(bound.k_prior), len(bound.table.distinct_rows.values)
    ks = [k for k in bound.k_prior if k <= min(max(MOST_BLOCKS, k_min), distinct)]
    if not ks:
        return []
    named = named_starts(bound, ks, "auto", _RANDOM_STARTS, run)
    partitions = [one for fixed, random in named.values() for one in (*fixed, *random)]
    partitions += _sphered(bound, ks, run.rng(6, 0))
    return [
        sampler.start(len(one.counts), run.rng(7, number), _labels(bound, one))
        for number, one in enumerate(partitions)
    ]


def _sphered(
    bound: BoundModel, ks: list[int], rng: np.random.Generator
) -> Iterator[SufficientStatistics]:
    """Yield k-means partitions that ignore a common factor, such as the size of a crab."""
    rows = start_rows(bound.table, rng)
    scaled = rows.values / bound.table.robust_scales
    variances, axes = np.linalg.eigh(mean_and_covariance(scaled, rows.weights)[1])
    sphered = WeightedRows(scaled @ axes / np.sqrt(variances + 1e-9 * variances[-1]), rows.weights)
    for k in ks:
        for _ in range(_SPHERED_STARTS * (k > 1 and bound.table.d > 1)):
            yield statistics_of_labels(rows, kmeans_labels(sphered, k, rng), k)


def _labels(bound: BoundModel, statistics: SufficientStatistics) -> np.ndarray:
    partition = partition_of(bound.table, statistics, bound.data._rounding_variance)
    return partition._labels(bound.table.values)

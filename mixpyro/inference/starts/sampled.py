"""The sample of rows on which variational starts are compared, and their partitions."""

import numpy as np

from mixpyro.data.distinct_rows import WeightedRows, merged
from mixpyro.data.table import Table
from mixpyro.inference.run import Run
from mixpyro.inference.starts.classes import class_start, in_class_order
from mixpyro.inference.starts.kmeans import kmeans_labels
from mixpyro.inference.starts.partitioner import Partitioner
from mixpyro.inference.starts.partitions import in_robust_units, statistics_of_labels
from mixpyro.inference.starts.trimmed import TRIMMED_SHARE, trimmed_labels
from mixpyro.models.bound import BoundModel
from mixpyro.numerics.statistics import SufficientStatistics

RANDOM_STARTS = ("auto", "trimmed", "kmeans")
SEARCH_ROWS = 4096
_ROWS_PER_COMPONENT = 20
# A row this many times as far out as any in the sample joins it, up to a few such rows.
_EXTREME, _MOST_EXTREMES = 10.0, 16


def search_sample(table: Table, k: int, run: Run) -> WeightedRows:
    """Return the distinct rows less the table's centre, or a sample of them if they are many.

    A sample keeps its own weights. If they were scaled up to the table's total, its chance features
    would look like clusters.
    """
    values, weights = table.labelled.profile.distinct_rows
    size = max(SEARCH_ROWS, _ROWS_PER_COMPONENT * max(k, table.d))
    if len(values) > size:
        kept = np.sort(run.rng(0).choice(len(values), size, replace=False))
        values, weights = _with_extremes(table, WeightedRows(values[kept], weights[kept]))
    return WeightedRows(table.centred(values), weights)


def is_whole(sample: WeightedRows, table: Table) -> bool:
    return bool(sample.weights.sum() >= table.total * (1 - 1e-12))


def sampled_starts(
    bound: BoundModel, sample: WeightedRows, k: int, init: str, count: int, run: Run
) -> list[SufficientStatistics]:
    """Return partitions into K components, with a last slot for the noise if there is any.

    Trimming keeps outliers out of the clusters, but may set a small cluster aside whole, where
    k-means++ gives it a centre. So "auto" alternates between them.
    """
    table = bound.table
    if table.is_all_labelled:
        return [class_start(bound, k, run)]
    if init == "hierarchical":
        start = Partitioner(table, run.rng(1), noise=bound.extra_slots > 0).hierarchical(k)
        return [in_class_order(bound, start)]
    sample = sample._replace(values=sample.values[:, : table.d])
    standardised = in_robust_units(sample, table.robust_scales)
    starts = []
    for index in range(count):
        trims = init == "trimmed" or (init == "auto" and index % 2 == 0)
        labels = (trimmed_labels if trims else kmeans_labels)(standardised, k, run.rng(2, index))
        statistics = statistics_of_labels(sample, labels, k + bound.extra_slots)
        statistics.counts[k:] = TRIMMED_SHARE * sample.weights.sum()
        starts.append(in_class_order(bound, statistics))
    if table.classes and init == "auto":
        starts[-1] = class_start(bound, k, run)
    return starts


def _with_extremes(table: Table, sample: WeightedRows) -> WeightedRows:
    """Add to the sample the table's most extreme rows, if they lie far beyond it.

    An extreme row that the starts never saw would have no component, and would distort another.
    """
    reach = np.abs(sample.values[:, : table.d] - table.centre).max(axis=0)
    bounds = table.centre, np.maximum(reach, table.robust_scales)
    ends = np.stack([table.profile.low, table.profile.high])
    if _remoteness(ends, *bounds).max() <= _EXTREME:
        return sample
    extremes = _extremes(*merged(table.labelled.over_pieces(_extremes, *bounds)), *bounds)
    return WeightedRows(*map(np.concatenate, zip(sample, extremes, strict=True)))


def _extremes(values: np.ndarray, weights: np.ndarray, *bounds: np.ndarray) -> WeightedRows:
    remoteness = _remoteness(values, *bounds)
    beyond = np.flatnonzero(remoteness > _EXTREME)
    kept = beyond[np.argsort(-remoteness[beyond], kind="stable")[:_MOST_EXTREMES]]
    return WeightedRows(values[kept], weights[kept])


def _remoteness(values: np.ndarray, centre: np.ndarray, reach: np.ndarray) -> np.ndarray:
    return (np.abs(values[:, : len(centre)] - centre) / reach).max(axis=1)

"""Starts for a table with known labels, in which group c must be class c."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from mixpyro.data.distinct_rows import WeightedRows, distinct_rows_of, merged, smallest_hashes
from mixpyro.data.table import Table
from mixpyro.inference.run import Run
from mixpyro.inference.starts.kmeans import kmeans_labels
from mixpyro.inference.starts.partitions import (
    start_rows,
    statistics_of_labels,
    towards_pooled,
    with_noise,
)
from mixpyro.models.bound import BoundModel
from mixpyro.models.partition import partition_of
from mixpyro.numerics.statistics import SufficientStatistics

_ROWS_PER_CLASS = 500


def class_start(bound: BoundModel, k: int, run: Run) -> SufficientStatistics:
    """Start each class at its labelled rows, and any new component at the rows that fit none."""
    table, classes = bound.table, len(bound.table.classes)
    rows, known = table.derived(_known_rows)
    start = towards_pooled(bound, statistics_of_labels(rows, known, classes))
    start = _scaled(start, table.total * classes / k)
    if k > classes:
        rng = run.rng(9, k)
        values, weights = start_rows(table, rng)
        factors = np.linalg.cholesky(start.scatters / start.counts[:, None, None])
        squares = (np.linalg.solve(factors, (values - start.means[:, None]).mT) ** 2).sum(axis=1)
        far = np.argsort(-squares.min(axis=0))[: max(len(values) * (k - classes) // k, k - classes)]
        rows = WeightedRows(values[far], weights[far])
        cells = kmeans_labels(
            rows._replace(values=rows.values / table.robust_scales), k - classes, rng
        )
        new = towards_pooled(bound, statistics_of_labels(rows, cells, k - classes))
        start = SufficientStatistics(*map(np.concatenate, zip(start, new, strict=True)))
    return with_noise(bound, start)


def in_class_order(bound: BoundModel, start: SufficientStatistics) -> SufficientStatistics:
    """Reorder a start's groups, so that each class has the one that holds most of its rows."""
    table, k = bound.table, len(start.counts) - bound.extra_slots
    if not table.classes:
        return start
    rows, known = table.derived(_known_rows)
    groups = SufficientStatistics(*(array[:k] for array in start))
    partition = partition_of(table, groups, bound.data.rounding_variance)
    agreement = np.zeros((len(table.classes), k))
    np.add.at(agreement, (known, partition.labels(rows.values + table.centre)), rows.weights)
    order = class_order(agreement, len(start.counts))
    return SufficientStatistics(*(array[order] for array in start))


def class_order(agreement: np.ndarray, slots: int) -> np.ndarray:
    """Return an order of the groups, given the rows that each shares with a class, (classes, K)."""
    taken = linear_sum_assignment(agreement, maximize=True)[1]
    return np.append(taken, np.setdiff1d(np.arange(slots), taken))


def _scaled(start: SufficientStatistics, total: float) -> SufficientStatistics:
    factor = total / start.counts.sum()
    return SufficientStatistics(factor * start.counts, start.means, factor * start.scatters)


def _known_rows(table: Table) -> tuple[WeightedRows, np.ndarray]:
    """Return centred rows that stand for each class, with missing cells filled, and the classes."""
    rows, weights = _few_of_each(*merged(table.labelled.over_pieces(_few_of_each)))
    totals = np.sum(table.labelled.over_pieces(_class_totals, len(table.classes)), axis=0)
    known, values = (
        rows[:, -1].astype(int),
        np.where(np.isnan(rows[:, :-1]), table.mean, rows[:, :-1]),
    )
    weights = weights * (totals / np.bincount(known, weights))[known]
    return WeightedRows(values - table.centre, weights), known


def _few_of_each(rows: np.ndarray, weights: np.ndarray) -> WeightedRows:
    """Sample each class's rows by their hashes, which ignore their order and their pieces."""
    samples, known = [WeightedRows(rows[:0], weights[:0])], rows[:, -1]
    for position in np.unique(known[~np.isnan(known)]):
        own = rows[known == position], weights[known == position]
        samples.append(distinct_rows_of(*own, smallest_hashes(*own)[:_ROWS_PER_CLASS][-1]))
    return WeightedRows(*map(np.concatenate, zip(*samples, strict=True)))


def _class_totals(rows: np.ndarray, weights: np.ndarray, classes: int) -> np.ndarray:
    is_known = ~np.isnan(rows[:, -1])
    return np.bincount(rows[is_known, -1].astype(int), weights[is_known], classes)

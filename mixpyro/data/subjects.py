"""Subjects that have several rows, and how much those rows count.

Evidence for a further component lies in second and higher moments. If a subject's rows have the
correlation r, their squares have r^2, so m of them are worth m / (1 + (m - 1) r^2) rows.
"""

from typing import Any

import numpy as np
import pandas as pd

from mixpyro._errors import InputError
from mixpyro.data.classes import one_for_each_row
from mixpyro.data.distinct_rows import WeightedRows
from mixpyro.data.scales import medians, robust_scales
from mixpyro.data.table import Table

_ROUNDS = 3
_CLIPPED = 4.0  # robust spreads, so that a wild row cannot hide the likeness of the others


def subject_numbers(subjects: Any, data: pd.DataFrame | np.ndarray) -> np.ndarray:
    """Number the subjects from 0. A row that names none is a subject of its own."""
    names = one_for_each_row("subjects", "subject", subjects, data).astype(object)
    names = names.map(lambda name: (name.strip() or None) if isinstance(name, str) else name)
    try:
        numbers, distinct = pd.factorize(names, sort=True)
    except TypeError:
        raise InputError("Each subject must be text or a number, not a list or an array.") from None
    numbers[numbers < 0] = len(distinct) + np.arange((numbers < 0).sum())
    return numbers


def discounted(table: Table, likeness: float) -> Table:
    """Weight the table so that a subject's rows count as much as their ``likeness`` allows.

    That is the correlation of their squares. Sampling weights keep their ratios, which say whom the
    rows stand for.
    """
    assert table.subjects is not None
    weights = table.row_weights
    sizes = np.bincount(table.subjects, weights)
    if table.is_sampled:
        weights *= weights.sum() / ((1 - likeness) * weights @ weights + likeness * sizes @ sizes)
    else:
        weights = balanced(table.subjects, weights, likeness)
    found = Table(table.values, **table.about, known=table.known, errors=table.errors)
    return found.but(
        sample_weight=weights, subjects=table.subjects, n_subjects=int((sizes > 0).sum())
    )


def likeness_within(table: Table, groups: np.ndarray) -> float:
    """Return how alike a subject's rows are within these groups, as ``discounted`` takes it.

    The estimate weighs the subjects by itself, so that one with most of the rows cannot pass for
    the population. It starts from weighing them equally.
    """
    assert table.subjects is not None
    weights, likeness = table.row_weights, 1.0
    weights = (weights > 0) * 1.0 if table.is_sampled else weights
    sizes = np.bincount(table.subjects, weights)
    if (sizes > 0).sum() < 2 or not (sizes > 1 + 1e-9).any():
        return 0.0
    for _ in range(_ROUNDS):
        worth = balanced(table.subjects, weights, likeness)
        likeness = _likeness(table, _residuals(table, groups, worth), weights, worth)
    return likeness


def balanced(subjects: np.ndarray, weights: np.ndarray, likeness: float) -> np.ndarray:
    """Divide the weights by their subjects' design effects."""
    return weights / (1 + np.maximum(np.bincount(subjects, weights) - 1, 0) * likeness)[subjects]


def _likeness(table: Table, residuals: np.ndarray, weights: np.ndarray, worth: np.ndarray) -> float:
    """Compare the spread within subjects with the whole, in each direction.

    A spurious component takes the worst direction. So their design effects are averaged with
    themselves as weights, as in the second-order correction of Rao and Scott (1981).
    """
    subjects: Any = table.subjects
    sizes, says = np.bincount(subjects, weights), np.bincount(subjects, worth)
    size, count = sizes @ sizes / sizes.sum(), max(float(says.sum() ** 2 / (says @ says)) - 1, 1.0)
    whitening = _whitening(residuals, worth, min(table.d / count, 1.0))
    z = residuals @ whitening
    whole = (z.T * worth) @ z / worth.sum()
    if not (unit := np.trace(whole) / table.d) > 0:
        return 0.0
    # A missing cell has no gap, and leaves its subject one degree of freedom fewer.
    seen = ~np.isnan(table.values) * weights[:, None]
    counts = _summed(subjects, seen)
    means = _summed(subjects, residuals * seen) / counts.clip(1e-300)
    gaps = np.where(seen > 0, residuals - means[subjects], 0.0)
    spare = np.maximum(counts - 1, 0).sum(axis=0).clip(1e-300) / (seen.sum(axis=0) / weights.sum())
    gaps = gaps / np.sqrt(spare) @ whitening
    within = (gaps.T * weights) @ gaps
    mean = 1 - np.trace(within) / np.trace(whole)
    shares = mean + np.linalg.eigvalsh((1 - mean) * whole - within) / unit

    # Few subjects spread the eigenvalues out by chance.
    by_chance = (table.d + 1) / count * (mean + (1 - mean) / size) ** 2
    real = 1 - by_chance / np.max([shares.var(), by_chance, 1e-300])
    shares = mean + (shares - mean) * np.sqrt(real)
    effects = 1 + (size - 1) * shares.clip(0, 1) ** 2
    return float(np.clip((effects @ effects / effects.sum() - 1) / (size - 1), 0, 1))


def _residuals(table: Table, groups: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Subtract the mean of a row's group among the other subjects, and one row at the median.

    A group that is only one subject then explains nothing. A missing cell has no residual.
    """
    is_seen, counts = ~np.isnan(table.values), weights > 0
    x = np.where(is_seen, table.values - medians(table.values[counts], weights[counts]), 0.0)
    mass = is_seen * (weights / weights.max())[:, None]
    own = np.unique(table.subjects * (groups.max() + 1) + groups, return_inverse=True)[1]
    sums, others = (_summed(groups, a)[groups] - _summed(own, a)[own] for a in (x * mass, mass))
    residuals = np.where(is_seen, x - sums / (others + 1), np.nan)
    reach = _CLIPPED * robust_scales(WeightedRows(residuals[counts], weights[counts]))
    return np.nan_to_num(residuals.clip(-reach, reach))


def _whitening(residuals: np.ndarray, weights: np.ndarray, ridge: float) -> np.ndarray:
    """Make the columns uncorrelated, as far as the subjects can show their correlations."""
    products = (residuals.T * weights) @ residuals / weights.sum()
    units = np.sqrt(np.diag(products)).clip(1e-150)
    values, axes = np.linalg.eigh(products / units / units[:, None])
    return axes / np.sqrt((1 - ridge) * values + ridge) / units[:, None]


def _summed(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.column_stack([np.bincount(groups, column) for column in values.T])

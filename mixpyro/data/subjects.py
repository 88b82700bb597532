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
from mixpyro.data.scales import robust_scales
from mixpyro.data.table import Table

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
        shares = weights.sum() / ((1 - likeness) * weights @ weights + likeness * sizes @ sizes)
    else:
        shares = 1 / (1 + np.maximum(sizes - 1, 0) * likeness)[table.subjects]
    found = Table(table.values, **table.about, known=table.known, errors=table.errors)
    return found.but(
        sample_weight=weights * shares, subjects=table.subjects, n_subjects=int((sizes > 0).sum())
    )


def likeness_within(table: Table, groups: np.ndarray) -> float:
    """Return how alike a subject's rows are within these groups, as ``discounted`` takes it.

    Directions differ in it, and a spurious component takes the worst. So their design effects are
    averaged with themselves as weights, as in the second-order correction of Rao and Scott (1981).
    """
    assert table.subjects is not None
    weights = table.row_weights
    weights = (weights > 0) * 1.0 if table.is_sampled else weights
    sizes = np.bincount(table.subjects, weights)
    if (sizes > 0).sum() < 2 or not (has_pairs := sizes > 1 + 1e-9).any():
        return 0.0
    paired, size = sizes[has_pairs], sizes @ sizes / sizes.sum()
    count = max(float(paired.sum() ** 2 / (paired @ paired)) - 1, 1.0)
    z = _whitened(_residuals(table, groups, weights), weights, min(table.d / count, 1.0))
    # Each row has the same say, in the mean product with its subject's other rows.
    says = has_pairs / np.where(has_pairs, sizes - 1, 1) / paired.sum()
    sums, roots = (
        _summed(table.subjects, z * weights[:, None]),
        np.sqrt(table.profile.observed / table.total),
    )
    between = (sums.T * says) @ sums - (z.T * (weights * says[table.subjects])) @ z
    between, whole = between / roots / roots[:, None], (z.T * weights) @ z / weights.sum()
    if not (unit := np.trace(whole) / table.d) > 0:
        return 0.0
    mean = np.trace(between) / np.trace(whole)
    shares = mean + np.linalg.eigvalsh(between - mean * whole) / unit

    # Few subjects spread the eigenvalues out by chance.
    by_chance = (table.d + 1) / count * (mean + (1 - mean) / size) ** 2
    shares = mean + (shares - mean) * np.sqrt(
        1 - by_chance / np.max([shares.var(), by_chance, 1e-300])
    )
    effects = 1 + (size - 1) * shares.clip(0, 1) ** 2
    return float(np.clip((effects @ effects / effects.sum() - 1) / (size - 1), 0, 1))


def _residuals(table: Table, groups: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Subtract the mean of a row's group among the other subjects, and one row at the median.

    A group that is only one subject then explains nothing. A missing cell has no residual.
    """
    is_seen = ~np.isnan(table.values)
    x, mass = np.where(is_seen, table.values - table.centre, 0.0), is_seen * weights[:, None]
    own = np.unique(table.subjects * (groups.max() + 1) + groups, return_inverse=True)[1]
    sums, counts = (_summed(groups, a)[groups] - _summed(own, a)[own] for a in (x * mass, mass))
    residuals = np.where(is_seen, x - sums / (counts + 1), np.nan)
    reach = _CLIPPED * robust_scales(WeightedRows(residuals[weights > 0], weights[weights > 0]))
    return np.nan_to_num(residuals.clip(-reach, reach))


def _whitened(residuals: np.ndarray, weights: np.ndarray, ridge: float) -> np.ndarray:
    """Make the columns uncorrelated, as far as the subjects can show their correlations."""
    shares = weights / weights.sum()
    z = residuals / np.sqrt(shares @ residuals**2 + 1e-300)
    values, axes = np.linalg.eigh((z.T * shares) @ z)
    return z @ (axes / np.sqrt((1 - ridge) * values + ridge)) @ axes.T


def _summed(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.column_stack([np.bincount(groups, column) for column in values.T])

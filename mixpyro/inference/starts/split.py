"""A start that divides a fitted component whose rows fall into two groups.

Starts that measure distance on the scale of the whole table can miss a gap between narrow groups.
"""

import numpy as np

from mixpyro._numerics.statistics import SufficientStatistics
from mixpyro.data.distinct_rows import WeightedRows
from mixpyro.data.scales import mean_and_covariance
from mixpyro.inference.starts.partitions import statistics_of
from mixpyro.models.bound import BoundModel
from mixpyro.models.parameters import Parameters
from mixpyro.results import mixture

_FEWEST_ROWS = 10


def split_start(
    bound: BoundModel, parameters: Parameters, least_gain: float = 0.0
) -> SufficientStatistics | None:
    """Return a fit's partition with one component divided, or None if none has a clear gap.

    The two halves are the first two groups, and any noise stays last. The division must promise
    to raise the log-likelihood by clearly more than ``least_gain``.
    """
    values, weights = bound.table.distinct_rows
    resp, k = mixture.probabilities(bound.family, parameters, values), len(parameters["weights"])
    labels, rounding = resp.argmax(axis=1), bound.rounding.variances(values)
    best, divided = least_gain + np.log(bound.table.total), None
    for component in range(k):
        own = np.flatnonzero(labels == component)
        if len(own) < 2 * _FEWEST_ROWS:
            continue
        for direction in _directions(values[own], weights[own]):
            along = values[own] @ direction
            gain, cut = _best_cut(along, weights[own], rounding[own] @ direction**2)
            if gain > best:
                best, divided = gain, (component, values @ direction > cut)
    if divided is None:
        return None
    component, is_above = divided
    halves = resp[:, [component]] * np.column_stack([~is_above, is_above])
    groups = np.hstack([halves, np.delete(resp, component, axis=1)])
    return statistics_of(WeightedRows(values - bound.table.centre, weights), groups)


def without_one(start: SufficientStatistics, k: int, count: int) -> list[SufficientStatistics]:
    """Return a divided start of k groups without each of its ``count`` lightest whole ones."""
    lightest = 2 + np.argsort(start.counts[2:k], kind="stable")[:count]
    return [SufficientStatistics(*(np.delete(a, at, axis=0) for a in start)) for at in lightest]


def _directions(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the columns that vary, and the principal axes of their correlations, as rows."""
    covariance = mean_and_covariance(values, weights)[1]
    varies = np.ptp(values, axis=0) > 0
    columns = np.eye(len(varies))[varies] / np.sqrt(np.diag(covariance))[varies, None]
    if len(columns) < 2:
        return columns
    return np.vstack([columns, np.linalg.eigh(columns @ covariance @ columns.T)[1].T @ columns])


def _best_cut(along: np.ndarray, weights: np.ndarray, rounding: np.ndarray) -> tuple[float, float]:
    """Return the most that a cut gains in classification likelihood, and where that cut lies.

    The two sides have one variance. A normal sample loses 0.19 per row by being cut in the middle.
    """
    order, total = np.argsort(along), weights.sum()
    ordered, weights = along[order] - np.average(along, weights=weights), weights[order]
    variance = (weights @ ordered**2 + weights @ rounding[order]) / total
    inner = slice(_FEWEST_ROWS - 1, -_FEWEST_ROWS)
    shares, sums = np.cumsum(weights)[inner] / total, np.cumsum(weights * ordered)[inner] / total
    within = np.maximum(1 - sums**2 / (shares * (1 - shares) * variance), 1e-16)
    gains = shares * np.log(shares) + (1 - shares) * np.log1p(-shares) - np.log(within) / 2
    at = _FEWEST_ROWS - 1 + int(gains.argmax())
    return total * gains.max(), along[order[at : at + 2]].mean()

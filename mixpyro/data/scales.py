"""Location and scale estimates of weighted rows, from which priors take their units."""

import numpy as np

from mixpyro.data.distinct_rows import WeightedRows
from mixpyro.numerics.kmeans import lloyd

_NORMAL_MAD = 1.4826
_PILOT_CELLS = 10
_PILOT_ROUNDS = 20
# Differences this small, relative to the values, are floating-point residue.
RESIDUE = 1e-13
_COLLINEAR = 1e-10


def medians(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the column medians, with each row repeated by its weight and missing cells skipped."""
    order = np.argsort(values, axis=0)
    ordered = np.take_along_axis(values, order, axis=0)
    reached = np.cumsum(np.where(np.isnan(ordered), 0.0, weights[order]), axis=0)
    half, columns = reached[-1] / 2, np.arange(values.shape[1])
    lower = ordered[np.argmax(reached >= half * (1 - RESIDUE), axis=0), columns]
    upper = ordered[np.argmax(reached > half * (1 + RESIDUE), axis=0), columns]
    return lower / 2 + upper / 2


def robust_scales(distinct_rows: WeightedRows) -> np.ndarray:
    """Return 1.4826 times each column's median absolute deviation (MAD), (d,).

    Where most values are equal, the MAD of the other values is used.
    """
    gaps = np.abs(distinct_rows.values - medians(*distinct_rows))
    spread = medians(gaps, distinct_rows.weights)
    of_others = medians(np.where(gaps > 0, gaps, np.nan), distinct_rows.weights)
    return _NORMAL_MAD * np.where(spread > 0, spread, np.nan_to_num(of_others))


def mean_and_covariance(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted mean and covariance, with the summed weight as divisor."""
    share = weights / weights.sum()
    mean = share @ values
    gaps = values - mean
    return mean, (gaps.T * share) @ gaps


def correlation(covariance: np.ndarray) -> np.ndarray:
    unit = np.sqrt(np.diag(covariance))
    return covariance / unit / unit[:, None]


def positive_definite(covariance: np.ndarray) -> np.ndarray:
    """Return the covariance itself, or only its diagonal if the columns are collinear."""
    if np.linalg.eigvalsh(correlation(covariance))[0] > _COLLINEAR:
        return covariance
    return np.diag(np.diag(covariance))


def within_covariance(distinct_rows: WeightedRows) -> np.ndarray:
    """Return the pooled covariance within the cells of a k-means partition, (d, d).

    It is a pilot estimate of a cluster's size.
    """
    values, weights = distinct_rows
    cells, total = pilot_cells(values, weights), weights.sum()
    gaps = values - _cell_means(values, weights, cells)[cells]
    return (gaps.T * weights) @ gaps / max(total - cells.max() - 1, total / 2)


def pilot_cells(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Cut the widest cell in turn across its principal axis, and refine them, with no seed."""
    mean, covariance = mean_and_covariance(values, weights)
    unit, d = np.sqrt(np.diag(covariance)), values.shape[1]
    z = (values - mean) / np.where(unit > 0, unit, 1.0)
    count = int(np.clip(min(weights.sum() / (2 * d + 2), len(z) / 2), 1, _PILOT_CELLS))
    return lloyd(z, weights, _bisected(z, weights, count)[None], _PILOT_ROUNDS)[0][0]


def _bisected(z: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Label the rows with up to ``count`` cells, by cutting the widest cell in two repeatedly."""
    cells = np.zeros(len(z), dtype=int)
    for new in range(1, count):
        gaps = z - _cell_means(z, weights, cells)[cells]
        inside = np.flatnonzero(cells == np.bincount(cells, weights * (gaps**2).sum(1)).argmax())
        gaps = gaps[inside]
        along = gaps @ np.linalg.eigh((gaps.T * weights[inside]) @ gaps)[1][:, -1]
        # The third moment orients the axis, which decides the side of a row right at the mean.
        along *= np.copysign(1.0, weights[inside] @ along**3)
        beyond = along > 1e-9 * np.abs(along).max()
        if beyond.all() or not beyond.any():
            break
        cells[inside[beyond]] = new
    return cells


def _cell_means(values: np.ndarray, weights: np.ndarray, cells: np.ndarray) -> np.ndarray:
    members = (cells == np.arange(cells.max() + 1)[:, None]) * weights
    return members @ values / members.sum(axis=1, keepdims=True)

"""Pilot estimates of a cluster's size and of a table's extent, which set the default priors."""

from typing import NamedTuple

import numpy as np

from mixpyro.data.table import Table

# The gamma prior on a tail weight has its mode at 40 degrees of freedom. Towards heavy tails it
# falls only linearly, which a handful of rows outweighs.
TAIL_SHAPE, TAIL_RATE = 2.0, 0.05
_OUTLYING_SHARE, _OUTLYING_ROWS = 0.02, 2.0
_LARGEST_SHRINKAGE = 0.01
_COLLINEAR = 1e-10
# A size factor of shape m d / 2 resists shrinking as hard as m equal rows pull on it.
SIZE_ROWS = 3.0


class Defaults(NamedTuple):
    shrinkage: float
    dof: float
    scale: np.ndarray


def from_pilot(table: Table, rounding_variance: np.ndarray, dof: float | None) -> Defaults:
    """Return default hyperparameters centred on the size of a cluster in a k-means partition."""
    pilot = cluster_covariance(table, rounding_variance)
    dof = table.d + 2.0 if dof is None else dof
    # The prior on the means must span the data, or it would inflate the scatter of far clusters.
    whiten = np.linalg.inv(np.linalg.cholesky(correlation(pilot))) / np.sqrt(np.diag(pilot))
    widest = np.linalg.eigvalsh(whiten @ table.covariance @ whiten.T)[-1]
    return Defaults(1 / max(widest, 1 / _LARGEST_SHRINKAGE), dof, dof * pilot)


def cluster_covariance(table: Table, rounding_variance: np.ndarray) -> np.ndarray:
    """Return a positive definite pilot estimate of one cluster's covariance, (d, d)."""
    pilot = table.within_covariance + np.diag(rounding_variance)
    # A column with few values may be constant within every cell.
    is_flat = np.diag(pilot) <= 1e-26 * np.diag(table.covariance)
    pilot = pilot + np.diag(is_flat * np.diag(table.covariance) / 100)
    return np.diag(np.diag(pilot)) if table.total <= table.d else positive_definite(pilot)


def positive_definite(covariance: np.ndarray) -> np.ndarray:
    """Return the covariance itself, or only its diagonal if the columns are collinear."""
    if np.linalg.eigvalsh(correlation(covariance))[0] > _COLLINEAR:
        return covariance
    return np.diag(np.diag(covariance))


def correlation(covariance: np.ndarray) -> np.ndarray:
    unit = np.sqrt(np.diag(covariance))
    return covariance / unit / unit[:, None]


def reach(table: Table) -> np.ndarray:
    """Return how far each column extends from its median, (d,), ignoring a few outlying rows."""
    values, weights = table.distinct_rows
    gaps = np.abs(values - table.centre)
    order = np.argsort(-gaps, axis=0)
    outlying = min(max(_OUTLYING_SHARE * table.total, _OUTLYING_ROWS), table.total / 2)
    first_inside = np.argmax(np.cumsum(weights[order], axis=0) > outlying * (1 + 1e-9), axis=0)
    extent = np.take_along_axis(gaps, order, axis=0)[first_inside, np.arange(table.d)]
    return np.maximum(extent, table.robust_scales)

"""The hyperparameters that ``priors.Conjugate()`` takes from the data."""

from typing import NamedTuple

import numpy as np

from mixpyro.data.table import Table

_LARGEST_SHRINKAGE = 0.01
_COLLINEAR = 1e-10


class Defaults(NamedTuple):
    shrinkage: float
    dof: float
    scale: np.ndarray


def from_pilot(table: Table, ties: np.ndarray, dof: float | None) -> Defaults:
    """Centre the prior on the size of a cluster, which a k-means partition suggests."""
    pilot = cluster_covariance(table, ties)
    dof = table.d + 2.0 if dof is None else dof
    # The prior on the means must reach across the data, or far clusters inflate their scatter.
    whiten = np.linalg.inv(np.linalg.cholesky(correlation(pilot))) / np.sqrt(np.diag(pilot))
    reach = np.linalg.eigvalsh(whiten @ table.covariance @ whiten.T)[-1]
    return Defaults(1 / max(reach, 1 / _LARGEST_SHRINKAGE), dof, dof * pilot)


def cluster_covariance(table: Table, ties: np.ndarray) -> np.ndarray:
    """A positive definite guess at one cluster's covariance."""
    pilot = table.within_covariance + np.diag(ties)
    # A column with few values may be constant within every cell.
    is_flat = np.diag(pilot) <= 1e-26 * np.diag(table.covariance)
    pilot = pilot + np.diag(is_flat * np.diag(table.covariance) / 100)
    return np.diag(np.diag(pilot)) if table.total <= table.d else positive_definite(pilot)


def positive_definite(covariance: np.ndarray) -> np.ndarray:
    """The matrix itself, or its diagonal when the columns are collinear."""
    if np.linalg.eigvalsh(correlation(covariance))[0] > _COLLINEAR:
        return covariance
    return np.diag(np.diag(covariance))


def correlation(covariance: np.ndarray) -> np.ndarray:
    unit = np.sqrt(np.diag(covariance))
    return covariance / unit / unit[:, None]

"""Pilot estimates of a cluster's size and of a table's extent, which set the default priors."""

from typing import NamedTuple

import numpy as np

from mixpyro.data.distinct_rows import WeightedRows
from mixpyro.data.scales import (
    RESIDUE,
    correlation,
    mean_and_covariance,
    medians,
    positive_definite,
    robust_scales,
)
from mixpyro.models.common.gap_groups import THINNEST, groups_between_gaps, pieces
from mixpyro.models.data import Data

# The gamma prior on a tail weight is flat towards heavy tails. One that fell there would report 20
# degrees of freedom for 100 rows that have 4.
TAIL_SHAPE, TAIL_RATE = 1.0, 0.05
_OUTLYING_SHARE, _OUTLYING_ROWS = 0.02, 2.0
_LARGEST_SHRINKAGE, _CLIPPED = 0.01, 3.0
# The variance between gaps replaces the pilot's where their ratio is below this.
_CLEARLY_NARROWER = 0.5
# In one or two columns the pilot's cells are far narrower than a cluster. If the prior on the means
# fitted the table snugly, dozens of such components could tile it at no cost in evidence.
ROOM = 15.0
# A size factor of shape m d / 2 resists shrinking as hard as m equal rows pull on it.
SIZE_ROWS = 3.0
# At a mode, a component needs over 2a rows to shrink by a column factor of shape a, and d - 1 more
# if it is full.
COLUMN_SHAPES = {"diagonal": 2.0, "full": 1.5}


class Defaults(NamedTuple):
    shrinkage: float
    dof: float
    scale: np.ndarray


def from_pilot(data: Data, pilot: np.ndarray, dof: float | None, room: float = 1.0) -> Defaults:
    """Return default hyperparameters centred on a pilot estimate of a cluster's covariance.

    The prior on the means spans the data, or it would inflate the scatter of far clusters, and has
    at least ``room`` times their volume.
    """
    dof = data.d + 2.0 if dof is None else dof
    whiten = np.linalg.inv(np.linalg.cholesky(correlation(pilot))) / np.sqrt(np.diag(pilot))
    widths = np.linalg.eigvalsh(whiten @ data.covariance @ whiten.T).clip(1.0)
    roomy = room ** (2 / data.d) * np.exp(np.log(widths).mean())
    return Defaults(1 / max(widths[-1], roomy, 1 / _LARGEST_SHRINKAGE), dof, dof * pilot)


def within_gaps(data: Data) -> np.ndarray:
    """Return ``cluster_covariance``, narrowed along each direction in which it spans a clear gap.

    Its k-means cells are few in a short table, and can miss a gap in one of many columns. A size
    factor cannot make up for that, since it narrows all directions alike.
    """
    pilot = data.cluster_covariance
    if len(groups := data.derived(pieces)) == 1:
        return pilot
    pooled = sum(rows.weights.sum() * mean_and_covariance(*rows)[1] for rows in groups)
    spare = sum(rows.weights.sum() for rows in groups) - len(groups)
    pooled = pooled / max(spare, 1.0) + np.diag(data.least_variance + THINNEST * np.diag(pilot))
    # With few rows to spare, chance makes the least eigenvalues far too small.
    if spare < 2 * data.d:
        return np.diag(np.minimum(np.diag(pooled), np.diag(pilot)))
    root = np.sqrt(np.diag(pilot))[:, None] * np.linalg.cholesky(correlation(pilot))
    ratios, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, pooled).T))
    # An extreme row among the groups leaves only rounding error in the other directions.
    is_narrower = ratios + RESIDUE * ratios[-1] < _CLEARLY_NARROWER
    narrowed = root @ axes * np.sqrt(np.where(is_narrower, ratios.clip(THINNEST), 1.0))
    return positive_definite(narrowed @ narrowed.T)


def cluster_scales(data: Data) -> np.ndarray:
    """Return each column's spread within the groups that gaps part, (d,), robust to far rows.

    The spread of a whole column would squash the clusters along the directions that part them.
    """
    groups = data.derived(groups_between_gaps)
    gaps = np.vstack([rows.values - medians(*rows) for rows in groups])
    weights = np.concatenate([rows.weights for rows in groups])
    squares = np.minimum(gaps**2, (_CLIPPED * robust_scales(WeightedRows(gaps, weights))) ** 2)
    found, whole = weights @ squares / weights.sum() + data.least_variance, np.diag(data.covariance)
    return np.sqrt(np.where(found > 1e-26 * np.minimum(data.column_scales**2, whole), found, whole))


def reach(data: Data) -> np.ndarray:
    """Return how far each column extends from its median, (d,), ignoring a few outlying rows."""
    values, weights = data.distinct_rows
    gaps = np.abs(values - data.median)
    order = np.argsort(-gaps, axis=0)
    outlying = min(max(_OUTLYING_SHARE * data.n, _OUTLYING_ROWS), data.n / 2)
    first_inside = np.argmax(np.cumsum(weights[order], axis=0) > outlying * (1 + 1e-9), axis=0)
    extent = np.take_along_axis(gaps, order, axis=0)[first_inside, np.arange(data.d)]
    return np.maximum(extent, data.robust_scales)

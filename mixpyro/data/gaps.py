"""Gaps that divide a group of rows in two, found without any scale."""

from typing import NamedTuple

import numpy as np

from mixpyro.data.distinct_rows import WeightedRows
from mixpyro.data.scales import mean_and_covariance

_FLAT, _SPACINGS = 1e-13, 50


class Gap(NamedTuple):
    gain: float  # in classification log-likelihood, if the two sides have one variance
    direction: np.ndarray
    position: float

    def is_above(self, values: np.ndarray) -> np.ndarray:
        return values @ self.direction > self.position


def widest_gap(
    rows: WeightedRows, rounding: np.ndarray, fewest_rows: int, clear: float = -np.inf
) -> Gap | None:
    """Return the best cut across a column or a principal axis, with this many rows on each side.

    ``rounding`` holds the rows' mean rounding variances, (d,). A normal sample loses 0.19 per row
    by being cut in the middle, so a positive gain means a real gap. If none gains as much as
    ``clear``, chance would choose the direction, so it is the one along which the rows clump most.
    """
    values, weights = rows
    if len(values) < 2 * fewest_rows or not np.ptp(values, axis=0).any():
        return None
    mean, covariance = mean_and_covariance(values, weights)
    directions = _directions(covariance, np.ptp(values, axis=0) > 0)
    along = directions @ (values - mean).T
    order = np.argsort(along, axis=1)
    along, shares = np.take_along_axis(along, order, axis=1), (weights / weights.sum())[order]
    variances = (shares * along**2).sum(axis=1) + directions**2 @ rounding
    inner = np.s_[:, fewest_rows - 1 : -fewest_rows]
    below, sums = np.cumsum(shares, axis=1)[inner], np.cumsum(shares * along, axis=1)[inner]
    below = below.clip(_FLAT, 1 - _FLAT)
    within = np.maximum(1 - sums**2 / (below * (1 - below) * variances[:, None]), _FLAT)
    gains = below * np.log(below) + (1 - below) * np.log1p(-below) - np.log(within) / 2
    # No cut can pass between equal values.
    gains[along[inner] == along[:, fewest_rows : len(values) - fewest_rows + 1]] = -np.inf
    best = gains.max(axis=1).argmax()
    if weights.sum() * gains.max() < clear:
        # The mean log spacing estimates the entropy, and each direction is measured by its spread.
        step = max(len(values) // _SPACINGS, 1)
        spacings = (along[:, step:] - along[:, :-step]) ** 2 + (directions**2 @ rounding)[:, None]
        best = np.log(spacings / variances[:, None] + _FLAT).mean(axis=1).argmin()
    at = gains[best].argmax()
    position = along[best, at + fewest_rows - 1 : at + fewest_rows + 1].mean()
    return Gap(
        weights.sum() * gains[best, at], directions[best], position + directions[best] @ mean
    )


def _directions(covariance: np.ndarray, varies: np.ndarray) -> np.ndarray:
    """Return the columns that vary, and the principal axes of their correlations, as rows."""
    columns = np.eye(len(varies))[varies] / np.sqrt(np.diag(covariance))[varies, None]
    if len(columns) < 2:
        return columns
    spreads, axes = np.linalg.eigh(columns @ covariance @ columns.T)
    return np.vstack([columns, axes.T[spreads > _FLAT] @ columns])

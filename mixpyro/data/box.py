"""The box around the rows, in which a mixture's noise is uniform."""

from typing import Any, NamedTuple

import numpy as np

from mixpyro.data.intervals import Hidden
from mixpyro.data.table import Table
from mixpyro.data.units import StandardizedTable
from mixpyro.numerics.arrays import namespace

# The box ends at a limit, so the noise's chance of being recorded there cannot follow from it.
_AT_A_LIMIT = 0.1


class Box(NamedTuple):
    axes: np.ndarray  # (d, d), the direction of each edge in a column
    low: np.ndarray  # (d,) along the axes
    high: np.ndarray
    log_density: float
    ranges: Any = None  # (d,) of the columns
    is_whole: bool = False  # whether only the whole numbers in it are drawn

    def log_densities(self, hidden: Hidden | None) -> Any:
        """Return the log density of rows with these hidden cells. Holes need an upright box."""
        if hidden is None:
            return self.log_density
        return self.log_density + log_gains(hidden, -namespace(self.ranges).log(self.ranges))

    def stretched(self, factors: np.ndarray) -> "Box":
        """Return the box in columns that are multiplied by these factors."""
        density = self.log_density - float(np.log(factors).sum())
        return Box(
            factors[:, None] * self.axes, self.low, self.high, density, self.ranges * factors
        )

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return self.at(rng.random((n, len(self.low))))

    def at(self, shares: Any) -> Any:
        """Return the points that lie these shares of the way along each edge."""
        points = (self.low + shares * (self.high - self.low)) @ self.axes.T
        return points.round() if self.is_whole else points


def whole_box(table: Table) -> Box:
    """Return the box of a discrete family, in which each whole number has a cell of volume 1."""
    low, high = table.profile.low - 0.5, table.profile.high + 0.5
    return _box(np.eye(table.d), low, high)._replace(ranges=high - low, is_whole=True)


def noise_box(table: Table, is_standardized: bool) -> Box:
    """Return the smaller of the data's bounding box and their box along the principal axes.

    With missing cells it is the bounding box, whose margins are uniform too.
    """
    if is_standardized:
        scales = np.sqrt(np.diag(table.covariance))
        return noise_box(StandardizedTable(table, scales.tolist()), False).stretched(scales)
    low, high = table.profile.low, table.profile.high
    box = _box(np.eye(table.d), low, high)
    variances, axes = np.linalg.eigh(table.covariance)
    if not (table.profile.has_missing or variances[0] <= 1e-14 * variances[-1]):
        box = max(box, _box(axes, *table.extent(axes)), key=lambda box: box.log_density)
    return box._replace(ranges=high - low)


def log_gains(hidden: Hidden, log_margins: Any) -> Any:
    """Return what each row's open cells add to its log density under the noise."""
    xp = namespace(hidden.low, log_margins)
    each = ~hidden.is_missing * np.log(_AT_A_LIMIT) - xp.asarray(log_margins)[hidden.columns]
    return xp.where(hidden.is_open, each, 0.0).sum(axis=0)


def _box(axes: np.ndarray, low: np.ndarray, high: np.ndarray) -> Box:
    return Box(axes, low, high, float(-np.log(high - low).sum()))

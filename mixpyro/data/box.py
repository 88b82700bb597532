"""The box around the rows, in which a mixture's noise is uniform."""

from typing import NamedTuple

import numpy as np

from mixpyro.data.table import Table


class Box(NamedTuple):
    axes: np.ndarray  # (d, d), one per column
    low: np.ndarray  # (d,) along the axes
    high: np.ndarray
    log_density: float

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(self.low, self.high, size=(n, len(self.low))) @ self.axes.T


def noise_box(table: Table) -> Box:
    """Return the smaller of the data's bounding box and their box along the principal axes.

    With missing cells it is the bounding box, whose margins are uniform too.
    """
    upright = _box(np.eye(table.d), table.profile.low, table.profile.high)
    variances, axes = np.linalg.eigh(table.covariance)
    if table.profile.has_missing or variances[0] <= 1e-14 * variances[-1]:
        return upright
    return max(upright, _box(axes, *table.extent(axes)), key=lambda box: box.log_density)


def _box(axes: np.ndarray, low: np.ndarray, high: np.ndarray) -> Box:
    return Box(axes, low, high, float(-np.log(high - low).sum()))

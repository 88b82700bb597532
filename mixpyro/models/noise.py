"""The uniform component that takes rows which belong to no cluster."""

from typing import NamedTuple

import numpy as np

from mixpyro.data.table import Table


class Box(NamedTuple):
    axes: np.ndarray  # (d, d), one per column
    low: np.ndarray  # (d,) along the axes
    high: np.ndarray

    @property
    def log_density(self) -> float:
        return float(-np.log(self.high - self.low).sum())

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(self.low, self.high, size=(n, len(self.low))) @ self.axes.T


def noise_box(table: Table) -> Box:
    """The smaller of the data's bounding box and their box along the principal axes.

    With missing cells it is the bounding box, whose margins are uniform too.
    """
    upright = Box(np.eye(table.d), table.profile.low, table.profile.high)
    variances, axes = np.linalg.eigh(table.covariance)
    if table.profile.has_missing or variances[0] <= 1e-14 * variances[-1]:
        return upright
    return max(upright, Box(axes, *table.extent(axes)), key=lambda box: box.log_density)

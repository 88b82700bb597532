"""The box around the rows, in which a mixture's noise is uniform."""

from typing import Any, NamedTuple

import numpy as np

from mixpyro.data.observations import Block
from mixpyro.data.table import Table


class Box(NamedTuple):
    axes: np.ndarray  # (d, d), one per column
    low: np.ndarray  # (d,) along the axes
    high: np.ndarray
    log_density: float

    def log_densities(self, block: Block) -> Any:
        """Return the log density of a block's observed cells. Holes need an upright box."""
        if block.patterns is None:
            return self.log_density
        return self.log_density + np.log(self.high - self.low)[block.missing].sum(axis=1)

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

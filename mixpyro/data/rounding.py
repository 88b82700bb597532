"""The width of the interval that each recorded value stands for."""

from typing import Any, NamedTuple

import numpy as np

from mixpyro.data.scales import mean_and_covariance, medians
from mixpyro.data.table import Table
from mixpyro.data.ties import Ties, ties
from mixpyro.numerics.arrays import namespace


class Rounding(NamedTuple):
    """Each cell's width, as a step function of its value."""

    resolution: Any  # (d,) the median width in each column
    edges: Any  # (d, m) where the width changes, in rising order and padded with infinity
    widths: Any  # (d, m + 1)
    shifts: Any  # (d, m + 1) from a value to the middle of its cell

    @classmethod
    def uniform(cls, resolution: np.ndarray) -> "Rounding":
        return cls(
            resolution, np.zeros((len(resolution), 0)), resolution[:, None], 0 * resolution[:, None]
        )

    @property
    def is_uniform(self) -> bool:
        return self.edges.shape[1] == 0

    def divided(self, scales: np.ndarray) -> "Rounding":
        """Return the widths of rows whose columns have been divided by ``scales``."""
        return Rounding(self.resolution / scales, *(steps / scales[:, None] for steps in self[1:]))

    def of_columns(self, places: np.ndarray) -> "Rounding":
        return Rounding(*(field[places] for field in self))

    def at(self, rows: Any) -> Any:
        """Return the width of each cell of (n, d) rows, in NumPy or in JAX."""
        return self._looked_up(self.widths, rows)

    def middles(self, rows: Any) -> Any:
        return rows + self._looked_up(self.shifts, rows) if self.shifts.any() else rows

    def _looked_up(self, steps: np.ndarray, rows: Any) -> Any:
        xp = namespace(rows)
        if self.is_uniform:
            return xp.broadcast_to(steps.T, rows.shape)
        columns = zip(self.edges, xp.asarray(steps), rows.T, strict=True)
        return xp.stack([own[xp.searchsorted(edges, x)] for edges, own, x in columns], axis=-1)

    def variances(self, rows: Any) -> Any:
        """Return each cell's *rounding variance*, h^2 / 12, which is that of an even spread."""
        return self.at(rows) ** 2 / 12

    def wider_than(self, finest: np.ndarray) -> "Rounding":
        """Set the other widths to 0, and keep only the edges at which a width still changes."""
        steps = np.where(self.widths > finest[:, None], [self.widths, self.shifts], 0.0)
        changes = np.diff(steps).any(axis=0)
        edges = [own[kept] for own, kept in zip(self.edges, changes, strict=True)]
        left = [steps[:, at, np.append(True, kept)] for at, kept in enumerate(changes)]
        return _padded(self.resolution, edges, left)


def rounding_of(table: Table, steps: tuple[float, ...] | None) -> Rounding:
    """Return the given or the detected steps. Of other kinds, only angles keep a resolution."""
    found = table.derived(detected_rounding) if steps is None else Rounding.uniform(np.array(steps))
    if table.coding is None:
        return found
    is_normal = np.isin(np.arange(table.d), table.normal_columns)[:, None]
    is_whole = [table.kind(at) in ("categorical", "count") for at in range(table.d)]
    resolution, edges = np.where(is_whole, 0.0, found.resolution), found.edges
    return Rounding(resolution, edges, found.widths * is_normal, found.shifts * is_normal)


def detected_rounding(table: Table) -> Rounding:
    return _padded(*zip(*map(_step_function, ties(table)), strict=True))


def _padded(resolution: Any, edges: Any, steps: Any) -> Rounding:
    """Join the columns' edges, and their widths and shifts, which are each (2, edges + 1)."""
    most = max(map(len, edges))
    edges = [np.pad(own, (0, most - len(own)), constant_values=np.inf) for own in edges]
    steps = [np.pad(own, [(0, 0), (0, most + 1 - own.shape[1])], mode="edge") for own in steps]
    return Rounding(np.array(resolution), np.array(edges), *np.stack(steps, axis=1))


def _step_function(found: Ties) -> tuple[float, np.ndarray, np.ndarray]:
    """Return one column's entries in a :class:`Rounding`."""
    (values, counts), usual, widths, shifts, piles = found
    if len(values) < 2:
        return usual, np.zeros(0), np.array([[usual], [0.0]])

    # In a nearly constant column, the gap to a rare value says nothing about rounding.
    variance = mean_and_covariance(values[:, None], counts)[1].item()
    hidden = np.average(widths**2 / 12, weights=counts)
    shrink = variance / hidden if hidden > variance else 1.0

    gaps = np.diff(values, prepend=-np.inf, append=np.inf)
    own = np.flatnonzero((widths != usual) | (shifts != 0))
    edges = values[own, None] + np.minimum(gaps[:-1], gaps[1:])[own, None] * [-0.25, 0.25]
    steps = np.repeat([[usual], [0.0]], 2 * len(own) + 1, axis=1)
    steps[:, 1::2] = widths[own], shifts[own]
    typical = medians(np.delete(widths, piles)[:, None], np.delete(counts, piles)).item()
    return shrink * typical, edges.ravel(), shrink * steps

"""The width of the interval that each recorded value stands for.

A component that narrows onto equal values gains density without limit. So a cell of width h counts
as spread evenly over that interval, which adds its *rounding variance*, h^2 / 12, to a scatter.
"""

from typing import Any, NamedTuple

import numpy as np

from mixpyro.data.frequencies import Frequencies, frequencies
from mixpyro.data.scales import mean_and_covariance, medians
from mixpyro.data.table import Table

# A value with fewer rows, or a smaller share of them, cannot hold a component.
_FEWEST_REPEATS, _LEAST_SHARE = 3, 5e-4
# This many distinct values around a repeated one show that it lies among finer measurements.
_MANY_VALUES = 8
# A density is estimated from no fewer rows than a quarter of this.
_FEWEST_ROWS = 16
# A grid is at least this many repeated values, and is finer or coarser by at least this factor.
_GRID_VALUES, _APART = 3, 2.5
# Distances on a grid and counts tie exactly, and floating-point error must not decide between them.
_NEARLY = 1 + 1e-6


class Rounding(NamedTuple):
    """Each cell's width, as a step function of its value."""

    resolution: Any  # (d,) the median width in each column
    edges: Any  # (d, m) where the width changes, in rising order and padded with infinity
    widths: Any  # (d, m + 1)

    @classmethod
    def uniform(cls, resolution: np.ndarray) -> "Rounding":
        return cls(resolution, np.zeros((len(resolution), 0)), resolution[:, None])

    @property
    def is_uniform(self) -> bool:
        return self.edges.shape[1] == 0

    def less(self, centre: np.ndarray) -> "Rounding":
        """Return the widths of rows from which ``centre`` has been subtracted."""
        return self._replace(edges=self.edges - centre[:, None])

    def divided(self, scales: np.ndarray) -> "Rounding":
        """Return the widths of rows whose columns have been divided by ``scales``."""
        return Rounding(self.resolution / scales, *(steps / scales[:, None] for steps in self[1:]))

    def variances(self, rows: Any, xp: Any = np) -> Any:
        """Return the rounding variance of each cell of (n, d) rows, in NumPy or in JAX."""
        if self.is_uniform:
            return xp.broadcast_to(self.widths.T**2 / 12, rows.shape)
        columns = zip(self.edges, xp.asarray(self.widths) ** 2 / 12, rows.T, strict=True)
        return xp.stack([own[xp.searchsorted(edges, x)] for edges, own, x in columns], axis=-1)


def detected_rounding(table: Table) -> Rounding:
    """Give each repeated value a width of its own, and any other its column's smallest gap."""
    pairs = zip(table.derived(frequencies), table.rounding_steps, strict=True)
    resolution, edges, widths = zip(*(_step_function(*pair) for pair in pairs), strict=True)
    most = max(map(len, edges))
    return Rounding(
        np.array(resolution),
        np.array([np.pad(own, (0, most - len(own)), constant_values=np.inf) for own in edges]),
        np.array([np.pad(own, (0, most + 1 - len(own)), mode="edge") for own in widths]),
    )


def _step_function(column: Frequencies, least: float) -> tuple[float, np.ndarray, np.ndarray]:
    """Return one column's entries in a :class:`Rounding`, given its smallest gap."""
    values, counts = column
    if len(values) < 2:
        return least, np.zeros(0), np.array([least])
    below, above = np.diff(values, prepend=-np.inf), np.diff(values, append=np.inf)
    nearest, widths = np.minimum(below, above), np.full(len(values), least)
    is_repeated = counts * _NEARLY >= max(_FEWEST_REPEATS, _LEAST_SHARE * counts.sum())
    # This only saves time: on a full grid, a value's nearest neighbour is its peer.
    is_plain = (np.append(0.0, counts[:-1]) >= counts / 2) & (below <= least * _NEARLY)
    is_plain |= (np.append(counts[1:], 0.0) >= counts / 2) & (above <= least * _NEARLY)
    for at in np.flatnonzero(is_repeated & ~is_plain):
        widths[at] = max(_width(column, at), least)
    repeated = Frequencies(values[is_repeated], counts[is_repeated])
    widths[is_repeated] = _with_strays_widened(repeated, widths[is_repeated])

    # In a nearly constant column, the gap to a rare value says nothing about rounding.
    variance = mean_and_covariance(values[:, None], counts)[1].item()
    hidden = np.average(widths**2 / 12, weights=counts)
    shrink = variance / hidden if hidden > variance else 1.0

    own = np.flatnonzero(widths > least * _NEARLY)
    edges = (values[own, None] + nearest[own, None] * [-0.25, 0.25]).ravel()
    steps = np.insert(np.full(len(own) + 1, least), np.arange(len(own)) + 1, widths[own])
    return shrink * medians(widths[:, None], counts).item(), edges, shrink * steps


def _width(column: Frequencies, at: Any) -> float:
    """Return the width of a repeated value, from the rows around it."""
    around = _Surroundings(column, at)
    repeats = min(column.counts[at], around.total)
    rows = min(max(repeats, _FEWEST_ROWS), around.total)
    step, reach = around.radius(rows / 4), around.radius(rows)
    peer = around.distances[around.counts * _NEARLY >= repeats / 2].min(initial=np.inf)

    if peer <= reach * _NEARLY and not around.has_many_values(peer):
        width = peer  # the next point of a grid
    elif around.has_many_values(reach) and step > reach / 2 * _NEARLY:
        return (reach - step) / 10  # a point mass that stands apart from the other rows
    else:
        # A pile among finer values, such as an imputed mean, is spread until it is lost in their
        # sampling error, or until their density falls to half.
        limit = min(peer, around.radius(repeats * max(4, repeats / 4)))
        if around.has_many_values(spread := min(limit, around.plateau(step))):
            return spread
        width = step

    # A code such as -999 lies far from a finer grid, and takes the step of that grid.
    beyond = _Surroundings(column, around.heaviest_within(width))
    finer = beyond.distances[(beyond.distances * _APART * _NEARLY < width) & (beyond.counts >= 2)]
    return finer[0] if len(finer) >= _GRID_VALUES else width


def _with_strays_widened(column: Frequencies, widths: np.ndarray) -> np.ndarray:
    """Give a value its neighbour's much larger width, if that reaches it.

    An imputed mean may lie just beside a point of the grid, and neither of the two is that precise.
    """
    values, counts = column
    widened = widths.copy()
    for own, other in (np.s_[1:], np.s_[:-1]), (np.s_[:-1], np.s_[1:]):
        reaches = widths[other] * _NEARLY >= np.maximum(np.diff(values), _APART * widths[own])
        reaches &= 4 * _NEARLY * counts[other] >= counts[own]
        widened[own] = np.maximum(widened[own], reaches * widths[other])
    return widened


class _Surroundings:
    """The other values of a column, in order of their distance from one of them."""

    def __init__(self, column: Frequencies, at: Any) -> None:
        distances = np.abs(column.values - column.values[at])
        self._order = order = np.argsort(distances, kind="stable")[1:]
        self.distances, self.counts = distances[order], column.counts[order]
        self._cumulative = np.append(0.0, np.cumsum(self.counts))
        self.total = self._cumulative[-1]

    def radius(self, rows: float) -> float:
        """Return the distance within which this many other rows lie, or all of them."""
        return self.distances[
            np.searchsorted(self._cumulative, min(rows, self.total) / _NEARLY) - 1
        ]

    def has_many_values(self, radius: float) -> bool:
        return int(np.searchsorted(self.distances, radius * _NEARLY)) >= _MANY_VALUES

    def heaviest_within(self, radius: float) -> Any:
        """Return the position in the column of the most frequent other value within ``radius``."""
        near = self.distances <= radius * _NEARLY
        return self._order[near][self.counts[near] * _NEARLY >= self.counts[near].max()].min()

    def plateau(self, radius: float) -> float:
        """Return how far the mean density of rows stays above half of that within ``radius``."""
        density = self._rows_within(radius * _NEARLY) / radius
        holds = (
            self._rows_within(self.distances / _NEARLY) * _NEARLY >= density * self.distances / 2
        )
        holds |= self.distances <= radius * _NEARLY
        return self.distances[-1 if holds.all() else holds.argmin() - 1]

    def _rows_within(self, radius: Any) -> Any:
        return self._cumulative[np.searchsorted(self.distances, radius)]

"""A cell as an interval: a point, a step of a grid, a half-line at a limit, or the whole line.

A value that was not seen exactly is *hidden*, and so is one that was measured with an error.
"""

from typing import Any, NamedTuple

import numpy as np

from mixpyro.numerics.arrays import namespace


class Hidden(NamedTuple):
    """The last m cells of each of n rows, in the order in which they are filtered.

    A row with fewer hidden cells begins with exact ones, which are points without noise.
    """

    columns: Any  # (m, n), and so are the rest
    low: Any
    high: Any
    noise: Any  # the variances of the errors, or None

    @property
    def has_cuts(self) -> bool:
        """Whether any cell may have an end, and so cut a distribution short."""
        return True

    @property
    def is_point(self) -> Any:
        return self.low == self.high

    @property
    def is_exact(self) -> Any:
        return self.is_point if self.noise is None else self.is_point & (self.noise == 0)

    @property
    def is_missing(self) -> Any:
        return (self.low == -np.inf) & (self.high == np.inf)

    @property
    def is_open(self) -> Any:
        return (self.low == -np.inf) | (self.high == np.inf)

    def log_widths(self) -> Any:
        """Sum the logs of each row's finite widths, which turn a probability into a density."""
        xp, is_left_out = namespace(self.low), self.is_point | self.is_open
        return xp.log(xp.where(is_left_out, 1.0, self.high - self.low)).sum(axis=0)

    def standardised(self, centre: Any, scales: Any) -> "Hidden":
        """Return the cells of rows that are less ``centre`` and divided by ``scales``."""
        centre, scales = centre[self.columns], scales[self.columns]
        noise = None if self.noise is None else self.noise / scales**2
        return type(self)(
            self.columns, (self.low - centre) / scales, (self.high - centre) / scales, noise
        )

    def of_rows(self, at: Any) -> "Hidden":
        return type(self)(*(None if field is None else field[:, at] for field in self))


class Uncut(Hidden):
    """Cells that are all points or missing. Compiled code sees the type, and so is much smaller."""

    @property
    def has_cuts(self) -> bool:
        return False


class Intervals(NamedTuple):
    """What is known of every cell of some rows."""

    low: Any  # (n, d), and so are the rest
    high: Any
    noise: Any  # the variance of its error, or None if no cell has one
    rounding: Any  # the variance of a fine step, over which an exact cell counts as spread

    @property
    def is_hidden(self) -> Any:
        is_wide = self.low < self.high
        return is_wide if self.noise is None else is_wide | (self.noise > 0)

    def of_rows(self, at: Any) -> "Intervals":
        return Intervals(*(None if field is None else field[at] for field in self))

    def hidden(self, count: int, ranks: np.ndarray) -> Hidden:
        """Return the last ``count`` of each row's exact, noisy, interval and missing cells.

        Within a kind, the columns' ``ranks`` decide. Since that order is the same for all rows, the
        filter's probabilities of a grid's cells add up to 1, and no fit can gain by its error.
        """
        xp, d = namespace(self.low), len(ranks)
        kinds = 1 * self.is_hidden + (self.low < self.high)
        kinds = kinds + ((self.low == -np.inf) & (self.high == np.inf))
        columns = xp.argsort(kinds * d + ranks, axis=1)[:, d - count :]
        taken = (
            None if field is None else xp.take_along_axis(field, columns, axis=1).T
            for field in self[:3]
        )
        found = Hidden(columns.T, *taken)
        return Uncut(*found) if xp is np and (found.is_point | found.is_missing).all() else found

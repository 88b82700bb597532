"""The summaries of a table from which a family sets its hyperparameters."""

import numpy as np

from mixpyro.data.box import Box, noise_box
from mixpyro.data.rounding import Rounding
from mixpyro.data.table import Table


class Data:
    """Summaries of the table, in its own units. A row of weight w counts as w rows.

    Each array is a copy, and is computed only when it is asked for.
    """

    def __init__(self, table: Table, rounding: Rounding, has_noise: bool = False) -> None:
        self._table, self.rounding, self.has_noise = table, rounding, has_noise

    @property
    def n(self) -> float:
        """The number of rows, or their summed weight."""
        return self._table.total

    @property
    def d(self) -> int:
        """The number of columns."""
        return self._table.d

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns."""
        return self._table.columns

    @property
    def mean(self) -> np.ndarray:
        """The column means, (d,)."""
        return self._table.mean.copy()

    @property
    def median(self) -> np.ndarray:
        """The column medians, (d,)."""
        return self._table.centre.copy()

    @property
    def low(self) -> np.ndarray:
        """The least value of each column, (d,)."""
        return self._table.profile.low.copy()

    @property
    def high(self) -> np.ndarray:
        """The greatest value of each column, (d,)."""
        return self._table.profile.high.copy()

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of the whole table, (d, d), with divisor ``n``."""
        return self._table.covariance.copy()

    @property
    def robust_scales(self) -> np.ndarray:
        """Each column's spread as 1.4826 times its median absolute deviation, (d,)."""
        return self._table.robust_scales.copy()

    @property
    def rounding_variance(self) -> np.ndarray:
        """The rounding variance of a typical cell in each column, (d,)."""
        return self.rounding.resolution**2 / 12

    @property
    def noise(self) -> Box | None:
        return self._table.derived(noise_box) if self.has_noise else None

"""The summaries of a table from which a family sets its hyperparameters."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from mixpyro.data.distinct_rows import WeightedRows
from mixpyro.data.frequencies import Frequencies, frequencies
from mixpyro.data.rounding import Rounding
from mixpyro.data.scales import positive_definite
from mixpyro.data.table import Table
from mixpyro.data.units import StandardizedTable, column_scales
from mixpyro.data.views import normal_coordinates, normal_table

T = TypeVar("T")


class Data:
    """Summaries of the table, in its own units. A row of weight w counts as w rows.

    Each array is a copy, and is computed only when it is asked for.
    """

    def __init__(self, table: Table, rounding: Rounding, is_coarse: np.ndarray) -> None:
        self._table, self.rounding, self.is_coarse = table, rounding, is_coarse
        self.undivided: tuple[Data, np.ndarray] | None = None  # the source and the divisors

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
    def cluster_covariance(self) -> np.ndarray:
        """A positive definite pilot estimate of one cluster's covariance, (d, d)."""
        return self.derived(_cluster_covariance).copy()

    @property
    def within_covariance(self) -> np.ndarray:
        """The covariance within the cells of a k-means partition, with the ``least_variance``."""
        return self._table.within_covariance + np.diag(self.least_variance)

    @property
    def rounding_variance(self) -> np.ndarray:
        """The rounding variance of a typical cell in each column, (d,)."""
        return self.rounding.resolution**2 / 12

    @property
    def least_variance(self) -> np.ndarray:
        """What a pilot estimate gains for each column's step, (d,).

        The rows cannot speak against a component that is narrower than a coarse step. A prior that
        expected such components would therefore be free to raise K.
        """
        return np.where(self.is_coarse, self.rounding.resolution**2 / 2, self.rounding_variance)

    @property
    def column_scales(self) -> np.ndarray:
        return column_scales(self._table)

    @property
    def distinct_rows(self) -> WeightedRows:
        return self._table.distinct_rows

    @property
    def pilot_rows(self) -> WeightedRows:
        return self._table.pilot_rows

    @property
    def frequencies(self) -> list[Frequencies]:
        return self._table.derived(frequencies)

    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Return all cells less the medians, and their rounding variances, each (d, n).

        A missing cell is at its column's mean.
        """
        values = self._table.values
        return self._table.completed(values).T, self.rounding.variances(values).T

    def extent(self, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._table.extent(axes)

    @cached_property
    def normal(self) -> Any:
        # The summaries of the normal block, or None if there is none.
        if (coding := self._table.coding) is None or not len(coding.normal):
            return None if coding else self
        table, at = normal_table(self._table), coding.normal
        typical = np.exp(table.centre * coding.is_log)  # a log's step is the value's over that
        steps = Rounding.uniform(self.rounding.resolution[at] / typical)
        return Data(table, steps, self.is_coarse[at] & ~coding.is_log)

    def normal_coordinates(self, rows: np.ndarray) -> np.ndarray:
        return normal_coordinates(self._table, rows)

    def divided(self, scales: np.ndarray) -> "Data":
        """Return the summaries of the table with its columns divided by ``scales``."""
        table = self._table.derived(StandardizedTable, tuple(scales))
        found = Data(table, self.rounding.divided(scales), self.is_coarse)
        found.undivided = self, scales
        return found

    def derived(self, function: Callable[["Data"], T]) -> T:
        """Return ``function(self)``, computed once however many candidates ask."""
        memo = self._table.derived(_memo, tuple(self.least_variance))
        if function not in memo:
            memo[function] = function(self)
        return memo[function]


def _memo(table: Table, least_variance: tuple) -> dict:
    return {}


def _cluster_covariance(data: Data) -> np.ndarray:
    pilot, variances = data.within_covariance, np.diag(data.covariance)
    # A column with few values may be constant within every cell.
    pilot = pilot + np.diag((np.diag(pilot) <= 1e-26 * variances) * variances / 100)
    return np.diag(np.diag(pilot)) if data.n <= data.d else positive_definite(pilot)

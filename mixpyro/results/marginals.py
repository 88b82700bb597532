"""The marginal distribution of one column, with the others integrated out.

If the family gives its components' marginals, the result is a mixture of those, with uniform terms
for any noise. Otherwise the column is simulated.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, stats

from mixpyro._errors import InputError
from mixpyro.data.table import Table
from mixpyro.models import predictive
from mixpyro.models.parameters import Parameters
from mixpyro.numerics.arrays import quasi_random
from mixpyro.results.layout import column_position
from mixpyro.results.record import Record

_NOISE_POINTS = 2**12
_SIMULATED_ROWS = 2**20
_LEAST_ROWS_BEYOND = 100  # so that a simulated quantile's tail probability errs by about a tenth
# A simulated density's window reaches this many rows each way, but at most a tenth of a scale.
_WINDOW_ROWS, _WINDOW = (32, 4096), 0.1


class ExactMarginal:
    """The marginal of a column as a mixture of known distributions.

    Each of ``parts`` is a pair: weights of shape (K,), and a frozen SciPy distribution of shape
    (K,), or (m, K) if each component is an equal mixture of m terms.
    """

    def __init__(self, parts: list[tuple[np.ndarray, Any]]) -> None:
        self._parts = parts
        self.is_discrete = not hasattr(parts[0][1], "pdf")

    def density(self, values: np.ndarray) -> np.ndarray:
        return self._total("pmf" if self.is_discrete else "pdf", values)

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return np.minimum(self._total("cdf", values), 1.0)

    def quantile(self, probability: float) -> float:
        # A mixture's quantile lies between the least and the greatest of its terms' quantiles.
        ends = self._quantiles(probability)
        if probability in (0.0, 1.0):
            return ends.max() if probability else ends.min()

        def excess(value: float) -> float:
            if probability <= 0.5:
                return self._total("cdf", np.array(value))[()] - probability
            return 1 - probability - self._total("sf", np.array(value))[()]

        low, high = ends.min(), ends.max()
        if excess(low) >= 0:
            return low
        if excess(high) <= 0:
            return high
        if self.is_discrete:
            if (codes := getattr(self._parts[0][1], "codes", None)) is not None:
                return next(code for code in codes if excess(code) >= 0)
            return round(optimize.bisect(excess, low, high, xtol=0.1))  # the CDF jumps there
        return optimize.brentq(excess, low, high, xtol=1e-13 * self._narrowest, maxiter=1000)

    @cached_property
    def _narrowest(self) -> float:
        """The least interquartile range of any term, which sets the tolerance of a quantile."""
        widths = self._quantiles(0.75) - self._quantiles(0.25)
        return max(widths.min(), np.finfo(float).tiny ** 0.5)

    @cached_property
    def _terms(self) -> int:
        return sum(np.size(law.support()[0]) for _, law in self._parts)

    def _quantiles(self, probability: float) -> np.ndarray:
        return np.concatenate([law.ppf(probability).ravel() for _, law in self._parts])

    def _total(self, method: str, values: np.ndarray) -> np.ndarray:
        """Return the weighted sum over all terms of a SciPy method such as ``"cdf"``."""

        def of_chunk(chunk: np.ndarray) -> Any:
            return sum(
                getattr(law, method)(chunk[:, None, None]).mean(axis=1) @ weights
                for weights, law in self._parts
            )

        with np.errstate(over="ignore"):
            return predictive.in_chunks(of_chunk, values.ravel(), self._terms).reshape(values.shape)


class SimulatedMarginal:
    """The empirical distribution of about a million simulated rows, drawn with a fixed seed."""

    def __init__(self, record: Record, parameters: Parameters, column: int) -> None:
        self.record, self._parameters, self._column = record, parameters, column

    def density(self, values: np.ndarray) -> np.ndarray:
        """Estimate the density from the rows in a window about each value.

        If the table has only one column, the density is exact.
        """
        record = self.record
        if record.table.d == 1:
            logs = predictive.log_density(
                record.underlying, self._parameters, values.reshape(-1, 1)
            )
            return np.where(np.isinf(values), 0.0, np.exp(logs).reshape(values.shape))
        rows = self._sorted
        below, up_to = (np.searchsorted(rows, values, side) for side in ("left", "right"))  # type: ignore[call-overload]
        if (rows % 1 == 0).all():
            return (up_to - below) / len(rows)
        # Ranks set the window, which so follows the density. A gap between clusters cuts it short.
        count = np.clip(np.minimum(below, len(rows) - below) // 4, *_WINDOW_ROWS)
        half = _WINDOW * self._local_scales(values)
        low = np.maximum(rows[np.maximum(below - count, 0)], values - half)
        high = np.minimum(rows[np.minimum(below + count, len(rows) - 1)], values + half)
        is_inside = (rows[0] <= values) & (values <= rows[-1]) & (low < high)
        shares = np.where(is_inside, self.cdf(high) - self.cdf(low), 0.0)
        return shares / np.where(is_inside, high - low, 1.0)

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._sorted, values, side="right") / _SIMULATED_ROWS

    def quantile(self, probability: float) -> float:
        if min(probability, 1 - probability) < (least := _LEAST_ROWS_BEYOND / _SIMULATED_ROWS):
            raise InputError(
                f"The quantiles of {type(self.record.family).__name__} are simulated, so they "
                f"reach only from {least:.4f} to {1 - least:.4f}, and not {probability:g}. Give "
                "the family a marginal method."
            )
        return self._sorted[int(np.ceil(probability * _SIMULATED_ROWS)) - 1]

    @cached_property
    def _sorted(self) -> np.ndarray:
        rng, step = np.random.default_rng(0), predictive.chunk_length(self.record.table.d)
        sizes = np.diff([*range(0, _SIMULATED_ROWS, step), _SIMULATED_ROWS])
        tables = (
            predictive.simulate(
                self.record.underlying,
                self.record.noise_box,
                self._parameters,
                predictive.drawn_labels(self._parameters, n, rng),
                rng,
            )
            for n in sizes
        )
        return np.sort(np.concatenate([rows[:, self._column].copy() for rows in tables]))

    def _local_scales(self, values: np.ndarray) -> np.ndarray:
        """Return for each value the scale of the nearest component, judged in its own scale."""
        point, at = self.record.parameters, self._column
        scales = np.sqrt(point["covariances"][:, at, at])
        gaps = np.abs(values[..., None] - point["means"][:, at]) / scales
        return scales[(gaps + np.log(scales)).argmin(axis=-1)]


def density(record: Record, values: Any, column: int | str) -> np.ndarray:
    """Return the underlying density between the limits. A limit has a share, and no density."""
    values, (low, high) = _numbers("values", values), _limits(record, column)[1]
    is_beyond = record.recording.has_limits & ((values <= low) | (values >= high))
    return np.where(is_beyond, 0.0, _predictive(record, column).density(values))[()]


def cdf(record: Record, values: Any, column: int | str) -> np.ndarray:
    values, ((floor, ceiling), cuts) = _numbers("values", values), _limits(record, column)
    found = _predictive(record, column).cdf(values.clip(*cuts))
    return np.where(values < floor, 0.0, np.where(values >= ceiling, 1.0, found))[()]


def shares_at_limits(record: Record, column: int) -> np.ndarray:
    """Return each component's share at a column's floor and at its ceiling, (2, K)."""
    law, (low, high) = record.family.marginal(record.parameters, column), _limits(record, column)[1]
    return np.array([np.atleast_2d(each).mean(axis=0) for each in (law.cdf(low), law.sf(high))])


def quantile(record: Record, probabilities: Any, column: int | str) -> np.ndarray:
    levels = _numbers("probabilities", probabilities)
    if ((levels < 0) | (levels > 1)).any():
        raise InputError("probabilities must lie between 0 and 1. For 95%, pass 0.95.")
    solve: Callable = np.vectorize(_predictive(record, column).quantile, otypes=[float])
    found, ((floor, ceiling), (low, high)) = solve(levels), _limits(record, column)
    return np.where(found <= low, floor, np.where(found >= high, ceiling, found))[()]


def _limits(record: Record, column: int | str) -> tuple[np.ndarray, np.ndarray]:
    """Return a column's floor and ceiling, and the cuts beyond which values become those."""
    at = column_position(record.table, column)
    return record.recording.limits[:, at], record.recording.cuts[:, at]


def _predictive(record: Record, column: int | str) -> ExactMarginal | SimulatedMarginal:
    position, parameters = column_position(record.table, column), record.predictive_mixture()
    if (law := record.family.marginal(parameters, position)) is None:
        return SimulatedMarginal(record, parameters, position)
    parts = [(parameters["weights"], law)]
    if "noise_weight" in parameters:
        parts.append((np.array([parameters["noise_weight"]]), _noise(record.noise_box, position)))
    return ExactMarginal(parts)


def as_numbers(table: Table, values: Any, column: int | str, are_ordered: bool) -> Any:
    """Return categories as their codes. Only categories that are numbers have an order."""
    at = column_position(table, column)
    if table.coding is None or (own := table.coding.columns[at]).codes == own.levels:
        return values
    if are_ordered:
        raise InputError(f"The categories of column {table.columns[at]!r} have no order.")
    cells = np.asarray(values, dtype=object)
    return own.coded(cells.ravel(), table.columns[at]).reshape(cells.shape)


def _numbers(name: str, values: Any) -> np.ndarray:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or an array of numbers.") from None
    if np.isnan(array).any():
        raise InputError(f"{name} must not hold a missing value.")
    return array


def _noise(box: Any, column: int) -> Any:
    """Return the marginal distribution of the noise in one column.

    It is that of a sum of uniform variables, one for each edge of the box. The widest is handled
    exactly, and the others by quasi-random points.
    """
    if box.is_whole:
        return stats.randint([round(box.low[column] + 0.5)], round(box.high[column] + 0.5))
    edges = box.axes[column] * (box.high - box.low)
    *others, widest = np.sort(np.abs(edges[edges != 0]))
    lows = np.array([box.axes[column] @ box.low + edges[edges < 0].sum()])
    if others:
        lows = lows + quasi_random(_NOISE_POINTS, len(others)) @ others
    return stats.uniform(lows[:, None], widest)

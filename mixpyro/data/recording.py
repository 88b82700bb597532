"""How each column's values were recorded: to which step, and between which limits."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mixpyro.data.beside import errors_of
from mixpyro.data.censoring import NO_LIMITS, limits_and_cuts
from mixpyro.data.coding import Coding
from mixpyro.data.frequencies import Frequencies, frequencies
from mixpyro.data.intervals import Intervals
from mixpyro.data.rounding import Rounding, rounding_of
from mixpyro.data.scales import RESIDUE
from mixpyro.data.table import Table
from mixpyro.numerics.arrays import namespace

# Up to this share of a component's s.d., spreading a cell errs by under 1% in that s.d.
FINE_STEP = 1 / 3


@dataclass(frozen=True, eq=False)
class Recording:
    """The rule that turns recorded values into intervals."""

    rounding: Rounding
    finest: np.ndarray  # (d,) a cell no wider than this is spread, and a wider one is an interval
    limits: np.ndarray  # (2, d) the floors and the ceilings, which are infinite if there are none
    cuts: np.ndarray  # (2, d) beyond which a value is recorded as the limit, half a step inside it
    is_given: bool  # whether the user gave the limits, so that a value beyond one is censored too
    ranks: np.ndarray  # (d,) an order of the columns that follows from their values
    is_centred: bool = True  # a density with an edge needs every digit of a value near it
    coding: Coding | None = None

    @classmethod
    def plain(cls, rounding: Rounding, coding: Coding | None = None) -> "Recording":
        """Return the recording without limits, under which every step counts as fine."""
        d = len(rounding.resolution)
        limits = np.repeat(NO_LIMITS, d, axis=1)
        return cls(rounding, np.full(d, np.inf), limits, limits, False, np.arange(d), True, coding)

    @classmethod
    def exact(cls, d: int, coding: Coding | None = None) -> "Recording":
        return cls.plain(Rounding.uniform(np.zeros(d)), coding)

    @cached_property
    def normal(self) -> "Recording":
        """The recording of the normal block, which reads what ``normal_rows`` gives."""
        if self.coding is None:
            return self
        at, is_log = self.coding.normal, self.coding.is_log
        ends, ranks = (self.limits[:, at], self.cuts[:, at]), self.ranks[at].argsort().argsort()
        fields = self.rounding.of_columns(at), self.finest[at], *ends, self.is_given, ranks
        return _OfLogs(*fields, is_log=is_log) if is_log.any() else Recording(*fields)

    def normal_rows(self, rows: Any) -> Any:
        """Keep the normal block of rows as ``Table.labelled`` holds them, and take its logs."""
        if self.coding is None:
            return rows
        d, at, floors = len(self.finest), self.coding.normal, self.normal.cuts[0]
        beside = np.arange(d, rows.shape[1])
        beside = np.append(d + at, beside[d:]) if len(beside) > 1 else beside
        values = self.coding.normal_values(rows, np.where(floors > 0, floors / 2, 1.0))
        return namespace(rows).hstack([values, rows[:, beside]])

    @cached_property
    def has_limits(self) -> bool:
        return bool(np.isfinite(self.limits).any())

    @cached_property
    def has_intervals(self) -> bool:
        return self.has_limits or bool((self.rounding.widths > self.finest[:, None]).any())

    def spread(self, limits_too: bool) -> "Recording":
        """Return the cheap form, which spreads every step, and perhaps each pile at a limit."""
        plain = self.plain(self.rounding, self.coding)
        return (
            replace(plain, ranks=self.ranks) if limits_too else replace(self, finest=plain.finest)
        )

    @cached_property
    def for_results(self) -> "Recording":
        """The same with fine steps taken as exact. So a fit keeps no list of a column's values."""
        return replace(self, rounding=self.rounding.wider_than(self.finest))

    def can_hide(self, rows: Any) -> bool:
        """Return whether any cell of these rows might be hidden although it is not missing."""
        return self.has_intervals or errors_of(rows, len(self.finest)) is not None

    def at_limits(self, x: Any) -> tuple[Any, Any]:
        """Mark the cells of (n, d) rows that are at a floor, and those at a ceiling.

        A new value beyond a limit that was only detected shows that it was not censored.
        """
        at_floor, at_ceiling = x <= self.cuts[0], x >= self.cuts[1]
        if self.is_given:
            return at_floor, at_ceiling
        outer = 2 * self.limits - np.nan_to_num(self.cuts, posinf=0.0, neginf=0.0)
        return at_floor & (x >= outer[0]), at_ceiling & (x <= outer[1])

    def intervals(self, rows: Any) -> Intervals:
        """Read rows as ``Table.labelled`` holds them, in NumPy or in JAX."""
        xp, d = namespace(rows), len(self.finest)
        x, errors = rows[:, :d], errors_of(rows, d)
        widths, is_missing = self.rounding.at(x), xp.isnan(x)
        coarse = xp.where(widths > self.finest, widths, 0.0)
        at_floor, at_ceiling = self.at_limits(x)
        is_open, noise = at_floor | at_ceiling | is_missing, None
        if errors is not None:
            # Beside an error, rounding is nearly one more error.
            is_noisy = (errors > 0) & ~is_missing
            noise = xp.where(is_noisy, errors**2 + ~is_open * coarse**2 / 12, 0.0)
            widths, coarse = widths * ~is_noisy, coarse * ~is_noisy
        # A wide cell stops at a cut, or a component there would explain two values at once.
        middles = xp.where(coarse > 0, self.rounding.middles(x), x)
        low = xp.maximum(middles - coarse / 2, xp.where(x > self.cuts[0], self.cuts[0], -np.inf))
        high = xp.minimum(middles + coarse / 2, xp.where(x < self.cuts[1], self.cuts[1], np.inf))
        low, high = xp.where(at_ceiling, self.cuts[1], low), xp.where(at_floor, self.cuts[0], high)
        return Intervals(
            xp.where(at_floor | is_missing, -np.inf, low),
            xp.where(at_ceiling | is_missing, np.inf, high),
            noise,
            xp.where(is_open | (coarse > 0), 0.0, widths**2 / 12),
        )

    def spreads(self, x: np.ndarray) -> np.ndarray:
        """Return the variances of fine steps, (n, d), or (1, d) if all rows have the same."""
        return self.rounding.variances(x[: 1 if self.rounding.is_uniform else None])

    def log_jacobians(self, rows: Any) -> Any:
        """Return what each row's log density gains in the units in which it was recorded."""
        return namespace(rows).zeros(len(rows))

    def intervals_in_a_row(self, rows: np.ndarray) -> tuple[float, float]:
        """Return the mean number of coarse cells among these rows, and that of censored ones."""
        if not self.has_intervals:
            return 0.0, 0.0
        low, high, *_ = self.intervals(rows)
        is_coarse, is_censored = (
            (low < high) & np.isfinite(high - low),
            np.isinf(low) != np.isinf(high),
        )
        return is_coarse.sum() / len(rows), is_censored.sum() / len(rows)

    def censored(self, values: Any) -> Any:
        """Return underlying values, (..., d), as the limits would have them recorded."""
        if not self.has_limits:
            return values
        xp = namespace(values)
        values = xp.where(values <= self.cuts[0], self.limits[0], values)
        return xp.where(values >= self.cuts[1], self.limits[1], values)


@dataclass(frozen=True, eq=False)
class _OfLogs(Recording):
    """Steps and limits in the recorded units, for rows that hold logarithms in some columns."""

    is_log: Any = None

    def intervals(self, rows: Any) -> Intervals:
        xp, (low, high, noise, rounding) = namespace(rows), self._recorded(rows)

        def logs(ends: Any) -> Any:
            found = xp.where(ends > 0, xp.log(xp.where(ends > 0, ends, 1.0)), -np.inf)
            return xp.where(self.is_log, found, ends)

        return Intervals(logs(low), logs(high), noise, rounding * xp.exp(-2 * self._logs(rows)))

    def spreads(self, x: np.ndarray) -> np.ndarray:
        return self.intervals(x).rounding

    def log_jacobians(self, rows: Any) -> Any:
        """A point's density is over the value, and an interval's probability over its width."""
        xp, cells = namespace(rows), self._recorded(rows)

        def log_widths(own: Intervals) -> Any:
            widths = own.high - own.low
            return xp.log(xp.where((widths > 0) & (widths < np.inf), widths, 1.0))

        of_widths = log_widths(self.intervals(rows)) - log_widths(cells)
        return xp.where(cells.low == cells.high, -self._logs(rows), of_widths).sum(axis=1)

    def _logs(self, rows: Any) -> Any:
        x = rows[:, : len(self.finest)]
        return namespace(rows).where(self.is_log & (x == x), x, 0.0)

    def _recorded(self, rows: Any) -> Intervals:
        xp, d = namespace(rows), len(self.finest)
        x = xp.where(self.is_log, xp.exp(xp.where(self.is_log, rows[:, :d], 0.0)), rows[:, :d])
        return super().intervals(xp.hstack([x, rows[:, d:]]))


def recording_of(
    table: Table, steps: tuple[float, ...] | None, limits: Any, spreads: tuple[float, ...] | None
) -> Recording:
    """Return a table's recording, under a model's ``limits``, and with detected or given steps.

    ``spreads`` are those of the narrowest components, if a fit has shown them.
    """
    rounding, columns = rounding_of(table, steps), table.derived(frequencies)
    ends, cuts = limits_and_cuts(table, rounding, limits)
    finest = np.full(table.d, np.inf)
    if rounding.widths.any():
        # Within the pilot's cells, a column of few values may not vary at all.
        least = RESIDUE * (table.profile.high - table.profile.low)
        finest = FINE_STEP * np.maximum(np.minimum(_pilot_spreads(table), spreads or np.inf), least)
        # A few wide cells among many fine ones add too little variance to matter.
        is_fine = _mean_widths(columns, rounding, cuts) <= finest
        finest[is_fine & np.isinf(spreads or np.inf)] = np.inf
    ranks = _ranks(columns, rounding, ends)
    return Recording(rounding, finest, ends, cuts, limits != "auto", ranks, coding=table.coding)


def _mean_widths(columns: list[Frequencies], rounding: Rounding, cuts: np.ndarray) -> np.ndarray:
    """Return the root mean square of each column's widths, among its cells between the cuts."""
    found = []
    for at, (values, counts) in enumerate(columns):
        widths = rounding.widths[at, np.searchsorted(rounding.edges[at], values)]
        is_inside = (cuts[0, at] < values) & (values < cuts[1, at])
        found.append(np.average(widths**2, weights=counts * is_inside) if len(values) else 0.0)
    return np.sqrt(found)


def _pilot_spreads(table: Table) -> np.ndarray:
    """Guess a component's s.d. in each column. The fewer they are, the narrower k-means cuts."""
    of_cells = np.sqrt(np.diag(table.within_covariance))
    return np.minimum((1 + 2 / table.d**2) * of_cells, table.robust_scales)


def _ranks(columns: list[Frequencies], rounding: Rounding, limits: np.ndarray) -> np.ndarray:
    """Order the columns by their values, with the vaguest last, where the filter errs least."""
    keys = []
    for (values, counts), step in zip(columns, rounding.resolution, strict=True):
        if len(values) < 2:  # in the sample of a long table
            keys.append([np.inf, np.inf])
            continue
        gaps = values - np.average(values, weights=counts)
        spread = np.sqrt(np.average(gaps**2, weights=counts))
        keys.append([np.average((gaps / spread) ** 4, weights=counts), step / spread])
    return np.argsort(np.lexsort([*np.array(keys, np.float32).T, np.isfinite(limits).any(axis=0)]))

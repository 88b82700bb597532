"""How each column's values were recorded: to which step, and between which limits."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mixpyro._arguments import FrozenMapping, is_integer
from mixpyro._errors import InputError
from mixpyro.data.frequencies import Frequencies, frequencies
from mixpyro.data.intervals import Intervals
from mixpyro.data.rounding import Rounding, detected_rounding
from mixpyro.data.table import Table, errors_of
from mixpyro.data.ties import ties
from mixpyro.data.wording import listed, quoted
from mixpyro.numerics.arrays import namespace

# Up to this share of a component's s.d., spreading a cell errs by under 1% in that s.d.
FINE_STEP = 1 / 3
_FLOAT32 = 1e-6  # a value is at a limit although it has been through float32
_NO_LIMITS = np.array([[-np.inf], [np.inf]])


@dataclass(frozen=True, eq=False)
class Recording:
    """The rule that turns recorded values into intervals."""

    rounding: Rounding
    finest: np.ndarray  # (d,) a cell no wider than this is spread, and a wider one is an interval
    limits: np.ndarray  # (2, d) the floors and the ceilings, which are infinite if there are none
    cuts: np.ndarray  # (2, d) beyond which a value is recorded as the limit, half a step inside it
    is_given: bool  # whether the user gave the limits, so that a value beyond one is censored too
    ranks: np.ndarray  # (d,) an order of the columns that follows from their values

    @classmethod
    def plain(cls, rounding: Rounding) -> "Recording":
        """Return the recording without limits, under which every step counts as fine."""
        d = len(rounding.resolution)
        limits = np.repeat(_NO_LIMITS, d, axis=1)
        return cls(rounding, np.full(d, np.inf), limits, limits, False, np.arange(d))

    @classmethod
    def exact(cls, d: int) -> "Recording":
        return cls.plain(Rounding.uniform(np.zeros(d)))

    @cached_property
    def has_limits(self) -> bool:
        return bool(np.isfinite(self.limits).any())

    @cached_property
    def has_intervals(self) -> bool:
        return self.has_limits or bool((self.rounding.widths > self.finest[:, None]).any())

    def spread(self, limits_too: bool) -> "Recording":
        """Return the cheap form, which spreads every step, and perhaps each pile at a limit."""
        plain = self.plain(self.rounding)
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


def checked_limits(limits: Any) -> Any:
    """Return a model's ``limits`` as "auto", None, a pair, or a frozen mapping to pairs."""
    if limits is None or (isinstance(limits, str) and limits == "auto"):
        return limits
    if isinstance(limits, Mapping):
        keys = (int(key) if is_integer(key) else str(key) for key in limits)
        return FrozenMapping(zip(keys, map(_checked_pair, limits.values()), strict=True))
    return _checked_pair(limits)


def _checked_pair(pair: Any) -> tuple[float | None, ...]:
    try:
        low, high = [pair] if isinstance(pair, str) else pair
        ends = -np.inf if low is None else float(low), np.inf if high is None else float(high)
    except (TypeError, ValueError):
        ends = np.nan, np.nan
    if not ends[0] < ends[1]:
        raise InputError(
            'limits must be "auto", None, a pair (floor, ceiling) or a mapping from columns to '
            f"pairs, with the floor below the ceiling and None for no limit. {pair!r} is not."
        )
    return tuple(end if np.isfinite(end) else None for end in ends)


def recording_of(
    table: Table, steps: tuple[float, ...] | None, limits: Any, spreads: tuple[float, ...] | None
) -> Recording:
    """Return a table's recording, under a model's ``limits``, and with detected or given steps.

    ``spreads`` are those of the narrowest components, if a fit has shown them.
    """
    rounding = (
        table.derived(detected_rounding) if steps is None else Rounding.uniform(np.array(steps))
    )
    columns = table.derived(frequencies)
    ends = np.array([*_detected(table)] if limits == "auto" else _given(table, limits or {})).T
    # The mean and the spread of a column of two values could not be told apart.
    ends = np.where([len(column.values) > 2 for column in columns], ends, _NO_LIMITS)
    cuts = _cuts(table, columns, rounding, ends)
    finest = np.full(table.d, np.inf)
    if rounding.widths.any():
        finest = FINE_STEP * np.minimum(_pilot_spreads(table), spreads or np.inf)
        # A few wide cells among many fine ones add too little variance to matter.
        is_fine = _mean_widths(columns, rounding, cuts) <= finest
        finest[is_fine & np.isinf(spreads or np.inf)] = np.inf
    return Recording(
        rounding, finest, ends, cuts, limits != "auto", _ranks(columns, rounding, ends)
    )


def _detected(table: Table) -> Iterator[tuple[float, float]]:
    for (values, _), *_, piles in ties(table):
        has_floor, has_ceiling = 0 in piles, len(values) - 1 in piles
        yield values[0] if has_floor else -np.inf, values[-1] if has_ceiling else np.inf


def _given(table: Table, limits: Any) -> list[tuple[float, float]]:
    pairs = [(None, None) if isinstance(limits, Mapping) else limits] * table.d
    for name, pair in limits.items() if isinstance(limits, Mapping) else ():
        if name not in (*table.columns, *range(table.d)):
            raise InputError(
                f"limits names the column {name!r}, but the data have {listed(table.columns)}."
            )
        pairs[table.columns.index(name) if isinstance(name, str) else name] = pair
    return [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in pairs]


def _cuts(
    table: Table, columns: list[Frequencies], rounding: Rounding, limits: np.ndarray
) -> np.ndarray:
    """Put each cut half a step inside its limit, but short of the next value."""
    nearest = np.zeros_like(limits)
    for at, ((values, _), (low, high)) in enumerate(zip(columns, limits.T, strict=True)):
        if np.isinf([low, high]).all():
            continue
        slack = min(_FLOAT32 * np.abs(values).max(), np.diff(values).min(initial=np.inf) / 4)
        if not len(inside := values[(values > low + slack) & (values < high - slack)]):
            raise InputError(
                f"Column {quoted(table.columns[at])} has no value between its limits, {low:.10g} "
                f"and {high:.10g}, so it has no spread to fit. Correct them, or leave it out."
            )
        nearest[:, at] = inside[[0, -1]]
    steps = np.maximum(
        rounding.at(nearest), 2 * _FLOAT32 * np.abs(np.where(np.isinf(limits), 0, limits))
    )
    return limits + np.array([[0.5], [-0.5]]) * np.minimum(steps, np.abs(nearest - limits))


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

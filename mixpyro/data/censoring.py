"""The floors and ceilings of a table's columns, given or detected."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mixpyro._arguments import FrozenMapping, is_integer
from mixpyro._errors import InputError
from mixpyro.data.frequencies import Frequencies, frequencies
from mixpyro.data.rounding import Rounding
from mixpyro.data.table import Table
from mixpyro.data.ties import ties
from mixpyro.data.wording import listed, quoted

_FLOAT32 = 1e-6  # a value is at a limit although it has been through float32
NO_LIMITS = np.array([[-np.inf], [np.inf]])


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


def limits_and_cuts(table: Table, rounding: Rounding, limits: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return those fields of a ``Recording``, under a model's ``limits``."""
    columns = table.derived(frequencies)
    ends = np.array([*_detected(table)] if limits == "auto" else _given(table, limits or {})).T
    # The mean and the spread of a column of two values could not be told apart.
    ends = np.where([len(column.values) > 2 for column in columns], ends, NO_LIMITS)
    ends = np.where(np.isin(np.arange(table.d), table.normal_columns), ends, NO_LIMITS)
    return ends, _cuts(table, columns, rounding, ends)


def _detected(table: Table) -> Iterator[tuple[float, float]]:
    for name, ((values, _), *_, piles) in zip(table.columns, ties(table), strict=True):
        # A mark counts only while the column ends there, since a frame can be transformed.
        floor, ceiling = table.marked_limits(name)
        has_floor = 0 in piles or floor in values[:1]
        has_ceiling = len(values) - 1 in piles or ceiling in values[-1:]
        yield values[0] if has_floor else -np.inf, values[-1] if has_ceiling else np.inf


def uncensored_marks(table: Table, limits: np.ndarray) -> Iterator[str]:
    """Yield a warning about cells such as <0.5 that these limits would leave exact."""
    ends = zip(table.columns, table.profile.low, table.profile.high, *limits, strict=True)
    names = []
    for name, low, high, floor, ceiling in ends:
        below, above = table.marked_limits(name)
        names += [name] * bool(below == low > floor or above == high < ceiling)
    covariates = table.predictors.columns if table.predictors else ()
    if names := names + [name for name in covariates if table.marked_limits(name) != [None, None]]:
        yield (
            f"The file marks cells of {listed(names)} as beyond a limit, and this fit takes them "
            "for exact. A built-in model censors the fitted columns at its limits=."
        )


def within_limits(rows: Table, limits: np.ndarray) -> Table:
    """Return new rows with their marked cells at a fit's limits, if those censor them."""
    values = rows.values
    for at, name in enumerate(rows.columns):
        for mark, limit, end in zip(
            rows.marked_limits(name), limits[:, at], ("floor", "ceiling"), strict=True
        ):
            if mark in (None, limit) or not (is_marked := values[:, at] == mark).any():
                continue
            if mark > limit if end == "floor" else mark < limit:
                raise InputError(
                    f"Column {quoted(name)} is censored at a {end} of {mark:.10g}, which the fit "
                    "does not have. Fit again with that limit (limits=, or --limits), or declare "
                    "those cells missing (na=, or --na)."
                )
            values = values.copy()
            values[is_marked, at] = limit
    return rows if values is rows.values else replace(rows, values=values)


def _given(table: Table, limits: Any) -> list[tuple[float, float]]:
    pairs = [(None, None) if isinstance(limits, Mapping) else limits] * table.d
    for name, pair in limits.items() if isinstance(limits, Mapping) else ():
        if name not in (*table.columns, *range(table.d)):
            raise InputError(
                f"limits names the column {name!r}, but the data have {listed(table.columns)}."
            )
        at = table.columns.index(name) if isinstance(name, str) else name
        if at not in table.normal_columns:
            raise InputError(f"Only normal and log-normal columns have limits, and not {name!r}.")
        pairs[at] = pair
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

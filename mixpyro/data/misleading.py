"""The refusal of columns that would decide the clusters although they measure nothing."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.data.codes import far_codes, spelled
from mixpyro.data.error_names import error_columns
from mixpyro.data.frequencies import frequencies
from mixpyro.data.kinds import compass_kind
from mixpyro.data.roles import Role, doubts, roles_of
from mixpyro.data.table import Table
from mixpyro.data.tallies import frequency_column, pattern_counts, restates
from mixpyro.data.wording import by_reason, columns_are, joined, listed, quoted

_FEWEST_FOR_ROLES, _MOST_FOR_ROLES = 10, 50_000
_CYCLE = 12
_EVERY = 10_000


def refuse_misleading(table: Table, as_is: Any) -> None:
    """Refuse codes, frequencies, errors and IDs outside the columns ``as_is``, and note those."""
    reading = table.reading or {}
    covariates = table.predictors.columns if table.predictors else ()
    settled = {*reading.get("as_is", ()), *named_as_is(as_is, (*table.columns, *covariates))}
    vars(table)["reading"] = reading | {"as_is": sorted(settled)}
    if as_is is not True and (faults := list(_faults(table, settled, reading))):
        raise InputError(
            f"{' '.join(faults)} If the values are real measurements, name their columns in as_is= "
            "(on the command line, --as-is)."
        )


def _faults(table: Table, settled: set[str], reading: Mapping[str, Any]) -> Iterator[str]:
    found = zip(table.columns, table.derived(frequencies), strict=True)
    codes = {
        name: [code for code in far_codes(column) if code not in table.marked_limits(name)]
        for name, column in found
        if name not in settled
    }
    if fact := on_codes(codes):
        yield f"{fact} Make those cells NaN, or read the file with --na."
    ends = zip(table.columns, table.profile.low, table.profile.high, strict=True)
    for name, low, high in ends if table.coding is None else ():
        if name not in settled and (kind := compass_kind(name, low, high)):
            yield (
                f"Column {quoted(name)} is a direction, whose two ends meet, so a group there "
                f"would be cut in two. Fit LatentClassMixture(kinds={{{name!r}: {kind!r}}}) (on "
                "the command line, --model latent-class), or leave it out."
            )
    head, counts = _head(table), None
    vouched, settled = settled, settled | _of_other_kinds(table)
    if len(table.values) == table.n <= _MOST_FOR_ROLES and table.d > 1:
        if (weights := table.sample_weight) is None:
            # A file's columns of text may have shown what its numbers alone cannot.
            counts = reading.get("frequencies")
            if counts not in head or (np.nan_to_num(head[counts]) % 1).any():
                counts = frequency_column(head)
            categorical = {name for at, name in enumerate(head) if table.kind(at) == "categorical"}
            if counts is None or counts in settled:
                counts = pattern_counts(head, categorical)
                settled -= ({counts} & categorical) - vouched
        elif copies := [n for n in head if n not in settled and restates(head[n], weights)]:
            yield f"{columns_are(copies, 'restates', 'restate')} the weights, and must be left out."
    if counts is not None and counts not in settled:
        yield (
            f"Column {quoted(counts)} seems to count how often the rest of each row occurs. Give "
            "it as sample_weight= (on the command line, --weights) and not as a column."
        )
    kept = {*settled, *reading.get("chosen", ())}
    if errors := {of: name for name, of in error_columns(head).items() if name not in kept}:
        yield (
            f"{columns_are([*errors.values()])} named as the error of another. Give "
            f"errors={errors!r}, or leave such columns out."
        )
    sure = {
        name: role
        for name, role in roles(table).items()
        if role.is_sure and name not in reading.get("chosen", ())
        if not (counts and role.kind == "row numbers")  # as bins may count up
    }
    if sure:
        yield (
            f"Every column would be fitted as a measurement, but {doubts(sure, 'must hold')}. "
            "Leave such columns out."
        )


def roles(table: Table) -> dict[str, Role]:
    """Return the columns that may be no measurements, unless the user has vouched for them."""
    if table.d == 1 or table.n < _FEWEST_FOR_ROLES:
        return {}
    found, settled = dict(table.derived(_roles_in_head)), (table.reading or {}).get("as_is", ())
    settled = {*settled, *_of_other_kinds(table)}
    for name, (values, _) in zip(table.columns, table.derived(frequencies), strict=True):
        if name in settled or len(values) == 2:  # which has a warning of its own
            found.pop(name, None)
        elif found.get(name) == ("row numbers", True) and len(values) <= min(_CYCLE, table.n / 2):
            found[name] = Role("row numbers", False)  # or a rating in a sorted table
    return found


def on_codes(codes: Mapping[str, list[float]]) -> str:
    """Say which columns hold which far codes, or nothing if none does."""
    texts = {name: joined([spelled(one) for one in own]) for name, own in codes.items() if own}
    facts = [
        f"{columns_are(names, 'holds', 'hold', _EVERY)} {text}, apart from the other values."
        for text, names in by_reason(texts).items()
    ]
    return " ".join([*facts, "That looks like a code for a missing value."]) if facts else ""


def _of_other_kinds(table: Table) -> set[str]:
    return {name for at, name in enumerate(table.columns) if table.kind(at) != "normal"}


def _head(table: Table) -> dict[str, np.ndarray]:
    return dict(zip(table.columns, table.values[:_MOST_FOR_ROLES].T, strict=True))


def _roles_in_head(table: Table) -> dict[str, Role]:
    return roles_of(_head(table))


def named_as_is(as_is: Any, columns: tuple[str, ...]) -> list[str]:
    if as_is is None or isinstance(as_is, bool):
        return list(columns) if as_is else []
    names = []
    for one in as_is if isinstance(as_is, Iterable) and not isinstance(as_is, str) else [as_is]:
        is_position = arguments.is_integer(one) and 0 <= one < len(columns)
        if str(one) not in columns and not is_position:
            raise InputError(f"as_is names {one!r}, but the columns are {listed(columns)}.")
        names.append(str(one) if str(one) in columns else columns[one])
    return names

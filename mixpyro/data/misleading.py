"""The refusal of columns that would decide the clusters although they measure nothing."""

from collections.abc import Iterable, Mapping
from itertools import compress
from typing import Any

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.data.codes import far_codes, spelled
from mixpyro.data.frequencies import frequencies
from mixpyro.data.roles import Role, doubts, roles_of
from mixpyro.data.table import Table
from mixpyro.data.tallies import frequency_column
from mixpyro.data.wording import by_reason, columns_are, joined, listed, quoted

_FEWEST_FOR_ROLES, _MOST_FOR_ROLES = 10, 50_000
_EVERY = 10_000


def refuse_misleading(table: Table, as_is: Any) -> None:
    """Refuse codes, frequencies and IDs outside the columns ``as_is``, which the table notes."""
    reading = table.reading or {}
    settled = {*reading.get("as_is", ()), *_named(as_is, table.columns)}
    vars(table)["reading"] = reading | {"as_is": sorted(settled)}
    if settled >= set(table.columns):
        return
    found = zip(table.columns, table.derived(frequencies), strict=True)
    codes = {name: far_codes(column) for name, column in found if name not in settled}
    faults = []
    if fact := on_codes(codes):
        faults.append(f"{fact} Make those cells NaN, or read the file with --na.")
    is_whole = len(table.values) == table.n <= _MOST_FOR_ROLES and not table.is_weighted
    counts = (reading.get("frequencies") or frequency_column(_head(table))) if is_whole else None
    if counts in table.columns and counts not in settled and table.d > 1:
        faults.append(
            f"Column {quoted(counts)} seems to count how often the rest of each row occurs. Give "
            "it as sample_weight= (on the command line, --weights) and not as a column."
        )
    else:
        chosen = reading.get("chosen", ())
        if sure := {
            n: role for n, role in roles(table).items() if role.is_sure and n not in chosen
        }:
            faults.append(
                f"Every column would be fitted as a measurement, but {doubts(sure, 'must hold')}. "
                "Leave such columns out."
            )
    if faults:
        raise InputError(
            f"{' '.join(faults)} If the values are real measurements, name their columns in as_is= "
            "(on the command line, --as-is)."
        )


def roles(table: Table) -> dict[str, Role]:
    """Return the columns that may be no measurements, unless the user has vouched for them."""
    if table.d == 1 or table.n < _FEWEST_FOR_ROLES:
        return {}
    # A column of two values is fitted, with a warning of its own.
    varied = [len(column.values) > 2 for column in table.derived(frequencies)]
    judged = set(compress(table.columns, varied)) - set((table.reading or {}).get("as_is", ()))
    return {name: role for name, role in roles_of(_head(table)).items() if name in judged}


def on_codes(codes: Mapping[str, list[float]]) -> str:
    """Say which columns hold which far codes, or nothing if none does."""
    texts = {name: joined([spelled(one) for one in own]) for name, own in codes.items() if own}
    facts = [
        f"{columns_are(names, 'holds', 'hold', _EVERY)} {text}, far from the other values."
        for text, names in by_reason(texts).items()
    ]
    return " ".join([*facts, "That looks like a code for a missing value."]) if facts else ""


def _head(table: Table) -> dict[str, np.ndarray]:
    return dict(zip(table.columns, table.values[:_MOST_FOR_ROLES].T, strict=True))


def _named(as_is: Any, columns: tuple[str, ...]) -> list[str]:
    if as_is is None or isinstance(as_is, bool):
        return list(columns) if as_is else []
    names = []
    for one in as_is if isinstance(as_is, Iterable) and not isinstance(as_is, str) else [as_is]:
        is_position = arguments.is_integer(one) and 0 <= one < len(columns)
        if str(one) not in columns and not is_position:
            raise InputError(f"as_is names {one!r}, but the columns are {listed(columns)}.")
        names.append(str(one) if str(one) in columns else columns[one])
    return names

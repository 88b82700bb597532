"""Decide which columns of a sheet are measurements."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mixpyro._errors import InputError
from mixpyro.data.files import spelling, value_labels
from mixpyro.data.files.grid import Sheet
from mixpyro.data.files.options import Options
from mixpyro.data.files.reader import Reader
from mixpyro.data.roles import Role, neighbours, role_of
from mixpyro.data.wording import by_reason, columns_are, listed, quoted

_FEWEST_CONSTANT = 4  # in fewer rows, measurements repeat by chance
_SENTINELS = (-99.0, -999.0, -9999.0, -99999.0, 9999.0, 99999.0)
_MAYBE_CLASSES = {"none", "nil"}


class Measurements(NamedTuple):
    frame: pd.DataFrame
    notes: tuple[str, ...]
    doubtful: Mapping[str, Role] = {}  # the columns that were kept, but may be no measurements


def measurements(
    sheet: Sheet, wanted: Sequence[str] | None, options: Options, *, keep_constant: bool = False
) -> Measurements:
    """Read the wanted columns, or else all but those that are surely no measurements."""
    names = sheet.names if wanted is None else matching_names(sheet, wanted)
    reader = Reader(sheet, options)
    values, left_out, roles = {}, {}, {}
    for name in names:
        if wanted is None and (reason := reader.other_content(name)):
            left_out[name] = reason
        else:
            values[name] = reader.numbers(name)
    if wanted is None:
        for name, beside in zip(values, neighbours(list(values.values())), strict=True):
            role = _idle(sheet, name, values[name], keep_constant)
            if role := role or role_of(name, values[name], beside):
                roles[name] = role
        idle = {name: role.kind for name, role in roles.items() if role.is_sure}
        # If the file has no other columns, these are kept after all.
        if len(idle) < len(values):
            left_out |= idle
            values = {name: column for name, column in values.items() if name not in idle}
    if not values:
        raise InputError(
            f"The file has no column of numbers: it has {_reasons(left_out)}. If the "
            "columns were split wrongly, give --delimiter or --header."
        )
    notes = [*sheet.notes, *reader.notes, *_on_sentinels(values), *_on_labels(sheet, values)]
    if left_out:
        notes.append(f"Left out {_reasons(left_out)}; --columns chooses the columns.")
    doubtful = {name: roles[name] for name in values if name in roles and len(values) > 1}
    return Measurements(pd.DataFrame(values), tuple(notes), doubtful)


def excluding(sheet: Sheet, names: Sequence[str] | None, wanted: Sequence[str] | None) -> Sheet:
    """Return the sheet without the columns that the user excluded."""
    if not names:
        return sheet
    if wanted is not None:
        raise InputError("Give either the columns to read or those to exclude, not both.")
    rest = sheet.without(*matching_names(sheet, names))
    if not rest.names:
        raise InputError("Every column is excluded. Leave at least one to read.")
    return rest


def known_classes(sheet: Sheet, name: str, options: Options) -> pd.Series:
    """Read a column of classes: numbers if all are plainly written ones, and otherwise text.

    A word that often means missing, such as "none", may be a class, so it must be declared.
    """
    Reader(sheet.without(*set(sheet.names) - {name}), options).refuse_uncalculated(name)
    cells, labels = pd.Series(sheet.shown(name), dtype=object), sheet.about(name).labels
    cells = cells.mask(cells.isin([labels[code] for code in value_labels.missing_codes(labels)]))
    text = cells.map(lambda cell: "" if pd.isna(cell) else str(cell).strip())
    unknown = (spelling.MISSING - _MAYBE_CLASSES) | set(map(spelling.plain, options.na))
    if (text == "+").any():
        unknown -= {"-"}
    text = text.mask(text.map(spelling.plain).str.lower().isin(unknown))
    is_plain = text.dropna().str.fullmatch(r"-?(0|[1-9][0-9]{0,14})(\.0+)?").all()
    return pd.to_numeric(text) if is_plain else text


def matching_names(sheet: Sheet, wanted: Sequence[str]) -> list[str]:
    """Return the sheet's own spelling of each name, which may differ in case or spacing."""
    found = []
    for name in wanted:
        alike = [own for own in sheet.names if _loose(own) == _loose(name)]
        if name not in sheet.names and len(alike) != 1:
            raise InputError(
                f"The file has no column {quoted(name)}. Its columns are {listed(sheet.names)}."
            )
        found.append(name if name in sheet.names else alike[0])
    if not found or len(set(found)) < len(found):
        raise InputError(f"Name at least one column, and each only once, not {list(wanted)}.")
    return found


def _idle(sheet: Sheet, name: str, values: np.ndarray, keep_constant: bool) -> Role | None:
    present, declared = values[~np.isnan(values)], sheet.about(name)
    if not len(present):
        return Role("no values", True)
    if re.fullmatch(r"x\d+", name) and len(present) <= min(3, len(values) / 10):
        return Role("a few cells beside the table", True)
    if not keep_constant and len(present) >= _FEWEST_CONSTANT and not np.ptp(present):
        return Role("constant", True)
    return Role("categories", True) if value_labels.is_categories(declared, values) else None


def _on_labels(sheet: Sheet, columns: dict[str, np.ndarray]) -> Iterator[str]:
    for name in filter(lambda name: sheet.about(name).labels, columns):
        for code in value_labels.unexplained(sheet.about(name).labels, columns[name])[:3]:
            yield (
                f"Column {quoted(name)} labels {code:g} as {quoted(sheet.about(name).labels[code])}"
                f", and it was read as a number. If it means missing, give --na={code:g}."
            )


def _on_sentinels(columns: dict[str, np.ndarray]) -> Iterator[str]:
    for code in _SENTINELS:
        suspect = [
            name
            for name, values in columns.items()
            if (values == code).any() and not (np.abs(values[values != code]) > abs(code) / 2).any()
        ]
        if suspect:
            yield (
                f"{columns_are(suspect, 'holds', 'hold')} {code:g}, which was read as a number. "
                f"If it means missing, give --na={code:g}."
            )


def _reasons(left_out: dict[str, str]) -> str:
    groups = by_reason(left_out)
    return ", ".join(f"{listed(names, most=50)} ({why})" for why, names in groups.items())


def _loose(name: str) -> str:
    return " ".join(name.split()).casefold()

"""Decide which columns of a sheet are measurements."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from mixpyro._errors import InputError
from mixpyro.data.codes import far_codes_in, spelled
from mixpyro.data.files import spelling, value_labels
from mixpyro.data.files.grid import Sheet
from mixpyro.data.files.options import LAYOUT, Options
from mixpyro.data.files.reader import Reader
from mixpyro.data.intake import READING
from mixpyro.data.misleading import on_codes
from mixpyro.data.roles import Role, roles_of
from mixpyro.data.tallies import frequency_column
from mixpyro.data.wording import by_reason, listed, quoted

_FEWEST_CONSTANT = 4  # in fewer rows, measurements repeat by chance
_GROUPING = ("text", "categories")
_MAYBE_CLASSES = {"none", "nil"}


class Measurements(NamedTuple):
    frame: pd.DataFrame
    notes: tuple[str, ...]
    doubtful: Mapping[str, Role] = {}  # the columns that were kept, but may be no measurements


def measurements(
    sheet: Sheet, wanted: Sequence[str] | None, options: Options, *, is_new: bool = False
) -> Measurements:
    """Read the wanted columns, or else all but those that are surely no measurements.

    Rows that are new to a fit may be few and alike, so they are not judged as a table.
    """
    names = sheet.names if wanted is None else matching_names(sheet, wanted)
    as_is = matching_names(sheet, options.as_is) if options.as_is else []
    reader = Reader(sheet, options)
    judged = [name for name in names if name not in as_is]
    left_out = {n: why for n in judged if wanted is None and (why := reader.other_content(n))}
    values = {name: reader.numbers(name) for name in names if name not in left_out}
    found = roles_of(values) | {n: r for n in values if (r := _idle(sheet, n, values[n], is_new))}
    roles = {name: role for name, role in found.items() if wanted is None and name in judged}
    keys = {name: values[name] for name in values if name not in roles or roles[name].kind != "IDs"}
    groups = (reader.cells[name].to_pandas() for name in left_out if left_out[name] in _GROUPING)
    # Bins that count up are no row numbers. The fit will ask for their frequencies as weights.
    if counts := frequency_column(keys, (pd.factorize(cells)[0] for cells in groups)):
        roles = {name: role for name, role in roles.items() if role.kind != "row numbers"}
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
    kept = {name: values[name] for name in judged if name in values}
    refuse_codes(sheet, {} if is_new else {name: far_codes_in(kept[name]) for name in kept}, kept)
    notes = [*sheet.notes, *reader.notes]
    if left_out:
        notes.append(f"Left out {_reasons(left_out)}; --columns chooses the columns.")
    frame = pd.DataFrame(values, copy=False)
    decimal = options.decimal or (reader.marks.pop() if len(reader.marks) == 1 else None)
    frame.attrs[READING] = {name: getattr(options, name) for name in LAYOUT} | {
        **{"decimal": decimal, "na": [*options.na], "separator": sheet.delimiter, "as_is": as_is},
        **{"chosen": [*values] * (wanted is not None), "frequencies": counts},
    }
    doubtful = {name: roles[name] for name in values if name in roles and len(values) > 1}
    return Measurements(frame, tuple(notes), doubtful)


def refuse_codes(sheet: Sheet, far: dict[str, list[float]], values: Mapping[str, Any]) -> None:
    """Refuse the ``far`` codes, and any that the file labels among the ``values``."""
    facts, codes = [on_codes(far)], [code for own in far.values() for code in own]
    for name in values:
        labels = sheet.about(name).labels
        for code in value_labels.unexplained(labels, values[name]) if labels else ():
            facts.append(f"Column {quoted(name)} labels {spelled(code)} as {quoted(labels[code])}.")
            codes.append(code)
    if codes:
        options = " ".join(f"--na={spelled(code)}" for code in dict.fromkeys(codes))
        raise InputError(
            f"{' '.join(filter(None, facts))} If that means missing, give {options}. If the values "
            "are real, name their columns in --as-is."
        )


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

    A word such as "none" may be a class. So is any word, even NA, that the file declares as one.
    """
    Reader(sheet.without(*set(sheet.names) - {name}), options).refuse_uncalculated(name)
    cells, about = pd.Series(sheet.shown(name), dtype=object), sheet.about(name)
    unanswered = [about.labels[code] for code in value_labels.missing_codes(about.labels)]
    cells = cells.mask(cells.isin(set(unanswered) - set(value_labels.ABBREVIATIONS)))
    text = cells.map(lambda cell: "" if pd.isna(cell) else str(cell).strip())
    is_coded = pa.types.is_dictionary(sheet.columns[sheet.names.index(name)].type)
    is_declared = about.labels or about.role == "categories" or is_coded
    unknown = {""} if is_declared else set(spelling.MISSING - _MAYBE_CLASSES)
    unknown -= {"-"} if (text == "+").any() else set()
    text = text.mask(text.map(spelling.plain).isin(unknown | set(map(spelling.plain, options.na))))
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


def _reasons(left_out: dict[str, str]) -> str:
    groups = by_reason(left_out)
    return ", ".join(f"{listed(names, most=50)} ({why})" for why, names in groups.items())


def _loose(name: str) -> str:
    return " ".join(name.split()).casefold()

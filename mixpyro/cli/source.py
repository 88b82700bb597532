"""The file that a command reads."""

import csv
import io
import sys
from argparse import Namespace
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from mixpyro._errors import InputError
from mixpyro.data import examples
from mixpyro.data.files import spelling, value_labels
from mixpyro.data.files.columns import Measurements, matching_names, measurements
from mixpyro.data.files.formats import contents_of
from mixpyro.data.files.grid import Sheet
from mixpyro.data.files.options import LAYOUT, Options
from mixpyro.data.files.reader import Reader
from mixpyro.data.roles import roles_of
from mixpyro.data.wording import counted, listed, quoted

_EXAMPLE = "example:"
_MAYBE_CLASSES = {"none", "nil"}


class Source(NamedTuple):
    """A file's cells, the numbers read from them, and notes on how they were read."""

    sheet: Sheet
    numbers: pd.DataFrame  # a row for each of the sheet's
    is_used: np.ndarray  # False for an empty row, and where --drop-missing removed one
    notes: tuple[str, ...]

    @property
    def used(self) -> pd.DataFrame:
        return self.numbers if self.is_used.all() else self.numbers[self.is_used]


def given_options(options: Namespace) -> dict[str, Any]:
    """Return the reading options that the command names, checked."""
    given = {name: getattr(options, name) for name in LAYOUT if getattr(options, name) is not None}
    if header := given.get("header", "").lower():
        given["header"] = (
            None if header == "none" else int(header) if header.isdecimal() else header
        )
    Options(**given)
    return given | {"na": tuple(options.na)}


def file_named(name: str) -> bytes:
    source: Any = name
    if name.startswith(_EXAMPLE):
        source = io.StringIO(examples.with_labels(name.removeprefix(_EXAMPLE)).to_csv(index=False))
    elif name == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("FILE is -, but nothing is piped to standard input.")
        source = sys.stdin.buffer
    return contents_of(source, Options())


def names_in(texts: Iterable[str], sheet: Sheet) -> list[str]:
    """Return the columns in lists of names, which are CSV so that a comma can be quoted."""
    names = []
    for text in texts:
        cells = next(csv.reader([" ".join(text.split())], skipinitialspace=True), [])
        names += [text] if text in sheet.names else [cell.strip() for cell in cells]
    return matching_names(sheet, names)


def known_classes(sheet: Sheet, name: str, options: Options, as_is: list[str]) -> pd.Series:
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
    unknown |= {spelling.plain(mark) + end for mark in options.na_of(name) for end in ("", ".0")}
    text = text.mask(text.map(spelling.plain).isin(unknown))
    is_plain = text.dropna().str.fullmatch(r"-?(0|[1-9][0-9]{0,14})(\.0+)?").all()
    return pd.to_numeric(text) if is_plain and name not in as_is else text


def fitted_columns(columns: list[str], sheet: Sheet, reading: Options) -> Measurements:
    """Find the fit's columns by name if both it and the file have names, or else by position.

    New rows may be few and alike, so they are not judged as a table.
    """
    is_named = not all(name[:1] == "x" and name[1:].isdecimal() for name in columns)
    if (is_named and sheet.has_header) or set(columns) <= set(sheet.names):
        return measurements(sheet, columns, reading, sheet.names)
    found = measurements(
        sheet, sheet.names if len(sheet.names) == len(columns) else None, reading, sheet.names
    )
    if found.frame.shape[1] > len(columns):
        idle = roles_of({name: cells.to_numpy() for name, cells in found.frame.items()})
        spare = [
            n for n in found.frame if found.frame[n].isna().all() or (n in idle and idle[n].is_sure)
        ]
        found = found._replace(frame=found.frame.drop(columns=spare))
    if found.frame.shape[1] != len(columns):
        raise InputError(
            f"The fit has {counted(len(columns), 'column')} ({listed(columns)}), but the "
            f"file has {found.frame.shape[1]} of numbers. Give it a header with the fit's names."
        )
    note = f"Took {listed(found.frame.columns)} for {listed(columns)}, by position."
    return found._replace(notes=(*found.notes, note))


def source_of(sheet: Sheet, found: Measurements, *, drop: bool, refuser: str | None) -> Source:
    """Drop, keep or refuse rows with missing cells. ``refuser`` names what cannot use them."""
    is_missing, notes = found.frame.isna().to_numpy(), list(found.notes)
    is_used = ~is_missing.all(axis=1)
    if not is_used.any():
        raise InputError(f"The file has no values in {listed(found.frame.columns)}.")
    if not is_used.all():
        empty = counted(int((~is_used).sum()), "row")
        notes.append(f"Left out {empty} with no values, first row {sheet.rows[is_used.argmin()]}.")
    if not (has_gap := is_used & is_missing.any(axis=1)).any():
        return Source(sheet, found.frame, is_used, tuple(notes))
    row = has_gap.argmax()
    gaps = (
        f"{counted(int(has_gap.sum()), 'row')} with missing cells (the first is in row "
        f"{sheet.rows[row]}, column {quoted(found.frame.columns[is_missing[row].argmax()])})"
    )
    if drop and not (is_used & ~has_gap).any():
        raise InputError(f"--drop-missing leaves nothing, as the file has only {gaps}.")
    if drop:
        return Source(sheet, found.frame, is_used & ~has_gap, (*notes, f"Dropped {gaps}."))
    if refuser:
        raise InputError(
            f"The file has {gaps}, which {refuser} cannot use. Leave those rows out with "
            "--drop-missing, or use a built-in model, which integrates them out."
        )
    note = f"Kept {gaps}, and used the values they have; --drop-missing leaves them out."
    return Source(sheet, found.frame, is_used, (*notes, note))


def tell(kind: str, messages: Iterable[object]) -> None:
    for message in messages:
        print(f"{kind}: {message}", file=sys.stderr)

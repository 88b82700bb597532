"""The file that a command reads."""

import csv
import io
import re
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixpyro._errors import InputError
from mixpyro.cli.levels import as_fitted
from mixpyro.data import examples
from mixpyro.data.coding import Coding
from mixpyro.data.files.categories import Kinds
from mixpyro.data.files.columns import Measurements, matching_names, measurements
from mixpyro.data.files.formats import contents_of
from mixpyro.data.files.grid import Sheet
from mixpyro.data.files.options import LAYOUT, Options
from mixpyro.data.roles import roles_of
from mixpyro.data.wording import counted, listed, quoted

_EXAMPLE = "example:"
_POSITION = re.compile(r"(?<=[Rr]ow )([0-9,]+) \(counting from 0\)(?=[,.] )")


class Source(NamedTuple):
    """A file's cells, the numbers read from them, and notes on how they were read."""

    sheet: Sheet
    numbers: pd.DataFrame  # a row for each of the sheet's
    is_used: np.ndarray  # False for a row that is empty, lacks a covariate, or was dropped
    notes: tuple[str, ...]
    covariates: pd.DataFrame | None = None

    @property
    def used(self) -> pd.DataFrame:
        return self.numbers if self.is_used.all() else self.numbers[self.is_used]

    @contextmanager
    def naming_rows(self) -> Iterator[None]:
        """Make the library's errors about the used rows count them as the file does."""
        rows = self.sheet.rows[self.is_used]
        try:
            yield
        except InputError as error:
            error.args = (
                _POSITION.sub(lambda at: str(rows[int(at[1].replace(",", ""))]), str(error)),
            )
            raise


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


def fitted_columns(
    columns: list[str], sheet: Sheet, reading: Options, coding: Coding | None, *, censors: bool
) -> Measurements:
    """Find the fit's columns by name if both it and the file have names, or else by position.

    New rows may be few and alike, so they are not judged as a table.
    """
    read = partial(measurements, sheet, options=reading, as_is=sheet.names, censors=censors)
    is_named = not all(name[:1] == "x" and name[1:].isdecimal() for name in columns)
    is_named = (is_named and sheet.has_header) or set(columns) <= set(sheet.names)
    if is_named or len(sheet.names) == len(columns):
        names = matching_names(sheet, columns) if is_named else sheet.names
        found = read(names, kinds=_kinds_of(names, coding))
        if is_named:
            return _in_levels(found, sheet, coding)
    else:
        found = read(None, kinds=None if coding is None else Kinds())
    if found.frame.shape[1] > len(columns):
        idle = roles_of({n: c.to_numpy() for n, c in found.frame.select_dtypes("number").items()})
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
    return _in_levels(found._replace(notes=(*found.notes, note)), sheet, coding)


def _in_levels(found: Measurements, sheet: Sheet, coding: Coding | None) -> Measurements:
    for name, column in zip(found.frame, coding.columns if coding else (), strict=False):
        if column.levels:
            found.frame[name] = as_fitted(found.frame[name], column.levels, sheet)
    return found


def _kinds_of(names: list[str], coding: Coding | None) -> Kinds | None:
    if coding is None:
        return None
    columns = dict(zip(names, coding.columns, strict=True))
    worded = [name for name, column in columns.items() if column.is_text]
    return Kinds({name: column.kind for name, column in columns.items()}, worded=worded)


def with_covariates(source: Source, found: Measurements) -> Source:
    """Leave out the rows that lack a covariate, of which the model can say nothing."""
    is_missing, notes = found.frame.isna().to_numpy() & source.is_used[:, None], source.notes
    notes += tuple(note for note in found.notes if note not in notes)
    if (has_gap := is_missing.any(axis=1)).any():
        row, column = np.argwhere(is_missing)[0]
        gaps = (
            f"{counted(int(has_gap.sum()), 'row')} with a missing covariate (the first is in row "
            f"{source.sheet.rows[row]}, column {quoted(found.frame.columns[column])})"
        )
        if (has_gap == source.is_used).all():
            raise InputError(f"The file has only {gaps}. Fill them in.")
        notes += (f"Left out {gaps}.",)
    return source._replace(is_used=source.is_used & ~has_gap, notes=notes, covariates=found.frame)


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

"""The file that a command reads."""

import io
import sys
from argparse import Namespace
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from mixpyro._errors import InputError
from mixpyro.data import examples
from mixpyro.data.files.columns import Measurements, measurements
from mixpyro.data.files.formats import read_sheet
from mixpyro.data.files.grid import Sheet
from mixpyro.data.files.options import Options
from mixpyro.data.wording import counted, listed, quoted

_EXAMPLE = "example:"


class Source(NamedTuple):
    """A file's cells, the numbers read from them, and notes on how they were read."""

    sheet: Sheet
    numbers: pd.DataFrame  # a row for each of the sheet's
    is_used: np.ndarray  # False where --drop-missing removed the row
    notes: tuple[str, ...]

    @property
    def used(self) -> pd.DataFrame:
        return self.numbers if self.is_used.all() else self.numbers[self.is_used]


def reading_options(options: Namespace) -> Options:
    header = options.header.lower()
    return Options(
        sheet=options.sheet,
        header=None if header == "none" else int(header) if header.isdecimal() else header,
        delimiter=options.delimiter,
        decimal=options.decimal,
        encoding=options.encoding,
        na=tuple(options.na),
    )


def open_sheet(name: str, reading: Options) -> Sheet:
    if name.startswith(_EXAMPLE):
        frame = examples.with_labels(name.removeprefix(_EXAMPLE))
        return read_sheet(io.StringIO(frame.to_csv(index=False)), reading)
    if name != "-":
        return read_sheet(name, reading)
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("FILE is -, but nothing is piped to standard input.")
    return read_sheet(sys.stdin.buffer, reading)


def fitted_columns(columns: list[str], sheet: Sheet, reading: Options) -> Measurements:
    """Find the fit's columns by name if both it and the file have names, or else by position."""
    is_named = not all(name[:1] == "x" and name[1:].isdecimal() for name in columns)
    if (is_named and sheet.has_header) or set(columns) <= set(sheet.names):
        return measurements(sheet, columns, reading)
    everything = sheet.names if len(sheet.names) == len(columns) else None
    frame, notes, _ = measurements(sheet, everything, reading, keep_constant=True)
    if frame.shape[1] != len(columns):
        raise InputError(
            f"The fit has {counted(len(columns), 'column')} ({listed(columns)}), but the "
            f"file has {frame.shape[1]} of numbers. Give it a header with the fit's names."
        )
    note = f"Took {listed(frame.columns)} for {listed(columns)}, by position."
    return Measurements(frame, (*notes, note))


def source_of(sheet: Sheet, found: Measurements, *, drop: bool, refuser: str | None) -> Source:
    """Drop, keep or refuse rows with missing cells. ``refuser`` names what cannot use them."""
    is_missing = found.frame.isna().to_numpy()
    is_complete = ~is_missing.any(axis=1)
    if is_complete.all():
        return Source(sheet, found.frame, is_complete, found.notes)
    row, column = np.argwhere(is_missing)[0]
    gaps = (
        f"{counted(int((~is_complete).sum()), 'row')} with missing cells (the first is in "
        f"row {sheet.rows[row]}, column {quoted(found.frame.columns[column])})"
    )
    if drop and not is_complete.any():
        raise InputError(f"--drop-missing leaves nothing, as the file has only {gaps}.")
    if drop:
        return Source(sheet, found.frame, is_complete, (*found.notes, f"Dropped {gaps}."))
    if refuser:
        raise InputError(
            f"The file has {gaps}, which {refuser} cannot use. Leave those rows out with "
            "--drop-missing, or use the Gaussian model with EM, which integrates them out."
        )
    note = f"Kept {gaps}, and used the values they have; --drop-missing leaves them out."
    return Source(sheet, found.frame, np.ones_like(is_complete), (*found.notes, note))


def tell(kind: str, messages: Iterable[object]) -> None:
    for message in messages:
        print(f"{kind}: {message}", file=sys.stderr)

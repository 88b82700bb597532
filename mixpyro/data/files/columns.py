"""Decide which columns of a sheet are measurements, and read them."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from mixpyro._errors import InputError
from mixpyro.data import limits
from mixpyro.data.checks import is_row_numbers
from mixpyro.data.files import spelling
from mixpyro.data.files.grid import Sheet
from mixpyro.data.files.numerals import Numerals
from mixpyro.data.files.options import Options
from mixpyro.data.wording import columns_are, listed, quoted

_ID_NAME = re.compile(r"(?i:(.*[ _.-])?id|id[ _.-].*|__index_level_\d+__)|.*[a-z](ID|Id)")
_COUNTER_NAME = re.compile(r"(?i)index|idx|row.?(names?|number|no)?|no\.?|nr\.?|#|unnamed: \d+")
_DATE = re.compile(r"\s*(\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}|\d{1,2}:\d\d).*")
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_FEWEST_TO_JUDGE = 4  # in fewer rows, measurements count up or repeat by chance
_FEWEST_REARRANGED = 12
_SENTINELS = (-99.0, -999.0, -9999.0, -99999.0, 9999.0, 99999.0)
_MAYBE_CLASSES = {"none", "nil"}
_MARK_NAMES = {".": "a decimal point", ",": "a decimal comma"}


class Measurements(NamedTuple):
    frame: pd.DataFrame
    notes: tuple[str, ...]


def measurements(
    sheet: Sheet, wanted: Sequence[str] | None, options: Options, *, keep_constant: bool = False
) -> Measurements:
    """Read the wanted columns, or else all but text, dates, row numbers, IDs and constants."""
    names = sheet.names if wanted is None else matching_names(sheet, wanted)
    reader = _Reader(sheet, options)
    values, left_out = {}, {}
    for name in names:
        if wanted is None and (reason := reader.other_content(name)):
            left_out[name] = reason
        else:
            values[name] = reader.numbers(name)
    if wanted is None:
        idle = {name: why for name in values if (why := _no_measurement(name, values[name]))}
        idle = {
            name: why for name, why in idle.items() if not (keep_constant and why == "constant")
        }
        # If the file has no other columns, these are kept after all.
        if len(idle) < len(values):
            left_out |= idle
            values = {name: column for name, column in values.items() if name not in idle}
    if not values:
        raise InputError(
            f"The file has no column of numbers: it has {_reasons(left_out)}. If the "
            "columns were split wrongly, give --delimiter or --header."
        )
    notes = [*sheet.notes, *reader.notes, *_on_sentinels(values)]
    if left_out:
        notes.append(f"Left out {_reasons(left_out)}; --columns chooses the columns.")
    return Measurements(pd.DataFrame(values), tuple(notes))


def known_classes(sheet: Sheet, name: str, options: Options) -> pd.Series:
    """Read a column of classes: numbers if all are plainly written ones, and otherwise text.

    A word that often means missing, such as "none", may be a class, so it must be declared.
    """
    cells = pd.Series(sheet.columns[sheet.names.index(name)].to_pylist(), dtype=object)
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


class _Reader:
    """A reader of single columns, which consults the other columns about the decimal mark."""

    def __init__(self, sheet: Sheet, options: Options) -> None:
        self.sheet, self.options = sheet, options
        self.notes: list[str] = []
        self.cells = {
            name: cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells
            for name, cells in zip(sheet.names, sheet.columns, strict=True)
        }
        self.numerals = {
            name: Numerals(
                cells.cast(pa.large_string()), options.na, certain_point=sheet.delimiter is None
            )
            for name, cells in self.cells.items()
            if "string" in str(cells.type) and not pa.types.is_nested(cells.type)
        }

    def other_content(self, name: str) -> str | None:
        """Name what a column holds, or return None if it holds numbers."""
        cells, numerals = self.cells[name], self.numerals.get(name)
        if numerals is None:
            if _is_real(cells.type):
                return None
            return "dates" if pa.types.is_temporal(cells.type) else "not numbers"
        if numerals.is_numeric:
            return "codes" if numerals.is_codes else None
        if numerals.is_missing.all():
            return "no values"
        return "dates" if _DATE.match(cells[numerals.is_missing.argmin()].as_py()) else "text"

    def numbers(self, name: str) -> np.ndarray:
        cells, numerals = self.cells[name], self.numerals.get(name)
        if numerals is not None:
            mark = self._decimal_mark(name)
            values = numerals.values(mark)
            if (is_stray := np.isnan(values) & ~numerals.is_missing).any():
                raise InputError(self._on_stray(name, int(is_stray.argmax()), mark))
            if numerals.unit:
                self.notes.append(f"Read {quoted(name)} without its {numerals.unit} signs.")
        elif _is_real(cells.type) or pa.types.is_boolean(cells.type):
            values = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        else:
            raise InputError(f"Column {quoted(name)} holds {cells.type}, not numbers.")
        # A code such as -999 may be written -999.0, or stored as a number.
        codes = pd.to_numeric(pd.Series(self.options.na, dtype=object), errors="coerce")
        values = np.where(np.isin(values, codes.to_numpy(dtype=float)), np.nan, values)
        if (is_extreme := np.abs(values) > limits.LARGEST_VALUE).any():
            raise InputError(
                f"{self._cell(name, int(is_extreme.argmax()))}, which is infinite or too large. "
                "Correct it, or declare it missing with --na."
            )
        return values

    def _decimal_mark(self, name: str) -> str:
        numerals = self.numerals[name]
        if mark := self.options.decimal or numerals.evident_mark:
            return mark
        if (at := numerals.first_ambiguous()) is None:
            return "."
        cell = spelling.plain(self.cells[name][at].as_py())
        shown = {other.evident_mark for other in self.numerals.values() if other.is_numeric}
        shown.discard(None)
        is_ordinary = "." in cell and self.sheet.delimiter != ";" and not numerals.looks_grouped
        if len(shown) == 1 and self.sheet.delimiter is not None:
            mark = shown.pop()
        elif self.sheet.delimiter == "," or is_ordinary:
            mark = "."
        if mark is None:
            raise InputError(
                f"{self._cell(name, at)}, in which the mark may be a decimal one or separate "
                "thousands. Say which is the decimal mark, with --decimal . or --decimal ,"
            )
        if mark not in cell:
            self.notes.append(
                f"Read {quoted(cell)} in {quoted(name)} as thousands; see --decimal if it is not."
            )
        return mark

    def _on_stray(self, name: str, at: int, mark: str) -> str:
        if spelling.is_number(self.cells[name][at].as_py()):
            return (
                f"{self._cell(name, at)}, unlike the other numbers there, which are read with "
                f"{_MARK_NAMES[mark]}. Write them all alike, or give --decimal."
            )
        header = f" If that row holds the names, give --header {self.sheet.rows[at]}."
        return (
            f"{self._cell(name, at)}, which is not a number. Correct it, declare it missing with "
            f"--na, or choose other columns with --columns.{header if at < 10 else ''}"
        )

    def _cell(self, name: str, at: int) -> str:
        value = self.cells[name][at].as_py()
        return f"Row {self.sheet.rows[at]} of column {quoted(name)} holds {quoted(value)}"


def _is_real(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def _no_measurement(name: str, values: np.ndarray) -> str | None:
    """Return why a column of numbers says nothing about groups, or None if it may."""
    present = values[~np.isnan(values)]
    if not len(present):
        return "no values"
    if re.fullmatch(r"x\d+", name) and len(present) <= min(3, len(values) / 10):
        return "a few cells beside the table"
    is_whole = bool((present % 1 == 0).all())
    if is_whole and _ID_NAME.fullmatch(name):
        return "IDs"
    if is_whole and _COUNTER_NAME.fullmatch(name) and len(np.unique(present)) == len(present):
        return "row numbers"
    if len(present) < _FEWEST_TO_JUDGE:
        return None
    if is_row_numbers(present) or (is_whole and _was_row_numbers(present)):
        return "row numbers"
    if is_whole and all(_COMPACT_DATE.fullmatch(f"{value:.0f}") for value in present):
        return "dates"
    return "constant" if present.min() == present.max() else None


def _was_row_numbers(values: np.ndarray) -> bool:
    """Return whether a column counted the rows before they were sorted or some were removed."""
    steps = np.diff(values)
    is_filtered = (steps > 0).all() and (steps == 1).mean() > 0.5
    return len(values) >= _FEWEST_REARRANGED and (is_filtered or is_row_numbers(np.sort(values)))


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
    by_reason: dict[str, list[str]] = {}
    for name, reason in left_out.items():
        by_reason.setdefault(reason, []).append(name)
    return ", ".join(f"{listed(names, most=50)} ({why})" for why, names in by_reason.items())


def _loose(name: str) -> str:
    return " ".join(name.split()).casefold()

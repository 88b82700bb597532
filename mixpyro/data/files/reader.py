"""The numbers in each column of a sheet."""

import re
import shlex
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mixpyro._errors import InputError
from mixpyro.data import limits
from mixpyro.data.files import spelling, value_labels
from mixpyro.data.files.grid import Sheet
from mixpyro.data.files.numerals import Numerals
from mixpyro.data.files.options import Options
from mixpyro.data.wording import counted, joined, listed, quoted

_DATE = re.compile(r"\s*(\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}|\d{1,2}:\d\d).*")
UNLIKE_UNITS = "numbers in unlike units, or among words"
_MOST_WORDS = 100
_MARK_NAMES = {".": "a decimal point", ",": "a decimal comma"}


class Reader:
    """A reader of single columns, which consults the other columns about the decimal mark."""

    def __init__(
        self, sheet: Sheet, options: Options, on_words: str = "", *, censors: bool = False
    ) -> None:
        """``on_words`` is a further remedy for words among numbers, with ``{}`` for the column.

        With ``censors``, cells such as <0.5 are read as their column's ``limits``.
        """
        self.sheet, self.options, self._on_words, self._censors = sheet, options, on_words, censors
        self.limits: dict[str, list[float | None]] = {}
        self.notes: list[str] = []
        self.cells = {
            name: _plain(cells) for name, cells in zip(sheet.names, sheet.columns, strict=True)
        }
        self.numerals = {
            name: Numerals(cells, options.na_of(name), sheet.about(name).is_stored)
            for name, cells in self.cells.items()
            if cells.type in (pa.string(), pa.large_string())
        }

    def other_content(self, name: str) -> str | None:
        """Name what a column holds, or return None if it holds numbers."""
        cells, numerals = self.cells[name], self.numerals.get(name)
        if role := self.sheet.about(name).role:
            return role
        if numerals is None:
            if _is_real(cells.type):
                return None
            return "dates" if pa.types.is_temporal(cells.type) else "not numbers"
        if numerals.is_numeric:
            return "codes" if numerals.is_codes else None
        if numerals.is_missing.all():
            return "no values"
        if 2 * (self._uncalculated(name).sum() + numerals.count) >= (~numerals.is_missing).sum():
            return None  # the formulas may give numbers, so `numbers` must refuse them
        if spelling.WITH_UNIT.fullmatch(first := cells[numerals.is_missing.argmin()].as_py()):
            return UNLIKE_UNITS
        return "dates" if _DATE.match(first) else "text"

    def numbers(self, name: str) -> np.ndarray:
        cells, numerals = self.cells[name], self.numerals.get(name)
        if numerals is not None:
            self.refuse_uncalculated(name)
            mark = self._decimal_mark(name)
            values, is_stored = numerals.values(mark), self.sheet.about(name).is_stored
            if self.options.decimal == "," and np.any(is_stored):
                values = np.where(is_stored, numerals.values("."), values)
            if (is_stray := np.isnan(values) & ~numerals.is_missing).any():
                raise InputError(self._on_stray(name, np.flatnonzero(is_stray), mark))
            if numerals.beyond is not None:
                values = self._at_limits(name, values, numerals.beyond)
            if numerals.has_odd_negatives:
                self.notes.append(f"Read (1) and 1- as -1 in {quoted(name)}.")
            if numerals.unit:
                self.notes.append(f"Read {quoted(name)} without its {numerals.unit} signs.")
        elif _is_real(cells.type) or pa.types.is_boolean(cells.type):
            # A decimal is rounded rightly only on its way through text.
            exact = cells.cast(pa.string()) if pa.types.is_decimal(cells.type) else cells
            values, mark = exact.cast(pa.float64(), safe=False).to_numpy(), "."
        else:
            raise InputError(f"Column {quoted(name)} holds {cells.type}, not numbers.")
        if (is_code := np.isin(values, self._codes(name, values, mark))).any():
            values = np.where(is_code, np.nan, values)
        if self.sheet.about(name).labels:
            values = self._by_labels(name, values)
        if (is_extreme := np.abs(values) > limits.LARGEST_VALUE).any():
            raise InputError(
                f"{self.cell(name, int(is_extreme.argmax()))}, which is infinite or too large. "
                "Correct it, or declare it missing with --na."
            )
        return np.require(values, requirements="W")

    def _at_limits(self, name: str, values: np.ndarray, beyond: np.ndarray) -> np.ndarray:
        """Put the marked cells at one floor and one ceiling, as the models have no more."""
        self.limits[name] = [None, None]
        for side in np.flatnonzero(beyond.any(axis=1)):
            inwards, end = (values, "floor") if side == 0 else (-values, "ceiling")
            at = int(np.where(beyond[side], inwards, -np.inf).argmax())
            if not self._censors:
                raise InputError(
                    f"{self.cell(name, at)}, but only a fitted column can be censored."
                )
            if (is_past := (inwards < inwards[at]) & ~beyond[side]).any():
                other = int(is_past.argmax())
                raise InputError(
                    f"{self.cell(name, at)}, but row {self.sheet.rows[other]} holds "
                    f"{quoted(self.cells[name][other].as_py())}, and a column can have only one "
                    f"{end}. Write the values beyond it as that cell is, or declare it missing "
                    "with --na."
                )
            self.limits[name][side] = limit = float(values[at])
            values = np.where(beyond[side], limit, values)
            self.notes.append(
                f"Read {counted(int(beyond[side].sum()), 'cell')} such as "
                f"{quoted(self.cells[name][at].as_py())} in {quoted(name)} as censored at a {end} "
                f"of {limit:.10g}."
            )
        return values

    def _codes(self, name: str, values: np.ndarray, mark: str) -> np.ndarray:
        """Return the missing codes as numbers, in the precision in which the column is stored."""
        comma = "," if mark == "," else r",(?!\d{3}$)"
        written = pd.Series([re.sub(comma, ".", code) for code in self.options.na_of(name)])
        codes = pd.to_numeric(written, errors="coerce").to_numpy(dtype=float)
        narrow = np.float16 if self.cells[name].type == pa.float16() else np.float32
        with np.errstate(over="ignore"):
            is_narrow = len(codes) and np.array_equal(values, values.astype(narrow), equal_nan=True)
            return np.append(codes, codes.astype(narrow)) if is_narrow else codes

    def _by_labels(self, name: str, values: np.ndarray) -> np.ndarray:
        labels = self.sheet.about(name).labels
        if unanswered := [code for code in value_labels.missing_codes(labels) if code in values]:
            values = np.where(np.isin(values, unanswered), np.nan, values)
            shown = joined([f"{code:g} ({quoted(labels[code])})" for code in unanswered])
            self.notes.append(f"Read {shown} in {quoted(name)} as missing.")
        numbers = value_labels.as_numbers(labels, values)
        if not np.array_equal(numbers, values, equal_nan=True):
            self.notes.append(
                f"Read the labels of {quoted(name)}, which are numbers, for its codes."
            )
        return numbers

    def refuse_uncalculated(self, name: str) -> None:
        if name in self.numerals and (is_formula := self._uncalculated(name)).any():
            raise InputError(
                f"Column {quoted(name)} has {counted(is_formula.sum(), 'formula')} with no stored "
                f"result, first in row {self.sheet.rows[is_formula.argmax()]}. Open the workbook "
                "in a spreadsheet and save it again, or leave the column out with --exclude."
            )

    def _uncalculated(self, name: str) -> np.ndarray:
        is_marked = pc.equal(self.cells[name], spelling.UNCALCULATED)
        return np.asarray(is_marked.fill_null(False)) & ~self.numerals[name].is_missing

    def _decimal_mark(self, name: str) -> str:
        numerals = self.numerals[name]
        if mark := self.options.decimal or numerals.evident_mark:
            return mark
        if (at := numerals.first_ambiguous()) is None:
            return "."
        cell = spelling.plain(self.cells[name][at].as_py())
        shown = {other.evident_mark for other in self.numerals.values() if other.is_numeric}
        shown.discard(None)
        is_ordinary = "." in cell and not numerals.looks_grouped
        # A workbook stores a true decimal as a number, so one left as text may be a thousand.
        is_ordinary &= self.sheet.delimiter not in (";", None)
        if len(shown) == 1 and self.sheet.delimiter is not None:
            mark = shown.pop()
        elif self.sheet.delimiter == "," or is_ordinary:
            mark = "."
        if mark is None:
            raise InputError(
                f"{self.cell(name, at)}, in which the mark may be a decimal one or separate "
                "thousands. Say which is the decimal mark, with --decimal . or --decimal ,"
            )
        if mark not in cell:
            self.notes.append(
                f"Read {quoted(cell)} in {quoted(name)} as thousands; see --decimal if it is not."
            )
        return mark

    def _on_stray(self, name: str, strays: np.ndarray, mark: str) -> str:
        words = (at for at in strays.tolist() if not _is_quantity(self.cells[name][at].as_py()))
        at = int(next(words, strays[0]))
        if spelling.is_number(self.cells[name][at].as_py()):
            return (
                f"{self.cell(name, at)}, unlike the other numbers there, which are read with "
                f"{_MARK_NAMES[mark]}. Write them all alike, or give --decimal."
            )
        word, is_numbers = self.cells[name][at].as_py(), not self.other_content(name)
        others = [other for other in self._stray_words() if other != word]
        return (
            f"{self.cell(name, at)}, which is not a number. Correct it, declare it missing with "
            "--na, or leave the column out with --exclude."
            + f" Other cells among the numbers hold {listed(others)}." * bool(others)
            + f" If that row holds the names, give --header {self.sheet.rows[at]}."
            * (at < 10 and is_numbers)
            + self._on_words.format(shlex.quote(name))
        )

    def _stray_words(self) -> list[str]:
        """Return the first distinct words in the columns of numbers, to be declared at one go."""
        words = []
        for name, numerals in self.numerals.items():
            if self.other_content(name) is None:
                is_stray = ~(
                    numerals.is_number["."] | numerals.is_number[","] | numerals.is_missing
                )
                words += pc.unique(self.cells[name].filter(is_stray))[:_MOST_WORDS].to_pylist()
        return [word for word in dict.fromkeys(words) if not _is_quantity(word)]

    def cell(self, name: str, at: int) -> str:
        value = self.cells[name][at].as_py()
        return f"Row {self.sheet.rows[at]} of column {quoted(name)} holds {quoted(value)}"


def _is_quantity(cell: str) -> bool:
    """Return whether a cell would be read, were it not for a word elsewhere in its column."""
    bare = re.sub(spelling.ANY_BEYOND, "", cell.strip())
    return spelling.is_number(bare) or spelling.WITH_UNIT.fullmatch(bare) is not None


def _plain(cells: Any) -> pa.ChunkedArray:
    """Return a column without a dictionary, and with text in a layout that Arrow computes on."""
    cells = pa.chunked_array([cells]) if isinstance(cells, pa.Array) else cells
    kind = cells.type.value_type if pa.types.is_dictionary(cells.type) else cells.type
    return cells.cast(pa.large_string() if kind == pa.string_view() else kind)


def _is_real(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)

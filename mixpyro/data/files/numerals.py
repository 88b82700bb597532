"""The numbers in one column of cells, under either decimal mark."""

import re
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mixpyro.data.files import spelling

_POINT_ONLY = re.compile(r"-?(0\.\d+|\d+\.(\d\d?|\d{4,}))")
OTHER_MARK = {".": ",", ",": "."}


class Numerals:
    """A column of text, in which each cell is missing, a number or a word.

    ``is_stored`` marks the cells that the file holds as numbers, where 1.234 is never a thousand.
    """

    def __init__(self, cells: pa.ChunkedArray, na: tuple[str, ...], is_stored: Any) -> None:
        text = pa.chunked_array(map(_normalised, cells.chunks), cells.type)
        missing = pa.array(sorted(spelling.MISSING | set(map(spelling.plain, na))), text.type)
        self.is_missing = np.asarray(pc.is_in(text, missing))
        self.unit, self.has_odd_negatives = "", False
        self.beyond: np.ndarray | None = None  # (2, n) marks cells such as <5, and such as >5
        self._text, self._is_stored = text, is_stored
        self._plain: np.ndarray | None = None  # the values, if all are written as a program would
        try:
            self._plain = self._floats(text, ~self.is_missing)
        except pa.ArrowInvalid:
            self._read_rare_forms(cells)
            self._strip_unit()

    @cached_property
    def is_number(self) -> dict[str, np.ndarray]:
        """A mask of the cells that are numbers, for each decimal mark."""
        if self._plain is None:
            point = self._matches(f"{spelling.NUMBER['.']}|{spelling.INFINITY}")
        else:
            point = ~self.is_missing
        comma = self._matches(f"{spelling.NUMBER[',']}|{spelling.INFINITY}")
        if np.any(self._is_stored):
            comma &= ~(self._is_stored & self._matches(".*[.].*"))
        return {".": point, ",": comma}

    @property
    def count(self) -> int:
        """How many cells are numbers under either mark."""
        return int(np.count_nonzero(self.is_number["."] | self.is_number[","]))

    @property
    def is_numeric(self) -> bool:
        """Whether at least half of the cells that hold anything hold a number."""
        if self._plain is not None:
            return not self.is_missing.all()
        if self.beyond is not None and (self.beyond.any(axis=0) | self.is_missing).all():
            return False  # as are answers such as <65 and >65
        return bool(0 < np.count_nonzero(~self.is_missing) <= 2 * self.count)

    @property
    def has_words(self) -> bool:
        if self.beyond is not None:
            return True
        return self._plain is None and self.count < int(np.count_nonzero(~self.is_missing))

    @property
    def evident_mark(self) -> str | None:
        """The decimal mark under which more cells are numbers, as 3.5 or 1.234,5 decide it."""
        head = () if self._plain is None else self._text[:100].to_pylist()
        if any(map(_POINT_ONLY.fullmatch, head)):
            return "."  # the usual case, which spares a pass over the column
        point, comma = (np.count_nonzero(self.is_number[mark]) for mark in ".,")
        return None if point == comma else "." if point > comma else ","

    def first_ambiguous(self) -> int | None:
        """Return the position of the first cell, such as 1,234, whose value depends on the mark."""
        both = self.is_number["."] & self.is_number[","] & self._matches(".*[.,].*")
        return int(both.argmax()) if both.any() else None

    @property
    def looks_grouped(self) -> bool:
        """Whether the column mixes cells like 12.500 and 987, as no format of decimals does."""
        return bool(self._matches(r".*[.]\d\d0").any() and self._matches(r"-?[1-9]\d*").any())

    @property
    def is_codes(self) -> bool:
        """Whether the cells are digits of one length with leading zeros, as postal codes are."""
        length = len(self._text[self.is_missing.argmin()].as_py())
        is_padded = 4 <= length < 99 and pc.any(pc.starts_with(self._text, "0")).as_py()
        return is_padded and bool((self._matches(rf"\d{{{length}}}") | self.is_missing).all())

    def values(self, mark: str) -> np.ndarray:
        """Return the column's values, with NaN wherever a cell is not a number under this mark."""
        if mark == "." and self._plain is not None:
            return self._plain
        text = pc.replace_substring_regex(self._text, f"[ '{OTHER_MARK[mark]}]", "")
        text = pc.replace_substring(pc.replace_substring(text, ",", "."), "∞", "inf")
        return self._floats(text, self.is_number[mark])

    def _read_rare_forms(self, cells: pa.ChunkedArray) -> None:
        """Read (5) and 5- as -5, and 5 mm and <5 as 5, if that makes every cell a number."""
        beyond = np.array([self._matches(f"{sign}.+") for sign in spelling.BEYOND])
        is_beyond, signs = beyond.any(axis=0), spelling.ANY_BEYOND
        # A limit may lack the unit that the measurements have.
        is_typical = ~self.is_missing & (~is_beyond | (is_beyond | self.is_missing).all())
        typed = pc.replace_substring_regex(
            pc.utf8_trim_whitespace(cells.filter(is_typical)), signs, ""
        )
        text = pc.replace_substring_regex(self._text, signs, "") if is_beyond.any() else self._text
        is_negative = self._matches(spelling.NEGATIVE[0])
        # Beside minus signs, in every other row or in grades, the marks mean something else.
        takes_turns = len(text) > 5 and np.diff(is_negative).all()
        if not (takes_turns or self._matches("-.+").any() or self._matches("[1-6]-?").all()):
            text = pc.replace_substring_regex(text, *spelling.NEGATIVE)
        found = spelling.WITH_UNIT.fullmatch(typed[0].as_py())
        unit = found[1] if found and pc.all(pc.ends_with(typed, found[1])).as_py() else ""
        text = pc.replace_substring_regex(text, f" ?{unit.lower()}$", "") if unit else text
        if (unit or is_negative.any() or is_beyond.any()) and (
            self._matches(spelling.PRICE, text) | self.is_missing
        ).all():
            self._text, self.unit, self.has_odd_negatives = text, unit, bool(is_negative.any())
            self.beyond = beyond if is_beyond.any() else None

    def _strip_unit(self) -> None:
        """Drop a currency or percent sign, unless the column mixes such signs."""
        present = np.count_nonzero(~self.is_missing)
        counts = {
            unit: pc.sum(pc.match_substring(self._text, unit)).as_py() for unit in spelling.UNITS
        }
        unit = max(counts, key=counts.__getitem__)
        # 5 among percentages might be 5% or 500%, whereas 5 among prices is a price.
        if counts[unit] >= (present if unit == "%" else 1):
            self.unit = unit
            at_an_end = f"^([+-]?)[{unit}] ?| ?[{unit}]$"
            self._text = pc.replace_substring_regex(self._text, at_an_end, r"\1")

    def _matches(self, pattern: str, text: Any = None) -> np.ndarray:
        found = pc.match_substring_regex(self._text if text is None else text, f"^(?:{pattern})$")
        return np.asarray(found) & ~self.is_missing

    @staticmethod
    def _floats(text: pa.ChunkedArray, is_number: np.ndarray) -> np.ndarray:
        values, at = np.empty(len(text)), 0
        for chunk in text.chunks:
            own, at = slice(at, at + len(chunk)), at + len(chunk)
            values[own] = pc.if_else(is_number[own], chunk, None).cast(pa.float64())
        return values


def _normalised(cells: pa.Array) -> pa.Array:
    """Return the cells as ``spelling.plain`` does, in no new memory if they are so already."""
    text = pc.fill_null(cells, "")
    if not pc.all(pc.string_is_ascii(text)).as_py():
        return pa.array([spelling.plain(cell) for cell in text.to_pylist()], text.type)
    text = pc.ascii_lower(pc.ascii_trim_whitespace(text))
    return cells if text.equals(cells) else text

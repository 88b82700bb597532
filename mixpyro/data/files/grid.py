"""A file's cells, before and after the table has been found among them."""

import contextlib
from array import array
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain, islice, repeat, zip_longest
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from mixpyro._errors import InputError
from mixpyro.data import limits

_PART_CELLS, _FEWEST_PART_ROWS = 50_000, 256


class Grid(NamedTuple):
    """All cells of a file as text, with short rows padded by empty cells."""

    columns: list[pa.ChunkedArray]
    widths: np.ndarray  # how many cells each row had
    delimiter: str | None = None  # None for a workbook, whose cells cannot slip sideways
    notes: tuple[str, ...] = ()
    is_stored: np.ndarray | None = None  # (columns, rows) where a workbook holds a true number

    @classmethod
    def of_rows(
        cls, rows: Iterable[Sequence[str]], size: int, delimiter: str | None = None
    ) -> "Grid":
        """Gather the rows of a file of ``size`` bytes, with only a few as Python's text at once."""
        rows, parts = iter(rows), []
        widths, width = array("i"), 1
        while some := list(islice(rows, max(_PART_CELLS // width, _FEWEST_PART_ROWS))):
            widths.extend(map(len, some))
            width = max(width, *widths[-len(some) :])
            limits.check_shape(len(widths), width)
            limits.check_reading(size, len(widths) * width)
            columns = [pa.array(cells, pa.string()) for cells in zip_longest(*some, fillvalue="")]
            parts.append(chain(columns, repeat(pa.repeat("", len(some)))))
        columns = [pa.chunked_array(map(next, parts), pa.string()) for _ in range(width)]
        return cls(columns, np.array(widths), delimiter)

    def row(self, at: int) -> list[str]:
        return [column[at].as_py() for column in self.columns]

    def cells(self, rows: np.ndarray) -> np.ndarray:
        """Return the given rows as an object array of shape (rows, columns)."""
        return np.array([column.take(rows).to_pylist() for column in self.columns], object).T


class Declared(NamedTuple):
    """What a file says about one of its columns, beyond the cells."""

    role: str | None = None  # what it holds if that is no measurement, such as "categories"
    labels: Mapping[float, str] = {}  # the words that codes stand for
    is_ordinal: bool = False
    is_stored: Any = False  # which cells of text stand for true numbers
    shown: Callable[[], list[Any]] | None = None  # dates, where the cells only count days


class Sheet(NamedTuple):
    """A table as the file holds it: text, or typed values from a binary format."""

    names: list[str]
    columns: list[pa.Array]
    rows: np.ndarray  # each row's number in the file, counting from 1
    has_header: bool = True
    delimiter: str | None = None
    notes: tuple[str, ...] = ()
    declared: Mapping[str, Declared] = {}

    @classmethod
    def typed(
        cls, names: Sequence[str], columns: list[pa.Array], declared: Sequence[Declared] = ()
    ) -> "Sheet":
        if not columns or not len(columns[0]):
            raise InputError("The file has no rows of data.")
        limits.check_shape(len(columns[0]), len(columns))
        names, rows = distinct_names(names), np.arange(1, len(columns[0]) + 1)
        return cls(names, columns, rows, declared=dict(zip(names, declared, strict=False)))

    def about(self, name: str) -> Declared:
        return self.declared.get(name, Declared())

    def shown(self, name: str) -> list[Any]:
        """Return a column's cells as its owner sees them, with labels in place of codes."""
        cells, about = self.columns[self.names.index(name)], self.about(name)
        # Python's dates cannot hold all of Arrow's, nor all that a file may count.
        with contextlib.suppress(OverflowError, ValueError):
            values = about.shown() if about.shown else cells.to_pylist()
            return [about.labels.get(value, value) for value in values] if about.labels else values
        return cells.cast(pa.string()).to_pylist()

    def without(self, *names: str) -> "Sheet":
        others = [at for at, own in enumerate(self.names) if own not in names]
        return self._replace(
            names=[self.names[at] for at in others], columns=[self.columns[at] for at in others]
        )


def distinct_names(names: Sequence[str], taken: Sequence[str] = ()) -> list[str]:
    """Make names distinct: a blank name becomes its position, and a repeated one is numbered.

    >>> distinct_names(["a", "", "a"])
    ['a', 'x2', 'a_2']
    """
    used, result = set(taken), []
    for at, name in enumerate(names):
        stem = candidate = name or f"x{at + 1}"
        copy = 1
        while candidate in used:
            copy += 1
            candidate = f"{stem}_{copy}"
        used.add(candidate)
        result.append(candidate)
    return result

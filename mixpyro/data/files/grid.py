"""A file's cells, before and after the table has been found among them."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import pyarrow as pa


class Grid(NamedTuple):
    """All cells of a file as text, with short rows padded by empty cells."""

    columns: list[pa.Array]
    widths: np.ndarray  # how many cells each row had
    delimiter: str | None = None  # None for a workbook, whose cells cannot slip sideways
    notes: tuple[str, ...] = ()

    @classmethod
    def of_rows(cls, rows: Sequence[Sequence[str]], delimiter: str | None = None) -> "Grid":
        columns = [pa.array(cells, pa.large_string()) for cells in zip_longest(*rows, fillvalue="")]
        return cls(columns, np.array([len(row) for row in rows], dtype=int), delimiter)

    def row(self, at: int) -> list[str]:
        return [column[at].as_py() for column in self.columns]

    def cells(self, rows: np.ndarray) -> np.ndarray:
        """Return the given rows as an object array of shape (rows, columns)."""
        return np.array([column.take(rows).to_pylist() for column in self.columns], object).T


class Sheet(NamedTuple):
    """A table as the file holds it: text, or typed values from Parquet and npy."""

    names: list[str]
    columns: list[pa.Array]
    rows: np.ndarray  # each row's number in the file, counting from 1
    has_header: bool = True
    delimiter: str | None = None
    notes: tuple[str, ...] = ()

    def without(self, name: str) -> "Sheet":
        others = [at for at, own in enumerate(self.names) if own != name]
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

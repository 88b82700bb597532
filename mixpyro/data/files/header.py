"""Tell the header from titles above it, from units below it, and from the first row of data."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from mixpyro.data import limits
from mixpyro.data.files import spelling
from mixpyro.data.files.grid import Grid

_FEWEST_REPEATS = 3  # of the average answer in a column of categories
_FAR = 10  # times the range of the data
_UNIT = re.compile(rf"[(\[].*[)\]]|[-=:_+]+|[%$€£]|units?|counts?|{spelling.UNIT_WORD}")


class Rows(NamedTuple):
    """A few rows of a grid, with each cell a number, a word or missing."""

    positions: np.ndarray  # (m,) in the grid
    cells: np.ndarray  # (m, columns)
    is_number: np.ndarray  # (m, columns)
    is_word: np.ndarray  # (m, columns)
    is_numeric: np.ndarray  # (columns,) whether a column mostly holds numbers

    @classmethod
    def of(
        cls,
        grid: Grid,
        positions: np.ndarray,
        na: tuple[str, ...],
        is_numeric: np.ndarray | None = None,
    ) -> "Rows":
        cells = grid.cells(positions)
        missing = spelling.MISSING | set(map(spelling.plain, na))
        is_number = np.vectorize(spelling.is_number, [bool])(cells)
        for at in np.flatnonzero((cells == "(2)").any(axis=1)):
            # Such a row numbers the columns, and holds no negatives.
            marks = [cell for cell in cells[at] if cell]
            is_number[at] &= marks != [f"({number + 1})" for number in range(len(marks))]
        is_missing = np.vectorize(lambda cell: spelling.plain(cell) in missing, [bool])(cells)
        is_word = ~is_number & (~is_missing | (cells == "Na"))  # which in a header is sodium
        if is_numeric is None:
            below = slice(len(cells) // 2, None)  # titles and the header are above this
            is_numeric = is_number[below].sum(axis=0) >= np.maximum(is_word[below].sum(axis=0), 1)
        return cls(positions, cells, is_number, is_word, is_numeric)


def header_and_start(head: Rows) -> tuple[int | None, int]:
    """Return the header's position in the grid or None, and where in ``head`` the data start."""
    header, start = _among_numbers(head) if head.is_numeric.any() else _among_words(head)
    is_foreign = _foreign_rows(head) & ~head.is_number.any(axis=1)
    # Where a column of row names has no name itself, only the answers show the header.
    end = head.is_number.any(axis=1).argmax() if head.is_numeric.any() else start
    is_title = (head.cells[head.positions == header] != "").sum() <= 1
    if is_title and len(above := np.flatnonzero(is_foreign[:end])):
        header, start = int(head.positions[above[0]]), int(above[0]) + 1
    # A survey's export puts the questions below their short names.
    while header is not None and start < len(is_foreign) and is_foreign[start]:
        start += 1
    return header, start


def _foreign_rows(head: Rows) -> np.ndarray:
    """Find the rows that fill the columns of a few recurring answers with words of their own."""
    is_own = []
    for cells, is_word in zip(head.cells.T, head.is_word.T, strict=True):
        places, found = pd.factorize(cells)
        if _FEWEST_REPEATS * len(found) <= is_word.sum():
            is_own.append(is_word & (np.bincount(places)[places] == 1))
    return np.all(is_own, axis=0) if len(is_own) > 1 else np.zeros(len(head.cells), bool)


def _among_numbers(head: Rows) -> tuple[int | None, int]:
    numbers = head.is_number[:, head.is_numeric].sum(axis=1)
    words = head.is_word[:, head.is_numeric].sum(axis=1)
    is_clean = (numbers > 0) & (words == 0)
    first = int(is_clean.argmax() if is_clean.any() else (numbers > 0).argmax())

    named = [at for at in range(first) if words[at] > numbers[at] or _has_number_names(head, at)]
    if not any(numbers[at] + words[at] >= numbers[first] for at in named) and _has_number_names(
        head, first
    ):
        return int(head.positions[first]), first + 1
    if not named:
        # Rows above with no number are titles. Those with one are data, and must be explained.
        is_title = (numbers == 0) & head.is_word.any(axis=1) & ((head.cells != "").sum(axis=1) == 1)
        return None, int(is_title[: first + 1].argmin()) if head.is_numeric.sum() > 1 else 0
    header = _best_header(head, named)
    start = header + 1
    while start < first and _is_subheading(head, start):
        start += 1
    return int(head.positions[header]), start


def _among_words(head: Rows) -> tuple[int | None, int]:
    """Titles are shorter than the rows, and answers, unlike names, recur in their columns."""
    filled = (head.cells != "").sum(axis=1)
    for at in range(int(np.argmax(filled >= np.median(filled))) + 1):
        if _is_answers(head, at):
            return None, at
    return int(head.positions[at]), at + 1


def _is_answers(head: Rows, at: int) -> bool:
    is_same = head.cells[at + 1 :] == head.cells[at]
    is_copy = is_same.all(axis=1)
    if len(set(head.cells[at])) == head.cells.shape[1] > 1 and is_copy.sum() < len(is_copy) / 10:
        is_same = is_same[~is_copy]  # joined files repeat their header
    recurs = is_same.any(axis=0)[head.is_word[at]]
    return bool(2 * recurs.sum() > len(recurs))


def _best_header(head: Rows, candidates: list[int]) -> int:
    is_used = (head.is_number | head.is_word)[len(head.cells) // 2 :].any(axis=0)

    def merit(at: int) -> tuple:
        names = [cell.strip() for cell in head.cells[at, is_used] if cell.strip()]
        has_no_numbers = not head.is_number[at].any() or _has_number_names(head, at)
        return has_no_numbers, len(set(names)), not _is_units(head, at)

    best = max(map(merit, candidates))
    *earlier, header = (at for at in candidates if merit(at) == best)
    # A first row of stray words would pass for the header. Only two columns make it likelier that
    # the row above is a title, such as "Author, Smith".
    while earlier and (head.is_numeric.sum() == 1 or is_used.sum() > 2):
        if head.positions[earlier[-1]] != head.positions[header] - 1:
            break
        header = earlier.pop()
    return header


def _is_units(head: Rows, at: int) -> bool:
    cells = [spelling.plain(cell) for cell in head.cells[at, head.is_numeric] if cell.strip()]
    return bool(cells) and all(_UNIT.fullmatch(cell) for cell in cells)


def _is_subheading(head: Rows, at: int) -> bool:
    """Return whether a row is units, a ruled line or more names, and not data with a stray word."""
    words = head.cells[at, head.is_numeric & head.is_word[at]]
    is_data = head.is_number[at, head.is_numeric].any() or any(word[0] == "#" for word in words)
    return _is_units(head, at) or (len(words) > 1 and not is_data)


def _has_number_names(head: Rows, at: int) -> bool:
    """Return whether a row reads like 0, 1, 2, years or wavelengths, unlike the rows below it."""
    columns = head.is_number[at] & head.is_numeric
    names = _values(head.cells[at, columns])
    if len(names) < 2 or not ((steps := np.diff(names)) > 0).all():
        return False
    below = _values(head.cells[at + 1 :, columns][head.is_number[at + 1 :, columns]])
    if not len(below):
        return False
    if len(names) > 2 and names[0] > below.max() + _FAR * np.ptp(below):
        return True
    if (names % 1).any() or (steps != steps[0]).any():
        return False
    if (below % 1 > 0).mean() > 0.9:
        return len(names) > 2 or steps[0] == 1
    return bool(_is_year(names).all() and _is_year(below).mean() < 0.5)


def _values(cells: np.ndarray) -> np.ndarray:
    """Parse cells well enough to compare their sizes, with NaN for any unusual spelling."""
    texts = pd.Series([cell.strip().replace(",", ".") for cell in cells], dtype=object)
    values = pd.to_numeric(texts, errors="coerce").to_numpy(dtype=float)
    return np.where(np.abs(values) < limits.LARGEST_VALUE, values, np.nan)


def _is_year(values: np.ndarray) -> np.ndarray:
    return (values >= 1800) & (values <= 2200)

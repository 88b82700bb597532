"""Tell the header from titles above it, from units below it, and from the first row of data."""

import re
from typing import NamedTuple

import numpy as np

from mixpyro.data.files import spelling
from mixpyro.data.files.grid import Grid

_UNIT = re.compile(
    r"[(\[].*[)\]]|[-=:_+]+|[%$€£]|°.?|units?|counts?"
    r"|[kcdmµμn]?(m|g|l|s|v|w|hz|pa|mol)[23²³]?(/\w+)?|(sec|min|hr|hour|day|year|yr|inch|ft|lb)\w*"
)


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
        is_word = ~is_number & np.vectorize(lambda c: spelling.plain(c) not in missing, [bool])(
            cells
        )
        if is_numeric is None:
            below = slice(len(cells) // 2, None)  # titles and the header are above this
            is_numeric = is_number[below].sum(axis=0) >= np.maximum(is_word[below].sum(axis=0), 1)
        return cls(positions, cells, is_number, is_word, is_numeric)


def header_and_start(head: Rows) -> tuple[int | None, int]:
    """The header's position in the grid, if there is one, and where in ``head`` the data start."""
    if not head.is_numeric.any():
        return int(head.positions[0]), 1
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
        is_title = (numbers == 0) & head.is_word.any(axis=1) & (head.is_word.sum(axis=1) == 1)
        return None, int(is_title[: first + 1].argmin()) if head.is_numeric.sum() > 1 else 0
    header = _best_header(head, named)
    start = header + 1
    while start < first and _is_subheading(head, start):
        start += 1
    return int(head.positions[header]), start


def _best_header(head: Rows, candidates: list[int]) -> int:
    is_used = (head.is_number | head.is_word)[len(head.cells) // 2 :].any(axis=0)

    def merit(at: int) -> tuple:
        names = [cell.strip() for cell in head.cells[at, is_used] if cell.strip()]
        has_no_numbers = not head.is_number[at].any() or _has_number_names(head, at)
        return has_no_numbers, len(set(names)), not _is_units(head, at)

    best = max(map(merit, candidates))
    *earlier, header = (at for at in candidates if merit(at) == best)
    # Under a single column, a stray word in the first row would pass for the header.
    while head.is_numeric.sum() == 1 and earlier:
        if head.positions[earlier[-1]] != head.positions[header] - 1:
            break
        header = earlier.pop()
    return header


def _is_units(head: Rows, at: int) -> bool:
    cells = [spelling.plain(cell) for cell in head.cells[at, head.is_numeric] if cell.strip()]
    return bool(cells) and all(_UNIT.fullmatch(cell) for cell in cells)


def _is_subheading(head: Rows, at: int) -> bool:
    """Units, a rule or a second row of names, rather than data with a stray word."""
    has_numbers = head.is_number[at, head.is_numeric].any()
    return _is_units(head, at) or (not has_numbers and head.is_word[at, head.is_numeric].sum() > 1)


def _has_number_names(head: Rows, at: int) -> bool:
    """Whether a row reads like 0, 1, 2 or 2019, 2020, 2021, and unlike the rows below it."""
    columns = np.flatnonzero(head.is_number[at] & head.is_numeric)
    names = [cell.strip() for cell in head.cells[at, columns]]
    if len(names) < 2 or not all(re.fullmatch("[0-9]{1,9}", name) for name in names):
        return False
    steps = np.diff([int(name) for name in names])
    below = head.cells[at + 1 :, columns][head.is_number[at + 1 :, columns]]
    if steps[0] <= 0 or (steps != steps[0]).any() or not len(below):
        return False
    whole = [int(cell) for cell in below if re.fullmatch(r"\s*-?[0-9]{1,18}\s*", cell)]
    if len(whole) < 0.1 * len(below):
        return len(names) > 2 or steps[0] == 1
    is_years = int(names[0]) >= 1800 and int(names[-1]) <= 2200
    return is_years and not any(1800 <= value <= 2200 for value in whole)

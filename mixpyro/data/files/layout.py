"""Find the table in a grid: below its titles and header, and above its totals and footnotes."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from mixpyro._errors import InputError
from mixpyro.data.files import spelling
from mixpyro.data.files.delimited import WHITE_SPACE
from mixpyro.data.files.grid import Declared, Grid, Sheet, distinct_names
from mixpyro.data.files.header import Rows, header_and_start
from mixpyro.data.files.options import Options
from mixpyro.data.wording import counted, quoted

_HEAD_ROWS = 200
_FOOT_ROWS = 20
_COMMENT = r"^\s*(#+(\s|$)|//|```|~~~)"
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|mean|average|median)\W*")
# These count only below a total or a mean: SD alone is more often a state.
_STATISTIC = re.compile(r"(sd|s\.d|st\.?d(ev)?|se|var(iance)?|min(imum)?|max(imum)?|count|n)\W*")


class _Parts(NamedTuple):
    """The positions of the header and of the data rows in the grid."""

    header: int | None
    body: np.ndarray


def find_table(grid: Grid, options: Options) -> Sheet:
    is_filled = np.array([pc.not_equal(pc.utf8_trim_whitespace(one), "") for one in grid.columns])
    filled = is_filled.sum(axis=0, dtype=np.int16)
    if not filled.any():
        raise InputError("The file has no values. It should have a row for each observation.")
    header, body = _parts(grid, filled, options)
    if not len(body):
        raise InputError("The file has no rows of numbers below its header.")
    names = [] if header is None else _names(grid, header, body)
    if grid.delimiter is not None:
        _refuse_ragged_rows(grid, is_filled, body, names)

    names += [""] * (len(grid.columns) - len(names))
    kept = [at for at, name in enumerate(names) if name or is_filled[at, body].any()]
    is_run = body[-1] - body[0] < len(body)  # and then the cells need no copy
    names = distinct_names([names[at] for at in kept])
    columns = [grid.columns[at] for at in kept]
    stored: Iterable[np.ndarray] = [] if grid.is_stored is None else grid.is_stored[kept][:, body]
    return Sheet(
        names=names,
        columns=[c.slice(body[0], len(body)) if is_run else c.take(body) for c in columns],
        rows=body + 1,
        has_header=header is not None,
        delimiter=grid.delimiter,
        notes=(*grid.notes, *_notes(grid, filled, _Parts(header, body), options)),
        declared={n: Declared(is_stored=mask) for n, mask in zip(names, stored, strict=False)},
    )


def _parts(grid: Grid, filled: np.ndarray, options: Options) -> _Parts:
    is_comment = np.asarray(pc.match_substring_regex(grid.columns[0], _COMMENT))
    # "#" alone heads a column of row numbers, and "# 12" may label a row of data.
    for row in np.flatnonzero(is_comment & (filled > 1) & (grid.delimiter != WHITE_SPACE)):
        is_comment[row] = not any(map(spelling.is_number, grid.row(int(row))[1:]))
    rows = np.flatnonzero((filled > 0) & ~is_comment).astype(np.int32)
    if not len(rows):
        return _Parts(None, rows)
    if options.header not in ("auto", None):
        if options.header > len(filled) or not filled[options.header - 1]:
            raise InputError(f"--header names row {options.header}, which is empty.")
        rows = rows[rows >= options.header]
        if not len(rows):
            return _Parts(None, rows)

    head = Rows.of(grid, rows[:_HEAD_ROWS], options.na)
    if options.header == "auto":
        header, start = header_and_start(head)
        if header is None:
            header = _commented_header(grid, rows[start], is_comment)
    else:
        header, start = options.header and options.header - 1, 0
    body = rows[start:]
    foot = Rows.of(grid, body[1:][-_FOOT_ROWS:], options.na, head.is_numeric)
    return _Parts(header, body[: len(body) - _footer_length(foot, filled)])


def _commented_header(grid: Grid, first: int, is_comment: np.ndarray) -> int | None:
    """Find a header in a comment just above the data, where ``numpy.savetxt`` and others put it."""
    if first == 0 or not is_comment[first - 1]:
        return None
    above, below = grid.row(first - 1), grid.row(first)
    names = _uncommented(above, grid.delimiter)
    is_match = sum(map(bool, names)) == sum(map(bool, below)) and ":" not in names[0]
    return first - 1 if is_match and above[0].lstrip().startswith("#") else None


def _uncommented(cells: list[str], delimiter: str | None) -> list[str]:
    if delimiter == WHITE_SPACE and cells[0] == "#":
        return cells[1:]
    return [re.sub(r"^\s*#+\s+(?=\S)", "", cells[0]), *cells[1:]]


def _footer_length(foot: Rows, filled: np.ndarray) -> int:
    """Return how many of the last rows are totals or notes."""
    length = 0
    for at in reversed(range(len(foot.positions))):
        words = [spelling.plain(cell) for cell in foot.cells[at, foot.is_word[at]]]
        above = foot.cells[:at][foot.is_word[:at]]
        is_total = any(_TOTAL.fullmatch(word) for word in words) and not any(
            spelling.plain(cell) in words for cell in above
        )
        is_prose = not foot.is_number[at].any() and any(" " in word for word in words)
        is_apart = not filled[foot.positions[at] - 1]
        is_in_the_way = foot.is_numeric.sum() > foot.is_word[at, foot.is_numeric].sum() == 1
        if not foot.is_numeric.any():  # a note stands alone, and is no answer that others gave
            is_new = not any(spelling.plain(cell) in words for cell in above)
            is_in_the_way = is_new and len(words) == 1 < np.median(foot.is_word.sum(axis=1))
        if is_total or (is_prose and (is_apart or is_in_the_way)):
            length = len(foot.positions) - at
        elif not (is_prose or any(map(_STATISTIC.fullmatch, words))):
            break
    return length


def _names(grid: Grid, header: int, body: np.ndarray) -> list[str]:
    cells = grid.row(header)[: grid.widths[header]]
    names = [
        unicodedata.normalize("NFC", " ".join(cell.split()))
        for cell in _uncommented(cells, grid.delimiter)
    ]
    # Above their row names, pandas writes an empty name and R writes none.
    if len(names) > 1 and not names[0] and all(names[1:]) and grid.row(body[0])[0]:
        return ["row", *names[1:]]
    if grid.delimiter is not None and (grid.widths[body] == len(names) + 1).all():
        first, last = grid.cells(body[:_HEAD_ROWS])[:, [0, len(names)]].T
        is_label = not any(re.fullmatch(r"\s*-?\d*[.,]\d+\s*", cell) for cell in first)
        if is_label and len(set(first)) == len(first) and any(map(str.strip, last)):
            return ["row", *names]
    return names


def _refuse_ragged_rows(
    grid: Grid, is_filled: np.ndarray, body: np.ndarray, names: list[str]
) -> None:
    """Refuse rows with cells beyond the last column, where a delimiter fell inside a value."""
    widths = grid.widths[body]
    usual = int(np.bincount(widths).argmax())
    width = len(names) or usual
    is_ragged = is_filled[width:, body].any(axis=0)
    if grid.delimiter == WHITE_SPACE:
        # Nothing marks which cell of a short row is the missing one.
        is_ragged |= widths < width
    if is_ragged.any():
        row = body[is_ragged.argmax()]
        raise InputError(
            f"Row {row + 1} has {counted(grid.widths[row], 'cell')}, but "
            f"{'the header has' if names else 'most rows have'} {width}. Put quotation marks "
            "around values that contain the separator, and write NA for a missing value; or "
            "give --delimiter or --header."
        )


def _notes(grid: Grid, filled: np.ndarray, parts: _Parts, options: Options) -> Iterator[str]:
    header, body = parts
    is_skipped = filled > 0
    is_skipped[body] = False
    if header is not None:
        is_skipped[header] = False
        if options.header == "auto" and any(map(spelling.is_number, grid.row(header))):
            yield f"Took the numbers in row {header + 1} for names; --header none makes them data."
    elif options.header == "auto":
        yield "There is no header, so columns are called x1, x2 and so on; see --header."
    if len(skipped := np.flatnonzero(is_skipped)):
        shown = ", ".join(
            f"row {row + 1} ({quoted(' '.join(filter(None, cells)))})"
            for row, cells in zip(skipped, grid.cells(skipped[:4]), strict=False)
        )
        more = f" and {len(skipped) - 4:,} more" if len(skipped) > 4 else ""
        yield f"Skipped as titles, units, totals or notes: {shown}{more}."
    if len(blank := np.flatnonzero(filled[body[0] : body[-1]] == 0)):
        yield (
            f"Skipped {counted(len(blank), 'blank row')} within the table, first row "
            f"{body[0] + blank[0] + 1}."
        )

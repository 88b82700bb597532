"""The splitting of delimited text into a grid of cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from statistics import fmean

import numpy as np
import pyarrow as pa

from mixpyro._errors import InputError
from mixpyro.data import limits
from mixpyro.data.files import spelling
from mixpyro.data.files.decoding import decoded
from mixpyro.data.files.grid import Grid
from mixpyro.data.files.options import Options

WHITE_SPACE = " "
_NO_DELIMITER = "\x1f"  # the unit separator, under which a line is one cell
_DELIMITERS = "\t;|,"  # a tie goes to the earlier, as commas also occur inside numbers
_SAMPLE_LINES = 200
_ARROW_CHARACTERS = 1_000_000
_EXCEL_HINT = re.compile(r'"?sep=([^"\n])"?[^\w\n]*(?=\n)', re.IGNORECASE)
_MARKUP = re.compile(r"""\s*(\{\s*["']|\[\s*[\[{]|\[\s*-?[\d.]+\s*,|<[?!]|<(html|table))""")
_RUN_TOGETHER = re.compile(r"[-+.\d]*\d[,;|\s]+[-+.\d][-+.\d,;|\s]*")
_INNER_MARK = re.compile(r"(?<=\d)[, ](?=\d)")


def text_grid(data: bytes, options: Options) -> Grid:
    text, notes = decoded(data, options.encoding)
    if _MARKUP.match(text):
        raise InputError("This looks like JSON, XML or HTML, not a table. Save it as CSV.")
    delimiter = options.delimiter
    if hint := _EXCEL_HINT.match(text):
        delimiter, text = delimiter or hint[1], text[hint.end() :]
    delimiter = delimiter or _detected(text, options.decimal)
    if delimiter == _NO_DELIMITER and _INNER_MARK.search(text[-1000:]):
        notes += ("Read each line as one value; --delimiter splits it.",)
    grid = _by_arrow(text, delimiter)
    if grid is None:
        rows = list(_records(text.split("\n"), delimiter))
        limits.check_shape(len(rows), max(map(len, rows)))
        grid = Grid.of_rows(rows, delimiter)
    return grid._replace(notes=notes)


def _records(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == WHITE_SPACE:
        lines = (line.replace("\t", " ").strip() for line in lines)
    ended = (line + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=True)
    start = 1
    try:
        for record in reader:
            start = reader.line_num + 1
            yield record
    except csv.Error as error:
        # A lenient reader would swallow the following rows into one cell.
        raise InputError(
            f"Line {start} cannot be split into cells ({error}). Look there for a quotation mark "
            "that is not closed, or name the separator with --delimiter."
        ) from None


def _detected(text: str, decimal: str | None) -> str:
    """Return the delimiter that gives the most numbers and the fewest run-together numbers."""
    lines = [line for line in text.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES] if line.strip()]
    body = lines[len(lines) // 2 :]  # titles and the header are above this
    if _is_one_column(lines, body, decimal):
        return _NO_DELIMITER
    if _is_aligned_by_tabs(body) and not any(mark in body[-1] for mark in ";|,"):
        return WHITE_SPACE
    counts = {mark: found for mark in _DELIMITERS if (found := _counts(body, mark))}
    if all(run_together > 0.5 for _, run_together in counts.values()) and (
        found := _counts(body, WHITE_SPACE)
    ):
        counts[WHITE_SPACE] = found
    return max(counts, key=lambda mark: counts[mark][0] - counts[mark][1], default=_NO_DELIMITER)


def _counts(lines: list[str], delimiter: str) -> tuple[float, float] | None:
    """Count numbers and run-together numbers per line, or return None if too few lines split."""
    rows = [_split(line, delimiter) for line in lines]
    rows = [row for row in rows if len(row) > 1]
    if not rows or len(rows) < len(lines) / 3:
        return None
    others = [[cell for cell in row if not spelling.is_number(cell)] for row in rows]
    numbers = fmean(map(len, rows)) - fmean(map(len, others))
    joined = fmean(sum(bool(_RUN_TOGETHER.fullmatch(cell)) for cell in row) for row in others)
    share = len(rows) / len(lines)
    return share * numbers, share * joined


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(_records([line], delimiter))
    except InputError:  # a line may be part of a longer quoted cell
        return []


def _is_one_column(lines: list[str], body: list[str], decimal: str | None) -> bool:
    """Return whether lines such as "9,35" or "1 200" hold one number each rather than two."""
    if not all(
        spelling.is_number(line) or spelling.plain(line) in spelling.MISSING for line in body
    ):
        return False
    numbers = [line for line in lines if spelling.is_number(line)]
    marks = {mark for line in numbers for mark in _INNER_MARK.findall(line)}
    if not marks or (marks == {","} and decimal == ","):
        return True
    if above := lines[: lines.index(numbers[0])]:
        return all(len(_split(above[-1], mark)) == 1 for mark in marks)
    return sum(not _INNER_MARK.search(line) for line in numbers) > 0.02 * len(numbers)


def _is_aligned_by_tabs(body: list[str]) -> bool:
    """Return whether runs of tabs line columns up, rather than mark empty cells."""
    tabs, words = ({len(line.split(mark)) for line in body} for mark in ("\t", None))
    return len(tabs) > 1 and len(words) == 1


def _by_arrow(text: str, delimiter: str) -> Grid | None:
    """Read a large regular file with Arrow, which is many times faster, or else return None."""
    if len(text) < _ARROW_CHARACTERS or delimiter == WHITE_SPACE or f'{delimiter} "' in text:
        return None
    from pyarrow import csv as arrow_csv

    text = text.rstrip("\n")
    names = [str(at) for at in range(len(_split(text[: text.find("\n")], delimiter)))]
    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(text.encode()),
            arrow_csv.ReadOptions(column_names=names),
            arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    if not names or table.num_rows != text.count("\n") + 1:
        return None
    columns = [column.combine_chunks() for column in table.columns]
    return Grid(columns, np.full(table.num_rows, len(names)), delimiter)

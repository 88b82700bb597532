"""The splitting of delimited text into a grid of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from statistics import fmean

from bs4.dammit import UnicodeDammit
from chardetng_py import detect

from mixpyro._errors import InputError
from mixpyro.data.files import spelling
from mixpyro.data.files.grid import Grid
from mixpyro.data.files.options import Options

WHITE_SPACE = " "
_NO_DELIMITER = "\x1f"  # the unit separator, under which a line is one cell
_DELIMITERS = "\t;|,"  # a tie goes to the earlier, as commas also occur inside numbers
_SAMPLE_LINES = 200
_SAMPLE_BYTES = 200_000
_CONTROL = re.compile("[\x01-\x08\x0e-\x19\x1c-\x1f]")
_EXCEL_HINT = re.compile(r'"?sep=([^"\n])"?[^\w\n]*(?=\n)', re.IGNORECASE)
_MARKUP = re.compile(r"""\s*(\{\s*["']|\[\s*[\[{]|\[\s*-?[\d.]+\s*,|<[?!]|<(html|table))""")
_RUN_TOGETHER = re.compile(r"[-+.\d]*\d[,;|\s]+[-+.\d][-+.\d,;|\s]*")
_INNER_MARK = re.compile(r"(?<=\d)[, ](?=\d)")


def lines_of(data: bytes, options: Options) -> tuple[Iterator[str], tuple[str, ...]]:
    """Return the lines of a text, and a note if its encoding was a guess."""
    if options.encoding:
        text, used = data.decode(options.encoding), ""
    else:
        legacy = options.likely_encoding or detect(data[:_SAMPLE_BYTES], tld=b"uk")
        found = UnicodeDammit(data, user_encodings=["utf-8", legacy, "latin-1"])
        text, used = str(found.unicode_markup), str(found.original_encoding)
    if len(_CONTROL.findall(text[:_SAMPLE_BYTES])) > 0.02 * len(text[:_SAMPLE_BYTES]):
        raise InputError("This is neither text nor a known format of table. Save it as CSV.")
    note = f"The file is not UTF-8. Its text was read as {used}; see --encoding."
    # Old exports pad cells with NUL, and end with Ctrl-Z.
    content = io.BytesIO(text.encode().replace(b"\0", b"").rstrip(b"\x1a"))
    return io.TextIOWrapper(content, "utf-8-sig"), (note,) * (used[:3] not in ("", "utf"))


def text_grid(data: bytes, options: Options) -> Grid:
    lines, notes = lines_of(data, options)
    head, delimiter = list(islice(lines, _SAMPLE_LINES)), options.delimiter
    if _MARKUP.match(text := "".join(head)):
        raise InputError("This looks like JSON, XML or HTML, not a table. Save it as CSV.")
    if hint := _EXCEL_HINT.match(text):
        delimiter, head = delimiter or hint[1], ["\n", *head[1:]]
    sample = [line.rstrip("\n") for line in head if line.strip()]
    delimiter = delimiter or _detected(sample, options.decimal)
    if delimiter == _NO_DELIMITER and _INNER_MARK.search(text[-1000:]):
        notes += ("Read each line as one value; --delimiter splits it.",)
    rows = _records(chain(head, lines), delimiter)
    return Grid.of_rows(rows, len(data), delimiter)._replace(notes=notes)


def _records(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == WHITE_SPACE:
        lines = (line.replace("\t", " ").strip() for line in lines)
    row = 0
    try:
        for record in csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True):
            row += 1
            yield record
    except csv.Error as error:
        # A lenient reader would swallow the following rows into one cell.
        raise InputError(
            f"Row {row + 1} cannot be split into cells ({error}). Look there for a quotation mark "
            "that is not closed, or name the separator with --delimiter."
        ) from None


def _detected(lines: list[str], decimal: str | None) -> str:
    """Return the delimiter that gives the most numbers and the fewest run-together numbers."""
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
    scores = {mark: numbers - run_together for mark, (numbers, run_together) in counts.items()}
    best = max(scores, key=scores.__getitem__, default=_NO_DELIMITER)
    if best == _NO_DELIMITER or 2 * counts[best][0] >= fmean(
        len(_split(one, best)) for one in body
    ):
        return best
    # Answers hold spaces, commas and semicolons too, but not equally many in every line.
    if best == WHITE_SPACE:
        return best if counts[best][0] or _evenness(lines, best) == 1 else _NO_DELIMITER
    best = max(scores, key=lambda mark: (_evenness(lines, mark), scores[mark]))
    return WHITE_SPACE if _evenness(lines, best) < _evenness(lines, WHITE_SPACE) == 1 else best


def _evenness(lines: list[str], delimiter: str) -> float:
    """Return the share of lines that split into the commonest number of cells."""
    widths = Counter(len(_split(line, delimiter)) for line in lines)
    return max(count * (width > 1) for width, count in widths.items()) / len(lines)


def _counts(lines: list[str], delimiter: str) -> tuple[float, float] | None:
    """Count numbers and run-together numbers per line, or return None if too few lines split."""
    rows = [_split(line, delimiter) for line in lines]
    rows = [row for row in rows if len(row) > 1]
    if not rows or len(rows) < len(lines) / 3:
        return None
    others = [[cell for cell in row if not _is_quantity(cell)] for row in rows]
    numbers = fmean(map(len, rows)) - fmean(map(len, others))
    joined = fmean(sum(bool(_RUN_TOGETHER.fullmatch(cell)) for cell in row) for row in others)
    share = len(rows) / len(lines)
    return share * numbers, share * joined


def _is_quantity(cell: str) -> bool:
    return spelling.is_number(cell) or spelling.WITH_UNIT.fullmatch(cell) is not None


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

"""The reading of an xlsx workbook as a grid of cells."""

import datetime
import io
import warnings
from typing import Any

from mixpyro._errors import InputError
from mixpyro.data import limits
from mixpyro.data.files import spelling
from mixpyro.data.files.grid import Grid
from mixpyro.data.wording import listed, quoted

_SAMPLE_ROWS = 200
_MINOR_SHEET = 0.1  # with this share of another sheet's numbers, a sheet is taken for notes


def workbook_grid(data: bytes, wanted: str | int | None) -> Grid:
    import openpyxl

    with warnings.catch_warnings():
        # These are about styles and extensions, which have no bearing on the values.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        name = _with_the_table(sheets) if wanted is None else _named(list(sheets), wanted)
        rows = _rows(sheets[name])
    limits.check_shape(len(rows), max(map(len, rows), default=0))
    is_guess = wanted is None and len(sheets) > 1
    notes = (f"Read the sheet {quoted(name)}; --sheet picks another.",) * is_guess
    return Grid.of_rows(rows)._replace(notes=notes)


def _named(names: list[str], wanted: str | int) -> str:
    numbered = {str(at): name for at, name in enumerate(names, 1)}
    if wanted in names:
        return str(wanted)
    if str(wanted) in numbered:
        return numbered[str(wanted)]
    raise InputError(f"There is no sheet {wanted!r}. The workbook has {listed(names)}.")


def _with_the_table(sheets: dict[str, Any]) -> str:
    numbers = {
        name: sum(spelling.is_number(cell) for row in _rows(sheet, _SAMPLE_ROWS) for cell in row)
        for name, sheet in sheets.items()
        if sheet.sheet_state == "visible"
    }
    most = max(numbers.values(), default=0)
    tables = [name for name, count in numbers.items() if count > _MINOR_SHEET * most]
    if len(tables) > 1:
        raise InputError(f"The sheets {listed(tables)} each hold a table. Pick one with --sheet.")
    return next(iter(tables or sheets))


def _rows(sheet: Any, most: int | None = None) -> list[list[str]]:
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut rows off
    rows = []
    for values in sheet.iter_rows(max_row=most, values_only=True):
        cells = [_text(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        rows.append(cells)
    return rows


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else str(value)

"""The reading of a workbook as a grid of cells."""

import datetime
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mixpyro._errors import InputError
from mixpyro.data.files import spelling
from mixpyro.data.files.grid import Grid
from mixpyro.data.files.options import Options, named_sheet
from mixpyro.data.wording import listed, quoted

_SAMPLE_ROWS = 200
_MINOR_SHEET = 0.1  # with this share of another sheet's values, a sheet is taken for notes
_FEWEST_ANSWERS = 5
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_ODS_FORMULA = re.compile(rb"<table:table-cell [^>]*table:formula=[^>]*>(<text:p ?/>|<text:p></)?")


class _Worksheet(NamedTuple):
    rows: Callable[[int | None], Iterable[Iterable[Any]]]  # the values of at most so many rows
    is_visible: bool


def xlsx_grid(data: bytes, options: Options) -> Grid:
    import openpyxl

    with warnings.catch_warnings(), zipfile.ZipFile(io.BytesIO(data)) as archive:
        book = b"".join(archive.read(n) for n in archive.namelist() if n.endswith("workbook.xml"))
        if b"purl.oclc.org/ooxml" in book:  # the strict form, in which openpyxl finds no sheet
            return calamine_grid(data, options)
        # These are about styles and extensions, which have no bearing on the values.
        warnings.filterwarnings("ignore", module="openpyxl")
        load = partial(openpyxl.load_workbook, io.BytesIO(data), read_only=True)
        parts = (name for name in archive.namelist() if "worksheets/" in name)
        formulas = load() if any(_FORMULA.search(archive.read(name)) for name in parts) else None
        is_pending = bool(re.search(rb'fullCalcOnLoad="(1|true)"', book))
        sheets = {
            sheet.title: _Worksheet(
                partial(_xlsx_rows, sheet, formulas and formulas[sheet.title], is_pending),
                sheet.sheet_state == "visible",
            )
            for sheet in load(data_only=True).worksheets
        }
        return _grid(sheets, options.sheet)


def calamine_grid(data: bytes, options: Options) -> Grid:
    """Read an xls, xlsb, ods or strict xlsx workbook."""
    import python_calamine as calamine

    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))

    def rows(name: str, most: int | None) -> Iterator[list[Any]]:
        for row in book.get_sheet_by_name(name).to_python(skip_empty_area=False, nrows=most):
            # These formats have no integers.
            yield [int(v) if isinstance(v, float) and v.is_integer() else v for v in row]

    sheets = {
        sheet.name: _Worksheet(
            partial(rows, sheet.name), sheet.visible == calamine.SheetVisibleEnum.Visible
        )
        for sheet in book.sheets_metadata
        if sheet.typ == calamine.SheetTypeEnum.WorkSheet
    }
    return _grid(sheets, options.sheet)


def ods_grid(data: bytes, options: Options) -> Grid:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        formulas = _ODS_FORMULA.finditer(archive.read("content.xml"))
    # A formula that gives empty text has no value either, but has an empty paragraph.
    if any(not re.search(rb" office:value|<text:p", cell[0]) for cell in formulas):
        raise InputError(
            "The workbook has formulas with no stored result, as a program wrote it and no "
            "spreadsheet has calculated it. Open it in one, and save it again."
        )
    return calamine_grid(data, options)


def _xlsx_rows(sheet: Any, formulas: Any, is_pending: bool, most: int | None) -> Iterable[Any]:
    """Return the values, with a mark for each formula that has no result.

    ``is_pending`` says that the workbook asks to be calculated when it is opened.
    """
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut rows off
    if formulas is None:
        return sheet.iter_rows(max_row=most, values_only=True)
    formulas.reset_dimensions()
    # XlsxWriter stores 0 for a formula, and other writers store nothing.
    placeholders = (None, 0) if is_pending else (None,)

    def value(cell: Any, written: Any) -> Any:
        has_result = cell.data_type in ("str", "b") or cell.value not in placeholders
        return cell.value if has_result or written.data_type != "f" else spelling.UNCALCULATED

    rows = zip(sheet.iter_rows(max_row=most), formulas.iter_rows(max_row=most), strict=True)
    return (map(value, *row) for row in rows)


def _grid(sheets: dict[str, _Worksheet], wanted: str | int | None) -> Grid:
    name = _with_the_table(sheets) if wanted is None else named_sheet(list(sheets), wanted)
    types: list[bytes] = []

    def texts(row: Iterable[Any]) -> list[str]:
        values = list(row)
        while values and values[-1] in (None, ""):
            values.pop()
        types.append(bytes(type(value) in (int, float) for value in values))
        return list(map(_text, values))

    grid = Grid.of_rows(map(texts, sheets[name].rows(None)), 0)
    is_stored = np.array(types, f"S{len(grid.columns)}")[:, None].view(bool).T
    is_guess = wanted is None and len(sheets) > 1
    notes = (f"Read the sheet {quoted(name)}; --sheet picks another.",) * is_guess
    return grid._replace(notes=notes, is_stored=is_stored)


def _with_the_table(sheets: dict[str, _Worksheet]) -> str:
    sizes = {name: _size(sheet) for name, sheet in sheets.items() if sheet.is_visible}
    most = max(sizes.values(), default=0)
    tables = [name for name, count in sizes.items() if count > _MINOR_SHEET * most]
    if len(tables) > 1:
        raise InputError(f"The sheets {listed(tables)} each hold a table. Pick one with --sheet.")
    return next(iter(tables or sheets))


def _size(sheet: _Worksheet) -> int:
    """Count the numbers, and the answers, which unlike notes recur in their columns."""
    rows = sheet.rows(_SAMPLE_ROWS)
    cells = Counter(cell for row in rows for cell in enumerate(map(_text, row)) if cell[1])
    return sum(
        count
        for (_, text), count in cells.items()
        if count >= _FEWEST_ANSWERS or text == spelling.UNCALCULATED or spelling.is_number(text)
    )


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else str(value)

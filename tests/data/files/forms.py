"""One small table, and the ways in which people and programs save it."""

import gzip
import io

import numpy as np
import openpyxl
import pandas as pd

CLEAN = pd.DataFrame(
    {
        "length": [3.6, 1.8, -3.333, 2.0, 4.533, 2.883, 4.7, 0.25],
        "mass": [1279.5, 54.0, 74.25, 21062.0, 85.0, 1234567.0, 88.0, 985.0],
    }
)
HEADER = list(CLEAN)
CELLS = [[f"{value:.10g}" for value in row] for row in CLEAN.to_numpy()]
ROWS = [HEADER, *CELLS]
VALUES = [HEADER, *CLEAN.to_numpy().tolist()]


def text(rows=ROWS, delimiter=",", end="\n"):
    return "".join(delimiter.join(row) + end for row in rows)


def respelled(spell):
    return [HEADER, *([spell(value) for value in row] for row in CLEAN.to_numpy().tolist())]


def grouped(thousands, decimal, quote=""):
    marks = str.maketrans({",": thousands, ".": decimal})
    return respelled(lambda value: f"{quote}{value:,}{quote}".translate(marks))


def beside(name, cells, rows=ROWS):
    """With one more column on the left."""
    return [[cell, *row] for cell, row in zip([name, *cells], rows, strict=True)]


def labelled(word, encoding):
    return text(beside("site", [word] * 8)).encode(encoding)


def inserted(at, *extra, rows=ROWS):
    return [*rows[:at], *extra, *rows[at:]]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return written(book.save)


def written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


COMMAS = grouped("", ",")
NOTES = [["About this export"], ["Version", 2]]
WIDE_DIGITS = str.maketrans({chr(code): chr(code + 0xFEE0) for code in range(0x2D, 0x3A)})

# Read with nothing to report.
QUIET = {
    "plain": text(),
    "byte-order mark": text().encode("utf-8-sig"),
    "UTF-16": text().encode("utf-16"),
    "UTF-16 without a mark": text().encode("utf-16-le"),
    "UTF-16, big-endian": text().encode("utf-16-be"),
    "UTF-32": text().encode("utf-32"),
    "Excel's Unicode text": text(delimiter="\t", end="\r\n").encode("utf-16"),
    "Windows line ends": text(end="\r\n"),
    "old Mac line ends": text(end="\r"),
    "mixed line ends": text().replace("\n", "\r\n", 3),
    "no final line end": text().rstrip(),
    "Ctrl-Z at the end": text() + "\x1a",
    "blank lines around": "\n\n" + text() + "\n \n",
    "bare separators below": text() + ",\n,\n",
    "trailing separator": text(end=",\n"),
    "tabs": text(delimiter="\t"),
    "semicolons": text(delimiter=";"),
    "bars": text(delimiter="|"),
    "spaces": text(delimiter=" "),
    "aligned with spaces": text([[cell.rjust(12) for cell in row] for row in ROWS], ""),
    "aligned with tabs": text(delimiter="\t").replace("5\t", "5\t\t"),
    "space after the separator": text(delimiter=", "),
    "space after the names": text([["length ", "mass "], *CELLS]),
    "all quoted": text([[f'"{cell}"' for cell in row] for row in ROWS]),
    "Excel's separator line": "sep=;\n" + text(delimiter=";"),
    "decimal commas": text(COMMAS, ";"),
    "decimal commas and tabs": text(COMMAS, "\t"),
    "decimal commas and spaces": text(COMMAS, " "),
    "decimal commas in quotes": text(grouped("", ",", '"')),
    "thousands by commas": text(grouped(",", ".", '"')),
    "thousands by points": text(grouped(".", ","), ";"),
    "thousands by spaces": text(grouped(" ", ","), ";"),
    "thousands by narrow spaces": text(grouped("\N{NARROW NO-BREAK SPACE}", ","), ";"),
    "thousands by apostrophes": text(grouped("'", "."), ";"),
    "lakhs": text().replace("1234567", '"12,34,567"'),
    "exponents": text(respelled("{:.8E}".format)),
    "plus signs": text(respelled("{:+}".format)),
    "minus sign": text().replace("-", "\N{MINUS SIGN}"),
    "full-width digits": text().replace("3.6", "3.6".translate(WIDE_DIGITS)),
    "NUL padding": text().replace("54", "54\0"),
    "savetxt": written(lambda file: np.savetxt(file, CLEAN, header="length mass")),
    "savetxt with commas": written(
        lambda file: np.savetxt(file, CLEAN, delimiter=",", header="length,mass")
    ),
    "gzip": gzip.compress(text().encode()),
    "xlsx": workbook(data=VALUES),
    "xlsx with numbers as text": workbook(data=ROWS),
    "xlsx with decimal commas": workbook(data=COMMAS),
    "xlsx off the corner": workbook(data=[[], *([None, *row] for row in VALUES)]),
    "Parquet": CLEAN.to_parquet(),
    "npy with fields": written(lambda file: np.save(file, CLEAN.to_records(index=False))),
}

# Read alike, with a warning that holds these words.
REPORTED = {
    "title": (text(inserted(0, ["Survey of 2024", ""], ["", ""])), "row 1 ('Survey of 2024')"),
    "title with a comma": ("Sizes, by hand\n" + text(), "row 1"),
    "title over spaces": ("A long title in words\n\n" + text(delimiter=" "), "row 1"),
    "export details": ("Exported,2024-01-08\nRows,8\n" + text(), "row 2 ('Rows 8')"),
    "comments": ("# Source: us\n" + text(inserted(4, ["# second day"])), "row 6"),
    "code fence": ("```csv\n" + text() + "```\n", "row 11"),
    "Markdown": (text([["", *r, ""] for r in inserted(1, ["---", ":-:"])], "|"), "row 2"),
    "group names": (text(inserted(0, ["Size", "Size"])), "row 1"),
    "units": (text(inserted(1, ["cm", "kg"])), "row 2 ('cm kg')"),
    "units in brackets": (text(inserted(1, ["[furlong]", "(stone)"])), "row 2"),
    "dashes for units": (text(inserted(1, ["-", "-"])), "row 2"),
    "blank row": (text(inserted(3, [""])), "1 blank row within the table, first row 4"),
    "totals": (text([*beside("site", "abcdefgh"), ["Total", "16", "99"]]), "row 10 ('Total"),
    "statistics": (text([*ROWS, ["Mean", "9"], ["SD", "4"]]), "row 11 ('SD 4')"),
    "a state called SD": (text(beside("state", [*"abcdefg", "SD"])), "'state' (text)"),
    "footnote": (text() + "\nSource: our own survey\n", "row 11"),
    "text": (text(beside("site", "abcdefgh")), "'site' (text)"),
    "text over two lines": (text(beside("site", ['"a\nb, c"'] * 8)), "'site' (text)"),
    "text with semicolons": (text(beside("site", ["a;1;2"] * 8)), "'site' (text)"),
    "dates": (text(beside("day", ["2024-01-02"] * 8)), "'day' (dates)"),
    "dates with points": (text(beside("day", ["01.02.2024"] * 8), ";"), "'day' (dates)"),
    "dates as numbers": (text(beside("day", ["20240102", "20231130"] * 4)), "'day' (dates)"),
    "row numbers": (text(beside("n", "12345678")), "'n' (row numbers)"),
    "rows under #": (text(beside("#", "12345679")), "'#' (row numbers)"),
    "pandas index": (CLEAN.to_csv(), "'row' (row numbers)"),
    "R row names": (text([HEADER, *beside("", "12345679")[1:]], " "), "'row' (row numbers)"),
    "shuffled pandas index": (CLEAN.set_axis([7, 3, 40, 1, 9, 2, 11, 5]).to_csv(), "'row' (row"),
    "postal codes": (text(beside("zip", ["02134", "94110"] * 4)), "'zip' (codes)"),
    "IDs": (text(beside("patient_id", "73918265")), "'patient_id' (IDs)"),
    "constant": (text(beside("year", ["2024"] * 8)), "'year' (constant)"),
    "empty column": (text(beside("notes", [""] * 8)), "'notes' (no values)"),
    "prices": (text(respelled(lambda value: f'"${value:,}"'.replace("$-", "-$"))), "its $ signs"),
    "percentages": (text(respelled("{}%".format)), "its % signs"),
    "units in the cells": (text(respelled("{} mm".format)), "its mm signs"),
    "units without a space": (text(respelled("{}°C".format)), "its °C signs"),
    "cp1252": (labelled("Besançon", "cp1252"), "windows-1252"),
    "cp1251": (labelled("Нижний Новгород", "cp1251"), "windows-1251"),
    "cp932": (labelled("東京の表ソース", "cp932"), "not UTF-8"),
    "one stray byte": (
        labelled("Besançon é", "utf-8").replace(b"\xc3\xa7", b"\xe7", 1),
        "not UTF-8",
    ),
    "notes before the sheet": (workbook(notes=NOTES, data=VALUES), "sheet 'data'"),
    "notes after the sheet": (workbook(data=VALUES, notes=NOTES), "sheet 'data'"),
    "xlsx with a title": (workbook(data=[["Survey"], [], *VALUES]), "row 1 ('Survey')"),
    "xlsx with dates": (
        workbook(data=beside("day", pd.date_range("2024", periods=8), VALUES)),
        "'day' (dates)",
    ),
    "Parquet with other types": (
        CLEAN.assign(day=pd.Timestamp("2024"), site=pd.Categorical(list("abababab"))).to_parquet(),
        "'day' (dates), 'site' (categories)",
    ),
}

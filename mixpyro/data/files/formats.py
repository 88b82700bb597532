"""Tell a file's format from its first bytes, whatever its name says, and read its table."""

import io
import os
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from xopen import xopen

from mixpyro._errors import InputError
from mixpyro.data import limits
from mixpyro.data.files import arrays, workbook
from mixpyro.data.files.arff import arff_sheet
from mixpyro.data.files.delimited import text_grid
from mixpyro.data.files.grid import Grid, Sheet
from mixpyro.data.files.layout import find_table
from mixpyro.data.files.options import LAYOUT, Options
from mixpyro.data.files.r_data import r_sheet
from mixpyro.data.files.readstat import readstat_sheet
from mixpyro.data.wording import listed, printable

_PIECE_BYTES = 2**24
_HEAD_BYTES = 200_000


class _Format(NamedTuple):
    start: bytes  # a pattern for the first bytes
    kind: str
    read: Callable[[bytes, Options], Sheet | Grid]
    options: tuple[str, ...]  # beside those that all kinds use


def _readstat(start: bytes, kind: str, extension: str, *options: str) -> _Format:
    return _Format(start, kind, partial(readstat_sheet, f"read_{extension}"), ("decimal", *options))


_OF_WORKBOOKS = ("sheet", "header", "decimal")
_XLS = "an old .xls workbook, or one with a password"
_FORMATS = (
    _Format(rb"PAR1[\0-\x08\x15]", "a Parquet file", arrays.parquet_sheet, ("decimal",)),
    _Format(rb"\x93NUMPY", "an npy file of numbers", arrays.npy_sheet, ()),
    _Format(rb"\xd0\xcf\x11\xe0", _XLS, workbook.calamine_grid, _OF_WORKBOOKS),
    _readstat(rb"\$FL[23]@", "an SPSS file", "sav", "encoding"),
    _readstat(rb".{40}ASCII SPSS PORT FILE", "an SPSS portable file", "por"),
    _readstat(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", "a Stata file", "dta", "encoding"),
    _readstat(rb"\x00{12}\xc2\xea\x81\x60", "a SAS data set", "sas7bdat", "encoding"),
    _readstat(rb"HEADER RECORD\*{7}LIB", "a SAS transport file", "xport", "encoding", "sheet"),
    _Format(
        rb"RD[XA][23]\r?\n|X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n",
        "an R data file",
        r_sheet,
        ("sheet", "decimal", "encoding"),
    ),
    _Format(
        rb"(?i)(\xef\xbb\xbf)?(\s|%[^\r\n]*+)*+@relation\b",
        "an ARFF file",
        arff_sheet,
        ("encoding",),
    ),
)
_TEXT = _Format(b"", "a text file", text_grid, ("header", "delimiter", "decimal", "encoding"))
# A zip archive is told by a part that it holds.
_ARCHIVES = (
    _Format(rb"xl/workbook\.bin", "an xlsb workbook", workbook.calamine_grid, _OF_WORKBOOKS),
    _Format(rb"content\.xml", "an ods workbook", workbook.ods_grid, _OF_WORKBOOKS),
    _Format(rb"xl/", "an xlsx workbook", workbook.xlsx_grid, _OF_WORKBOOKS),
)
_UNREADABLE = {
    b"\x89HDF": "an HDF5 or netCDF file, such as a saved fit, and not a table",
    b"%PDF": "a PDF document. Copy its table into a CSV file",
    b"MATLAB ": "a MATLAB file. Save its table as CSV",
    b"ARROW1": "a Feather or Arrow file. Save its table as Parquet or CSV",
    b"SQLite format": "an SQLite database. Export its table as CSV",
}


def contents_of(source: Any, options: Options) -> bytes:
    """Return a file's bytes, unpacked if they are compressed."""
    packed = io.BytesIO(_bytes_of(source, options))
    with _reading("a compressed file"), xopen(packed, "rb", threads=0) as file:
        if file is packed:
            return packed.getvalue()
        pieces = []
        while piece := file.read(_PIECE_BYTES):
            pieces.append(piece)
            limits.check_reading(len(pieces) * _PIECE_BYTES)
    return b"".join(pieces)


def sheet_in(data: bytes, options: Options) -> Sheet:
    if not data or data.isspace():
        raise InputError("The file is empty. It should have a row for each observation.")
    found = _format_of(data)
    for name in LAYOUT:
        if name not in found.options and getattr(options, name) != getattr(Options, name):
            raise InputError(f"The option {name} does not apply to {found.kind}. Leave it out.")
    with _reading(found.kind):
        cells = found.read(data, options)
    return find_table(cells, options) if isinstance(cells, Grid) else cells


def _format_of(data: bytes) -> _Format:
    for start, kind in _UNREADABLE.items():
        if data.startswith(start):
            raise InputError(f"This is {kind}.")
    if not data.startswith(b"PK\x03\x04"):
        head = data[:_HEAD_BYTES]
        return next((one for one in _FORMATS if re.match(one.start, head, re.DOTALL)), _TEXT)
    with _reading("an xlsx or ods workbook"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.namelist()
        limits.check_reading(sum(part.file_size for part in archive.infolist()))
    for one in _ARCHIVES:
        if any(re.match(one.start, part.encode()) for part in parts):
            return one
    raise InputError(f"This is a zip archive of {listed(parts)}. Unpack it, and give the table.")


def _bytes_of(source: Any, options: Options) -> bytes:
    if not isinstance(source, str | os.PathLike) and not hasattr(source, "read"):
        raise InputError(f"Give the path of a file or an open file, not {type(source).__name__}.")
    try:
        if isinstance(source, str | os.PathLike):
            path = Path(source).expanduser()
            limits.check_reading(path.stat().st_size)
            return path.read_bytes()
        content = source.read()
        return content.encode(options.encoding or "utf-8") if isinstance(content, str) else content
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {str(source)!r}: {reason}.") from None


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    """Turn any error into an ``InputError``, as binary readers raise many kinds on damage."""
    try:
        yield
    except (InputError, KeyboardInterrupt, MemoryError, SystemExit):
        raise
    except ModuleNotFoundError as error:
        raise InputError(
            f"This is {kind}, and reading it needs {str(error.name).replace('_', '-')}, which the "
            "extra mixpyro[formats] installs. Install that, or save the table as CSV."
        ) from None
    except UnicodeError as error:
        raise InputError(
            f"The text in this file, {kind}, is not valid ({printable(str(error), 120)}). It may "
            "be cut off; otherwise name its encoding with --encoding, such as cp1252."
        ) from None
    except NotImplementedError as error:
        raise InputError(
            f"The file holds something that cannot be read ({error}). Save only the columns of "
            f"numbers, with {'saveRDS' if 'R data' in kind else 'at most 64 bits each'}."
        ) from None
    except BaseException as error:  # a panic in a reader that is written in Rust is no Exception
        raise InputError(
            f"The file cannot be read as {kind} ({printable(str(error), 120)}). It may be cut off "
            "or of another kind: export it again, or save it as CSV."
        ) from None

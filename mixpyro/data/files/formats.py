"""Tell a file's format from its first bytes, whatever its name says, and read its table."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from mixpyro._errors import InputError
from mixpyro.data import limits
from mixpyro.data.files import arrays, workbook
from mixpyro.data.files.arff import arff_sheet
from mixpyro.data.files.delimited import text_grid
from mixpyro.data.files.grid import Grid, Sheet
from mixpyro.data.files.layout import find_table
from mixpyro.data.files.options import Options
from mixpyro.data.files.r_data import r_sheet
from mixpyro.data.files.readstat import readstat_sheet
from mixpyro.data.wording import listed, printable

_MEMORY_PER_BYTE = 6  # the bytes, the text, its cells and their numbers
_PIECE_BYTES = 2**24
_HEAD_BYTES = 200_000


class _Format(NamedTuple):
    start: bytes  # a pattern for the first bytes
    kind: str
    read: Callable[[bytes, Options, str], Sheet | Grid]
    options: tuple[str, ...] = ("decimal", "encoding", "na")


def _readstat(start: bytes, kind: str, extension: str) -> _Format:
    return _Format(start, kind, partial(readstat_sheet, f"read_{extension}"))


_OF_WORKBOOKS = ("sheet", "header", "decimal", "na")
_XLS = "an old .xls workbook, or one with a password"
_FORMATS = (
    _Format(rb"PAR1[\0-\x08\x15]", "a Parquet file", arrays.parquet_sheet, ("decimal", "na")),
    _Format(rb"\x93NUMPY", "an npy file of numbers", arrays.npy_sheet, ("na",)),
    _Format(rb"\xd0\xcf\x11\xe0", _XLS, workbook.calamine_grid, _OF_WORKBOOKS),
    _readstat(rb"\$FL[23]@", "an SPSS file", "sav"),
    _readstat(rb".{40}ASCII SPSS PORT FILE", "an SPSS portable file", "por")._replace(
        options=("decimal", "na")
    ),
    _readstat(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", "a Stata file", "dta"),
    _readstat(rb"\x00{12}\xc2\xea\x81\x60", "a SAS data set", "sas7bdat"),
    _readstat(rb"HEADER RECORD\*{7}LIB", "a SAS transport file", "xport"),
    _Format(
        rb"RD[XA][23]\r?\n|X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n",
        "an R data file",
        r_sheet,
        ("sheet", "decimal", "encoding", "na"),
    ),
    _Format(
        rb"(?i)(\xef\xbb\xbf)?(\s|%[^\r\n]*+)*+@relation\b",
        "an ARFF file",
        arff_sheet,
        ("encoding", "na"),
    ),
)
# A zip archive is told by a part that it holds.
_ARCHIVES = (
    _Format(rb"xl/workbook\.bin", "an xlsb workbook", workbook.calamine_grid, _OF_WORKBOOKS),
    _Format(rb"content\.xml", "an ods workbook", workbook.ods_grid, _OF_WORKBOOKS),
    _Format(rb"xl/", "an xlsx workbook", workbook.xlsx_grid, _OF_WORKBOOKS),
)
_COMPRESSED: dict[bytes, tuple[str, Callable[..., Any]]] = {
    rb"\x1f\x8b": ("a gzip file", gzip.open),
    rb"BZh[1-9]1AY&SY": ("a bzip2 file", bz2.open),
    rb"\xfd7zXZ": ("an xz file", lzma.open),
}
_UNREADABLE = {
    b"\x89HDF": "an HDF5 or netCDF file, such as a saved fit, and not a table",
    b"%PDF": "a PDF document. Copy its table into a CSV file",
    b"MATLAB ": "a MATLAB file. Save its table as CSV",
    b"ARROW1": "a Feather or Arrow file. Save its table as Parquet or CSV",
    b"SQLite format": "an SQLite database. Export its table as CSV",
}


def read_sheet(source: Any, options: Options) -> Sheet:
    data = _decompressed(_bytes_of(source, options))
    if not data.strip():
        raise InputError("The file is empty. It should have a row for each observation.")
    if (found := _format_of(data)) is None:
        options.refuse_except("a text file", "header", "delimiter", "decimal", "encoding", "na")
        return find_table(text_grid(data, options), options)
    options.refuse_except(found.kind, *found.options)
    with _reading(found.kind):
        cells = found.read(data, options, found.kind)
    return find_table(cells, options) if isinstance(cells, Grid) else cells


def _format_of(data: bytes) -> _Format | None:
    for start, kind in _UNREADABLE.items():
        if data.startswith(start):
            raise InputError(f"This is {kind}.")
    if not data.startswith(b"PK\x03\x04"):
        head = data[:_HEAD_BYTES]
        return next((one for one in _FORMATS if re.match(one.start, head, re.DOTALL)), None)
    with _reading("an xlsx or ods workbook"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.namelist()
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
            _check_size(path.stat().st_size)
            return path.read_bytes()
        content = source.read()
        return content.encode(options.encoding or "utf-8") if isinstance(content, str) else content
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {str(source)!r}: {reason}.") from None


def _check_size(size: int) -> None:
    limits.check_memory(
        _MEMORY_PER_BYTE * size,
        f"Reading a file of {size / 1e9:,.1f} GB",
        "Use a sample of its rows, or load it with Dask and pass that to mixpyro.fit.",
    )


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    """Turn any error into an ``InputError``, as binary readers raise many kinds on damage."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except UnicodeError:
        raise InputError(
            f"The text in this file, {kind}, is in another encoding than it declares. Name that "
            "with --encoding, such as cp1252."
        ) from None
    except BaseException as error:  # a panic in a reader that is written in Rust is no Exception
        raise InputError(
            f"The file cannot be read as {kind} ({printable(str(error), 120)}). It may be cut off "
            "or of another kind: export it again, or save it as CSV."
        ) from None


def _decompressed(data: bytes) -> bytes:
    for start, (kind, opened) in _COMPRESSED.items():
        if re.match(start, data):
            pieces = []
            with _reading(kind), opened(io.BytesIO(data)) as file:
                while piece := file.read(_PIECE_BYTES):
                    pieces.append(piece)
                    _check_size(len(pieces) * _PIECE_BYTES)
            return b"".join(pieces)
    return data

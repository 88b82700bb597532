"""Tell a file's format from its first bytes, whatever its name says, and read its table."""

import gzip
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from mixpyro._errors import InputError
from mixpyro.data import limits
from mixpyro.data.files.delimited import text_grid
from mixpyro.data.files.grid import Sheet, distinct_names
from mixpyro.data.files.layout import find_table
from mixpyro.data.files.options import Options
from mixpyro.data.files.workbook import workbook_grid
from mixpyro.data.wording import printable

_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password. Save it as xlsx or CSV",
    b"\x89HDF": "an HDF5 or netCDF file, such as a saved fit, and not a table",
    b"%PDF": "a PDF document. Copy its table into a CSV file",
}
_MEMORY_PER_BYTE = 6  # the bytes, the text, its cells and their numbers
_PIECE_BYTES = 2**24


def read_sheet(source: Any, options: Options) -> Sheet:
    data = _bytes_of(source, options)
    if data.startswith(b"\x1f\x8b"):
        data = _unzipped(data)
    if not data or data.isspace():
        raise InputError("The file is empty. It should have a row for each observation.")
    for start, kind in _UNREADABLE.items():
        if data.startswith(start):
            raise InputError(f"This is {kind}.")
    if data.startswith(b"PAR1\x15") or (data.startswith(b"PAR1") and data.endswith(b"PAR1")):
        options.refuse_except("a Parquet file", "decimal", "na")
        with _reading("a Parquet file"):
            return _parquet(data)
    if data.startswith(b"\x93NUMPY"):
        options.refuse_except("an npy file", "na")
        with _reading("an npy file of numbers"):
            return _npy(data)
    if data.startswith(b"PK\x03\x04"):
        options.refuse_except("a workbook", "sheet", "header", "decimal", "na")
        with _reading("an xlsx workbook"):
            grid = workbook_grid(data, options.sheet)
    else:
        options.refuse_except("a text file", "header", "delimiter", "decimal", "encoding", "na")
        grid = text_grid(data, options)
    return find_table(grid, options)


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
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"The file cannot be read as {kind} ({printable(str(error), 120)}). It may be cut off "
            "or of another kind: export it again, or save it as CSV."
        ) from None


def _unzipped(data: bytes) -> bytes:
    pieces = []
    with _reading("a gzip file"), gzip.open(io.BytesIO(data)) as file:
        while piece := file.read(_PIECE_BYTES):
            pieces.append(piece)
            _check_size(len(pieces) * _PIECE_BYTES)
    return b"".join(pieces)


def _parquet(data: bytes) -> Sheet:
    from pyarrow import parquet

    file = parquet.ParquetFile(pa.BufferReader(data))
    limits.check_shape(file.metadata.num_rows, file.metadata.num_columns)
    table = file.read()
    table.validate(full=True)
    return _typed(table.column_names, [column.combine_chunks() for column in table.columns])


def _npy(data: bytes) -> Sheet:
    array = np.load(io.BytesIO(data), allow_pickle=False)
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    if array.dtype.names and array.ndim == 1:
        return _typed(
            list(array.dtype.names), [pa.array(array[name]) for name in array.dtype.names]
        )
    if array.ndim not in (1, 2) or array.dtype.kind not in "biuf" or not array.size:
        raise InputError(
            f"The file holds an array of {array.dtype} with shape {array.shape}. It should hold "
            "real numbers, with a row for each observation."
        )
    values = array.reshape(len(array), -1)
    limits.check_shape(*values.shape)
    columns = [pa.array(column.astype(float)) for column in values.T]
    return _typed([""] * len(columns), columns)._replace(has_header=False)


def _typed(names: list[str], columns: list[pa.Array]) -> Sheet:
    if not columns or not len(columns[0]):
        raise InputError("The file has no rows of data.")
    return Sheet(distinct_names(names), columns, np.arange(1, len(columns[0]) + 1))

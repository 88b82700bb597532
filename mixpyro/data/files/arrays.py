"""The files in which programs keep typed columns: Parquet and npy."""

import io

import numpy as np
import pyarrow as pa

from mixpyro._errors import InputError
from mixpyro.data import limits
from mixpyro.data.files.grid import Declared, Sheet
from mixpyro.data.files.options import Options


def parquet_sheet(data: bytes, options: Options, kind: str) -> Sheet:
    from pyarrow import parquet

    file = parquet.ParquetFile(pa.BufferReader(data))
    limits.check_shape(file.metadata.num_rows, file.metadata.num_columns)
    table = file.read()
    table.validate(full=True)
    # Parquet stores an index, and categories that are numbers, as plain columns.
    about = table.schema.pandas_metadata or {}
    roles = {
        column.get("field_name", column["name"]): "categories"
        for column in about.get("columns", ())
        if column["pandas_type"] == "categorical"
    } | {name: "the index" for name in about.get("index_columns", ()) if isinstance(name, str)}
    return Sheet.typed(
        table.column_names,
        [column.combine_chunks() for column in table.columns],
        [Declared(roles.get(name)) for name in table.column_names],
    )


def npy_sheet(data: bytes, options: Options, kind: str) -> Sheet:
    array = np.load(io.BytesIO(data), allow_pickle=False)
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    if (names := array.dtype.names) and array.ndim == 1:
        return Sheet.typed(names, [pa.array(array[name]) for name in names])
    if array.ndim not in (1, 2) or array.dtype.kind not in "biuf" or not array.size:
        raise InputError(
            f"The file holds an array of {array.dtype} with shape {array.shape}. It should hold "
            "real numbers, with a row for each observation."
        )
    values = array.reshape(len(array), -1)
    limits.check_shape(*values.shape)
    columns = [pa.array(column.astype(float)) for column in values.T]
    return Sheet.typed([""] * len(columns), columns)._replace(has_header=False)

"""The files in which programs keep typed columns: Parquet and npy."""

import io
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from mixpyro._errors import InputError
from mixpyro.data import limits
from mixpyro.data.files.grid import Declared, Sheet
from mixpyro.data.files.options import Options


def parquet_sheet(data: bytes, options: Options) -> Sheet:
    from pyarrow import parquet

    file = parquet.ParquetFile(pa.BufferReader(data))
    limits.check_shape(file.metadata.num_rows, file.metadata.num_columns)
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    cells = file.metadata.num_rows * file.metadata.num_columns
    limits.check_reading(sum(group.total_byte_size for group in groups), cells)
    table = file.read()
    table.validate(full=True)
    # Parquet stores an index, periods, and categories that are numbers, as plain columns.
    about = table.schema.pandas_metadata or {}
    roles = {
        column.get("field_name", column["name"]): role
        for column in about.get("columns", ())
        for role, start in (("categories", "categorical"), ("dates", "period"))
        if any(str(column[key]).startswith(start) for key in ("pandas_type", "numpy_type"))
    } | {name: "the index" for name in about.get("index_columns", ()) if isinstance(name, str)}

    def periods(name: str) -> list[Any]:
        return table.select([name]).to_pandas()[name].astype("string").fillna("").tolist()

    declared = [
        Declared(role, shown=partial(periods, name) if role == "dates" else None)
        for name, role in zip(table.column_names, map(roles.get, table.column_names), strict=True)
    ]
    return Sheet.typed(table.column_names, table.columns, declared)


def npy_sheet(data: bytes, options: Options) -> Sheet:
    array = np.load(io.BytesIO(data), allow_pickle=False)
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    if (names := array.dtype.names) and array.ndim == 1:
        # Arrow lacks most of NumPy's units of time.
        roles = ["dates" if array.dtype[name].kind in "mM" else None for name in names]
        columns = [
            array[n].astype(str) if r else array[n] for n, r in zip(names, roles, strict=True)
        ]
        return Sheet.typed(names, [*map(pa.array, columns)], [*map(Declared, roles)])
    if array.ndim not in (1, 2) or array.dtype.kind not in "biuf" or not array.size:
        raise InputError(
            f"The file holds an array of {array.dtype} with shape {array.shape}. It should hold "
            "real numbers, with a row for each observation."
        )
    values = array.reshape(len(array), -1)
    limits.check_shape(*values.shape)
    limits.check_reading(len(data), values.size)
    columns = [pa.array(column.astype(float)) for column in values.T]
    return Sheet.typed([""] * len(columns), columns)._replace(has_header=False)

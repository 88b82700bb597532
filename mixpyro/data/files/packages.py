"""The files of statistical packages: SPSS, Stata, SAS and R."""

import io
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from mixpyro._errors import InputError
from mixpyro.data.files import extras
from mixpyro.data.files.grid import Declared, Sheet
from mixpyro.data.files.options import Options, named_sheet
from mixpyro.data.wording import listed, quoted

_XPORT_RECORD = 80


def readstat_sheet(function: str, data: bytes, options: Options, kind: str) -> Sheet:
    """Read a file with the named function of pyreadstat, which makes its missing codes NaN."""
    read = getattr(extras.reader("pyreadstat", kind), function)
    if function == "read_xport" and len(data) % _XPORT_RECORD:
        # The format does not count its rows, so the reader would return those that are left.
        raise ValueError("its last record is incomplete")
    encoding = {"encoding": options.encoding} if options.encoding else {}
    frame, about = read(io.BytesIO(data), **encoding)
    declared = [
        Declared(
            labels=about.variable_value_labels.get(name, {}),
            is_ordinal=about.variable_measure.get(name) == "ordinal",
        )
        for name in frame
    ]
    return Sheet.typed(list(frame), [_cells(column) for _, column in frame.items()], declared)


def r_sheet(data: bytes, options: Options, kind: str) -> Sheet:
    """Read a data frame, a matrix or a vector from an rds file or a saved workspace."""
    rdata = extras.reader("rdata", kind)
    is_workspace = data.startswith(b"RD")
    constructors = {
        "data.frame": lambda columns, attributes: _RFrame(columns),
        "factor": _factor,
        "Date": lambda days, _: pd.to_datetime(np.ma.filled(1.0 * days, np.nan), unit="D"),
        "POSIXct": lambda seconds, _: pd.to_datetime(np.ma.filled(1.0 * seconds, np.nan), unit="s"),
        "haven_labelled": _labelled,
        # Its bytes are an integer's, and would be read as a tiny real number.
        "integer64": lambda bits, _: np.ma.masked_equal(bits.astype("f8").view("i8"), -(2**63)),
    }
    # R's NA is a signalling NaN.
    with warnings.catch_warnings(), np.errstate(invalid="ignore"):
        # These are about classes, such as a tibble's, that add nothing to the values.
        warnings.simplefilter("ignore", UserWarning)
        parsed = rdata.parser.parse_data(data, extension=".rda" if is_workspace else ".rds")
        found = rdata.conversion.convert(parsed, constructors, default_encoding=options.encoding)
    is_list = isinstance(found, Mapping) and not isinstance(found, _RFrame)
    objects = {str(name): one for name, one in found.items()} if is_list else {"x1": found}
    name = _r_table(objects) if options.sheet is None else named_sheet(list(objects), options.sheet)
    columns = _r_columns(name, objects[name])
    sheet = Sheet.typed(
        [label for label, _ in columns],
        [_cells(column.values) for _, column in columns],
        [column.declared for _, column in columns],
    )
    is_guess = options.sheet is None and len(objects) > 1
    return sheet._replace(
        notes=(f"Read the object {quoted(name)}; --sheet picks another.",) * is_guess,
        has_header=any(label for label, _ in columns),
    )


class _RFrame(dict):
    """An R data frame's columns by name."""


class _RColumn(NamedTuple):
    values: Any
    declared: Declared = Declared()


def _factor(codes: Any, attributes: Mapping[str, Any]) -> _RColumn:
    levels = np.array([None, *attributes["levels"]], dtype=object)
    return _RColumn(levels[np.ma.filled(_plain(codes), 0)], Declared("categories"))


def _labelled(values: Any, attributes: Mapping[str, Any]) -> _RColumn:
    """Read a column that haven brought from SPSS or Stata, with its labels and missing codes."""
    column = pd.Series(_plain(values))
    column = column.mask(column.isin(attributes.get("na_values", ())))
    if "na_range" in attributes:
        column = column.mask(column.between(*attributes["na_range"]))
    codes: Any = attributes.get("labels")
    has_words = hasattr(codes, "to_series")
    labels = {code: word for word, code in codes.to_series().items()} if has_words else {}
    return _RColumn(column, Declared(labels=labels))


def _r_table(objects: dict[str, Any]) -> str:
    """Return the name of the only data frame, or else of the only matrix, or else vector."""
    frames = [name for name, one in objects.items() if isinstance(one, _RFrame)]
    arrays = [[n for n, one in objects.items() if getattr(one, "ndim", 0) == d] for d in (2, 1)]
    tables = frames or arrays[0] or arrays[1]
    if not tables:
        raise InputError("The R file holds no data frame, matrix or vector. Save one of those.")
    if len(tables) > 1:
        raise InputError(f"The R objects {listed(tables)} each hold data. Pick one with --sheet.")
    return tables[0]


def _r_columns(name: str, table: Any, prefix: str = "") -> list[tuple[str, _RColumn]]:
    """Return the named columns. A matrix or a frame inside a frame is spread out, as R shows it."""
    if isinstance(table, _RFrame):
        return [
            pair
            for label, column in table.items()
            for pair in _r_columns(f"{prefix}{label}", column, f"{prefix}{label}.")
        ]
    if getattr(table, "ndim", 1) != 2:
        return [(name, table if isinstance(table, _RColumn) else _RColumn(table))]
    values = _plain(table)
    labels = getattr(table, "indexes", {}).get(getattr(table, "dims", [None])[-1])
    if labels is None:
        labels = [at if prefix else "" for at in range(1, values.shape[1] + 1)]
    return [(f"{prefix}{n}", _RColumn(column)) for n, column in zip(labels, values.T, strict=True)]


def _plain(values: Any) -> Any:
    """Return an R vector or matrix without its names."""
    return values.values if hasattr(values, "dims") else values


def _cells(values: Any) -> pa.Array:
    if isinstance(values, list | Mapping):
        return pa.array([[]] * len(values))  # a list in each row, which is no number
    values = _plain(values)
    if isinstance(values, np.ndarray):
        values = values.astype(values.dtype.newbyteorder("="))
    cells = pa.array(values, from_pandas=True)
    return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells

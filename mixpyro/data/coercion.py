"""The conversion of arrays, lists, Series and frames to one matrix of float64."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Set
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mixpyro._errors import InputError
from mixpyro.data import limits
from mixpyro.data.wording import columns_are, listed, quoted

_COPIED_BYTES = 256 * 2**20
_AS_CATEGORIES = "To fit categories too, pass the model mixpyro.LatentClassMixture()."
_ACCEPTED = "Pass an array, a list of rows, a Series or a data frame."


def library_of(x: Any) -> str:
    """Return the package that defines an object's class, without importing anything."""
    return type(x).__module__.partition(".")[0]


def frame_or_array(x: Any) -> pd.DataFrame | np.ndarray:
    """Return a frame if ``x`` has columns of its own, and otherwise an (n, d) array of any type."""
    _refuse_other_objects(x)
    x = from_arrow(x)
    if isinstance(x, pd.Categorical):
        x = pd.Series(x)
    if isinstance(x, pd.Series):
        return x.to_frame()
    if isinstance(x, pd.DataFrame):
        return x
    if isinstance(x, Mapping) or getattr(getattr(x, "dtype", None), "names", None):
        try:
            return pd.DataFrame(x)
        except (TypeError, ValueError) as error:
            raise InputError(f"The columns must be lists of one length ({error}).") from None
    return _matrix(x)


def from_arrow(x: Any) -> Any:
    """Convert an object of polars or Arrow to pandas, and return any other as it is."""
    if library_of(x) not in ("polars", "pyarrow") or not hasattr(x, "to_pandas"):
        return x
    import pyarrow as pa

    if library_of(x) == "polars":
        frame = x if hasattr(x, "columns") else x.to_frame()
        # Arrow has no integers of 128 bits.
        wide = {name: float for name, kind in frame.schema.items() if str(kind).endswith("Int128")}
        found = from_arrow(frame.cast(wide).to_arrow())
        return found if frame is x else found.iloc[:, 0]
    # Python's dates cannot hold all of Arrow's.
    return x.to_pandas(
        types_mapper=lambda kind: pd.ArrowDtype(kind) if pa.types.is_temporal(kind) else None
    )


def column_names(data: Any) -> tuple[str, ...] | None:
    """Return the column names, or None for an array or a frame whose columns count from 0."""
    labels = list(getattr(data, "columns", ()))
    if labels == [""] or all(type(label) is int and label == at for at, label in enumerate(labels)):
        return None
    return tuple(str(label) for label in labels)


def types_of(data: Any) -> list[Any]:
    return [*data.dtypes] if hasattr(data, "columns") else [data.dtype] * data.shape[1]


def default_names(d: int) -> tuple[str, ...]:
    return tuple(f"x{at + 1}" for at in range(d))


def refuse_repeated_names(names: tuple[str, ...]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"More than one column is called {listed(repeated)}. Rename them.")


def as_floats(data: pd.DataFrame | np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    """Return a read-only C-ordered matrix. Only a large array may share the user's memory."""
    limits.check_shape(*data.shape)
    if isinstance(data, np.ndarray) and data.dtype.kind in "biuf":
        copy = True if data.nbytes <= _COPIED_BYTES else None
        with np.errstate(over="ignore"):
            values = np.array(data, dtype=float, order="C", copy=copy).view()
    else:
        frame = data if isinstance(data, pd.DataFrame) else pd.DataFrame(data.astype(object))
        _refuse_other_types(frame if data is frame else data, names)
        values = np.empty(frame.shape)
        for at, (_, column) in enumerate(frame.items()):
            values[:, at] = _column_floats(column, names[at])
    values.flags.writeable = False
    return values


def _refuse_other_objects(x: Any) -> None:
    if isinstance(x, str | os.PathLike):
        raise InputError(
            f"The data must be numbers, not the text {quoted(x)}. Read a file with "
            "mixpyro.read_table(path), or a bundled data set with mixpyro.datasets.load(name)."
        )
    if hasattr(x, "toarray"):
        raise InputError("Sparse data are not supported. Pass x.toarray().")
    if library_of(x) == "polars" and hasattr(x, "collect"):
        raise InputError("A lazy frame holds no rows yet. Pass x.collect().")
    if x is None or isinstance(x, bytes | Set | Iterator):
        raise InputError(f"The data cannot be of type {type(x).__name__}. {_ACCEPTED}")


def _matrix(x: Any) -> np.ndarray:
    try:
        array = np.asarray(x)
    except (TypeError, ValueError):
        raise InputError(f"{_ragged_row(x)} Give every row one number for each column.") from None
    if array.dtype.kind in "US" and not isinstance(x, np.ndarray):
        # One word in a list turns all its numbers into text, which would hide the word.
        array = np.asarray(x, dtype=object)
    if np.ma.is_masked(x) and array.dtype.kind in "biufO":
        array = np.where(np.ma.getmaskarray(x), np.nan, array)
    if array.ndim == 0:
        raise InputError(f"The data are the single value {quoted(x)}. {_ACCEPTED}")
    if array.ndim > 2:
        raise InputError(
            f"The data have shape {array.shape}, but must have one row for each observation. "
            "x.reshape(len(x), -1) flattens each of them."
        )
    return array[:, None] if array.ndim == 1 else array


def _ragged_row(x: Any) -> str:
    if isinstance(x, list | tuple):
        lengths = [len(row) if isinstance(row, list | tuple) else np.size(row) for row in x]
        for at, length in enumerate(lengths):
            if length != lengths[0]:
                return f"Row {at} has length {length}, but row 0 has length {lengths[0]}."
    return "The data do not form a table."


def _refuse_other_types(data: pd.DataFrame | np.ndarray, names: tuple[str, ...]) -> None:
    types = zip(names, types_of(data), strict=True)
    unusable = {name: kind for name, dtype in types if (kind := _holds(dtype))}
    if unusable:
        kinds = " and ".join(dict.fromkeys(unusable.values()))
        raise InputError(
            f"{columns_are(unusable, 'holds', 'hold')} {kinds}, and a mixture needs real numbers. "
            'Convert such columns, or leave them out with x.select_dtypes("number", "timedelta").'
            + f" {_AS_CATEGORIES}"
            * ("categories" in kinds)
        )


def _holds(dtype: Any) -> str | None:
    """Name what a type holds, or return None if it may be numbers. Text is judged cell by cell."""
    if isinstance(dtype, pd.CategoricalDtype):
        return "categories"
    if isinstance(dtype, pd.PeriodDtype) or re.match(
        "time[36]|month_day|extension<pandas.period", str(dtype)
    ):
        return "dates"
    return {"c": "complex numbers", "M": "dates", "m": "durations"}.get(dtype.kind)


def _column_floats(column: pd.Series, name: str) -> np.ndarray:
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    values = np.full(len(column), np.nan)
    for row, cell in enumerate(column):
        if cell is None or cell is pd.NA or cell is pd.NaT or cell is np.ma.masked:
            continue
        if not isinstance(cell, Real | Decimal | np.bool_) or isinstance(cell, np.timedelta64):
            raise InputError(_not_a_number(column, name, row))
        try:
            values[row] = float(cell)
        except (OverflowError, ValueError):
            values[row] = np.inf
    return values


def _not_a_number(column: pd.Series, name: str, row: int) -> str:
    if isinstance(column.iloc[row], str):
        # Where numbers were read as text, the cell to show is the one that caused it.
        is_text = column.map(lambda cell: isinstance(cell, str)).to_numpy(dtype=bool)
        is_word = pd.to_numeric(column[is_text], errors="coerce").isna().to_numpy()
        row = int(np.flatnonzero(is_text)[is_word.argmax()])
    cell = column.iloc[row]
    kind = "the text" if isinstance(cell, str) else f"the {type(cell).__name__}"
    return (
        f"Column {quoted(name)} holds {kind} {quoted(cell)} in row {row} (counting from 0), and "
        "a mixture needs numbers. Correct the cell, convert the column with pandas.to_numeric, "
        "or read the file with mixpyro.read_table, which knows units and cells such as <0.5. If "
        'the column is no measurement, leave it out as x.select_dtypes("number") does.'
        + f" {_AS_CATEGORIES}"
        * isinstance(cell, str)
    )

"""Turn what the user passed into a :class:`Table`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mixpyro._errors import InputError
from mixpyro.data import checks, coercion, limits
from mixpyro.data.table import Table
from mixpyro.data.wording import columns_are, counted, listed, quoted

_SCANNED_CELLS = 1_000_000


def as_table(x: Any, sample_weight: Any = None) -> Table:
    """Check an array, list, Series or frame. Missing cells pass; the method decides on them."""
    if isinstance(x, Table):
        return x
    if _is_dask(x):
        return _distributed(x, sample_weight)
    data = coercion.frame_or_array(x)
    n, d = data.shape
    if n == 0 or d == 0:
        raise InputError(
            f"The table is empty: it has {counted(n, 'row')} and {counted(d, 'column')}. "
            "Pass one row of numbers for each observation."
        )
    names = coercion.column_names(data)
    columns = names or coercion.default_names(d)
    coercion.refuse_repeated_names(columns)
    values = checked_values(data, columns)
    weights = None if sample_weight is None else checked_weights(sample_weight, data)
    _refuse_empty_columns(values, weights, columns)
    return Table(values, columns, weights, named=names is not None)


def new_rows(x: Any, fitted: Table, *, missing: bool) -> Table:
    """Rows to predict, with the columns of the fitted table in its order.

    Columns are matched by name when both tables have names, and otherwise by position.
    """
    if isinstance(x, Table):
        return x
    if _is_dask(x):
        return _distributed(_matched(x, fitted), None)
    if isinstance(x, pd.Series) and fitted.named and set(fitted.columns) <= set(map(str, x.index)):
        x = x.to_frame().T  # one row of a frame
    data = _matched(coercion.frame_or_array(x), fitted)
    table = Table(checked_values(data, fitted.columns), fitted.columns, named=fitted.named)
    if not missing:
        checks.refuse_missing(table, "this model")
    return table


def _is_dask(x: Any) -> bool:
    return coercion.library_of(x) in ("dask", "dask_expr")


def _distributed(x: Any, sample_weight: Any) -> Table:
    from mixpyro.data.distributed import distributed_table

    return distributed_table(x, sample_weight)


def _matched(data: Any, fitted: Table) -> Any:
    names = coercion.column_names(data)
    if fitted.named and names is not None:
        if absent := [name for name in fitted.columns if name not in names]:
            raise InputError(
                f"{columns_are(absent)} part of the fit, but the new rows have only "
                f"{listed(names)}. Rename them, or pass an array to match columns by position."
            )
        coercion.refuse_repeated_names(tuple(name for name in names if name in fitted.columns))
        return data.iloc[:, [names.index(name) for name in fitted.columns]]
    d = 1 if data.ndim == 1 else data.shape[1]
    if d != fitted.d:
        hint = " Write a single row as [[a, b, ...]]." if d == 1 else ""
        raise InputError(
            f"The fit has {counted(fitted.d, 'column')} ({listed(fitted.columns)}), but the new "
            f"rows have {d:,}.{hint}"
        )
    return data


def checked_values(data: pd.DataFrame | np.ndarray, columns: tuple[str, ...]) -> np.ndarray:
    values = coercion.as_floats(data, columns)
    for rows in _slices(values):
        if (is_extreme := np.abs(values[rows]) > limits.LARGEST_VALUE).any():
            row, column = np.argwhere(is_extreme)[0] + (rows.start, 0)
            value = values[row, column]
            remedy = (
                "Drop the row, or write NaN if the value is missing."
                if np.isinf(value)
                else f"The limit is {limits.LARGEST_VALUE:g}: rescale the column, or take logs."
            )
            raise InputError(
                f"Column {quoted(columns[column])} holds {value:g} in row {row} (counting from "
                f"0). {remedy}"
            )
    return values


def checked_weights(sample_weight: Any, data: pd.DataFrame | np.ndarray) -> np.ndarray:
    try:
        weights = np.asarray(sample_weight)
        if weights.dtype.kind not in "biufO":
            raise TypeError
        weights = weights.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise InputError("sample_weight must hold numbers: how often each row counts.") from None
    if weights.shape != (len(data),):
        raise InputError(
            f"sample_weight has shape {weights.shape}, but the data have "
            f"{counted(len(data), 'row')}. Give one weight for each."
        )
    if _is_reordered(sample_weight, data):
        raise InputError(
            "sample_weight has the index of the data in another order. Pass "
            "sample_weight.loc[x.index] to match by label, or an array to match by position."
        )
    if not (is_valid := (weights >= 0) & (weights <= limits.LARGEST_TOTAL_WEIGHT)).all():
        row = is_valid.argmin()
        raise InputError(
            f"sample_weight is {weights[row]:g} in row {row} (counting from 0). A weight counts "
            f"repeats of a row, so it must lie between 0 and {limits.LARGEST_TOTAL_WEIGHT:g}."
        )
    if not weights.any():
        raise InputError("Every sample_weight is zero. At least some rows must count.")
    weights.flags.writeable = False
    return weights


def _is_reordered(weights: Any, data: pd.DataFrame | np.ndarray) -> bool:
    return (
        isinstance(weights, pd.Series)
        and isinstance(data, pd.DataFrame)
        and not weights.index.equals(data.index)
        and set(weights.index) == set(data.index)
    )


def _refuse_empty_columns(
    values: np.ndarray, weights: np.ndarray | None, columns: tuple[str, ...]
) -> None:
    is_empty = np.ones(len(columns), dtype=bool)
    for rows in _slices(values):
        counting = values[rows] if weights is None else values[rows][weights[rows] > 0]
        is_empty &= np.isnan(counting).all(axis=0)
        if not is_empty.any():
            return
    empty = [name for name, flag in zip(columns, is_empty, strict=True) if flag]
    raise InputError(f"{columns_are(empty, 'has', 'have')} no values. Leave such columns out.")


def _slices(values: np.ndarray) -> Iterator[slice]:
    """Runs of rows small enough that a scan makes no temporary of the table's size."""
    step = max(1, _SCANNED_CELLS // values.shape[1])
    return (slice(start, start + step) for start in range(0, len(values), step))

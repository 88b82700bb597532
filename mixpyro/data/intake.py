"""Turn what the user passed into a :class:`Table`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixpyro._errors import InputError
from mixpyro.data import checks, classes, coercion
from mixpyro.data.cells import checked_values, checked_weights, slices
from mixpyro.data.errors import checked_errors, parted
from mixpyro.data.subjects import subject_numbers
from mixpyro.data.table import Table
from mixpyro.data.wording import columns_are, counted, listed

READING = "mixpyro"  # the key of `DataFrame.attrs` under which `read_table` says how it read


def as_table(
    x: Any, sample_weight: Any = None, labels: Any = None, errors: Any = None, subjects: Any = None
) -> Table:
    """Return ``x`` as a checked table. Missing cells pass, since the model decides on them."""
    if isinstance(x, Table):
        return x
    x, errors = parted(x, errors)
    if _is_dask(x):
        if subjects is not None:
            raise InputError(
                "subjects needs the rows in memory. Pass x.compute(), or some subjects."
            )
        return _distributed(x, sample_weight, labels, errors)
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
    reading = getattr(data, "attrs", {}).get(READING)
    errors = None if errors is None else checked_errors(errors, data, values, columns)
    table = Table(values, columns, weights, names is not None, reading=reading, errors=errors)
    table = table if subjects is None else replace(table, subjects=subject_numbers(subjects, data))
    return table if labels is None else _with_labels(table, classes.checked_labels(labels, data))


def new_rows(x: Any, fitted: Table, *, missing: bool, errors: Any = None) -> Table:
    """Return rows to predict as a table, with the columns of the fitted table in its order.

    Columns are matched by name when both tables have names, and otherwise by position.
    """
    if isinstance(x, Table):
        return x
    x, errors = parted(x, errors)
    if _is_dask(x):
        return _distributed(_matched(x, fitted), None, None, errors)
    x = x.to_frame().T if is_one_row(x, fitted) else x
    data = _matched(coercion.frame_or_array(x), fitted)
    values = checked_values(data, fitted.columns)
    errors = None if errors is None else checked_errors(errors, data, values, fitted.columns)
    table = Table(values, fitted.columns, named=fitted.named, errors=errors)
    if not missing:
        checks.refuse_missing(table, "this model")
    return table


def is_one_row(x: Any, fitted: Table) -> bool:
    """Return whether ``x`` is a Series that holds one row of a frame, and not a column."""
    is_series = isinstance(x, pd.Series)
    return is_series and fitted.named and set(fitted.columns) <= set(map(str, x.index))


def _is_dask(x: Any) -> bool:
    return coercion.library_of(x) in ("dask", "dask_expr")


def _with_labels(table: Table, labels: pd.Series) -> Table:
    names = classes.labels_that_count(labels, table.values, table.sample_weight)
    ordered = classes.ordered_classes(names, labels.dtype)
    return replace(table, classes=ordered, known=classes.positions(labels, ordered))


def _distributed(x: Any, sample_weight: Any, labels: Any, errors: Any) -> Table:
    from mixpyro.data.dask import distributed_table

    return distributed_table(x, sample_weight, labels, errors)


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


def _refuse_empty_columns(
    values: np.ndarray, weights: np.ndarray | None, columns: tuple[str, ...]
) -> None:
    is_empty = np.ones(len(columns), dtype=bool)
    for rows in slices(values):
        counting = values[rows] if weights is None else values[rows][weights[rows] > 0]
        is_empty &= np.isnan(counting).all(axis=0)
        if not is_empty.any():
            return
    empty = [name for name, flag in zip(columns, is_empty, strict=True) if flag]
    raise InputError(f"{columns_are(empty, 'has', 'have')} no values. Leave such columns out.")

"""Turn what the user passed into a :class:`Table`."""

from collections.abc import Iterator, Set
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixpyro._errors import InputError
from mixpyro.data import checks, classes, coercion
from mixpyro.data import covariates as regression
from mixpyro.data.cells import checked_weights, refuse_other_order, slices
from mixpyro.data.coding import Coding, values_of
from mixpyro.data.errors import checked_errors, parted
from mixpyro.data.kinds import coding_of, declared_kinds, may_need_coding, seen_in
from mixpyro.data.predictors import Predictors
from mixpyro.data.subjects import subject_numbers
from mixpyro.data.table import Table
from mixpyro.data.wording import columns_are, counted, listed

READING = "mixpyro"  # the key of `DataFrame.attrs` under which `read_table` says how it read


def as_table(
    x: Any,
    sample_weight: Any = None,
    labels: Any = None,
    errors: Any = None,
    subjects: Any = None,
    *,
    kinds: Any = None,
    covariates: Any = None,
    as_is: Any = None,
) -> Table:
    """Return ``x`` as a checked table. Missing cells pass, since the model decides on them.

    Without ``kinds``, all columns must be numbers, and are normal.
    """
    if isinstance(x, Table):
        return x
    x, covariates = regression.parted(x, covariates)
    x, errors = parted(x, errors)
    if _is_dask(x):
        if subjects is not None:
            raise InputError(
                "subjects needs the rows in memory. Pass x.compute(), or some subjects."
            )
        table = _distributed(x, sample_weight, labels, errors, kinds, as_is)
    else:
        x = coercion.frame_or_array(x)
        table = _in_memory(x, sample_weight, errors, kinds, as_is)
        table = table if subjects is None else replace(table, subjects=subject_numbers(subjects, x))
        table = table if labels is None else _with_labels(table, classes.checked_labels(labels, x))
    if covariates is None:
        return table
    with _about_covariates():
        covariates = _beside(covariates, x, table)
        own = as_table(covariates, sample_weight, kinds={}, as_is=as_is)
    if own.sample_weight is not None:  # a row that does not count needs no covariates
        is_idle = np.isnan(own.values) & (own.sample_weight == 0)[:, None]
        own = replace(own, values=np.where(is_idle, own.profile.low, own.values))
    vouched = _vouched(as_is, own.columns, table.reading)
    return _with_covariates(table, regression.predictors_of(own, table.columns, vouched), own)


def _in_memory(data: Any, sample_weight: Any, errors: Any, kinds: Any, as_is: Any) -> Table:
    n, d = data.shape
    if n == 0 or d == 0:
        raise InputError(
            f"The table is empty: it has {counted(n, 'row')} and {counted(d, 'column')}. "
            "Pass one row of numbers for each observation."
        )
    names = coercion.column_names(data)
    columns = names or coercion.default_names(d)
    coercion.refuse_repeated_names(columns)
    weights = None if sample_weight is None else checked_weights(sample_weight, data)
    reading, coding = getattr(data, "attrs", {}).get(READING), None
    if may_need_coding(kinds, columns, coercion.types_of(data)):
        seen = seen_in(data, columns, declared_kinds(kinds, columns), weights)
        coding = coding_of(kinds, columns, [seen], _vouched(as_is, columns, reading))
    values = values_of(data, columns, coding, True if weights is None else weights > 0)
    _refuse_empty_columns(values, weights, columns)
    errors = None if errors is None else checked_errors(errors, data, values, columns, coding)
    named = names is not None
    return Table(values, columns, weights, named, reading=reading, errors=errors, coding=coding)


def new_rows(
    x: Any, fitted: Table, *, missing: bool, errors: Any = None, covariates: Any = None
) -> Table:
    """Return rows to predict as a table, with the columns of the fitted table in its order.

    Columns are matched by name when both tables have names, and otherwise by position.
    """
    if isinstance(x, Table):
        return x
    x = x.to_frame().T if is_one_row(x, fitted) else x
    x, covariates = regression.parted(x, covariates, keeps=True)
    x, errors = parted(x, errors)
    table = _like(x := x if _is_dask(x) else coercion.frame_or_array(x), fitted, errors)
    if not (missing or table.is_distributed):
        checks.refuse_missing(table, "this model")
    if covariates is None:
        return table
    if fitted.predictors is None:
        raise InputError("This fit was given no covariates, so leave them out.")
    with _about_covariates():
        own = _like(_beside(covariates, x, table), fitted.predictors, None)
    return _with_covariates(table, fitted.predictors, own)


def _like(data: Any, fitted: Table | Predictors, errors: Any) -> Table:
    data, columns, coding = _matched(data, fitted), fitted.columns, fitted.coding
    if _is_dask(data):
        return _distributed(data, None, None, errors, coding, None)
    values = values_of(data, columns, coding)
    errors = None if errors is None else checked_errors(errors, data, values, columns, coding)
    reading = getattr(data, "attrs", {}).get(READING)
    return Table(values, columns, named=fitted.named, reading=reading, errors=errors, coding=coding)


def _beside(covariates: Any, x: Any, table: Table) -> Any:
    """Return covariates as a frame or an array that has a row for each of the data's."""
    if _is_dask(covariates):
        if not table.is_distributed:
            raise InputError("The data are in memory, so pass covariates.compute().")
        return covariates
    covariates = coercion.frame_or_array(covariates)
    if len(covariates) != table.n:
        raise InputError(
            f"There are {counted(len(covariates), 'row')}, but the data have {table.n:,}."
        )
    refuse_other_order("covariates", covariates, x)
    return covariates


def _with_covariates(table: Table, predictors: Predictors, own: Table) -> Table:
    terms = own.map_rows(partial(regression.terms_of, predictors))
    return table.but(predictors=predictors, covariates=terms)


@contextmanager
def _about_covariates() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"In covariates: {error}") from None


def _vouched(as_is: Any, columns: tuple[str, ...], reading: Any) -> set[str]:
    """Return which of these columns ``as_is`` names. Any other name is checked later."""
    if as_is is True:
        return {*columns}
    names = [as_is] if np.ndim(as_is) == 0 and not isinstance(as_is, Set) else [*as_is]
    names += (reading or {}).get("as_is", ())
    return {name for at, name in enumerate(columns) if name in names or str(at) in map(repr, names)}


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


def _distributed(
    x: Any, sample_weight: Any, labels: Any, errors: Any, kinds: Any, as_is: Any
) -> Table:
    """``kinds`` may be the coding of a fit."""
    from mixpyro.data.dask import distributed_table

    table = distributed_table(x, sample_weight, labels, errors)
    if not isinstance(kinds, Coding) and may_need_coding(kinds, table.columns, table.types):
        seen = table.seen(declared_kinds(kinds, table.columns))
        kinds = coding_of(kinds, table.columns, seen, _vouched(as_is, table.columns, None))
    return table.but(coding=kinds) if isinstance(kinds, Coding) else table


def _matched(data: Any, fitted: Table | Predictors) -> Any:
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
    if d != len(fitted.columns):
        hint = " Write a single row as [[a, b, ...]]." if d == 1 else ""
        raise InputError(
            f"The fit has {counted(len(fitted.columns), 'column')} ({listed(fitted.columns)}), but "
            f"the new rows have {d:,}.{hint}"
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

"""The known standard errors of a table's cells."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mixpyro._errors import InputError
from mixpyro.data import coercion
from mixpyro.data.cells import checked_values, refuse_other_order
from mixpyro.data.coding import Coding
from mixpyro.data.error_names import measured_by
from mixpyro.data.wording import counted, listed, quoted


def parted(x: Any, errors: Any) -> tuple[Any, Any]:
    """Take the columns that a mapping of ``errors`` names out of the frame ``x``."""
    if not isinstance(errors, Mapping):
        return x, errors
    if not (names := [*{name: 0 for name in errors.values() if isinstance(name, str)}]):
        return x, errors
    x = x if coercion.library_of(x).startswith("dask") else coercion.frame_or_array(x)
    if absent := [name for name in names if name not in getattr(x, "columns", ())]:
        raise InputError(f"errors names {listed(absent)}, which the data do not have as a column.")
    own = {name: x[one] if isinstance(one, str) else one for name, one in errors.items()}
    return x.drop(columns=names), own


def checked_errors(
    errors: Any, data: Any, values: np.ndarray, columns: tuple[str, ...], coding: Coding | None
) -> np.ndarray:
    """Return an error for each cell, (n, d), which is 0 if the cell is exact or missing."""
    n, d = values.shape
    if not isinstance(errors, Mapping) and np.ndim(errors) == 2:
        errors = coercion.frame_or_array(errors)
        names = coercion.column_names(errors)
        if names is not None and coercion.column_names(data) is not None:
            errors = {name: errors.iloc[:, at] for at, name in enumerate(names)}
    if isinstance(errors, Mapping):
        found = np.zeros((n, d))
        for at, own in by_position(errors, columns).items():
            found[:, [at]] = _numbers(own, data, (n, 1), columns[at : at + 1])
    else:
        found = _numbers(errors, data, (n, d), columns)
    found = np.where(np.isnan(values), 0.0, found)
    if not (found >= 0).all():
        row, column = np.argwhere(~(found >= 0))[0]
        fault = "missing" if np.isnan(found[row, column]) else f"{found[row, column]:g}"
        raise InputError(
            f"The error of column {quoted(columns[column])} is {fault} in row {row} (counting from "
            "0). Give a standard error, or 0 for an exact value, or make the value missing too."
        )
    for at in np.flatnonzero(found.any(axis=0)).tolist() if coding else ():
        if coding and (kind := coding.columns[at].kind) != "normal":
            raise InputError(
                f"Only normal columns take errors, and {quoted(columns[at])} is of the kind "
                f"{kind!r}. Give a mapping from the others to theirs."
            )
    return found


def by_position(errors: Mapping[Any, Any], columns: tuple[str, ...]) -> dict[int, Any]:
    """Key the errors by position. A key is a position, a column's name, or that of its error."""
    found = {}
    for key, own in errors.items():
        name = key if key in columns or not isinstance(key, str) else measured_by(key, columns)
        if name not in (*columns, *range(len(columns))):
            raise InputError(
                f"errors are given for {key!r}, but the data have the columns {listed(columns)}. "
                "Name each after its column."
            )
        if (at := columns.index(name) if isinstance(name, str) else name) in found:
            raise InputError(f"errors are given twice for column {quoted(columns[at])}.")
        found[at] = own
    return found


def _numbers(errors: Any, data: Any, shape: tuple[int, int], columns: Any) -> np.ndarray:
    refuse_other_order("errors", errors, data)
    n, d = shape
    if np.shape(errors) not in ((), (d,), shape, *[(n,)] * (d == 1)):
        raise InputError(
            f"errors has shape {np.shape(errors)}, but the data have {counted(n, 'row')} and "
            f"{counted(d, 'column')}. Give one for each cell or for each column, or a mapping from "
            "some columns to theirs."
        )
    given = np.full((1, d), errors) if np.ndim(errors) == 0 else errors
    given = np.reshape(errors, (1, d)) if d > 1 and np.ndim(errors) == 1 else given
    names = tuple(f"error of {name}" for name in columns)
    return np.broadcast_to(checked_values(coercion.frame_or_array(given), names), shape)

"""Checks on the cells and weights of a table in memory, or of one partition of a Dask table."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mixpyro._errors import InputError
from mixpyro.data import coercion, limits
from mixpyro.data.wording import counted, quoted

_SCANNED_CELLS = 1_000_000


def checked_values(data: pd.DataFrame | np.ndarray, columns: tuple[str, ...]) -> np.ndarray:
    values = coercion.as_floats(data, columns)
    for rows in slices(values):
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
        weights = np.asarray(coercion.from_arrow(sample_weight))
        if weights.dtype.kind not in "biufO":
            raise TypeError
        weights = weights.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise InputError("sample_weight must hold numbers: how much each row counts.") from None
    if weights.shape != (len(data),):
        raise InputError(
            f"sample_weight has shape {weights.shape}, but the data have "
            f"{counted(len(data), 'row')}. Give one weight for each."
        )
    refuse_other_order("sample_weight", sample_weight, data)
    if not (is_valid := (weights >= 0) & (weights <= limits.LARGEST_WEIGHT)).all():
        row = is_valid.argmin()
        raise InputError(
            f"sample_weight is {weights[row]:g} in row {row} (counting from 0). A weight "
            f"must lie between 0 and {limits.LARGEST_WEIGHT:g}."
        )
    if not weights.any():
        raise InputError("Every sample_weight is zero. At least some rows must count.")
    weights.flags.writeable = False
    return weights


def refuse_other_order(name: str, values: Any, data: pd.DataFrame | np.ndarray) -> None:
    if (
        isinstance(values, pd.Series | pd.DataFrame)
        and isinstance(data, pd.DataFrame)
        and not values.index.equals(data.index)
        and set(values.index) == set(data.index)
    ):
        raise InputError(
            f"{name} has the index of the data in another order. Pass {name}.loc[x.index] to match "
            "by label, or an array to match by position."
        )


def slices(values: np.ndarray) -> Iterator[slice]:
    """Return slices of rows so small that a scan makes no temporary array of the table's size."""
    step = max(1, _SCANNED_CELLS // values.shape[1])
    return (slice(start, start + step) for start in range(0, len(values), step))

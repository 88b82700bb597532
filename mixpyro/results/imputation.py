"""Imputation of missing cells by their expected values under a fitted mixture."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixpyro.data.intake import is_one_row
from mixpyro.data.table import Table
from mixpyro.models import predictive
from mixpyro.models.observed import Observed
from mixpyro.models.parameters import Parameters
from mixpyro.results.record import Record


def imputed(record: Record, x: Any, rows: Table) -> Any:
    """Return ``x`` with its missing cells filled. ``rows`` is ``x`` in the fitted column order."""
    if is_one_row(x, record.table):
        return imputed(record, x.to_frame().T, rows).iloc[0].rename(x.name)
    filled = rows.map_rows(completed(record))
    if isinstance(x, pd.Series):
        return _with_cells(x, record.table, 0, filled[:, 0], rows.values[:, 0])
    if not isinstance(x, pd.DataFrame):
        return filled if rows.is_distributed else as_given(record.table, filled)
    names, frame = [str(name) for name in x.columns], x.copy()
    by_name = record.table.named and set(record.table.columns) <= set(names)
    for column, name in enumerate(record.table.columns):
        if np.isnan(rows.values[:, column]).any():
            at, cells = names.index(name) if by_name else column, rows.values[:, column]
            own = _with_cells(x.iloc[:, at], record.table, column, filled[:, column], cells)
            frame.isetitem(at, own)
    return frame


def as_given(table: Table, rows: np.ndarray) -> Any:
    """Return rows as an array, or as a frame if some of their categories are text."""
    coding = table.coding
    return coding.frame(rows, table.columns) if coding and coding.has_text else rows


def _with_cells(given: pd.Series, table: Table, column: int, filled: Any, cells: Any) -> pd.Series:
    """Return the column with its holes filled. Categories keep their type if they can."""
    if table.coding is None or table.kind(column) != "categorical":
        return pd.Series(filled, given.index, name=given.name)
    levels = np.asarray(table.coding.columns[column].decoded(filled), dtype=object)
    found = pd.Series(np.where(np.isnan(cells), levels, given.astype(object)), given.index)
    if isinstance(given.dtype, pd.CategoricalDtype) and found.isin(given.cat.categories).all():
        return found.astype(given.dtype).rename(given.name)
    return found.infer_objects().rename(given.name)


def completed(record: Record) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that fills the missing cells of rows, and holds no table."""
    profile, has_noise = record.table.profile, "noise_weight" in record.parameters
    middle = profile.low / 2 + profile.high / 2 if has_noise else np.zeros(record.table.d)
    return partial(
        _filled,
        record.observed,
        record.parameters,
        middle,
        record.model.is_circular(record.parameters),
    )


def _filled(
    observed: Observed, parameters: Parameters, middle: np.ndarray, is_circular: bool, x: np.ndarray
) -> np.ndarray:
    k, d = parameters["means"].shape

    def of_chunk(rows: np.ndarray) -> np.ndarray:
        shares = predictive.probabilities(observed, parameters, rows)
        if observed.recording.coding is not None:
            expected = observed.expected_cells(parameters, rows, shares)  # type: ignore[attr-defined]
            return np.where(np.isnan(rows[:, :d]), expected, rows[:, :d])
        means = observed.conditional_means(parameters, rows)
        if is_circular:  # each component pulls by its mean resultant, and the noise has none
            pulls = np.exp(
                1j * means - np.diagonal(parameters["covariances"], 0, 1, 2)[:, None] / 2
            )
            expected = np.angle(np.einsum("nk,knd->nd", shares[:, :k], pulls))
        else:  # the noise is uniform, so its mean is the middle of its box
            expected = np.einsum("nk,knd->nd", shares[:, :k], means)
            expected += shares[:, k:].sum(axis=1, keepdims=True) * middle
        return np.where(np.isnan(rows[:, :d]), expected, rows[:, :d])

    filled, incomplete = x[:, :d].copy(), np.isnan(x[:, :d]).any(axis=1)
    if incomplete.any():
        filled[incomplete] = predictive.in_chunks(of_chunk, x[incomplete], parameters["means"].size)
    return filled

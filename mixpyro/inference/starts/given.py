"""Starts that the user supplies: labels, probabilities or an earlier fit."""

from typing import Any

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro._numerics.statistics import SufficientStatistics
from mixpyro.data.distinct_rows import WeightedRows
from mixpyro.inference.starts.partitions import statistics_of
from mixpyro.models.bound import BoundModel
from mixpyro.results import mixture
from mixpyro.results.fit import Fit

NAMED_STARTS = ("auto", "hierarchical", "kmeans")


def checked_init(init: Any) -> str | np.ndarray | Fit:
    if isinstance(init, Fit):
        return init
    if isinstance(init, str) or np.ndim(init) not in (1, 2):
        return arguments.choice("init", init, NAMED_STARTS)
    array = np.array(init)
    array.flags.writeable = False
    return array


def given_statistics(init: np.ndarray | Fit, bound: BoundModel) -> SufficientStatistics:
    """Return the sufficient statistics of the user's partition, with any noise group last."""
    table = bound.table
    if isinstance(init, Fit):
        rows, resp = (
            table.distinct_rows,
            _fit_probabilities(init, bound, table.distinct_rows.values),
        )
    elif table.is_distributed:
        raise InputError("With a Dask collection, init must be a name or a Fit, not an array.")
    else:
        missing = np.isnan(table.values)
        weights = np.ones(table.n) if table.sample_weight is None else table.sample_weight
        rows = WeightedRows(
            np.where(missing, table.mean, table.values), weights * ~missing.all(axis=1)
        )
        resp = _array_probabilities(init, bound)
    statistics = statistics_of(WeightedRows(rows.values - table.centre, rows.weights), resp)
    k = len(statistics.counts) - bound.extra_slots
    if k not in bound.k_prior:
        noise = " besides the noise, which is the last column" if bound.extra_slots else ""
        raise InputError(
            f"init describes {k} components{noise}, but the model has k={bound.model.k!r}."
        )
    if (empty := np.flatnonzero(statistics.counts[:k] <= 0)).size:
        raise InputError(f"init gives component {empty[0]} no rows. Each needs at least one.")
    return statistics


def given_labels(init: np.ndarray | Fit, bound: BoundModel) -> np.ndarray:
    """Return each row's group in the user's partition, numbered from 0 without gaps."""
    if isinstance(init, Fit):
        resp = _fit_probabilities(init, bound, bound.table.values)
    else:
        resp = _array_probabilities(init, bound)
    groups, labels = np.unique(resp.argmax(axis=1), return_inverse=True)
    if len(groups) > max(bound.k_prior):
        raise InputError(
            f"init describes {len(groups)} components, but the model has k={bound.model.k!r}."
        )
    return labels


def _array_probabilities(init: np.ndarray, bound: BoundModel) -> np.ndarray:
    if len(init) != bound.table.n:
        raise InputError(f"init has {len(init)} rows, but the data have {bound.table.n}.")
    return _one_hot(init, bound) if init.ndim == 1 else _probabilities(init)


def _fit_probabilities(fit: Fit, bound: BoundModel, x: np.ndarray) -> np.ndarray:
    """Return a fit's responsibilities for rows of the table, with a column for any noise."""
    table, record = bound.table, fit._record
    order = list(range(table.d))
    if table.named and record.table.named and set(table.columns) == set(fit.columns):
        order = [table.columns.index(name) for name in fit.columns]
    elif record.table.d != table.d:
        raise InputError(f"init was fitted to {record.table.d} columns, not {table.d}.")
    resp = mixture.probabilities(record.family, record.parameters, x[:, order])
    return np.pad(resp, ((0, 0), (0, bound.extra_slots)))[:, : fit.k + bound.extra_slots]


def _one_hot(labels: np.ndarray, bound: BoundModel) -> np.ndarray:
    is_noise = labels == mixture.NOISE_LABEL
    if is_noise.any() and not bound.extra_slots:
        raise InputError("The label -1 in init marks noise, which needs a model with noise=True.")
    try:
        names = np.unique(labels[~is_noise])
    except TypeError:
        raise InputError("The labels in init must be all numbers or all text.") from None
    if (names != names).any():
        raise InputError("init has a missing label. Give every row one.")
    resp = labels[:, None] == names
    return np.column_stack([resp, is_noise]) if bound.extra_slots else resp


def _probabilities(init: np.ndarray) -> np.ndarray:
    if init.dtype.kind not in "biuf":
        raise InputError("An init of shape (n, K) must hold probabilities.")
    is_valid = (init >= 0).all(axis=1) & (np.abs(init.sum(axis=1) - 1) < 1e-2)
    if not is_valid.all():
        row = int(np.argmin(is_valid))
        raise InputError(f"Row {row} of init is not a set of probabilities: {init[row]}.")
    return init / init.sum(axis=1, keepdims=True)

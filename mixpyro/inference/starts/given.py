"""Starts that the user supplies: labels, probabilities, means or an earlier fit."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.data.distinct_rows import WeightedRows
from mixpyro.data.intake import new_rows
from mixpyro.data.standardized import column_scales
from mixpyro.data.table import Table
from mixpyro.data.wording import listed
from mixpyro.inference.starts.classes import class_order, in_class_order
from mixpyro.inference.starts.partitions import statistics_of, towards_pooled, with_noise
from mixpyro.models import predictive
from mixpyro.models.bound import BoundModel
from mixpyro.numerics.statistics import SufficientStatistics
from mixpyro.results.record import Result

NAMED_STARTS = ("auto", "hierarchical", "kmeans")


Given = np.ndarray | Mapping | Result


def checked_init(init: Any) -> str | Given:
    if isinstance(init, Result):
        return init
    if isinstance(init, Mapping):
        if list(init) != ["means"]:
            raise InputError(f'As a mapping, init must be {{"means": ...}}, not {listed(init)}.')
        return {"means": copy.deepcopy(init["means"])}
    if isinstance(init, str) or np.ndim(init) not in (1, 2):
        return arguments.choice("init", init, NAMED_STARTS)
    array = np.array(init)
    array.flags.writeable = False
    return array


def given_statistics(init: Given, bound: BoundModel) -> SufficientStatistics:
    """Return the sufficient statistics of the user's partition, with any noise group last."""
    table = bound.table
    if isinstance(init, Mapping):
        statistics = _about_means(init["means"], bound)
    elif isinstance(init, Result):
        values, weights = table.distinct_rows
        resp = _fit_probabilities(init, bound, values)
        statistics = statistics_of(WeightedRows(values - table.centre, weights), resp)
    elif table.is_distributed:
        raise InputError("With a Dask collection, init must be a name, means or a Fit.")
    else:
        missing = np.isnan(table.values)
        weights = np.ones(table.n) if table.sample_weight is None else table.sample_weight
        values = np.where(missing, table.mean, table.values) - table.centre
        resp = _with_known_rows(_array_probabilities(init, bound), bound)
        statistics = statistics_of(WeightedRows(values, weights * ~missing.all(axis=1)), resp)
    k = len(statistics.counts) - bound.extra_slots
    if k not in bound.k_prior:
        noise = " besides the noise, which is the last column" if bound.extra_slots else ""
        known = f" and the labels name {len(table.classes)} classes" if table.classes else ""
        raise InputError(
            f"init describes {k} components{noise}, but the model has k={bound.model.k!r}{known}."
        )
    if (empty := np.flatnonzero(statistics.counts[:k] <= 0)).size:
        raise InputError(f"init gives component {empty[0]} no rows. Each needs at least one.")
    return statistics if isinstance(init, np.ndarray) else in_class_order(bound, statistics)


def given_labels(init: Given, bound: BoundModel) -> np.ndarray:
    """Return each row's group in the user's partition, numbered from 0 without gaps."""
    if isinstance(init, Mapping):
        resp = _nearest(_checked_means(init["means"], bound.table), bound.table.values, bound.table)
    elif isinstance(init, Result):
        resp = _fit_probabilities(init, bound, bound.table.values)
    else:
        resp = _array_probabilities(init, bound)
    groups, labels = np.unique(resp.argmax(axis=1), return_inverse=True)
    if len(groups) > max(bound.k_prior):
        raise InputError(
            f"init describes {len(groups)} components, but the model has k={bound.model.k!r}."
        )
    return labels


def _checked_means(means: Any, table: Table) -> np.ndarray:
    try:
        values = new_rows(means, table, missing=True).values
    except InputError as error:
        raise InputError(f"The means in init need a row for each component. {error}") from None
    if not len(values) or np.isnan(values).any() or len(np.unique(values, axis=0)) < len(values):
        raise InputError("The means in init must be distinct rows, with no missing cell.")
    return values


def _nearest(means: np.ndarray, x: np.ndarray, table: Table) -> np.ndarray:
    """Return whether each mean is the nearest to each row, (n, K), in standardised columns."""
    squares = [(((x - mean) / column_scales(table)) ** 2).sum(axis=1) for mean in means]
    return np.argmin(squares, axis=0)[:, None] == np.arange(len(means))


def _about_means(means: Any, bound: BoundModel) -> SufficientStatistics:
    """Return groups with exactly these means, and the spread about them of their nearest rows."""
    table, (values, weights) = bound.table, bound.table.distinct_rows
    means = _checked_means(means, table)
    counts, own, scatters = statistics_of(
        WeightedRows(values, weights), _nearest(means, values, table)
    )
    scatters += counts[:, None, None] * (own - means)[:, :, None] * (own - means)[:, None]
    groups = SufficientStatistics(counts, means - table.centre, scatters)
    return with_noise(bound, towards_pooled(bound, groups))


def _with_known_rows(resp: np.ndarray, bound: BoundModel) -> np.ndarray:
    """Put the columns in the order of the classes, and give each labelled row to its own."""
    known, classes = bound.table.known, len(bound.table.classes)
    if known is None or (k := resp.shape[1] - bound.extra_slots) < classes:
        return resp
    own = known[:, None] == np.arange(resp.shape[1])
    order = class_order(own.T[:classes].astype(float) @ resp[:, :k], resp.shape[1])
    return np.where(np.isnan(known)[:, None], resp[:, order], own)


def _array_probabilities(init: np.ndarray, bound: BoundModel) -> np.ndarray:
    if len(init) != bound.table.n:
        hint = ' For means, write init={"means": ...}.' * (len(init) in bound.k_prior)
        raise InputError(f"init has {len(init)} rows, but the data have {bound.table.n}.{hint}")
    return _one_hot(init, bound) if init.ndim == 1 else _probabilities(init)


def _fit_probabilities(fit: Result, bound: BoundModel, x: np.ndarray) -> np.ndarray:
    """Return a fit's responsibilities for rows of the table, with a column for any noise."""
    table, record = bound.table, fit.record
    order = list(range(table.d))
    if table.named and record.table.named and set(table.columns) == set(record.table.columns):
        order = [table.columns.index(name) for name in record.table.columns]
    elif record.table.d != table.d:
        raise InputError(f"init was fitted to {record.table.d} columns, not {table.d}.")
    resp = predictive.probabilities(record.family, record.parameters, x[:, order])
    return np.pad(resp, ((0, 0), (0, bound.extra_slots)))[:, : record.k + bound.extra_slots]


def _one_hot(labels: np.ndarray, bound: BoundModel) -> np.ndarray:
    is_noise = labels == predictive.NOISE_LABEL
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

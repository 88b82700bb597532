"""Starts that the user supplies: labels, probabilities, means or an earlier fit."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.data.intake import new_rows
from mixpyro.data.sample import LARGEST_SAMPLE, sample
from mixpyro.data.table import Table
from mixpyro.data.units import column_scales
from mixpyro.data.wording import listed
from mixpyro.inference.starts.partitions import (
    class_order,
    in_class_order,
    towards_pooled,
    with_noise,
)
from mixpyro.models import predictive
from mixpyro.models.bound import BoundModel
from mixpyro.models.partition import Start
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


def given_start(init: Given, bound: BoundModel) -> Start:
    """Return the user's partition."""
    table = bound.table
    if isinstance(init, np.ndarray):
        if table.is_distributed:
            raise InputError("With a Dask collection, init must be a name, means or a Fit.")
        weights = table.row_weights
        start = _start(bound, table.values, weights, _array_probabilities(init, bound))
        start = _with_known_rows(start, bound)
    else:
        rows, weights, *_ = sample(table, LARGEST_SAMPLE)
        if isinstance(init, Result):
            filled = table.completed(rows) + table.centre
            start = _start(bound, rows, weights, _fit_probabilities(init, bound, filled))
            start = in_class_order(bound, start, rows[:, -1])
        else:
            start = _about_means(_checked_means(init["means"], table), rows, weights, bound)

    if start.k not in bound.k_prior:
        noise = " besides the noise, which is the last column" if bound.has_noise else ""
        known = f" and the labels name {len(table.classes)} classes" if table.classes else ""
        raise InputError(
            f"init describes {start.k} components{noise}, but the model has "
            f"k={bound.model.k!r}{known}."
        )
    if (empty := np.flatnonzero(start.counts <= 0)).size:
        raise InputError(f"init gives component {empty[0]} no rows. Each needs at least one.")
    return start


def _start(bound: BoundModel, rows: np.ndarray, weights: np.ndarray, resp: np.ndarray) -> Start:
    k = resp.shape[1] - bound.has_noise
    noise_count = float(weights @ resp[:, k:].sum(axis=1))
    return Start(bound.table.completed(rows), weights, resp.T[:k], k, noise_count)


def given_labels(init: Given, bound: BoundModel) -> np.ndarray:
    """Return each row's group in the user's partition, numbered from 0 without gaps."""
    filled = bound.table.completed(bound.table.values) + bound.table.centre
    if isinstance(init, Mapping):
        resp = _nearest(_checked_means(init["means"], bound.table), filled, bound.table)
    elif isinstance(init, Result):
        resp = _fit_probabilities(init, bound, filled)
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


def _about_means(means: np.ndarray, rows: np.ndarray, weights: Any, bound: BoundModel) -> Start:
    """Return groups with exactly these means, and the spread about them of their nearest rows."""
    table, k = bound.table, len(means)
    values, means = table.completed(rows), means - table.centre
    labels = _nearest(means, values, table).argmax(axis=1)
    if 0 < len(table.classes) <= k:
        order = class_order(Start(values, weights, labels, k), rows[:, -1], len(table.classes))
        means, labels = means[order], np.argsort(order)[labels]
    # Each row is joined by its mirror image, and a mean without rows stands for itself.
    values = np.vstack([values, 2 * means[labels] - values, means])
    weights = np.concatenate([weights / 2, weights / 2, np.full(k, 1e-12 * weights.min())])
    start = Start(values, weights, np.concatenate([labels, labels, np.arange(k)]), k)
    return with_noise(bound, towards_pooled(bound, start))


def _with_known_rows(start: Start, bound: BoundModel) -> Start:
    """Put the groups in the order of the classes, and give each labelled row to its own."""
    if (known := bound.table.known) is None or start.k < len(bound.table.classes):
        return start
    start, own = in_class_order(bound, start, known), known == np.arange(start.k)[:, None]
    return replace(start, memberships=np.where(np.isnan(known), start.memberships, own))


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
    own, other = (
        [one.columns[at].levels if one else () for at in places]
        for one, places in ((table.coding, order), (record.table.coding, range(table.d)))
    )
    if own != other and any(one and one.has_text for one in (table.coding, record.table.coding)):
        raise InputError("init was fitted to other categories. Give init=fit.predict_proba(x).")
    resp = predictive.probabilities(record.underlying, record.parameters, x[:, order])
    return np.pad(resp, ((0, 0), (0, bound.has_noise)))[:, : record.k + bound.has_noise]


def _one_hot(labels: np.ndarray, bound: BoundModel) -> np.ndarray:
    is_noise = labels == predictive.NOISE_LABEL
    if is_noise.any() and not bound.has_noise:
        raise InputError("The label -1 in init marks noise, which needs a model with noise=True.")
    try:
        names = np.unique(labels[~is_noise])
    except TypeError:
        raise InputError("The labels in init must be all numbers or all text.") from None
    if (names != names).any():
        raise InputError("init has a missing label. Give every row one.")
    resp = labels[:, None] == names
    return np.column_stack([resp, is_noise]) if bound.has_noise else resp


def _probabilities(init: np.ndarray) -> np.ndarray:
    if init.dtype.kind not in "biuf":
        raise InputError("An init of shape (n, K) must hold probabilities.")
    is_valid = (init >= 0).all(axis=1) & (np.abs(init.sum(axis=1) - 1) < 1e-2)
    if not is_valid.all():
        row = int(np.argmin(is_valid))
        raise InputError(f"Row {row} of init is not a set of probabilities: {init[row]}.")
    return init / init.sum(axis=1, keepdims=True)

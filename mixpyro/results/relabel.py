"""Undo the symmetries of a mixture's posterior, so that its draws can be averaged.

Components can change places, their axes places and signs, their factors can rotate, and an angle
can gain a turn. Each draw is only rearranged, so chains in different modes still disagree.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mixpyro.data.table import Table
from mixpyro.models import predictive
from mixpyro.models.family import Family
from mixpyro.models.observed import Observed
from mixpyro.models.parameters import Parameters, reported
from mixpyro.numerics.arrays import nearest_orthogonal

METHODS = ("allocations", "means")
# The reference comes from this many draws and rows, so the work does not grow with the table.
_REFERENCE_DRAWS, _REFERENCE_ROWS = 400, 256
_ROWS_PER_COMPONENT = 24  # suffice for refits that started at the reference
_MOST_ROUNDS = 30
_OF_AXES = (("column", "axis"), ("normal_column", "axis"))


def relabelled(
    observed: Observed,
    table: Table,
    draws: Parameters,
    log_density: np.ndarray | None = None,
    method: str = "allocations",
) -> Parameters:
    """Align draws of one K, with any leading axes, and put the components in the stated order.

    Alignment starts from the draw of highest ``log_density``, or else from the last one.
    """
    leading, flat = draws["weights"].shape[:-1], predictive.flattened(draws)
    pivot = -1 if log_density is None else int(np.argmax(log_density))
    if method == "means":
        means = flat["means"]
        if "means" in _angles(observed.family, flat):
            means = _from_widest_gap(means)
        orders = np.lexsort(np.moveaxis(means, -1, 0)[::-1])
    else:
        orders = _by_allocations(observed, flat, table, pivot)
    flat = _with_aligned_axes(observed.family, permuted(flat, orders), pivot)
    flat = _unwrapped(observed.family, flat)
    flat = observed.family.aligned(flat, observed.family.average(flat))
    order = predictive.component_order(flat["means"].mean(axis=0), table.classes)
    flat = predictive.reordered(flat, order)
    return {name: value.reshape(*leading, *value.shape[1:]) for name, value in flat.items()}


def matched(
    observed: Observed, table: Table, draws: Parameters, reference: Parameters
) -> Parameters:
    """Give draws, along one axis, the labels and the axes of a reference mixture."""
    k = len(reference["weights"])
    rows = _telling_rows(observed, reference, table, _ROWS_PER_COMPONENT * k)
    shares = predictive.probabilities(observed, reference, rows)[:, :k]
    chunks = predictive.memberships(observed, draws, rows)
    orders = [_nearest_orders(chunk[..., :k], shares, len(table.classes)) for chunk in chunks]
    draws = _unwrapped(observed.family, permuted(draws, np.concatenate(orders)), reference)
    draws = observed.family.aligned(draws, reference)
    both = {name: np.concatenate([[reference[name]], draws[name]]) for name in draws}
    return {
        name: values[1:] for name, values in _with_aligned_axes(observed.family, both, 0).items()
    }


def posterior_mean(family: Family, draws: Parameters) -> Parameters:
    """Average relabelled draws into a valid mixture."""
    flat, declared = predictive.flattened(draws), reported(family.parameters)
    mean = {name: value.mean(axis=0) for name, value in flat.items()} | family.average(flat)
    symmetric = (name for name in declared if declared[name].symmetric)
    return mean | {name: (mean[name] + mean[name].mT) / 2 for name in symmetric}


def _by_allocations(observed: Observed, draws: Parameters, table: Table, pivot: int) -> np.ndarray:
    """Bring each draw's allocation probabilities nearest to their average (Stephens 2000).

    The result, (draws, K), holds for each draw the component that takes each label.
    """
    best = {name: values[pivot] for name, values in draws.items()}
    rows, k, fixed = _telling_rows(observed, best, table), len(best["weights"]), len(table.classes)

    def shares(some: Parameters) -> Iterator[np.ndarray]:
        return (chunk[..., :k] for chunk in predictive.memberships(observed, some, rows))

    sample = np.concatenate(list(shares(predictive.evenly_spaced(draws, _REFERENCE_DRAWS))))
    reference, orders = (
        predictive.probabilities(observed, best, rows)[:, :k],
        np.empty(0, dtype=int),
    )
    for _ in range(_MOST_ROUNDS):
        previous, orders = orders, _nearest_orders(sample, reference, fixed)
        if np.array_equal(orders, previous):
            break
        reference = np.take_along_axis(sample, orders[:, None, :], axis=-1).mean(axis=0)
    return np.concatenate([_nearest_orders(chunk, reference, fixed) for chunk in shares(draws)])


def _nearest_orders(probabilities: np.ndarray, reference: np.ndarray, fixed: int) -> np.ndarray:
    """Return the order, (draws, K), that brings each draw nearest to the reference.

    Nearness is Kullback-Leibler divergence, of which only the cross entropy depends on the order.
    The first ``fixed`` components are known classes, and keep their places.
    """
    orders = np.tile(np.arange(reference.shape[1]), (len(probabilities), 1))
    if fixed < reference.shape[1]:
        costs = -np.log(np.maximum(reference, 1e-12)).T @ probabilities
        orders[:, fixed:] = fixed + cheapest(costs[:, fixed:, fixed:])
    return orders


def _telling_rows(
    observed: Observed, parameters: Parameters, table: Table, most: int = _REFERENCE_ROWS
) -> np.ndarray:
    """Choose reference rows from each component in turn, so that small ones are not missed."""
    x = table.labelled.counted_rows.values
    if table.profile.has_missing and observed.family.takes_intervals and table.coding is None:
        x = np.column_stack([table.completed(x) + table.centre, x[:, table.d :]])
    if len(x) <= most:
        return x
    shuffled = x[np.random.default_rng(0).permutation(len(x))]
    labels = predictive.labels(observed, parameters, shuffled)
    order = np.argsort(labels, kind="stable")
    turn = np.arange(len(x)) - np.searchsorted(labels[order], labels[order])
    return shuffled[order[np.argsort(turn, kind="stable")[:most]]]


def _angles(family: Family, draws: Parameters) -> list[str]:
    """Name the circular parameters, and the means if they are one of those over again."""
    names = [name for name, declared in family.parameters.items() if declared.circular]
    means = draws["means"]
    gaps = (
        draws[name].reshape(means.shape) - means for name in names if draws[name].size == means.size
    )
    return list({*names, *["means"] * any(np.allclose(np.cos(gap), 1, 0, 1e-12) for gap in gaps)})


def _unwrapped(family: Family, draws: Parameters, centres: Parameters | None = None) -> Parameters:
    """Give each angle's draws within half a turn of its centre, or else of their circular mean."""
    found = {}
    for name in _angles(family, draws):
        values = draws[name]
        low = 0.0 if values.min() >= 0 else -np.pi  # the prior's own range
        mean = _within_turn(np.angle(np.exp(1j * values).sum(axis=0)), low)
        found[name] = _within_turn(values, (mean if centres is None else centres[name]) - np.pi)
    return draws | found


def _from_widest_gap(angles: np.ndarray) -> np.ndarray:
    """Cut each column's circle where the fewest components are, so that they can be sorted."""
    around = np.sort(_within_turn(angles, 0.0).reshape(-1, angles.shape[-1]), axis=0)
    widest = np.diff(around, axis=0, prepend=around[-1:] - 2 * np.pi).argmax(axis=0)
    return _within_turn(angles, around[widest, np.arange(len(widest))] - 1e-9)


def _within_turn(angles: np.ndarray, low: Any) -> np.ndarray:
    return low + (angles - low) % (2 * np.pi)


def _with_aligned_axes(family: Family, draws: Parameters, pivot: int) -> Parameters:
    """Align the order and signs of each draw's axes with a reference. Shared axes stay shared."""
    dims = {name: declared.dims for name, declared in family.parameters.items()}
    if not (name := next((name for name in dims if dims[name] in _OF_AXES), None)):
        return draws
    axes, along = draws[name], [each for each in dims if dims[each] == ("axis",)]
    if (axes == axes[:, :1]).all():
        axes = axes[:, :1]
    d, reference, orders = axes.shape[-1], axes[pivot], np.empty(0, dtype=int)
    if not (axes == reference).all():
        # A sign is arbitrary, so make each axis point along its largest entry.
        largest = np.take_along_axis(reference, np.abs(reference).argmax(axis=1)[:, None], axis=1)
        reference = reference * np.sign(largest)
    for _ in range(_MOST_ROUNDS):
        previous, cosines = orders, reference.mT @ axes
        orders = cheapest(-(cosines**2).reshape(-1, d, d)).reshape(axes.shape[:-1])
        is_reversed = np.take_along_axis(cosines, orders[..., None], axis=-1) < 0
        aligned = np.take_along_axis(axes, orders[..., None, :], axis=-1)
        aligned = np.where(is_reversed.mT, -aligned, aligned)
        if np.array_equal(orders, previous):
            break
        reference = nearest_orthogonal(aligned.mean(axis=0))
    return draws | {
        name: np.broadcast_to(aligned, draws[name].shape).copy(),
        **{each: np.take_along_axis(draws[each], orders, axis=-1) for each in along},
    }


def cheapest(costs: np.ndarray) -> np.ndarray:
    """Solve the assignment problem for each cost matrix of a stack, (m, K, K).

    The result, (m, K), holds the column that each row takes.
    """
    from scipy.optimize import linear_sum_assignment

    orders = costs.argmin(axis=-1)
    has_clash = (np.sort(orders, axis=-1) != np.arange(costs.shape[-1])).any(axis=-1)
    for at in np.flatnonzero(has_clash):
        orders[at] = linear_sum_assignment(costs[at])[1]
    return orders


def permuted(draws: Parameters, orders: np.ndarray) -> Parameters:
    """Give each draw its own order of components, where ``orders`` has the weights' axes."""
    index = (*np.indices(orders.shape, sparse=True)[:-1], orders)
    return {
        name: value[index] if value.ndim >= orders.ndim else value for name, value in draws.items()
    }

"""Undo the symmetries of a mixture's posterior, so that its draws can be averaged.

Components can change places, and a component's axes can change places and signs. Each draw is
only rearranged, never altered, so chains in truly different modes still disagree afterwards.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment

from mixpyro.models.base import Parameters
from mixpyro.results import mixture

_MOST_ROUNDS = 30
_ALONG_AXES = ("scales", "tail_weights")


def relabelled(
    draws: Parameters, log_density: np.ndarray | None = None, orders: np.ndarray | None = None
) -> Parameters:
    """Draws of one K, with any leading axes, aligned and in the stated order of components.

    Alignment starts from the draw of highest ``log_density``, or else from the last one.
    ``orders``, of shape (all draws, K), settles which component takes each label.
    """
    leading = draws["weights"].shape[:-1]
    flat = flattened(draws)
    pivot = -1 if log_density is None else int(np.argmax(log_density))
    flat = _permuted(flat, _component_orders(flat, pivot) if orders is None else orders)
    if "axes" in flat:
        flat = _with_aligned_axes(flat, pivot)
    flat = mixture.reordered(flat, mixture.component_order(flat["means"].mean(axis=0)))
    return {name: value.reshape(*leading, *value.shape[1:]) for name, value in flat.items()}


def posterior_mean(draws: Parameters) -> Parameters:
    """The mean of relabelled draws, as a valid mixture.

    Axes are the orthogonal matrix nearest to their mean, and with the mean squared scales they
    give the covariances.
    """
    flat = flattened(draws)
    mean = {name: value.mean(axis=0) for name, value in flat.items()}
    if "axes" in mean:
        axes, variances = _nearest_orthogonal(mean["axes"]), (flat["scales"] ** 2).mean(axis=0)
        covariances = axes * variances[:, None, :] @ axes.mT
        mean |= {"axes": axes, "scales": np.sqrt(variances), "covariances": covariances}
    mean["covariances"] = (mean["covariances"] + mean["covariances"].mT) / 2
    return mean


def flattened(draws: Parameters) -> Parameters:
    """With one leading axis over all draws."""
    leading = draws["weights"].ndim - 1
    return {name: value.reshape(-1, *value.shape[leading:]) for name, value in draws.items()}


def _component_orders(draws: Parameters, pivot: int) -> np.ndarray:
    """For each draw, the component that takes each label.

    This is the relabelling of Stephens (2000) with a loss on weighted component densities: the
    cross entropy from each draw's components to a reference mixture, which is refitted in turn.
    It needs no data and does not depend on their units.
    """
    count, k, d = draws["means"].shape
    units = np.sqrt(np.diagonal(draws["covariances"][pivot], axis1=1, axis2=2).min(axis=0))
    scaled = {
        "weights": np.maximum(draws["weights"], 1e-100),
        "means": (draws["means"] - draws["means"][pivot, 0]) / units,
        "covariances": draws["covariances"] / units / units[:, None],
    }
    reference = {name: value[pivot] for name, value in scaled.items()}
    orders, step = np.zeros((count, k), dtype=int), mixture.chunk_length(k * k * d)
    for _ in range(_MOST_ROUNDS if k > 1 else 0):
        previous = orders
        chunks = (
            {name: value[at : at + step] for name, value in scaled.items()}
            for at in range(0, count, step)
        )
        orders = np.concatenate([cheapest(_cross_entropies(part, reference)) for part in chunks])
        if (orders == previous).all():
            break
        reference = _matching_mixture(_permuted(scaled, orders))
    return orders


def _cross_entropies(draws: Parameters, reference: Parameters) -> np.ndarray:
    """(draw, label, component), up to a constant for each draw."""
    precisions = np.linalg.inv(reference["covariances"])
    gaps = draws["means"][:, None] - reference["means"][:, None]
    distances = (gaps @ precisions * gaps).sum(axis=-1)
    distances += np.einsum("lij,skij->slk", precisions, draws["covariances"], optimize=True)
    sizes = np.linalg.slogdet(reference["covariances"])[1] - 2 * np.log(reference["weights"])
    return draws["weights"][:, None] * (distances + sizes[:, None])


def _matching_mixture(draws: Parameters) -> Parameters:
    """The Gaussian mixture with the moments of the draws' weighted components."""
    shares = draws["weights"] / draws["weights"].sum(axis=0)
    means = np.einsum("sk,skj->kj", shares, draws["means"])
    gaps = draws["means"] - means
    covariances = np.einsum("sk,skij->kij", shares, draws["covariances"])
    covariances += np.einsum("sk,ski,skj->kij", shares, gaps, gaps)
    return {"weights": draws["weights"].mean(axis=0), "means": means, "covariances": covariances}


def _with_aligned_axes(draws: Parameters, pivot: int) -> Parameters:
    """Match axes to a reference by direction. Axes that the components share stay shared."""
    axes = draws["axes"]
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
        reference = _nearest_orthogonal(aligned.mean(axis=0))
    along = [name for name in _ALONG_AXES if name in draws]
    return draws | {
        "axes": np.broadcast_to(aligned, draws["axes"].shape).copy(),
        **{name: np.take_along_axis(draws[name], orders, axis=-1) for name in along},
    }


def cheapest(costs: np.ndarray) -> np.ndarray:
    """For each matrix of a stack, the column that each row takes in the cheapest assignment."""
    orders = costs.argmin(axis=-1)
    has_clash = (np.sort(orders, axis=-1) != np.arange(costs.shape[-1])).any(axis=-1)
    for at in np.flatnonzero(has_clash):
        orders[at] = linear_sum_assignment(costs[at])[1]
    return orders


def _permuted(draws: Parameters, orders: np.ndarray) -> Parameters:
    each = np.arange(len(orders))[:, None]
    return {name: value[each, orders] if value.ndim > 1 else value for name, value in draws.items()}


def _nearest_orthogonal(matrices: np.ndarray) -> np.ndarray:
    """The polar factor, by Newton-Schulz steps, which unlike an SVD keep tiny entries' digits."""
    for _ in range(40):
        matrices = matrices - matrices @ (matrices.mT @ matrices - np.eye(matrices.shape[-1])) / 2
    return matrices

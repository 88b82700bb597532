"""The state of the multiple-scale updates, and its conversion to the table's units."""

from typing import Any, NamedTuple

import jax
import numpy as np

from mixpyro.models.common.sizes import Sizes
from mixpyro.models.data import Data
from mixpyro.models.multi_scale.priors import Hyperparameters, cluster_variances
from mixpyro.models.parameters import Parameters

# Under maximum likelihood, a squared scale below this fraction of a typical cluster's variance has
# collapsed.
_SINGULAR = 1e-6


class Hyper(NamedTuple):
    prior: Hyperparameters  # with the table's centre subtracted from its mean
    has_prior: Any  # without one, `prior` holds the values that make every term vanish
    rounding_variance: Any  # (d,) of a typical cell, for the start
    least_variance: Any


class MultiScaleState(NamedTuple):
    """A point estimate, or a variational posterior with point estimates of axes and tail weights.

    In a posterior each precision a is gamma with mean ``precisions`` and shape ``shapes``, and
    given a the centre is normal along that axis with variance ``spreads`` / a. In a point estimate
    ``spreads`` is 0.
    """

    means: Any  # (slots, d), less the table's centre
    axes: Any  # (slots, d, d), one per column
    precisions: Any  # (slots, d)
    tails: Any  # (slots, d)
    spreads: Any  # (slots, d)
    shapes: Any  # (slots, d)


def hyper_of(data: Data, prior: Hyperparameters | None) -> Hyper:
    table, rounding_variance, has_prior = data._table, data.rounding_variance, prior is not None
    if prior is None:
        prior = Hyperparameters(np.zeros(table.d), 0.0, np.full(table.d, 0.5), 0.0, 1.0, 0.0)
    else:
        prior = prior._replace(mean=prior.mean - table.centre)
    return Hyper(
        jax.tree.map(np.asarray, prior._replace(sizes=prior.sizes or Sizes())),
        np.asarray(has_prior),
        rounding_variance,
        np.asarray(
            0.0 if has_prior else _SINGULAR * cluster_variances(table, rounding_variance).min()
        ),
    )


def squared_scales(precisions: Any, tails: Any, has_unit_rate: bool) -> Any:
    """Return the squared Student scales. Given squared scales, it returns the precisions."""
    return 1 / (precisions * tails) if has_unit_rate else 1 / precisions


def in_stated_order(
    state: MultiScaleState, kept: np.ndarray, has_unit_rate: bool
) -> MultiScaleState:
    """Return the kept slots, with axes by falling scale and each axis's largest entry positive."""
    means, axes, *along = (np.asarray(field)[kept] for field in state)
    # The paper's prior tells the axes apart by their position, so under it they keep their order.
    if not has_unit_rate:
        order = np.argsort(along[0], axis=1, kind="stable")
        along = [np.take_along_axis(field, order, axis=1) for field in along]
        axes = np.take_along_axis(axes, order[:, None, :], axis=2)
    largest = np.take_along_axis(axes, np.abs(axes).argmax(axis=1)[:, None, :], axis=1)
    return MultiScaleState(means, axes * np.sign(largest), *along)


def parameters_of(
    state: MultiScaleState, kept: np.ndarray, centre: np.ndarray, has_unit_rate: bool
) -> Parameters:
    means, axes, precisions, tails, *_ = in_stated_order(state, kept, has_unit_rate)
    return components(means + centre, axes, precisions, tails, has_unit_rate)


def state_of(parameters: Parameters, centre: np.ndarray, has_unit_rate: bool) -> MultiScaleState:
    means, tails = parameters["means"] - centre, parameters["tail_weights"]
    precisions = squared_scales(parameters["scales"] ** 2, tails, has_unit_rate)
    return MultiScaleState(means, parameters["axes"], precisions, tails, 0 * means, 1 + 0 * means)


def components(
    means: Any, axes: Any, precisions: Any, tails: Any, has_unit_rate: bool
) -> Parameters:
    """Return the declared parameters, from arrays with any leading axes."""
    squares = squared_scales(precisions, tails, has_unit_rate)
    return {
        "means": means,
        "covariances": (axes * squares[..., None, :]) @ axes.mT,
        "axes": axes,
        "scales": squares**0.5,
        "tail_weights": tails,
    }

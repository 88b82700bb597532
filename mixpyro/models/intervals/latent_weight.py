"""The intervals of a Student t row, which is normal given its latent weight."""

from typing import Any, NamedTuple

import numpy as np

from mixpyro.data.intervals import Hidden
from mixpyro.models.intervals.filter import Filtered, filtered
from mixpyro.numerics.arrays import gammaln, log_sum_exp, namespace

WEIGHT_NODES = 6  # an interval's log probability errs by under 0.01, from 2 degrees of freedom on
_RULE, _ONE_NODE = map(np.polynomial.hermite_e.hermegauss, (WEIGHT_NODES, 1))


class OverWeight(NamedTuple):
    """A quadrature over the latent weight. Its nodes run along the axis after the cells'."""

    log_probability: Any
    weights: Any
    shares: Any  # the nodes' posterior probabilities
    filtered: Filtered


def over_weight(shape: Any, rate: Any, means: Any, covariance: Any, hidden: Hidden) -> OverWeight:
    """Integrate ``filtered`` over a Gamma(shape, rate) weight that divides the covariance.

    The nodes follow a gamma approximation of the weight's posterior, and so find an outlier's small
    weight. They are Gauss-Hermite's, under a series that makes a gamma's log nearly normal. For
    points and missing cells that approximation is exact, and so is the result from one node.
    """
    xp, cells = namespace(means, covariance), covariance.ndim - means.ndim + 1
    fitted_shape, fitted_rate = shape, rate
    # Under a large error, one step reveals only a part of an outlier's distance.
    for _ in range(1 if hidden.noise is None else 3):
        scale = fitted_rate / fitted_shape
        first = filtered(means, covariance * scale, hidden)
        terms = [*zip(*map(first.each, ("share", "slope", "curvature")), strict=True)]
        fitted_shape = shape - sum(share * curvature for share, _, curvature in terms) / 2
        fitted_rate = rate + scale * sum(share * slope**2 for share, slope, _ in terms) / 2

    rule = _RULE if hidden.has_cuts or hidden.noise is not None else _ONE_NODE
    nodes, masses = (values.reshape(-1, *[1] * fitted_rate.ndim) for values in rule)
    eta = nodes / xp.sqrt(fitted_shape)
    logs = eta * (1 - eta / 6 + eta * eta / 36)
    masses = np.log(masses) + nodes**2 / 2 + xp.log1p(eta * (eta / 12 - 1 / 3))
    masses = masses + fitted_shape * (logs - xp.expm1(logs))
    weights = fitted_shape / fitted_rate * xp.exp(logs)

    def log_density(shape: Any, rate: Any) -> Any:
        return shape * xp.log(rate * weights) - rate * weights - gammaln(shape, xp)

    each = filtered(means[:, None], xp.expand_dims(covariance, cells) / weights, hidden)
    joint = masses - log_sum_exp(masses, axis=0) + each.log_probability
    joint = joint + log_density(shape, rate) - log_density(fitted_shape, fitted_rate)
    total = log_sum_exp(joint, axis=0)
    return OverWeight(total, weights, xp.exp(joint - total), each)

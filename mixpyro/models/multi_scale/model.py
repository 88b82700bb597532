"""Multiple-scale Pearson VII components (Arnaud et al. 2019), with a tail for each axis."""

from typing import Any

import jax.numpy as jnp
import numpyro
from numpyro import distributions as dist

from mixpyro.models.components import Components
from mixpyro.models.distributions.covariance import Covariance
from mixpyro.models.distributions.orthogonal import UniformOrthogonal
from mixpyro.models.distributions.pearson_vii import MultiScalePearsonVII
from mixpyro.models.distributions.rescaled import in_units
from mixpyro.models.distributions.sized import sized_mean, sized_precision
from mixpyro.models.multi_scale.priors import Hyperparameters
from mixpyro.models.parameters import Parameters


def prior(hyper: Hyperparameters, components: Components, has_unit_rate: bool) -> Parameters:
    """Sample uniform axes, and along each a tail weight and a normal-gamma precision and centre.

    With ``has_unit_rate`` a precision is the paper's, which is 1 / (tail weight x scale^2). Any
    size factor on the rate and the shrinkage is integrated out.
    """
    d = len(hyper.mean)
    with components:
        axes = numpyro.sample("axes", UniformOrthogonal(d))
        gammas = sized_precision(_gammas(hyper.shape, hyper.rate, d), hyper.rate, hyper.sizes)
        precisions: Any = numpyro.sample("precisions", gammas)
        tails = numpyro.sample("tail_weights", _gammas(hyper.tail_shape, hyper.tail_rate, d))
        spread = Covariance.from_axes(axes, precisions**-0.5) / hyper.shrinkage
        penalty = hyper.rate * precisions.sum(axis=-1)
        centres = sized_mean(hyper.mean, spread, hyper.sizes, penalty)
        means = numpyro.sample("means", in_units(centres, hyper.column_scales))
    scales = (precisions * tails if has_unit_rate else precisions) ** -0.5
    return {
        "means": means,
        "covariances": Covariance.from_axes(axes, scales).matrix,
        "axes": axes,
        "scales": scales,
        "tail_weights": tails,
    }


def distribution(parameters: Parameters) -> dist.Distribution:
    means, axes, scales = parameters["means"], parameters["axes"], parameters["scales"]
    df = 2 * parameters["tail_weights"]
    return MultiScalePearsonVII.student(means, axes, scales, df, validate_args=False)


def _gammas(shape: Any, rate: Any, d: int) -> dist.Distribution:
    return dist.Gamma(shape, jnp.full(d, rate), validate_args=False).to_event(1)

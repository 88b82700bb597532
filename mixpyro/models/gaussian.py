"""Gaussian components under the fourteen covariance structures.

A covariance is v D A D', with volume v, shape A and orientation D (Celeux and Govaert 1995). A
part that the structure makes equal among the components is sampled outside their plate.
"""

from typing import Any

import jax.numpy as jnp
import numpyro
from numpyro import distributions as dist

from mixpyro.distributions.covariance import Covariance
from mixpyro.distributions.elliptical import Normal
from mixpyro.distributions.orthogonal import UniformOrthogonal
from mixpyro.distributions.wishart import InverseWishart, Wishart
from mixpyro.models.components import Components
from mixpyro.models.parameters import Parameters
from mixpyro.models.priors.gaussian import Hyperparameters


def prior(hyper: Hyperparameters, components: Components) -> Parameters:
    """Sample each covariance, and given it a normal mean."""
    structure, d = hyper.structure, len(hyper.mean)
    if structure.separates_volume:
        with components.unless(structure.shape == "E"):
            shape = _matrix("inverse_shape" if hyper.draw_is_inverse else "shape", hyper)
        with components.unless(structure.volume == "E"):
            covariance = shape.with_volume(_volume(hyper))
    else:
        with components.unless(structure.volume == "E"):
            covariance = _matrix("precision" if hyper.draw_is_inverse else "covariance", hyper)
    if structure.form == "rotated":
        with components.unless(structure.orientation == "E"):
            covariance = covariance.rotated(numpyro.sample("orientation", UniformOrthogonal(d)))
    with components:
        means = numpyro.sample("means", Normal(hyper.mean, covariance / hyper.shrinkage))
    return {
        "means": means,
        "covariances": covariance.matrix,
        "axes": covariance.basis,
        "scales": covariance.scales,
        "factored": covariance,
    }


def distribution(parameters: Parameters) -> dist.Distribution:
    return Normal(parameters["means"], covariance_of(parameters))


def _matrix(name: str, hyper: Hyperparameters) -> Covariance:
    """Sample an inverse Wishart matrix, or inverse gamma variances, or the inverse of either."""
    form, is_inverse = hyper.structure.form, hyper.draw_is_inverse
    if form == "full":
        wishart = Wishart if is_inverse else InverseWishart
        law = wishart(hyper.dof, scale_tril=jnp.asarray(hyper.scale_root), validate_args=False)
        return Covariance.from_matrix(numpyro.sample(name, law), is_inverse=is_inverse)
    gamma, rates = dist.Gamma if is_inverse else dist.InverseGamma, jnp.diag(hyper.scale) / 2
    if form == "spherical":
        one: Any = numpyro.sample(name, gamma(hyper.dof / 2, rates[0], validate_args=False))
        variances = one[..., None] * jnp.ones_like(rates)
    else:
        variances = numpyro.sample(
            name, gamma(hyper.dof / 2, rates, validate_args=False).to_event(1)
        )
    return Covariance.from_variances(variances, is_inverse=is_inverse)


def _volume(hyper: Hyperparameters) -> Any:
    """Sample an inverse gamma volume, or its inverse."""
    shape, rate = hyper.dof / 2, hyper.volume_scale / 2
    if hyper.on_precision:
        return 1 / numpyro.sample("inverse_volume", dist.Gamma(shape, rate, validate_args=False))
    return numpyro.sample("volume", dist.InverseGamma(shape, rate, validate_args=False))


def covariance_of(parameters: Parameters) -> Covariance:
    """Return the covariances in the most accurate form that the parameters hold."""
    if "factored" in parameters:
        return parameters["factored"]
    if "axes" in parameters:
        return Covariance.from_axes(parameters["axes"], parameters["scales"])
    return Covariance.from_matrix(parameters["covariances"])

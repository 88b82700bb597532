"""Gaussian components under the fourteen covariance structures.

A covariance is v D A D', with volume v, shape A and orientation D (Celeux and Govaert 1995). A
part that the structure makes equal among the components is sampled outside their plate.

Under ``priors.Hierarchical`` a varying volume has a gamma size factor on the prior's scale and its
shrinkage. It is integrated out. VVI and VVV have a factor for each column instead, which is a site.
"""

from typing import Any

import jax.numpy as jnp
import numpyro
from numpyro import distributions as dist

from mixpyro.models.common.normal_wishart import Sizes
from mixpyro.models.components import Components
from mixpyro.models.distributions.covariance import Covariance
from mixpyro.models.distributions.elliptical import Normal
from mixpyro.models.distributions.orthogonal import UniformOrthogonal
from mixpyro.models.distributions.rescaled import in_units
from mixpyro.models.distributions.sized import FlooredPrecision, sized_mean, sized_precision
from mixpyro.models.distributions.wishart import InverseWishart, Wishart
from mixpyro.models.gaussian.priors import Hyperparameters
from mixpyro.models.parameters import Parameters


def prior(hyper: Hyperparameters, components: Components) -> Parameters:
    """Sample each covariance, and given it a normal mean."""
    structure, d = hyper.structure, len(hyper.mean)
    if hyper.column_shape is not None:
        with components:
            return _stretched(hyper)
    if structure.separates_volume:
        with components.unless(structure.shape == "E"):
            shape = _matrix("inverse_shape" if hyper.draw_is_inverse else "shape", hyper, None)
        with components.unless(structure.volume == "E"):
            covariance = shape.with_volume(_volume(hyper))
    else:
        with components.unless(structure.volume == "E"):
            name = "precision" if hyper.draw_is_inverse else "covariance"
            covariance = _matrix(name, hyper, hyper.sizes)
    penalty = _scale_penalty(hyper, covariance)
    if structure.form == "rotated":
        with components.unless(structure.orientation == "E"):
            covariance = covariance.rotated(numpyro.sample("orientation", UniformOrthogonal(d)))
    with components:
        spread = covariance / hyper.shrinkage
        return _with_means(hyper, sized_mean(hyper.mean, spread, hyper.sizes, penalty), covariance)


def _stretched(hyper: Hyperparameters) -> Parameters:
    """Sample a factor for each column, and components that are conjugate once divided by them."""
    shapes = jnp.full(len(hyper.mean), hyper.column_shape)
    factors = numpyro.sample("column_factors", dist.Gamma(shapes, shapes).to_event(1))
    roots, rates = jnp.sqrt(factors), hyper.packed_scale / 2
    if is_full := hyper.structure.form == "full":
        law = Wishart(
            hyper.dof, scale_tril=hyper.scale_root / roots[..., None], validate_args=False
        )
    else:
        law = dist.Gamma(hyper.dof / 2, factors * rates).to_event(1)
    precision = numpyro.sample("precision", FlooredPrecision(law, rates))
    factored = Covariance.from_matrix if is_full else Covariance.from_variances
    covariance = factored(precision, is_inverse=True)
    spread = covariance.stretched(1 / roots) / hyper.shrinkage
    return _with_means(hyper, Normal(hyper.mean, spread), covariance)


def _with_means(
    hyper: Hyperparameters, law: dist.Distribution, covariance: Covariance
) -> Parameters:
    return {
        "means": numpyro.sample("means", in_units(law, hyper.column_scales)),
        "covariances": covariance.matrix,
        "axes": covariance.basis,
        "scales": covariance.scales,
        "factored": covariance,
    }


def distribution(parameters: Parameters) -> dist.Distribution:
    return Normal(parameters["means"], covariance_of(parameters))


def _matrix(name: str, hyper: Hyperparameters, sizes: Sizes | None) -> Covariance:
    """Sample an inverse Wishart matrix, or inverse gamma variances, or the inverse of either."""
    form, is_inverse = hyper.structure.form, hyper.draw_is_inverse
    if form == "full":
        wishart = Wishart if is_inverse else InverseWishart
        law = wishart(hyper.dof, scale_tril=jnp.asarray(hyper.scale_root), validate_args=False)
        matrix = numpyro.sample(name, sized_precision(law, hyper.scale / 2, sizes))
        return Covariance.from_matrix(matrix, is_inverse=is_inverse)
    gamma, diagonal = dist.Gamma if is_inverse else dist.InverseGamma, jnp.diag(hyper.scale)
    rates = (diagonal[0] if form == "spherical" else diagonal) / 2
    gammas = gamma(hyper.dof / 2, rates, validate_args=False).to_event(rates.ndim)
    drawn: Any = numpyro.sample(name, sized_precision(gammas, rates, sizes))
    variances = drawn[..., None] * jnp.ones_like(diagonal) if form == "spherical" else drawn
    return Covariance.from_variances(variances, is_inverse=is_inverse)


def _volume(hyper: Hyperparameters) -> Any:
    """Sample an inverse gamma volume, or its inverse."""
    shape, rate = hyper.dof / 2, hyper.volume_scale / 2
    if hyper.on_precision:
        gamma = dist.Gamma(shape, rate, validate_args=False)
        return 1 / numpyro.sample("inverse_volume", sized_precision(gamma, rate, hyper.sizes))
    return numpyro.sample("volume", dist.InverseGamma(shape, rate, validate_args=False))


def _scale_penalty(hyper: Hyperparameters, covariance: Covariance) -> Any:
    """Return minus the exponent in the prior of each volume, or of the draw that includes it."""
    if hyper.structure.draws_volume_alone:
        return hyper.volume_scale / 2 * jnp.exp(-2 * covariance.log_scales.mean(axis=-1))
    return (covariance.whitening * (hyper.scale @ covariance.whitening)).sum(axis=(-2, -1)) / 2


def covariance_of(parameters: Parameters) -> Covariance:
    """Return the covariances in the most accurate form that the parameters hold."""
    if "factored" in parameters:
        return parameters["factored"]
    if "axes" in parameters:
        return Covariance.from_axes(parameters["axes"], parameters["scales"])
    return Covariance.from_matrix(parameters["covariances"])

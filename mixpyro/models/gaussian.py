"""The NumPyro sites of Gaussian components, as ``priors.Hyperparameters`` declares them.

=====================================  ==========================================================
``precision`` or ``covariance``        the draw, where volume and shape are shared alike
``inverse_shape`` or ``shape``         elsewhere, the draw that gives the shape
``inverse_volume`` or ``volume``       and the volume
``orientation``                        the axes of the rotated form
``means``                              (K, d)
=====================================  ==========================================================

A draw is a number, a vector or a matrix, according to the form. A part that varies among the
components has a leading axis over them.
"""

from collections.abc import Callable
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist

from mixpyro._numerics import algebra
from mixpyro.distributions.orthogonal import UniformOrthogonal
from mixpyro.distributions.wishart import InverseWishart, WhitenedNormal, Wishart
from mixpyro.models.base import Parameters
from mixpyro.models.priors.gaussian import Hyperparameters
from mixpyro.models.program import each_component

if TYPE_CHECKING:
    from mixpyro.families.gaussian.family import GaussianFamily

_INVERSE_NAMES = {"covariance": "precision", "shape": "inverse_shape", "volume": "inverse_volume"}


def sample_components(family: "GaussianFamily", slots: int, active: Any) -> Parameters:
    parts, d, prior = family.parts, family.table.d, family.prior_values(slots)

    def sample(name: str, sharing: str, distribution: dist.Distribution) -> Any:
        with each_component(slots, active) if sharing == "V" else nullcontext():
            value = numpyro.sample(name, distribution)
        return jnp.broadcast_to(value, (slots, *distribution.event_shape))

    def at_k(function: Callable[[Hyperparameters], Any]) -> Any:
        if active is None or not family.prior_depends_on_k:
            return function(prior)
        values = [function(family.prior_values(k)) for k in range(1, slots + 1)]
        return jnp.asarray(np.stack(values))[active.sum() - 1]

    part, sharing, inverted = _draw_site(family, prior)
    if parts.form == "full":
        root = at_k(lambda prior: _scale_root(prior.scale, inverted))
        law = Wishart if inverted else InverseWishart
        draw_prior = law(prior.dof, scale_tril=jnp.asarray(root), validate_args=False)
    elif parts.form == "spherical":
        draw_prior = _variance_prior(prior.dof, at_k(lambda prior: prior.scale[0, 0]), inverted)
    else:
        scales = at_k(lambda prior: np.diag(prior.scale))
        draw_prior = _variance_prior(prior.dof, scales, inverted).to_event(1)
    draw = sample(_site_name(part, inverted), sharing, draw_prior)

    # A covariance is frame diag(exp(2 log_scales)) frame', where the frame has determinant 1.
    if parts.form == "full":
        frame, dual, log_scales = _triangular_frame(draw, inverted)
    else:
        frame = dual = jnp.broadcast_to(jnp.eye(d), (slots, d, d))
        log_scales = jnp.log(draw).reshape(slots, -1) * np.full(d, -0.5 if inverted else 0.5)
    if parts.separates_volume:
        inverted = prior.on_precision
        volume_prior = _variance_prior(prior.dof, at_k(lambda prior: prior.volume_scale), inverted)
        volume = sample(_site_name("volume", inverted), parts.volume, volume_prior)
        log_size = jnp.log(volume) * (-0.5 if inverted else 0.5)
        log_scales = log_scales + (log_size - log_scales.mean(axis=-1))[:, None]
    scales = jnp.exp(log_scales)
    found = {}
    if parts.form == "rotated":
        frame = dual = sample("orientation", parts.orientation, UniformOrthogonal(d))
        found = {"axes": frame, "scales": scales}

    whitening, log_determinant = dual / scales[:, None, :], -log_scales.sum(axis=-1)
    about_centre = WhitenedNormal(
        jnp.asarray(prior.mean),
        whitening * np.sqrt(prior.shrinkage),
        log_determinant + d * np.log(prior.shrinkage) / 2,
    )
    return found | {
        "means": sample("means", "V", about_centre),
        "covariances": algebra.from_axes(scales**2, frame),
        "_whitening": (whitening, log_determinant),
    }


def site_values(family: "GaussianFamily", parameters: Parameters) -> dict[str, Any]:
    parts, d = family.parts, family.table.d
    prior = family.prior_values(int(parameters.get("k", len(parameters["means"]))))
    values = {"means": parameters["means"]}

    def put(name: str, sharing: str, value: np.ndarray) -> None:
        values[name] = value if sharing == "V" else value[0]

    if parts.form == "full":
        draw = parameters["covariances"]
    elif parts.form == "rotated":
        draw = parameters["scales"][:, None, :] ** 2 * np.eye(d)
        put("orientation", parts.orientation, parameters["axes"])
    else:
        draw = parameters["covariances"] * np.eye(d)

    part, sharing, inverted = _draw_site(family, prior)
    if parts.separates_volume:
        volumes = np.exp(np.linalg.slogdet(draw)[1] / d)
        name = _site_name("volume", prior.on_precision)
        put(name, parts.volume, 1 / volumes if prior.on_precision else volumes)
        # The size of a draw that gives a shape is free, and takes its conditional mode.
        offset = d + 1 if parts.form == "full" else 2
        power = prior.dof - offset if inverted else prior.dof + offset
        draw = draw * (_inverse(draw) * prior.scale).sum(axis=(1, 2), keepdims=True) / (d * power)
    if inverted:
        draw = _inverse(draw)
    if parts.form != "full":
        draw = draw[:, 0, 0] if parts.form == "spherical" else np.diagonal(draw, 0, 1, 2)
    put(_site_name(part, inverted), sharing, draw)
    return values


def component_distribution(family: "GaussianFamily", parameters: Parameters) -> WhitenedNormal:
    means = jnp.asarray(parameters["means"])
    if "_whitening" in parameters:
        return WhitenedNormal(means, *parameters["_whitening"])
    if "axes" in parameters:
        dual, log_scales = jnp.asarray(parameters["axes"]), jnp.log(parameters["scales"])
    else:
        _, dual, log_scales = _triangular_frame(jnp.asarray(parameters["covariances"]), False)
    return WhitenedNormal(means, dual * jnp.exp(-log_scales)[:, None, :], -log_scales.sum(axis=-1))


def fitting_log_densities(family: "GaussianFamily", parameters: Parameters, x: Any) -> jax.Array:
    components = component_distribution(family, parameters)
    hidden = (components.whitening**2 * family.tie_variances[:, None]).sum(axis=(-2, -1))
    return (components.log_prob_of_columns(jnp.asarray(x).T) - hidden[:, None] / 2).T


def _draw_site(family: "GaussianFamily", prior: Hyperparameters) -> tuple[str, str, bool]:
    """What the draw stands for, how it is shared, and whether its site holds the inverse."""
    if family.parts.separates_volume:
        return "shape", family.parts.shape, prior.shape_on_precision
    return "covariance", family.parts.volume, prior.on_precision


def _site_name(part: str, inverted: bool) -> str:
    return _INVERSE_NAMES[part] if inverted else part


def _variance_prior(dof: float, scale: Any, inverted: bool) -> dist.Distribution:
    law = dist.Gamma if inverted else dist.InverseGamma
    return law(dof / 2, jnp.asarray(scale / 2), validate_args=False)


def _scale_root(scale: np.ndarray, inverted: bool) -> np.ndarray:
    return np.linalg.cholesky(_inverse(scale) if inverted else scale)


def _triangular_frame(matrices: jax.Array, inverted: bool) -> tuple[jax.Array, ...]:
    """For covariances or their inverses: a frame, its inverse transposed, and the log scales."""
    factor = jnp.linalg.cholesky(matrices)
    roots = algebra.diagonal(factor)
    lower = factor / roots[:, None, :]
    identity = jnp.broadcast_to(jnp.eye(lower.shape[-1]), lower.shape)
    upper = jax.scipy.linalg.solve_triangular(lower, identity, lower=True).mT
    return (upper, lower, -jnp.log(roots)) if inverted else (lower, upper, jnp.log(roots))


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """Through the correlations, so that the columns' units do not matter."""
    roots = np.sqrt(np.diagonal(matrices, axis1=-2, axis2=-1))
    units = roots[..., None] * roots[..., None, :]
    inverse = np.linalg.inv(matrices / units) / units
    return (inverse + inverse.mT) / 2

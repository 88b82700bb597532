"""The NumPyro sites of multiple-scale components, as ``priors.Hyperparameters`` declares them.

They are ``axes`` (slots, d, d), and ``precisions``, ``tail_weights`` and ``means`` (slots, d).
"""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpyro
from numpyro import distributions as dist

from mixpyro._numerics import student
from mixpyro.distributions.orthogonal import UniformOrthogonal
from mixpyro.distributions.pearson_vii import MultiScalePearsonVII
from mixpyro.distributions.wishart import WhitenedNormal
from mixpyro.models.base import Parameters
from mixpyro.models.program import each_component
from mixpyro.updates.multi_scale import states

if TYPE_CHECKING:
    from mixpyro.families.multi_scale.family import MultiScaleFamily


def sample_components(family: "MultiScaleFamily", slots: int, active: Any) -> Parameters:
    d, prior = family.table.d, family.prior_values

    def along_axes(name: str, shape: Any, rate: float) -> Any:
        gamma = dist.Gamma(jnp.broadcast_to(shape, d), jnp.full(d, rate), validate_args=False)
        return numpyro.sample(name, gamma.to_event(1))

    with each_component(slots, active):
        axes: Any = numpyro.sample("axes", UniformOrthogonal(d))
        precisions = along_axes("precisions", prior.shape, prior.rate)
        tails = along_axes("tail_weights", prior.tail_shape, prior.tail_rate)
        roots = jnp.sqrt(precisions * prior.shrinkage)
        about_centre = WhitenedNormal(
            jnp.asarray(prior.mean), axes * roots[:, None, :], jnp.log(roots).sum(axis=-1)
        )
        means = numpyro.sample("means", about_centre)
    return states.components(means, axes, precisions, tails, family.has_unit_rate)


def site_values(family: "MultiScaleFamily", parameters: Parameters) -> dict[str, Any]:
    values = {name: parameters[name] for name in ("axes", "tail_weights", "means")}
    squares, tails = parameters["scales"] ** 2, parameters["tail_weights"]
    return values | {"precisions": states.squared_scales(squares, tails, family.has_unit_rate)}


def component_distribution(parameters: Parameters) -> MultiScalePearsonVII:
    means, axes, scales = (parameters[name] for name in ("means", "axes", "scales"))
    df = 2 * parameters["tail_weights"]
    return MultiScalePearsonVII.student(means, axes, scales, df, validate_args=False)


def fitting_log_densities(family: "MultiScaleFamily", parameters: Parameters, x: Any) -> jax.Array:
    axes = jnp.asarray(parameters["axes"])
    along = axes.mT @ (jnp.asarray(x).T - parameters["means"][:, :, None])
    squares = along**2 + (family.tie_variances @ axes**2)[..., None]
    scales, tails = (parameters[name][..., None] for name in ("scales", "tail_weights"))
    return student.log_density(squares, scales, tails).sum(axis=1).T

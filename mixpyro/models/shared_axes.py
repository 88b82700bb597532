"""The NumPyro sites of a shared-axes mixture, which define its density.

All priors     ``means`` (slots, d), ``precisions`` (slots, d) along the axes, and when they are
               learned ``shared_axes`` (d, d)
Richardson     ``rates`` (d,)
Zhang          ``rates`` (slots, d), ``centres`` (slots, d), ``shrinkages`` (slots,)
"""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

from mixpyro.distributions.orthogonal import UniformOrthogonal
from mixpyro.models.base import Parameters
from mixpyro.models.priors.shared_axes import RichardsonGreenValues, ZhangValues
from mixpyro.models.program import each_component

if TYPE_CHECKING:
    from mixpyro.families.shared_axes.family import SharedAxesFamily


class NormalAlongAxes(dist.Distribution):
    """A Gaussian with standard deviations ``scales`` along the columns of ``axes``."""

    support = constraints.real_vector
    pytree_data_fields = ("loc", "axes", "scales")

    def __init__(self, loc: Any, axes: Any, scales: Any) -> None:
        self.loc, self.axes, self.scales = loc, axes, scales
        shape = jnp.broadcast_shapes(jnp.shape(loc), jnp.shape(axes)[:-1], jnp.shape(scales))
        super().__init__(batch_shape=shape[:-1], event_shape=shape[-1:])

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        along = self.scales * jax.random.normal(key, self.shape(sample_shape))
        return self.loc + jnp.einsum("...jm,...m->...j", self.axes, along)

    def log_prob(self, value: Any, intermediates: Any = None) -> jax.Array:
        along = jnp.einsum("...j,...jm->...m", value - self.loc, self.axes)
        return jax.scipy.stats.norm.logpdf(along, scale=self.scales).sum(axis=-1)

    @property
    def mean(self) -> jax.Array:
        return jnp.broadcast_to(self.loc, self.shape())


def sample_components(family: "SharedAxesFamily", slots: int, active: Any) -> Parameters:
    d, prior = family.table.d, family.prior_values
    axes: Any = family.axes
    if family.learns_axes:
        axes = numpyro.sample("shared_axes", UniformOrthogonal(d))
    declare: Any = _zhang if isinstance(prior, ZhangValues) else _richardson_green
    means, precisions = declare(prior, axes, slots, active)
    return {
        "means": means,
        "covariances": (axes / precisions[:, None, :]) @ axes.T,
        "axes": jnp.broadcast_to(axes, (slots, d, d)),
        "scales": precisions**-0.5,
    }


def _richardson_green(
    prior: RichardsonGreenValues, axes: Any, slots: int, active: Any
) -> tuple[Any, Any]:
    rates = numpyro.sample("rates", dist.Gamma(prior.rate_shape, prior.rate_rate).to_event(1))
    with each_component(slots, active):
        precisions = numpyro.sample("precisions", dist.Gamma(prior.shape, rates).to_event(1))
        means = numpyro.sample("means", NormalAlongAxes(prior.mean, axes, prior.spread))
    return means, precisions


def _zhang(prior: ZhangValues, axes: Any, slots: int, active: Any) -> tuple[Any, Any]:
    with each_component(slots, active):
        centres = numpyro.sample("centres", dist.Normal(prior.mean, prior.spread).to_event(1))
        shrinkages: Any = numpyro.sample("shrinkages", dist.Gamma(0.5, 0.5 / prior.spread**2))
        rates = numpyro.sample("rates", dist.Gamma(0.5, prior.variances).to_event(1))
        precisions = numpyro.sample("precisions", dist.Gamma(prior.dof / 2, rates).to_event(1))
        scales = (shrinkages[:, None] * precisions) ** -0.5
        means = numpyro.sample("means", NormalAlongAxes(centres, axes, scales))
    return means, precisions


def site_values(family: "SharedAxesFamily", parameters: Parameters) -> dict[str, Any]:
    prior, means, precisions = family.prior_values, parameters["means"], parameters["scales"] ** -2
    values = {"means": means, "precisions": precisions}
    if family.learns_axes:
        values["shared_axes"] = parameters["axes"][0]
    if isinstance(prior, ZhangValues):
        # This prior has no mode. A typical value serves as a start.
        return values | {
            "rates": (prior.dof + 1) / 2 / (precisions + prior.variances),
            "centres": means,
            "shrinkages": np.full(len(means), prior.spread**2),
        }
    shape = prior.rate_shape + len(means) * prior.shape
    peak = shape - 1 if shape > 1 else shape
    return values | {"rates": peak / (prior.rate_rate + precisions.sum(axis=0))}


def component_distribution(parameters: Parameters) -> NormalAlongAxes:
    return NormalAlongAxes(parameters["means"], parameters["axes"], parameters["scales"])


def fitting_log_densities(family: "SharedAxesFamily", parameters: Parameters, x: Any) -> Any:
    hidden = family.tie_variances @ parameters["axes"] ** 2
    plain = component_distribution(parameters).log_prob(x[:, None, :])
    return plain - (hidden / parameters["scales"] ** 2).sum(axis=-1) / 2

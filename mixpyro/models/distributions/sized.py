"""The distributions of a precision and a mean under the factors of a hierarchical prior."""

from typing import Any

import jax
import jax.numpy as jnp
from numpyro import distributions as dist

from mixpyro.models.common.normal_wishart import LEAST_SIZE, Sizes, log_gamma_mixture
from mixpyro.models.distributions.covariance import Covariance
from mixpyro.models.distributions.elliptical import Normal, StudentT


def sized_precision(base: dist.Distribution, rates: Any, sizes: Sizes | None) -> dist.Distribution:
    return base if sizes is None else SizedPrecision(base, rates, sizes)


def sized_mean(loc: Any, covariance: Covariance, sizes: Sizes | None, penalty: Any) -> Normal:
    """Return the prior of a mean given its precision, whose own prior has this ``penalty``.

    The precision leaves the size factor gamma, so the mean is a Student t.
    """
    if sizes is None:
        return Normal(loc, covariance)
    shape, rate = sizes.shape + sizes.scale_power, sizes.shape + penalty
    return StudentT(2 * shape, loc, covariance / (shape / rate))


class FlooredPrecision(dist.Distribution):
    """A gamma or Wishart precision whose rates gain the least size times ``rates``."""

    pytree_data_fields = ("base", "rates")

    def __init__(self, base: dist.Distribution, rates: Any) -> None:
        self.base, self.rates = base, rates
        super().__init__(base.batch_shape, base.event_shape)

    @dist.constraints.dependent_property
    def support(self) -> dist.constraints.Constraint:
        return self.base.support

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return self.base.sample(key, sample_shape)

    def log_prob(self, value: Any) -> jax.Array:
        penalty = (self.rates * value).sum(axis=tuple(range(-self.event_dim, 0)))
        return self.base.log_prob(value) - LEAST_SIZE * penalty


class SizedPrecision(dist.Distribution):
    """A gamma or Wishart precision whose ``rates`` are multiplied by a size factor.

    ``base`` is its distribution when the factor is 1, with exponent -sum(rates x precision).
    """

    pytree_data_fields = ("base", "rates", "sizes")

    def __init__(self, base: dist.Distribution, rates: Any, sizes: Sizes) -> None:
        self.base, self.rates, self.sizes = base, rates, sizes
        super().__init__(base.batch_shape, base.event_shape)

    @dist.constraints.dependent_property
    def support(self) -> dist.constraints.Constraint:
        return self.base.support

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        for_sizes, for_base = jax.random.split(key)
        shape = (*sample_shape, *self.batch_shape, *[1] * self.event_dim)
        sizes = jax.random.gamma(for_sizes, self.sizes.shape, shape) / self.sizes.shape
        return self.base.sample(for_base, sample_shape) / sizes

    def log_prob(self, value: Any) -> jax.Array:
        shape, power, d = self.sizes.shape, self.sizes.scale_power, (*self.event_shape, 1)[0]
        events = tuple(range(-self.event_dim, 0))
        penalty = (self.rates * value).sum(axis=events)
        # The base is evaluated at a typical size, since a narrow component's huge penalty would
        # otherwise have to cancel.
        size = (shape + power) / (shape + penalty)
        entries = d * (d + 1) // 2 if self.event_dim == 2 else d
        resized = self.base.log_prob(value * jnp.expand_dims(size, events))
        unpenalised = resized + size * penalty + (entries - power) * jnp.log(size)
        return unpenalised + log_gamma_mixture(shape, shape, power, penalty) - LEAST_SIZE * penalty

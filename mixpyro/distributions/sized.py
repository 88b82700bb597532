"""The distributions of a precision and a mean whose common size factor is integrated out."""

from typing import Any

import jax
import jax.numpy as jnp
from numpyro import distributions as dist

from mixpyro._numerics.sizes import LEAST_SIZE, Sizes, log_gamma_mixture
from mixpyro.distributions.covariance import Covariance
from mixpyro.distributions.elliptical import Normal


def sized_precision(base: dist.Distribution, rates: Any, sizes: Sizes | None) -> dist.Distribution:
    return base if sizes is None else SizedPrecision(base, rates, sizes)


def sized_means(
    loc: Any, covariance: Covariance, sizes: Sizes | None, penalty: Any, k: int
) -> dist.Distribution:
    return (
        Normal(loc, covariance) if sizes is None else SizedMeans(loc, covariance, sizes, penalty, k)
    )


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


class SizedMeans(Normal):
    """K normal means whose precisions are multiplied by size factors, given their covariances.

    Each mean is then a Student t. If they share one factor they are dependent, and ``log_prob``
    gives each one's density given those before it, so that any first few add up to their own.
    """

    pytree_data_fields = ("factor_shape", "factor_rate")
    pytree_aux_fields = ("is_shared",)

    def __init__(
        self, loc: Any, covariance: Covariance, sizes: Sizes, penalty: Any, k: int
    ) -> None:
        super().__init__(jnp.broadcast_to(loc, (k, len(loc))), covariance)
        self.factor_shape, self.factor_rate = sizes.shape + sizes.scale_power, sizes.shape + penalty
        self.is_shared = sizes.is_shared

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        for_sizes, for_normals = jax.random.split(key)
        shape = (*sample_shape, *((1,) if self.is_shared else self.batch_shape))
        sizes = jax.random.gamma(for_sizes, self.factor_shape, shape) / self.factor_rate
        gaps = self._coloured(jax.random.normal(for_normals, self.shape(sample_shape)))
        return self.loc + gaps / jnp.sqrt(sizes)[..., None]

    def log_prob(self, value: Any) -> jax.Array:
        penalties = self._squared_distances(jnp.asarray(value)[..., None])[..., 0] / 2
        shape, rate, power = self.factor_shape, self.factor_rate, self.event_shape[0] / 2
        if self.is_shared:
            shape = shape + power * jnp.arange(penalties.shape[-1])
            rate = rate + jnp.cumsum(penalties, axis=-1) - penalties
        return self._log_peak()[..., 0] + log_gamma_mixture(shape, rate, power, penalties)

    @property
    def variance(self) -> jax.Array:
        return super().variance * jnp.asarray(self.factor_rate / (self.factor_shape - 1))[..., None]

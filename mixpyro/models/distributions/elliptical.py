"""The multivariate normal and Student t distributions, on a factored covariance."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, constraints

from mixpyro.models.distributions.covariance import Covariance
from mixpyro.models.intervals.form import Form
from mixpyro.numerics.compiled.student import log_peak


class Normal(Distribution):
    """The multivariate normal distribution with mean ``loc``, of shape (..., d)."""

    support = constraints.real_vector
    pytree_data_fields: tuple[str, ...] = ("loc", "covariance")

    def __init__(self, loc: Any, covariance: Covariance) -> None:
        self.loc, self.covariance = jnp.asarray(loc), covariance
        shapes = self.loc.shape, covariance.basis.shape[:-1], covariance.log_scales.shape
        shape = jnp.broadcast_shapes(*shapes)
        super().__init__(shape[:-1], shape[-1:])

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return self.loc + self._coloured(jax.random.normal(key, self.shape(sample_shape)))

    def log_prob(self, value: Any) -> jax.Array:
        return self._log_density(self._squared_distances(jnp.asarray(value)[..., None]))[..., 0]

    def rounded_log_prob(self, rows: Any, rounding_variance: Any) -> jax.Array:
        """Return the log densities of (n, d) rounded rows, with shape (..., n).

        Each squared distance gains tr(precision H), where H is the diagonal matrix of the row's
        rounding variances, (n, d). That gives its expectation over the rounding.
        """
        hidden = (self.covariance.whitening**2).sum(axis=-1) @ rounding_variance.T
        return self._log_density(self._squared_distances(rows.T) + hidden)

    @property
    def _form(self) -> Form:
        """The components, of batch shape (K,), as rows with hidden cells need them."""
        (k, d), covariance = self.shape(), self.covariance
        whitening = jnp.broadcast_to(covariance.whitening, (k, d, d))
        log_volumes = jnp.broadcast_to(covariance.log_scales, (k, d)).sum(axis=1)
        return Form(jnp.broadcast_to(self.loc, (k, d)), whitening, log_volumes)

    @property
    def mean(self) -> jax.Array:
        return jnp.broadcast_to(self.loc, self.shape())

    @property
    def variance(self) -> jax.Array:
        basis, scales = self.covariance.basis, self.covariance.scales[..., None, :]
        return jnp.broadcast_to(((basis * scales) ** 2).sum(axis=-1), self.shape())

    def _coloured(self, standard: jax.Array) -> jax.Array:
        """Transform standard normal vectors, (..., d), so that they have this covariance."""
        along = self.covariance.scales * standard
        return (self.covariance.basis * along[..., None, :]).sum(axis=-1)

    def _squared_distances(self, columns: Any) -> jax.Array:
        # The arithmetic is fastest with the rows along the last axis, so they come as (..., d, n).
        return ((self.covariance.whitening.mT @ (columns - self.loc[..., None])) ** 2).sum(axis=-2)

    def _log_peak(self) -> jax.Array:
        return -(self.covariance.log_scales + np.log(2 * np.pi) / 2).sum(axis=-1, keepdims=True)

    def _log_density(self, squared_distances: jax.Array) -> jax.Array:
        return self._log_peak() - squared_distances / 2


class StudentT(Normal):
    """The multivariate t distribution: a normal whose precision is scaled by a latent weight.

    The weight is Gamma(df / 2, df / 2), and ``covariance`` is the scale matrix.
    """

    pytree_data_fields = ("df",)

    def __init__(self, df: Any, loc: Any, covariance: Covariance) -> None:
        super().__init__(loc, covariance)
        self.df = jnp.broadcast_to(jnp.asarray(df, dtype=float), self.batch_shape)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        for_weights, for_normals = jax.random.split(key)
        shape, half = self.shape(sample_shape), self.df / 2
        # The latent weights are drawn as logarithms, since under a very heavy tail they underflow.
        log_weights = jax.random.loggamma(for_weights, half, shape[:-1]) - jnp.log(half)
        gaps = self._coloured(jax.random.normal(for_normals, shape))
        return self.loc + gaps * jnp.exp(-log_weights / 2)[..., None]

    @property
    def _form(self) -> Form:
        return super()._form._replace(tails=self.df / 2)

    @property
    def mean(self) -> jax.Array:
        return jnp.where(self.df[..., None] > 1, self.loc, jnp.nan)

    @property
    def variance(self) -> jax.Array:
        return super().variance * (self.df / jnp.maximum(self.df - 2, 0.0))[..., None]

    def _log_density(self, squared_distances: jax.Array) -> jax.Array:
        df, (d,) = self.df[..., None], self.event_shape
        fall = (df + d) / 2 * jnp.log1p(squared_distances / df)
        return self._log_peak() + log_peak(df / 2, d) - fall

"""The two NumPyro distributions that the programs of all families share."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, xlogy
from numpyro.distributions import Distribution, constraints

from mixpyro.models.base import Family, Parameters


class MixtureOfRows(Distribution):
    """A row from a family's mixture, with its label summed out.

    ``weights`` ends with the noise's, if there is any. The log density is the one that is fitted,
    with the correction for ties, while draws come from the plain mixture.
    """

    support = constraints.real_vector
    pytree_data_fields = ("parameters", "weights")
    pytree_aux_fields = ("family",)

    def __init__(self, family: Family, parameters: Parameters, weights: Any) -> None:
        self.family: Any = family
        self.parameters, self.weights = parameters, weights
        super().__init__(event_shape=(family.table.d,))

    def log_prob(self, value: Any) -> jax.Array:
        rows = jnp.reshape(value, (-1, *self.event_shape))
        densities = self.family.fitting_log_densities(self.parameters, rows).T
        if self.family.extra_slots:
            noise = jnp.full((1, len(rows)), self.parameters["noise_log_density"])
            densities = jnp.concatenate([densities, noise])
        return jax.nn.logsumexp(densities + self._log_weights[:, None], axis=0).reshape(
            jnp.shape(value)[:-1]
        )

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        label_key, row_key, noise_key = jax.random.split(key, 3)
        candidates = self.family.component_distribution(self.parameters).sample(
            row_key, sample_shape
        )
        if self.family.extra_slots:
            box = self.family.noise_box
            shares = jax.random.uniform(noise_key, (*sample_shape, 1, *self.event_shape))
            noise = (box.low + shares * (box.high - box.low)) @ box.axes.T
            candidates = jnp.concatenate([candidates, noise], axis=-2)
        labels = jax.random.categorical(label_key, self._log_weights, shape=sample_shape)
        return jnp.take_along_axis(candidates, labels[..., None, None], axis=-2)[..., 0, :]

    @property
    def _log_weights(self) -> jax.Array:
        # The inner `where` keeps gradients finite at a weight of 0.
        is_used = self.weights > 0
        return jnp.where(is_used, jnp.log(jnp.where(is_used, self.weights, 1.0)), -jnp.inf)


class PaddedDirichlet(Distribution):
    """A Dirichlet distribution over the ``active`` entries of a vector whose others are 0."""

    support = constraints.simplex
    pytree_data_fields = ("concentration", "active")

    def __init__(self, concentration: jax.Array, active: jax.Array) -> None:
        self.concentration, self.active = concentration, active
        super().__init__(event_shape=concentration.shape)

    def log_prob(self, value: Any) -> jax.Array:
        used = jnp.where(self.active, self.concentration, 1.0)
        terms = xlogy(used - 1, jnp.where(self.active, value, 1.0)) - gammaln(used)
        log_density = terms.sum(axis=-1) + gammaln((self.concentration * self.active).sum())
        return jnp.where((self.active == (value > 0)).all(axis=-1), log_density, -jnp.inf)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        # In logarithms, since gamma draws of a small concentration underflow.
        draws = jax.random.loggamma(key, self.concentration, self.shape(sample_shape))
        shares = jax.nn.softmax(jnp.where(self.active, draws, -jnp.inf))
        return jnp.where(self.active, jnp.maximum(shares, jnp.finfo(shares.dtype).tiny), 0.0)

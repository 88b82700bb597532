"""A distribution of rows, carried from standardised columns to the table's own units."""

from typing import Any

import jax
import jax.numpy as jnp
from numpyro.distributions import Distribution, constraints


def in_units(base: Distribution, scales: Any) -> Distribution:
    """Multiply each column by its scale, unless ``scales`` is None."""
    return base if scales is None else Rescaled(base, scales)


class Rescaled(Distribution):
    """Unlike a ``TransformedDistribution``, this keeps its moments and its treatment of cells."""

    support = constraints.real_vector
    pytree_data_fields = ("base", "scales")

    def __init__(self, base: Any, scales: Any) -> None:
        self.base, self.scales = base, scales
        super().__init__(base.batch_shape, base.event_shape)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return self.base.sample(key, sample_shape) * self.scales

    def log_prob(self, value: Any) -> jax.Array:
        return self.base.log_prob(value / self.scales) - jnp.log(self.scales).sum()

    def rounded_log_prob(self, rows: Any, rounding_variance: Any) -> jax.Array:
        found = self.base.rounded_log_prob(rows / self.scales, rounding_variance / self.scales**2)
        return found - jnp.log(self.scales).sum()

    @property
    def _form(self) -> Any:
        return self.base._form.in_units(self.scales)

    @property
    def mean(self) -> jax.Array:
        return self.base.mean * self.scales

    @property
    def variance(self) -> jax.Array:
        return self.base.variance * self.scales**2

"""The Dirichlet prior on the weights, at its mode."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import gammaln

from mixpyro.models.bound import BoundModel


class WeightPrior(NamedTuple):
    """The log prior is ``constant + sum(powers * log weights)``."""

    powers: Any  # (slots,)
    constant: Any

    def mode(self, counts: jax.Array) -> jax.Array:
        """Log weights, which are -inf in unused slots."""
        mass = counts + self.powers
        return jnp.log(mass / mass.sum())

    def log_density(self, log_weights: jax.Array) -> jax.Array:
        return self.constant + jnp.where(self.powers > 0, self.powers * log_weights, 0.0).sum()


def mode_is_in_log_odds(concentration: np.ndarray) -> bool:
    """Below 1 the density has no mode. In log-odds it gains the factor prod(weights), and has."""
    return bool(concentration.min() < 1)


def weight_prior(bound: BoundModel, k: int, slots: int) -> WeightPrior:
    """Flat under maximum likelihood and for Type II weights."""
    if bound.model.prior is None or bound.model.concentration is None:
        return WeightPrior(np.zeros(slots), np.float64(0.0))
    concentration = bound.concentration(k)
    powers = concentration if mode_is_in_log_odds(concentration) else concentration - 1
    constant = gammaln(concentration.sum()) - gammaln(concentration).sum()
    return WeightPrior(np.pad(powers, (0, slots - len(powers))), constant)

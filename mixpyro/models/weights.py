"""The Dirichlet prior on the mixing weights, and the M-step that finds their mode."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import gammaln

from mixpyro.models.bound import BoundModel


class WeightPrior(NamedTuple):
    """A log prior on the weights of the form ``constant + sum(powers * log_weights)``."""

    powers: Any  # (slots,)
    constant: Any

    def mode(self, counts: jax.Array) -> jax.Array:
        """Return the log weights at the posterior mode. They are -inf in unused slots."""
        mass = counts + self.powers
        return jnp.log(mass / mass.sum())

    def log_density(self, log_weights: jax.Array) -> jax.Array:
        return self.constant + jnp.where(self.powers > 0, self.powers * log_weights, 0.0).sum()


def mode_is_in_log_odds(concentration: np.ndarray) -> bool:
    """Return whether the mode of the weights is taken in log-odds coordinates.

    With a concentration below 1 the Dirichlet density has no mode. In log-odds it gains the
    Jacobian factor prod(weights), and then has one.
    """
    return bool(concentration.min() < 1)


def weight_prior(bound: BoundModel, k: int, slots: int) -> WeightPrior:
    """Return the prior on K weights, which is flat if ``prior`` or ``concentration`` is None."""
    if bound.model.prior is None or bound.model.concentration is None:
        return WeightPrior(np.zeros(slots), np.float64(0.0))
    concentration = bound.concentration(k)
    powers = concentration if mode_is_in_log_odds(concentration) else concentration - 1
    constant = gammaln(concentration.sum()) - gammaln(concentration).sum()
    return WeightPrior(np.append(powers, np.zeros(slots - len(powers))), constant)

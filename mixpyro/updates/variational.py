"""What a family offers to variational EM: a factorised posterior with closed-form updates."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma, gammaln

from mixpyro.models.parameters import Parameters
from mixpyro.updates.em import Steps

_LEAST_DRAW = 1e-100
_LOST_IN_ROUNDING = 1e14


class PosteriorUpdates(Steps, Protocol):
    """Steps that raise the free energy.

    The state is the posterior over the components. ``log_weights`` are expected logarithms. The
    free energy is ``log_normaliser - divergence``, less the divergence of the weights. Clearing a
    slot's ``active`` flag deletes its component, and leaves a valid posterior over the rest.
    """

    def kl_divergence(self, hyper: Any, state: Any, active: jax.Array) -> jax.Array:
        """The Kullback-Leibler divergence of the state from the prior, with every constant.

        NaN says that the arithmetic of this state cannot be trusted.
        """


class Posterior(ABC):
    """The updates of one family on one table, and the reading of their states.

    The family's extra slots come last. ``kept`` lists the slots of the components to report.
    """

    updates: PosteriorUpdates
    hyper: Any
    # The same updates with tail weights moved as in Arnaud et al. (2019), where there are any.
    plain_updates: PosteriorUpdates | None = None

    def is_singular(self, state: Any, kept: np.ndarray) -> bool:
        """Whether a variance has collapsed, which a prior with a scale of its own rules out."""
        return False

    @abstractmethod
    def point_values(self, k: int) -> int:
        """How many values of K components are point estimates, and so free of any divergence."""

    @abstractmethod
    def parameters(self, state: Any, kept: np.ndarray) -> Parameters:
        """All but the weights, at the posterior means of the centres and the precisions."""

    @abstractmethod
    def draws(
        self, state: Any, kept: np.ndarray, count: int, rng: np.random.Generator
    ) -> Parameters:
        """Independent draws of the same, along a leading axis."""


def gamma_kl_divergence(shape: Any, rate: Any, prior_shape: Any, prior_rate: Any) -> jax.Array:
    """Of Gamma(shape, rate) from Gamma(prior_shape, prior_rate)."""
    return (
        (shape - prior_shape) * digamma(shape)
        - gammaln(shape)
        + gammaln(prior_shape)
        + prior_shape * jnp.log(rate / prior_rate)
        + shape * (prior_rate / rate - 1)
    )


def log_gamma_density(values: Any, shapes: Any, rates: Any) -> jax.Array:
    return shapes * jnp.log(rates * values) - jnp.log(values) - rates * values - gammaln(shapes)


def normal_kl_divergence(variance_ratio: Any, squared_gap: Any) -> jax.Array:
    """Of one normal from another, with the gap between their means in the second's units."""
    return (variance_ratio - 1 - jnp.log(variance_ratio) + squared_gap) / 2


def log_gap(shape: Any) -> jax.Array:
    """E log x - log E x for a gamma variable."""
    return digamma(shape) - jnp.log(shape)


def unless_lost(kl_divergence: Any, precisions: Any, variances: Any, used: Any) -> jax.Array:
    """NaN if a Gaussian component is so elongated that its quadratic form is rounding error.

    That happens when it takes in an extreme outlier, and its free energy could then come out at
    any height. The arguments are the diagonals of precision and covariance, (slots, d).
    """
    is_lost = used[:, None] & (precisions * variances > _LOST_IN_ROUNDING)
    return jnp.where(is_lost.any(), jnp.nan, kl_divergence)


def unit_gammas(shapes: Any, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Gamma draws of mean 1. An empty component's tiny shape could otherwise give exactly 0."""
    return np.maximum(rng.gamma(shapes, size=size) / shapes, _LEAST_DRAW)

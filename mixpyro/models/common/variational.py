"""The interface that a family offers to variational EM, and formulas that the families share.

Variational EM fits a factorised posterior by closed-form updates. Its objective is the free energy,
which is the evidence lower bound (ELBO).
"""

from abc import ABC, abstractmethod
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma, gammaln

from mixpyro.models.parameters import Parameters
from mixpyro.models.updates import Steps
from mixpyro.numerics.compiled import special

_LEAST_DRAW = 1e-100
_LOST_IN_ROUNDING = 1e14


class PosteriorUpdates(Steps, Protocol):
    """The steps of variational EM, none of which lowers the free energy.

    The state is the variational posterior of the components, and ``log_weights`` are the expected
    logarithms of the mixing weights. The free energy is ``log_normaliser - kl_divergence``, less
    the Kullback-Leibler divergence of the weights. Clearing a slot's ``active`` flag deletes its
    component, and leaves a valid posterior over the rest.
    """

    def kl_divergence(self, hyper: Any, state: Any, active: jax.Array) -> jax.Array:
        """Return the Kullback-Leibler divergence of the state from the prior, with all constants.

        It is NaN if rounding error makes the value untrustworthy.
        """


class Posterior(ABC):
    """A family's variational updates for one table, with methods that interpret their states.

    The noise's slot, if there is one, comes last. ``kept`` lists the slots of the components to
    report.
    """

    updates: PosteriorUpdates
    hyper: Any
    # These updates move the tail weights as Arnaud et al. (2019) do, if the family has them.
    plain_updates: PosteriorUpdates | None = None

    def is_singular(self, state: Any, kept: np.ndarray) -> bool:
        """Return whether a variance has collapsed. A prior with a fixed scale rules that out."""
        return False

    @abstractmethod
    def point_values(self, k: int) -> int:
        """Count the point estimates in K components, which add nothing to the KL divergence."""

    @abstractmethod
    def parameters(self, state: Any, kept: np.ndarray) -> Parameters:
        """Return all parameters but the weights, at the posterior mean centres and precisions."""

    @abstractmethod
    def draws(
        self, state: Any, kept: np.ndarray, count: int, rng: np.random.Generator
    ) -> Parameters:
        """Return ``count`` independent posterior draws of the parameters, along a leading axis."""


def gamma_kl_divergence(shape: Any, rate: Any, prior_shape: Any, prior_rate: Any) -> jax.Array:
    """Return the KL divergence of Gamma(shape, rate) from Gamma(prior_shape, prior_rate)."""
    return (
        (shape - prior_shape) * digamma(shape)
        - gammaln(shape)
        + gammaln(prior_shape)
        + prior_shape * jnp.log(rate / prior_rate)
        + shape * (prior_rate / rate - 1)
    )


def log_gamma_density(values: Any, shapes: Any, rates: Any) -> jax.Array:
    return (
        shapes * jnp.log(rates * values)
        - jnp.log(values)
        - rates * values
        - special.gammaln(shapes)
    )


def normal_kl_divergence(variance_ratio: Any, squared_gap: Any) -> jax.Array:
    """Return the KL divergence of one univariate normal distribution from another.

    Both arguments are in units of the second's variance: they are the first's variance, and the
    squared difference between the means.
    """
    return (variance_ratio - 1 - jnp.log(variance_ratio) + squared_gap) / 2


def log_gap(shape: Any) -> jax.Array:
    """Return E[log x] - log E[x] for a gamma variable x of this shape."""
    return digamma(shape) - jnp.log(shape)


def unless_lost(kl_divergence: Any, precisions: Any, variances: Any, used: Any) -> jax.Array:
    """Return ``kl_divergence``, or NaN if a component's quadratic form is lost in rounding error.

    A Gaussian component becomes that elongated when it absorbs an extreme outlier, and its free
    energy could then take any value. ``precisions`` and ``variances`` are the diagonals of the
    precision and covariance matrices, (slots, d). Only the ``used`` slots are checked.
    """
    is_lost = used[:, None] & (precisions * variances > _LOST_IN_ROUNDING)
    return jnp.where(is_lost.any(), jnp.nan, kl_divergence)


def unit_gammas(shapes: Any, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Return gamma draws of mean 1, bounded away from 0.

    The tiny shape of an empty component could otherwise give exactly 0.
    """
    return np.maximum(rng.gamma(shapes, size=size) / shapes, _LEAST_DRAW)

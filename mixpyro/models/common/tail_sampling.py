"""Proposals and Metropolis steps for tail weights, with the rows' latent weights integrated out.

``squares`` are squared distances in ``d`` dimensions, with the rows along the last axis.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.models.common.gamma import log_gamma_density
from mixpyro.models.conditionals import log_logistic_proposal
from mixpyro.numerics.compiled.algebra import sums_of_products
from mixpyro.numerics.compiled.stream import Stream
from mixpyro.numerics.compiled.student import log_peak

FIRST_TAIL = 4.0
_LONGEST_STEP = 1.2
# A logistic with this many standard errors as its scale is clearly wider than the normal.
_LOGISTIC_SCALE = 0.75
_METROPOLIS_STEPS = 2
_LOG_STEPS = np.log([0.05, 2.0])


class TailPrior(NamedTuple):
    """A tail weight is ``floor`` plus a gamma variable, whose logarithm is called its level."""

    floor: Any
    shape: Any
    rate: Any

    def log_density(self, tails: jax.Array) -> jax.Array:
        return log_gamma_density(tails - self.floor, self.shape, self.rate)

    def draw(self, stream: Stream, shape: tuple[int, ...]) -> jax.Array:
        return self.floor + stream.gamma(self.shape, jnp.full(shape, self.rate))


class TailFit(NamedTuple):
    """A normal approximation to the posterior of each level."""

    levels: Any
    errors: Any

    @classmethod
    def first(cls, shape: tuple[int, ...]) -> "TailFit":
        return cls(jnp.full(shape, np.log(FIRST_TAIL)), jnp.ones(shape))

    def tails(self, prior: TailPrior) -> jax.Array:
        return prior.floor + jnp.exp(self.levels)

    def improved(self, prior: TailPrior, squares: Any, members: Any, d: int) -> "TailFit":
        """Take a scoring step (Berndt et al. 1974), allowing for the scale that moves with it."""
        tails, excess = self.tails(prior)[..., None], jnp.exp(self.levels)
        scores = jax.jvp(lambda at: log_kernel(squares, at, d), (tails,), (excess[..., None],))[1]
        of_scale = latent_means(squares, tails, d) * squares - d

        def total(terms: jax.Array) -> jax.Array:
            return (members * terms).sum(axis=-1)

        slopes = total(scores * of_scale) / (total(of_scale**2) + d)
        scores = scores - slopes[..., None] * of_scale
        information = total(scores**2) + jnp.maximum(prior.rate * excess, 1.0)
        step = (total(scores) + prior.shape - prior.rate * excess) / information
        return TailFit(self.levels + step.clip(-_LONGEST_STEP, _LONGEST_STEP), information**-0.5)

    def proposed(
        self, stream: Stream, prior: TailPrior, present: jax.Array, new: Any
    ) -> tuple[jax.Array, jax.Array]:
        """Draw the ``new`` tail weights, and return all with their log(prior / proposal)."""
        scales = _LOGISTIC_SCALE * self.errors
        excess, proposal = log_logistic_proposal(
            stream, self.levels, scales, present - prior.floor, new
        )
        tails = jnp.where(new, prior.floor + excess, present)
        return tails, prior.log_density(tails) - proposal


def log_kernel(squares: Any, tails: Any, d: int) -> jax.Array:
    """Return the Student log density, less the log peak of the normal with the same scale."""
    return log_peak(tails, d) - _fall(squares, tails, d)


def latent_means(squares: Any, tails: Any, d: int) -> jax.Array:
    return (2 * tails + d) / (2 * tails + squares)


def draw_latent(stream: Stream, squares: jax.Array, tails: jax.Array, d: int) -> jax.Array:
    return stream.gamma(tails + d / 2, tails + squares / 2)


def redrawn(
    stream: Stream, prior: TailPrior, tails: Any, squares: Any, members: Any, d: int
) -> jax.Array:
    """Update the tail weights, (slots, m), given each row's distances in its own slot, (m, n).

    The steps have random lengths, since many rows pin down a heavy tail but not a light one.
    """
    labels, counts = members.argmax(axis=0), members.sum(axis=-1, keepdims=True)

    def log_posterior(tails: jax.Array) -> jax.Array:
        falls = sums_of_products(members, _fall(squares, tails[labels].T, d))
        jacobian = jnp.log(tails - prior.floor)
        return counts * log_peak(tails, d) - falls + prior.log_density(tails) + jacobian

    def step(number: jax.Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        (tails, height), own = carry, stream.fork(number)
        lengths = jnp.exp(_LOG_STEPS[0] + np.ptp(_LOG_STEPS) * own.uniform(tails.shape))
        moved = prior.floor + (tails - prior.floor) * jnp.exp(lengths * own.normal(tails.shape))
        reached = log_posterior(moved)
        accepted = jnp.log(own.uniform(tails.shape)) < reached - height
        return jnp.where(accepted, moved, tails), jnp.where(accepted, reached, height)

    tails = jax.lax.fori_loop(0, _METROPOLIS_STEPS, step, (tails, log_posterior(tails)))[0]
    return jnp.where(counts > 0, tails, prior.draw(stream, tails.shape))


def _fall(squares: Any, tails: Any, d: int) -> jax.Array:
    return (tails + d / 2) * jnp.log1p(squares / (2 * tails))

"""A Markov update of the shared axes, by plane rotations."""

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.numerics.compiled.rotations import product, tournament
from mixpyro.numerics.compiled.stream import Stream


def random_rotation(stream: Stream, energies: jax.Array) -> jax.Array:
    """Return a random rotation that leaves exp(-sum_m a_m' energies[m] a_m / 2) invariant.

    It turns every pair of axes a_m once. ``energies``, (d, d, d), is expressed in the present axes,
    and so is the rotation. In one plane the energy is u cos 2e + v sin 2e plus a constant, so twice
    the angle e has a von Mises distribution. The pairs of a round share no axis, and turn together.
    """
    d = len(energies)
    rounds, index = jnp.asarray(tournament(d)), np.arange(d)

    def turn(number: jax.Array, axes: jax.Array) -> jax.Array:
        partner = rounds[number]
        own, other = axes.T, axes.T[partner]
        contrast = energies - energies[partner]

        def form(left: jax.Array, right: jax.Array) -> jax.Array:
            return (left[:, :, None] * contrast * right[:, None, :]).sum(axis=(-2, -1))

        u, v = (form(own, own) - form(other, other)) / 2, form(own, other)
        doubled = _von_mises_step(stream.fork(number), -u / 2, -v / 2)
        # The first axis of a pair decides for both, and an axis without a partner stays.
        angle = jnp.sign(partner - index) * doubled[jnp.minimum(index, partner)] / 2
        return axes * jnp.cos(angle) + other.T * jnp.sin(angle)

    return jax.lax.fori_loop(0, len(rounds), turn, jnp.eye(d))


def _von_mises_step(stream: Stream, a: jax.Array, b: jax.Array) -> jax.Array:
    """Take one Metropolis step from the angle 0 under the density exp(a cos t + b sin t).

    The proposal is a wrapped Cauchy about the mode, which is accepted two times in three or more.
    """
    concentration, mode = jnp.hypot(a, b), jnp.arctan2(b, a)
    width = (1 + 3 * concentration) ** -0.5
    offset = 2 * jnp.arctan(width * jnp.tan(np.pi * (stream.uniform(a.shape) - 0.5)))

    def log_weight(angle: jax.Array) -> jax.Array:
        far = jnp.sin(angle / 2) ** 2
        return jnp.log(width**2 * (1 - far) + far) - 2 * concentration * far

    accepted = jnp.log(stream.uniform(a.shape)) < log_weight(offset) - log_weight(mode)
    return jnp.where(accepted, mode + offset, 0.0)


def energies_of(scatters: jax.Array, precisions: jax.Array) -> jax.Array:
    """Return for each axis the sum of the scatters times the precisions along it, (d, d, d)."""
    slots, d = precisions.shape
    return product(precisions.T, scatters.reshape(slots, d * d)).reshape(d, d, d)

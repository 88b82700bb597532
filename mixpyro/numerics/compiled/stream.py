"""Random numbers for compiled samplers.

A sweep asks for a few numbers in dozens of places. Each call of ``jax.random`` compiles to loops
of its own, which then cost more than the sweep's arithmetic. SplitMix64 (Steele, Lea and Flood
2014) makes its n-th number from n in a few integer operations, so it fuses with what uses it.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_GOLDEN = 0x9E3779B97F4A7C15
_REQUEST_LENGTH = 2**40


def split_mix(positions: Any) -> jax.Array:
    """Return the 64-bit outputs of SplitMix64 at these positions in its cycle."""
    bits = positions * np.uint64(_GOLDEN)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


class Stream:
    """A generator that gives each request its own stretch of the cycle, counted from a uint64 key.

    Requests are counted while tracing, so the body of a compiled loop must ``fork`` on its
    counter. The first rows of a request do not depend on how many rows were asked for.
    """

    def __init__(self, key: Any) -> None:
        self._key, self._requests = key, 0

    def fork(self, index: Any = 0) -> "Stream":
        """Return an independent stream for each value of ``index``."""
        return Stream(self._bits(jnp.asarray(index).astype(jnp.uint64)))

    def jax_key(self) -> jax.Array:
        """Return a key of ``jax.random``, for a sampler that takes nothing else."""
        return jax.random.key(self._bits(jnp.uint64(0)))

    def uniform(self, shape: tuple[int, ...] = ()) -> jax.Array:
        """Draw uniform numbers strictly between 0 and 1."""
        bits = self._bits(jax.lax.iota(jnp.uint64, math.prod(shape)).reshape(shape))
        return ((bits >> np.uint64(12)).astype(jnp.int64) + 0.5) * 2.0**-52

    def below(self, count: Any) -> jax.Array:
        """Draw one of 0, ..., count - 1 uniformly."""
        return (self.uniform() * count).astype(int)

    def choice(self, weights: jax.Array) -> jax.Array:
        """Draw an index with probability in proportion to its weight."""
        return jnp.argmin(-jnp.log(self.uniform(weights.shape)) / weights)

    def normal(self, shape: tuple[int, ...] = ()) -> jax.Array:
        """Draw standard normal numbers by the transform of Box and Muller (1958)."""
        radius = jnp.sqrt(-2 * jnp.log(self.uniform(shape)))
        return radius * jnp.cos(np.pi * self.uniform(shape))

    def log_gamma(self, shapes: jax.Array) -> jax.Array:
        """Draw logs of unit-rate gamma variates, by the method of Marsaglia and Tsang (2000)."""
        # Drawing at shape + 1 and scaling down covers shapes below 1 without underflow.
        mode = shapes + 2 / 3

        def attempt(carry: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
            attempts, found = carry
            fresh = self.fork(attempts)
            z = fresh.normal(shapes.shape)
            root = 1 + z / jnp.sqrt(9 * mode)
            bound = z**2 / 2 + mode * (1 - root**3 + 3 * jnp.log(root))
            rejected = (root <= 0) | (jnp.log(fresh.uniform(shapes.shape)) > bound)
            return attempts + 1, jnp.where((found == 0) & ~rejected, root, found)

        start = (jnp.int64(0), jnp.zeros(shapes.shape))
        roots = jax.lax.while_loop(lambda carry: (carry[1] == 0).any(), attempt, start)[1]
        return jnp.log(mode * roots**3) + jnp.log(self.uniform(shapes.shape)) / shapes

    def gamma(self, shapes: Any, rates: jax.Array) -> jax.Array:
        shapes = jnp.broadcast_to(shapes, jnp.broadcast_shapes(jnp.shape(shapes), rates.shape))
        return jnp.exp(self.log_gamma(shapes)) / rates

    def _bits(self, positions: jax.Array) -> jax.Array:
        self._requests += 1
        return split_mix(self._key + np.uint64(self._requests * _REQUEST_LENGTH) + positions)

"""Keys for ``jax.random`` that draw from SplitMix64.

On a CPU each use of JAX's default generator compiles to a loop of its own, and such loops are most
of a program that draws from a prior. These keys need float64, and ``jax.random.poisson`` refuses
them, so they are not for users' distributions.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl

from mixpyro._numerics.stream import consecutive, split_mix

# Each use of a key reads its own stretch of the cycle.
_SPLIT, _BITS, _FOLD_IN = (np.uint64(number << 40) for number in (1, 2, 3))


def random_key(seed: Any) -> jax.Array:
    """Return the key of an integer seed."""
    return jax.random.key(seed, impl=SPLIT_MIX)


def _outputs(key: jax.Array, positions: Any) -> jax.Array:
    return split_mix(jax.lax.bitcast_convert_type(key, jnp.uint64) + positions)


def _as_keys(bits: jax.Array) -> jax.Array:
    return jax.lax.bitcast_convert_type(bits, jnp.uint32)


def _random_bits(key: jax.Array, width: int, shape: tuple[int, ...]) -> jax.Array:
    bits = _outputs(key, _BITS + consecutive(shape))
    return (bits >> np.uint64(64 - width)).astype(f"uint{width}")


SPLIT_MIX: Any = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _as_keys(split_mix(seed.astype(jnp.uint64))),
    split=lambda key, shape: _as_keys(_outputs(key, _SPLIT + consecutive(shape))),
    random_bits=_random_bits,
    fold_in=lambda key, number: _as_keys(_outputs(key, _FOLD_IN + jnp.uint64(number))),
    name="split_mix",
    tag="mix",
)

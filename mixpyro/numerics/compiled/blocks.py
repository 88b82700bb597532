"""Sums and maps over a long table, a block of rows at a time so that temporaries stay in cache.

Arrays have the padded rows along their last axis. Blocks that hold only padding are not visited.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

_BLOCK_ROWS = 1024
_LONG_ROWS = 4 * _BLOCK_ROWS


def summed(function: Callable[..., jax.Array], n: Any, *arrays: jax.Array) -> jax.Array:
    """Return ``function(*arrays)``, for a function that sums over the first n rows."""
    if not _is_long(arrays):
        return function(*arrays)

    def add(index: jax.Array, total: jax.Array) -> jax.Array:
        return total + function(*_block(arrays, index))

    zero = jnp.zeros_like(jax.eval_shape(function, *arrays))
    return jax.lax.fori_loop(0, -(-n // _BLOCK_ROWS), add, zero)


def mapped(function: Callable[..., jax.Array], n: Any, *arrays: jax.Array) -> jax.Array:
    """Return ``function(*arrays)`` on the first n rows, for a function of each row alone."""
    if not _is_long(arrays):
        return function(*arrays)

    def fill(index: jax.Array, whole: jax.Array) -> jax.Array:
        part = function(*_block(arrays, index))
        return jax.lax.dynamic_update_slice_in_dim(whole, part, index * _BLOCK_ROWS, axis=-1)

    blank = jnp.zeros_like(jax.eval_shape(function, *arrays))
    return jax.lax.fori_loop(0, -(-n // _BLOCK_ROWS), fill, blank)


def _is_long(arrays: tuple[jax.Array, ...]) -> bool:
    rows = arrays[0].shape[-1]
    return rows > _LONG_ROWS and rows % _BLOCK_ROWS == 0


def _block(arrays: tuple[jax.Array, ...], index: jax.Array) -> list[jax.Array]:
    start = index * _BLOCK_ROWS
    return [jax.lax.dynamic_slice_in_dim(array, start, _BLOCK_ROWS, axis=-1) for array in arrays]

"""The rows as compiled code sees them: blocks, and sums over the blocks.

An update touches the data only through :meth:`Rows.total`. The same update therefore runs on a
small table, on ten million rows without an n x K array, and on blocks that stay on a cluster.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.numerics.arrays import empty_rows
from mixpyro.numerics.compiled.context import float64

# Few enough that XLA compiles a narrow table's whole pass, products included, as one loop.
BLOCK_ROWS = 128
# Tables have room for one of these numbers of blocks if they can, and so share their programs.
# Blocks that hold no rows are never visited.
_SHARED_BLOCKS = (32, 256)
_LOOKED_UP_BLOCKS = 256


def given_classes(log_rho: jax.Array, known: Any) -> jax.Array:
    """Leave each labelled row only its own slot of ``log_rho``, (slots, rows)."""
    if known is None:
        return log_rho
    is_other = jnp.abs(known - np.arange(len(log_rho))[:, None]) > 0
    return jnp.where(is_other, -jnp.inf, log_rho)


class Block(NamedTuple):
    """A block of rows, laid along the last axis so that the processor can vectorise over them."""

    x: jax.Array  # (d, rows), less the table's centre; NaN marks a missing cell
    weight: jax.Array  # (rows,); 0 marks padding
    rounding: jax.Array  # (d, rows) each cell's rounding variance, or (d, 1) if they are all alike
    known: Any = None  # (rows,) the slot of each row's class, or NaN; None if no row has one

    def unrounded(self) -> "Block":
        return self._replace(rounding=jnp.zeros_like(self.rounding[:, :1]))

    def rounding_sums(self, mass: jax.Array) -> jax.Array:
        """Sum the rounding variances over the rows with weights (..., rows), giving (..., d)."""
        if self.rounding.shape[1] == 1:
            return mass.sum(axis=-1, keepdims=True) * self.rounding[:, 0]
        return mass @ self.rounding.T


class Rows(Protocol):
    """The interface to the data that a function compiled by ``jit_over_rows`` sees."""

    def total(self, function: Callable[[Any, Block], Any], arguments: Any) -> Any:
        """Return the sum over all blocks of the pytree ``function(arguments, block)``.

        ``function`` may be sent to another process, so it must pickle and hash (a module-level
        function, or a method of a frozen dataclass), with every array passed in ``arguments``.
        """


class LocalRows(NamedTuple):
    """Blocks in this process, padded to one of a few shapes so that compiled code is reused."""

    blocks: Block  # with a leading axis over blocks
    start: Any  # the blocks from `start` up to `stop` count
    stop: Any

    def total(self, function: Callable[[Any, Block], Any], arguments: Any) -> Any:
        def of_block(index: Any) -> Any:
            return function(arguments, jax.tree.map(lambda array: array[index], self.blocks))

        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_block, 0))

        def add(index: jax.Array, sums: Any) -> Any:
            return jax.tree.map(jnp.add, sums, of_block(index))

        return jax.lax.fori_loop(self.start, self.stop, add, zero)


def shaped_like(rows: LocalRows, model: Rows) -> LocalRows:
    """Pad the rows to as many blocks as a larger local table has, so that both run one program."""
    if not isinstance(model, LocalRows):
        return rows
    spare = max(len(model.blocks.x) - len(rows.blocks.x), 0)

    def padded(array: jax.Array) -> jax.Array:
        return jax.device_put(np.pad(array, [(0, spare)] + [(0, 0)] * (array.ndim - 1)))

    # Cells that are alike in the larger table are alike in any part of it.
    rounding: Any = np.asarray(rows.blocks.rounding)[..., : model.blocks.rounding.shape[-1]]
    return rows._replace(blocks=jax.tree.map(padded, rows.blocks._replace(rounding=rounding)))


def padded_size(size: int, least: int = 1) -> int:
    """Round ``max(size, least)`` up to one of 1, 2, 3, 4, 6, 8, 12, 16, 24 and so on."""
    size = max(size, least)
    power = 1 << (size - 1).bit_length()
    return 3 * power // 4 if 4 * size <= 3 * power else power


def local_rows(
    values: np.ndarray, weights: np.ndarray | None, centre: np.ndarray, rounding: Any
) -> LocalRows:
    with float64():
        return jax.device_put(blocked(values, weights, centre, rounding), may_alias=True)


def blocked(
    values: np.ndarray, weights: np.ndarray | None, centre: np.ndarray, rounding: Any
) -> LocalRows:
    """Cut an (n, d) array into centred NumPy blocks. Rows with no values get weight 0.

    ``rounding`` is the table's :class:`~mixpyro.data.rounding.Rounding`. One more column holds
    the rows' known classes.
    """
    n, d = len(values), len(centre)
    values, classes = values[:, :d], values[:, d:]
    size, used = BLOCK_ROWS, -(-n // BLOCK_ROWS)
    shared = (count for count in _SHARED_BLOCKS if count >= used)
    x = _aligned_zeros(next(shared, padded_size(used)), d, size)
    weight = _aligned_zeros(len(x), size)
    weight.reshape(-1)[:n] = 1.0 if weights is None else weights
    full = n // size
    np.subtract(
        values[: full * size].reshape(full, size, d).transpose(0, 2, 1), centre[:, None], x[:full]
    )
    if full < used:
        x[full, :, : n - full * size] = (values[full * size :] - centre).T
    weight.reshape(-1)[empty_rows(values)] = 0.0
    x[:used].transpose(0, 2, 1)[(weight[:used] == 0).nonzero()] = 0.0
    # A short table always holds a variance for each cell, so that all of them share one program.
    is_alike = rounding.is_uniform and used > _SHARED_BLOCKS[0]
    variances = _aligned_zeros(len(x), d, 1 if is_alike else size)
    if is_alike:
        variances[:] = rounding.variances(values[:1]).T
    else:
        for first in range(0, used, _LOOKED_UP_BLOCKS):
            found = rounding.variances(values[first * size : (first + _LOOKED_UP_BLOCKS) * size])
            found = np.pad(found, [(0, -len(found) % size), (0, 0)]).reshape(-1, size, d)
            variances[first : first + len(found)] = found.mT
    known = np.pad(classes[:, 0], (0, weight.size - n)).reshape(-1, size) if classes.size else None
    return LocalRows(Block(x, weight, variances, known), np.int32(0), np.int32(used))  # type: ignore[arg-type]


def _aligned_zeros(*shape: int) -> np.ndarray:
    """Return zeros that start on a 64-byte boundary, which JAX can take over without a copy."""
    memory = np.zeros(math.prod(shape) + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + math.prod(shape)].reshape(shape)

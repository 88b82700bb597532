"""Linear algebra on stacks of small matrices, written to fuse inside compiled loops.

For a few columns a LAPACK call costs more than the arithmetic. These routines also keep their
relative accuracy when columns differ in size by many orders of magnitude.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp

LARGEST_FUSED = 12
# XLA makes one kernel of a whole loop that calls no library, which spares a sampler the dispatch of
# hundreds. Up to so many columns, that gains more than LAPACK and the matrix products do.
LARGEST_INLINE = 4


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    """Return ``left @ right`` for stacks of matrices."""
    if left.shape[-1] > LARGEST_FUSED:
        return left @ right
    return (left[..., :, :, None] * right[..., None, :, :]).sum(axis=-2)


def times_rows(matrices: jax.Array, x: jax.Array) -> jax.Array:
    """Return ``matrices @ x``, where ``x`` has a table's rows along its last axis."""
    if (d := x.shape[-2]) > LARGEST_INLINE:
        return matrices @ x
    return reduce(jnp.add, (matrices[..., j, None] * x[..., None, j, :] for j in range(d)))


def sums_of_products(left: jax.Array, x: jax.Array) -> jax.Array:
    """Return ``left @ x.mT``, where both have a table's rows along their last axis."""
    if x.shape[-2] > LARGEST_INLINE:
        return left @ x.mT
    return (left[..., :, None, :] * x[..., None, :, :]).sum(axis=-1)


def diagonal(matrices: jax.Array) -> jax.Array:
    if matrices.shape[-1] > LARGEST_FUSED:
        return jnp.diagonal(matrices, axis1=-2, axis2=-1)
    return (matrices * jnp.eye(matrices.shape[-1])).sum(axis=-1)


def in_axes(matrices: jax.Array, axes: jax.Array) -> jax.Array:
    """Return D' M D, which is each matrix M in the axes that are the columns of D."""
    return product(axes.mT, product(matrices, axes))


def from_axes(values: jax.Array, axes: jax.Array) -> jax.Array:
    """Return D diag(values) D', where the columns of D are the axes."""
    return product(axes * values[..., None, :], axes.mT)


def principal_axes(matrices: jax.Array) -> jax.Array:
    """Return the eigenvectors as columns, in order of falling eigenvalue."""

    def of(matrices: jax.Array) -> jax.Array:
        return jnp.linalg.eigh(matrices)[1][..., ::-1]

    return _mapped(of, matrices) if matrices.shape[-1] > LARGEST_FUSED else of(matrices)


def _mapped(function: Callable[[jax.Array], Any], matrices: jax.Array) -> Any:
    """Apply a function to each matrix, but only once to equal ones in a row.

    A stack repeats whatever its components share, and so do its unused slots.
    """
    stack = matrices.reshape(-1, *matrices.shape[-2:])
    is_new = jnp.append(True, (stack[1:] != stack[:-1]).any(axis=(1, 2)))

    def step(last: Any, own: tuple[jax.Array, jax.Array]) -> tuple[Any, Any]:
        found = jax.lax.cond(own[0], lambda: function(own[1]), lambda: last)
        return found, found

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, stack[0]))
    found = jax.lax.scan(step, blank, (is_new, stack))[1]
    return jax.tree.map(lambda each: each.reshape(matrices.shape[:-2] + each.shape[1:]), found)

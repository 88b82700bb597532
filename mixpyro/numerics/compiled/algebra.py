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


def outer(vectors: jax.Array) -> jax.Array:
    return vectors[..., :, None] * vectors[..., None, :]


def diagonal(matrices: jax.Array) -> jax.Array:
    if matrices.shape[-1] > LARGEST_FUSED:
        return jnp.diagonal(matrices, axis1=-2, axis2=-1)
    return (matrices * jnp.eye(matrices.shape[-1])).sum(axis=-1)


def inner(left: jax.Array, right: jax.Array) -> jax.Array:
    """Return tr(left' right) for stacks of matrices."""
    return (left * right).sum(axis=(-2, -1))


def in_axes(matrices: jax.Array, axes: jax.Array) -> jax.Array:
    """Return D' M D, which is each matrix M in the axes that are the columns of D."""
    return product(axes.mT, product(matrices, axes))


def from_axes(values: jax.Array, axes: jax.Array) -> jax.Array:
    """Return D diag(values) D', where the columns of D are the axes."""
    return product(axes * values[..., None, :], axes.mT)


def invert(matrices: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the inverses of positive definite matrices, (..., d, d), and their pivots, (..., d).

    Pivot j is the variance of column j given those before it. The pivots multiply to the
    determinant, and one that is not positive marks a singular matrix.
    """
    d = matrices.shape[-1]
    if d > LARGEST_FUSED:
        return _invert_by_lapack(matrices)

    def sweep(j: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        swept, pivots = carry
        is_j = jnp.arange(d) == j
        row = jax.lax.dynamic_index_in_dim(swept, j, axis=-2, keepdims=False)
        pivot = jax.lax.dynamic_index_in_dim(row, j, axis=-1)
        row = jnp.where(is_j, -1.0, row)
        rest = jnp.where(is_j[:, None] | is_j, 0.0, swept)
        swept = rest - outer(row) / pivot[..., None]
        return swept, jnp.where(is_j, pivot, pivots)

    swept, pivots = jax.lax.fori_loop(0, d, sweep, (matrices, jnp.ones_like(matrices[..., 0])))
    return -swept, pivots


def _invert_by_lapack(matrices: jax.Array) -> tuple[jax.Array, jax.Array]:
    identity = jnp.eye(matrices.shape[-1])

    def of_one(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
        factor = jax.lax.linalg.cholesky(matrix)
        return jax.scipy.linalg.cho_solve((factor, True), identity), jnp.diagonal(factor) ** 2

    def of_diagonals() -> tuple[jax.Array, jax.Array]:
        pivots = jnp.where(diagonal(matrices) > 0, diagonal(matrices), jnp.nan)
        return identity / pivots[..., None], pivots

    is_diagonal = (matrices * (1 - identity) == 0).all()
    return jax.lax.cond(is_diagonal, of_diagonals, lambda: _mapped(of_one, matrices))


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

"""Wishart draws and triangular factors, for stacks of matrices."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from mixpyro.numerics.compiled.algebra import LARGEST_INLINE, diagonal
from mixpyro.numerics.compiled.stream import Stream


def bartlett_factors(stream: Stream, dof: jax.Array, d: int) -> jax.Array:
    """Draw a lower triangular B for each ``dof``, such that B'B is Wishart(dof, I).

    This is Bartlett's decomposition. The result has shape (len(dof), d, d).
    """
    roots = jnp.exp(stream.log_gamma((dof[:, None] - np.arange(d)[::-1]) / 2) / 2) * np.sqrt(2)
    rows, columns = np.tril_indices(d, -1)
    places = np.zeros((d, d), dtype=int)
    places[rows, columns] = np.arange(len(rows))
    # Without the barrier, XLA would draw a number for every cell that reads one.
    below = jax.lax.optimization_barrier(stream.normal((len(dof), max(len(rows), 1))))[:, places]
    return jnp.tril(below, -1) + roots[:, None, :] * np.eye(d)


def cholesky(matrices: jax.Array) -> jax.Array:
    """Return the lower triangular factors, with NaN in that of a matrix that has none."""
    d = matrices.shape[-1]
    if d > LARGEST_INLINE:
        return jax.lax.linalg.cholesky(matrices, symmetrize_input=False)
    lower: dict[tuple[int, int], jax.Array] = {}
    for i in range(d):
        for j in range(i + 1):
            rest = matrices[..., i, j] - sum(lower[i, k] * lower[j, k] for k in range(j))
            if j < i:
                lower[i, j] = rest / lower[j, j]
        # A pivot of 0 would give a singular scale infinite evidence, where NaN rejects it.
        lower[i, i] = jnp.sqrt(jnp.where(rest > 0, rest, jnp.nan))
    cells = [lower.get((i, j), jnp.zeros_like(rest)) for i in range(d) for j in range(d)]
    return jnp.stack(cells, axis=-1).reshape(matrices.shape)


def solve(factors: jax.Array, right: jax.Array) -> jax.Array:
    """Return X such that ``factors @ X`` is ``right``, for lower triangular factors."""
    d = factors.shape[-1]
    if d > LARGEST_INLINE:
        return solve_triangular(factors, right, lower=True)
    rows: list[jax.Array] = []
    for i in range(d):
        rest = right[..., i, :] - sum(factors[..., i, k, None] * rows[k] for k in range(i))
        rows.append(rest / factors[..., i, i, None])
    return jnp.stack(rows, axis=-2)


def inverse(factors: jax.Array) -> jax.Array:
    """Return the inverses of lower triangular matrices."""
    return solve(factors, jnp.broadcast_to(jnp.eye(factors.shape[-1]), factors.shape))


def log_determinant(factors: jax.Array) -> jax.Array:
    """Return the log determinants of triangular matrices with a positive diagonal."""
    return jnp.log(diagonal(factors)).sum(axis=-1)

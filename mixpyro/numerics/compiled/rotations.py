"""Rotations of axes d_m that lower ``sum_jm coefficients[j, m] d_m' M_j d_m``.

A sweep turns each pair of axes once, by its best angle. Like Jacobi's method it keeps its relative
accuracy when the columns differ in size by many orders of magnitude.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.numerics.compiled.algebra import LARGEST_INLINE, product

_JACOBI_SWEEPS = 5  # which reach the rounding error in four columns


def rotate_axes(axes: jax.Array, matrices: jax.Array, coefficients: jax.Array) -> jax.Array:
    """Return the axes, (..., d, d), after one sweep.

    Shapes are (..., J, d, d) for the M_j and (..., J, d) for the coefficients.
    """
    return _sweep(axes[..., None, :, :], matrices, coefficients, True)[0][..., 0, :, :]


def eigenvalues(matrices: jax.Array) -> jax.Array:
    """Return the eigenvalues of symmetric matrices, (J, d, d), in rising order."""
    d = matrices.shape[-1]
    if d > LARGEST_INLINE:
        return jnp.linalg.eigvalsh(matrices)
    falling = jnp.broadcast_to(-jnp.arange(float(d)), matrices.shape[:-1])
    start = jnp.broadcast_to(jnp.eye(d), matrices.shape), falling
    sweeps = _JACOBI_SWEEPS if d > 2 else 1
    return jax.lax.fori_loop(
        0, sweeps, lambda _, found: _sweep(found[0], matrices, falling, False), start
    )[1]


def _sweep(
    axes: jax.Array, matrices: jax.Array, coefficients: jax.Array, together: Any
) -> tuple[jax.Array, jax.Array]:
    """Rotate every pair of axes once. The pairs of a round share no axis, so they turn at once.

    Each axis d_m carries its images M_j d_m along, so a round reads whole rows and multiplies no
    matrices.
    """
    d, weights = axes.shape[-1], jnp.moveaxis(coefficients, -1, 0)

    def pooled(terms: jax.Array) -> jax.Array:
        total = terms.sum(axis=-1, keepdims=True)
        return total if together is True else jnp.where(together, total, terms)

    def turn(carry: tuple, partner: Any) -> tuple[tuple, None]:
        def facing(values: jax.Array) -> jax.Array:
            return values.at[partner].get(mode="promise_in_bounds", wrap_negative_indices=False)

        own, images = carry
        squares, cross = (images * own).sum(axis=-1), (images * facing(own)).sum(axis=-1)
        contrast = (weights - facing(weights)) / 2
        u = pooled(contrast * (squares - facing(squares)))
        v = pooled(contrast * (cross + facing(cross)))
        side = jnp.sign(partner - jnp.arange(d)).reshape(d, *[1] * (u.ndim - 1))
        cos, sin = (each[..., None] for each in best_rotation(u, v, side))
        return tuple(rows * cos + facing(rows) * sin for rows in carry), None

    own, images = (jnp.moveaxis(each, -1, 0) for each in (axes, product(matrices, axes)))
    if d > 1:
        own, images = jax.lax.scan(turn, (own, images), tournament(d))[0]
    return jnp.moveaxis(own, 0, -1), jnp.moveaxis((own * images).sum(axis=-1), 0, -1)


def best_rotation(u: jax.Array, v: jax.Array, side: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the cosine and sine of the angle e that minimises u cos 2e + v sin 2e.

    The formulas avoid cancellation. Where v is 0, ``side`` gives the sign of the sine.
    """
    radius = jnp.hypot(u, v)
    turns = radius > 0
    radius = jnp.where(turns, radius, 1.0)
    large = jnp.sqrt((1 + jnp.abs(u) / radius) / 2)
    small = jnp.abs(v) / (2 * radius * large)
    sign = jnp.where(v == 0, side, -jnp.sign(v))
    cos, sin = jnp.where(u <= 0, large, small), sign * jnp.where(u <= 0, small, large)
    return jnp.where(turns, cos, 1.0), jnp.where(turns, sin, 0.0)


def tournament(d: int) -> np.ndarray:
    """Return each axis's partner in each round, (rounds, d), such that every pair meets once."""
    rounds = d if d % 2 else d - 1
    partners = (2 * np.arange(rounds)[:, None] - np.arange(d)) % rounds
    if d % 2 == 0:
        partners[:, -1] = np.arange(rounds)
        partners[np.arange(rounds), np.arange(rounds)] = d - 1
    return partners

"""Linear algebra on stacks of small matrices, written to fuse inside compiled loops.

For a few columns a LAPACK call costs more than the arithmetic. These routines also keep their
relative accuracy when columns differ in size by many orders of magnitude.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_LARGEST_FUSED = 12


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    """Return ``left @ right`` for stacks of matrices."""
    if left.shape[-1] > _LARGEST_FUSED:
        return left @ right
    return (left[..., :, :, None] * right[..., None, :, :]).sum(axis=-2)


def exp_of_negative(x: jax.Array) -> jax.Array:
    """Return exp(x) for float64 x <= 0, to 1e-14 and in half the usual time.

    It is 2^m exp(r), with the power written into the exponent bits and a series for the rest, which
    needs no division and cannot overflow.
    """
    underflows = x < -708.0
    x = jnp.where(underflows, 0.0, x)
    m = jnp.floor(x / math.log(2) + 0.5)
    series = _polynomial([1 / math.factorial(power) for power in range(13)], x - m * math.log(2))
    bits = jax.lax.bitcast_convert_type(m + (2.0**52 + 1023), jnp.int64) << 52
    return jnp.where(underflows, 0.0, series * jax.lax.bitcast_convert_type(bits, jnp.float64))


def _polynomial(coefficients: list[Any], x: jax.Array) -> jax.Array:
    """Evaluate a polynomial, given its coefficients from the constant up, by Estrin's scheme.

    Its products need not wait for one another as those of Horner's scheme do.
    """
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = [
        low + high * x for low, high in zip(coefficients[::2], coefficients[1::2], strict=False)
    ]
    return _polynomial(pairs + coefficients[2 * len(pairs) :], x * x)


def outer(vectors: jax.Array) -> jax.Array:
    return vectors[..., :, None] * vectors[..., None, :]


def diagonal(matrices: jax.Array) -> jax.Array:
    if matrices.shape[-1] > _LARGEST_FUSED:
        return jnp.diagonal(matrices, axis1=-2, axis2=-1)
    return (matrices * jnp.eye(matrices.shape[-1])).sum(axis=-1)


def inner(left: jax.Array, right: jax.Array) -> jax.Array:
    """Return tr(left' right) for stacks of matrices."""
    if left.shape[-1] > _LARGEST_FUSED:
        return jnp.vecdot(left.reshape(*left.shape[:-2], -1), right.reshape(*right.shape[:-2], -1))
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
    if d > _LARGEST_FUSED:
        factor = jnp.linalg.cholesky(matrices)
        identity = jnp.broadcast_to(jnp.eye(d), matrices.shape)
        return jax.scipy.linalg.cho_solve((factor, True), identity), diagonal(factor) ** 2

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


def principal_axes(matrices: jax.Array) -> jax.Array:
    """Return the eigenvectors as columns, in order of falling eigenvalue."""
    return jnp.linalg.eigh(matrices)[1][..., ::-1]


def rotate_axes(axes: jax.Array, matrices: jax.Array, coefficients: jax.Array) -> jax.Array:
    """Lower ``sum_jm coefficients[j, m] d_m' M_j d_m`` by one sweep of exact plane rotations.

    Shapes are (..., d, d) for the axes d_m, which are returned, (..., J, d, d) for the M_j and
    (..., J, d) for the coefficients. The pairs of a round share no axis, so they turn together.
    """
    turned = in_axes(matrices, axes[..., None, :, :])
    return _sweep(axes[..., None, :, :], turned, coefficients, True)[0][..., 0, :, :]


def rotate_each(
    axes: jax.Array, matrices: jax.Array, coefficients: jax.Array, together: Any
) -> tuple[jax.Array, jax.Array]:
    """Make the sweep of ``rotate_axes`` where each M_j has its own axes, (J, d, d).

    If ``together`` is true, all J sets of axes turn by the same angles. Return the new axes, and
    the matrices expressed in them.
    """
    return _sweep(axes, in_axes(matrices, axes), coefficients, together)


def _sweep(
    axes: jax.Array, turned: jax.Array, coefficients: jax.Array, together: Any
) -> tuple[jax.Array, jax.Array]:
    """Rotate every pair of axes once. ``turned`` holds the matrices expressed in those axes."""
    d = axes.shape[-1]
    if d == 1:
        return axes, turned

    def pooled(terms: jax.Array) -> jax.Array:
        total = terms.sum(axis=-2, keepdims=True)
        return total if together is True else jnp.where(together, total, terms)

    # As in a round-robin tournament, the axes move one seat each round, so the same seats are
    # always paired and compiled code needs no look-up of partners. After the last round every axis
    # is back in its own seat.
    partners, seats = tournament(d), np.arange(d)
    facing, rounds = partners[0], len(partners)
    after = np.where(seats < rounds, (seats + 1) % rounds, seats)
    seated = np.where(seats < rounds, (seats + np.arange(rounds)[:, None]) % rounds, seats)

    def turn(carry: tuple, side: Any) -> tuple[tuple, None]:
        axes, turned, coefficients = carry
        cells = turned.reshape(*turned.shape[:-2], d * d)
        gap = _picked(cells, seats * (d + 1)) - _picked(cells, facing * (d + 1))
        cross = (_picked(cells, seats * d + facing) + _picked(cells, facing * d + seats)) / 2
        contrast = coefficients - _picked(coefficients, facing)
        angles = best_rotation(pooled(contrast * gap) / 2, pooled(contrast * cross), side)
        cos, sin = (_picked(values, after)[..., None, :] for values in angles)
        axes = _picked(axes, after) * cos + _picked(axes, facing[after]) * sin
        turned = _picked(turned, after) * cos + _picked(turned, facing[after]) * sin
        turned = _picked(turned, after, -2) * cos.mT + _picked(turned, facing[after], -2) * sin.mT
        return (axes, turned, _picked(coefficients, after)), None

    sides = np.sign(seated[:, facing] - seated).astype(float)
    return jax.lax.scan(turn, (axes, turned, coefficients), sides)[0][:2]


def _picked(values: jax.Array, places: np.ndarray, axis: int = -1) -> jax.Array:
    index = (..., places, *[slice(None)] * (-1 - axis))
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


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

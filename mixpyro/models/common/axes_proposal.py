"""A proposal for a set of axes, near fitted ones, whose density is known.

The axes are drawn in turn, each from an angular central Gaussian (Tyler 1987) on the directions
that the earlier ones leave. All is expressed in the fitted axes. ``variances[m, l]`` is that of the
angle by which axis m leans towards fitted axis l, and where all are 1 the axes are uniform.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.numerics.compiled.stream import Stream
from mixpyro.numerics.compiled.triangular import cholesky, log_determinant, solve

_LEAST_ANGLE = 1e-12


def angle_variances(information: jax.Array) -> jax.Array:
    """Return the variances for the Fisher information about the angle in each plane, (d, d)."""
    variances = jnp.maximum(1 / (1 + jnp.maximum(information, 0.0)), _LEAST_ANGLE**2)
    return jnp.where(np.eye(len(variances), dtype=bool), 1.0, variances)


def proposed(
    stream: Stream, fitted: jax.Array, variances: jax.Array, present: jax.Array, is_new: Any
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return new or present axes, their order by the fitted ones, and log(uniform / proposal).

    New axes come in the fitted order, so the caller must shuffle them.
    """
    turn = jnp.where(is_new, _draw(stream, variances), fitted.T @ present)
    return jnp.where(is_new, fitted @ turn, present), *_matched(stream, variances, turn, is_new)


def _draw(stream: Stream, variances: jax.Array) -> jax.Array:
    """Return an orthogonal matrix whose column m is near fitted axis m."""
    d = len(variances)
    normals = stream.normal((d, d)) * jnp.sqrt(variances)

    def add(m: jax.Array, axes: jax.Array) -> jax.Array:
        whitened = solve(_factor(axes, variances[m], m), axes.T)
        free = normals[m] - variances[m] * ((whitened @ normals[m]) @ whitened)
        free = free - axes @ (free @ axes)  # against rounding error
        return axes.at[:, m].set(free / jnp.linalg.norm(free))

    return jax.lax.fori_loop(0, d, add, jnp.zeros((d, d)))


def _matched(
    stream: Stream, variances: jax.Array, axes: jax.Array, is_in_order: Any
) -> tuple[jax.Array, jax.Array]:
    """Match the axes to the fitted ones, and return their order with log(uniform / proposal).

    Axes come in any order, and a sum over the d! orders would be too costly. So one
    order is drawn as an auxiliary variable, unless the axes were just proposed in theirs.
    """
    d = len(variances)
    heights = -(d - np.arange(d))[:, None] / 2 * jnp.log((1 / variances) @ axes**2)

    def take(m: jax.Array, carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        order, is_left, log_weight = carry
        odds = jax.nn.log_softmax(jnp.where(is_left, heights[m], -jnp.inf))
        pick = jnp.where(is_in_order, m, stream.fork(m).choice(jnp.exp(odds)))
        earlier = axes[:, order] * (np.arange(d) < m)
        constant = log_determinant(_factor(earlier, variances[m], m))
        log_density = constant - jnp.log(variances[m]).sum() / 2 + heights[m, pick]
        log_weight += odds[pick] - log_density
        return order.at[m].set(pick), is_left.at[pick].set(False), log_weight

    first = jnp.zeros(d, dtype=int), jnp.ones(d, dtype=bool), jnp.array(math.lgamma(d + 1))
    order, _, log_weight = jax.lax.fori_loop(0, d, take, first)
    return order, log_weight


def _factor(earlier: jax.Array, variances: jax.Array, m: Any) -> jax.Array:
    """Factor the normal's covariance along the first m axes, padded with the identity."""
    return cholesky(earlier.T * variances @ earlier + jnp.diag(np.arange(len(earlier)) >= m))

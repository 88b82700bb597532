"""Splits that keep a component's mean and variances along its axes (Zhang et al. 2004, 4.2).

``share`` is the first child's part of the weight, the paper's alpha. Its u are ``offsets`` and its
beta are ``cuts``. Arrays of three entries hold the two children and then their parent. Variances
have a column for each axis or, for spherical components, one for all.
"""

from typing import Any

import jax
import jax.numpy as jnp

from mixpyro._numerics.stream import Stream


def child_means(mean: jax.Array, step: jax.Array, share: Any) -> jax.Array:
    """Two means that average to ``mean`` and account for the covariance step step'."""
    odds = jnp.sqrt(share / (1 - share))
    return jnp.array([mean - step / odds, mean + step * odds])


def step_between(means: jax.Array, share: Any) -> jax.Array:
    return (means[1] - means[0]) * jnp.sqrt(share * (1 - share))


def averaged(children: jax.Array, share: Any) -> jax.Array:
    return share * children[0] + (1 - share) * children[1]


def split(mean: Any, variance: Any, share: Any, offsets: Any, cuts: Any) -> tuple[Any, Any]:
    """The children's means and variances: equations 14 and 15."""
    within = variance * (1 - _pooled(offsets**2, variance))
    return (
        child_means(mean, jnp.sqrt(variance) * offsets, share),
        jnp.array([within * cuts / share, within * (1 - cuts) / (1 - share)]),
    )


def combine(means: jax.Array, variances: jax.Array, share: Any) -> tuple[Any, Any]:
    """The parent's mean and variance: equations 5 and 11."""
    between = _pooled(step_between(means, share) ** 2, variances)
    return averaged(means, share), averaged(variances, share) + between


def trio(splits: Any, pair: Any, *, children: Any, parent: Any) -> Any:
    """The first of a pair after its ``children`` if it ``splits``, or else both and a parent."""

    def of_one(pair: jax.Array, children: jax.Array, parent: jax.Array) -> jax.Array:
        last = jnp.where(splits, pair[0], parent)
        return jnp.concatenate([jnp.where(splits, children, pair), last[None]])

    return jax.tree.map(of_one, pair, children, parent)


def log_jacobian(variances: jax.Array, share: Any, d: int) -> jax.Array:
    """Of ``split`` at a fixed share. Times the parent's weight, it is equation 17."""
    balance = share * (1 - share)
    of_means = jnp.broadcast_to(jnp.log(variances[2] / balance), (d,)) / 2
    return of_means.sum() + jnp.log(averaged(variances, share) / balance).sum()


def log_split_density(means: jax.Array, variances: jax.Array, share: Any) -> jax.Array:
    """Of the offsets that lead to these children. The cuts are uniform."""
    sizes = jnp.abs(step_between(means, share)) / jnp.sqrt(variances[2])
    return (log_size_density(sizes) - jnp.log(2)).sum()


def draw_sizes(stream: Stream, shape: tuple[int, ...]) -> jax.Array:
    """Beta(2, 2), which is the median of three uniforms."""
    a, b, c = (stream.uniform(shape) for _ in range(3))
    return jnp.clip(c, jnp.minimum(a, b), jnp.maximum(a, b))


def log_size_density(sizes: jax.Array) -> jax.Array:
    return jnp.log(6 * sizes * jnp.maximum(1 - sizes, 0.0))


def _pooled(values: jax.Array, variances: jax.Array) -> jax.Array:
    """Per-axis values, averaged over the axes that share a variance."""
    return values if values.shape[-1] == variances.shape[-1] else values.mean(-1, keepdims=True)

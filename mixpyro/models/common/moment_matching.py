"""Splits that keep a component's mean and variances along its axes.

The formulas are those of Zhang et al. (2004, section 4.2). ``share`` is the first child's fraction
of the parent's weight, which is the paper's alpha. The paper's u are ``offsets`` and its beta are
``cuts``. Arrays of three entries hold the two children and then their parent. Variances have a
column for each axis or, for spherical components, one for all.
"""

from typing import Any

import jax
import jax.numpy as jnp

from mixpyro.numerics.compiled.stream import Stream


def child_means(mean: jax.Array, step: jax.Array, share: Any) -> jax.Array:
    """Return two means, (2, d), whose weighted mean is ``mean`` and covariance is step step'."""
    odds = jnp.sqrt(share / (1 - share))
    return jnp.array([mean - step / odds, mean + step * odds])


def step_between(means: jax.Array, share: Any) -> jax.Array:
    """Return the ``step`` from which :func:`child_means` gives these two means."""
    return (means[1] - means[0]) * jnp.sqrt(share * (1 - share))


def averaged(children: jax.Array, share: Any) -> jax.Array:
    return share * children[0] + (1 - share) * children[1]


def split(mean: Any, variance: Any, share: Any, offsets: Any, cuts: Any) -> tuple[Any, Any]:
    """Return the children's means and variances (the paper's equations 14 and 15)."""
    within = variance * (1 - _pooled(offsets**2, variance))
    return (
        child_means(mean, jnp.sqrt(variance) * offsets, share),
        jnp.array([within * cuts / share, within * (1 - cuts) / (1 - share)]),
    )


def combine(means: jax.Array, variances: jax.Array, share: Any) -> tuple[Any, Any]:
    """Return the parent's mean and variances (the paper's equations 5 and 11)."""
    between = _pooled(step_between(means, share) ** 2, variances)
    return averaged(means, share), averaged(variances, share) + between


def trio(splits: Any, pair: Any, *, children: Any, parent: Any) -> Any:
    """Stack two children and their parent along the leading axis of each array.

    If ``splits`` is true, these are ``children`` and the first entry of ``pair``. Otherwise they
    are both entries of ``pair`` and ``parent``.
    """

    def of_one(pair: jax.Array, children: jax.Array, parent: jax.Array) -> jax.Array:
        last = jnp.where(splits, pair[0], parent)
        return jnp.concatenate([jnp.where(splits, children, pair), last[None]])

    return jax.tree.map(of_one, pair, children, parent)


def log_jacobian(variances: jax.Array, share: Any, d: int) -> jax.Array:
    """Return the log Jacobian determinant of :func:`split` at a fixed share.

    The determinant times the parent's weight is the paper's equation 17.
    """
    balance = share * (1 - share)
    of_means = jnp.broadcast_to(jnp.log(variances[2] / balance), (d,)) / 2
    return of_means.sum() + jnp.log(averaged(variances, share) / balance).sum()


def log_split_density(means: jax.Array, variances: jax.Array, share: Any) -> jax.Array:
    """Return the log density of the offsets that give these children. The cuts are uniform."""
    sizes = jnp.abs(step_between(means, share)) / jnp.sqrt(variances[2])
    return (log_size_density(sizes) - jnp.log(2)).sum()


def draw_sizes(stream: Stream, shape: tuple[int, ...]) -> jax.Array:
    """Draw the sizes of offsets from Beta(2, 2), as the median of three uniform draws."""
    a, b, c = (stream.uniform(shape) for _ in range(3))
    return jnp.clip(c, jnp.minimum(a, b), jnp.maximum(a, b))


def log_size_density(sizes: jax.Array) -> jax.Array:
    """Return the log density of Beta(2, 2), which is -inf from 1 upwards."""
    return jnp.log(6 * sizes * jnp.maximum(1 - sizes, 0.0))


def _pooled(values: jax.Array, variances: jax.Array) -> jax.Array:
    """Average per-axis values over the axes that share a variance."""
    return values if values.shape[-1] == variances.shape[-1] else values.mean(-1, keepdims=True)

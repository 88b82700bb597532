"""Passes over the rows for multiple-scale components.

Sums are taken in each component's own axes and about its own centre, so that neither a distant
cluster nor an extreme outlier costs any digits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.data.rows import Block
from mixpyro.models.algebra import product
from mixpyro.models.gaussian.passes import responsibilities, scores
from mixpyro.models.multi_scale.tails import TailSums


class Kernels(NamedTuple):
    """log rho = constants - sum_m powers_m log(1 + v_m), where v = slopes x^2 + offsets."""

    constants: jax.Array  # (slots,), with the log weight; -inf for an unused slot
    means: jax.Array  # (slots, d), less the table's centre
    axes: jax.Array  # (slots, d, d)
    slopes: jax.Array  # (slots, d), and so are the rest
    offsets: jax.Array
    powers: jax.Array


class LatentWeights(NamedTuple):
    """A row's expected latent weight along an axis is 1 / (intercepts + slopes v)."""

    intercepts: jax.Array  # (slots, d)
    slopes: jax.Array


class AxisSums(NamedTuple):
    """For each axis of each component, sums weighted by responsibility x latent weight."""

    mass: jax.Array  # (slots, d)
    first: jax.Array  # (slots, d, d) of the coordinates x
    second: jax.Array  # (slots, d, d, d) of x x'


def tail_sums(kernels: Kernels, block: Block) -> tuple[jax.Array, jax.Array, TailSums]:
    """The log normaliser, the counts, and what a step in the tail weights needs."""
    _, v, logs, log_rho = _evaluated(kernels, block.x)
    resp, log_normaliser = responsibilities(log_rho, block.weight)
    f = v / (1 + v)
    sums = ((term @ resp[:, :, None])[..., 0] for term in (logs, f, f**2, f**3))
    return log_normaliser, resp.sum(axis=1), TailSums(*sums)


def axis_sums(arguments: tuple[Kernels, LatentWeights], block: Block) -> AxisSums:
    kernels, latent = arguments
    along, v, _, log_rho = _evaluated(kernels, block.x)
    resp = responsibilities(log_rho, block.weight)[0]
    weights = resp[:, None, :] / (latent.intercepts[..., None] + latent.slopes[..., None] * v)
    d = len(block.x)
    squares = [along[:, j : j + 1] * along[:, j:] for j in range(d)]
    totals = weights @ jnp.concatenate([jnp.ones_like(along[:, :1]), along, *squares], axis=1).mT
    position = np.zeros((d, d), dtype=int)
    position[np.triu_indices(d)] = d + 1 + np.arange(d * (d + 1) // 2)
    return AxisSums(
        totals[..., 0], totals[..., 1 : d + 1], totals[..., np.maximum(position, position.T)]
    )


def all_sums(arguments: tuple[Kernels, LatentWeights], block: Block) -> tuple:
    """Both kinds of sums. The compiler computes what they share once."""
    return *tail_sums(arguments[0], block), axis_sums(arguments, block)


def block_scores(kernels: Kernels, block: Block) -> tuple[jax.Array, jax.Array]:
    return scores(_evaluated(kernels, block.x)[-1], block.weight)


def _evaluated(kernels: Kernels, x: jax.Array) -> tuple[jax.Array, ...]:
    """Coordinates, v and log(1 + v), each (slots, d, rows), and log rho, (slots, rows)."""
    along = product(kernels.axes.mT, x - kernels.means[:, :, None])
    v = kernels.slopes[..., None] * along**2 + kernels.offsets[..., None]
    logs = jnp.log1p(v)
    return along, v, logs, kernels.constants[:, None] - (kernels.powers[..., None] * logs).sum(1)

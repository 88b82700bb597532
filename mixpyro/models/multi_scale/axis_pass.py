"""Passes over the rows for multiple-scale components.

Sums are taken in each component's own axes and about its own centre, so that neither a distant
cluster nor an extreme outlier costs any digits.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.models.common.quadratic_pass import responsibilities, scores
from mixpyro.numerics.compiled.algebra import times_rows
from mixpyro.numerics.compiled.masks import true_indices
from mixpyro.numerics.compiled.special import log1p_of_positive
from mixpyro.numerics.rows import Block
from mixpyro.numerics.statistics import Scores, TailSums


class Kernels(NamedTuple):
    """The components' log densities, in the form that a pass evaluates.

    With x a row's coordinates along a component's axes and v = slopes E[x^2] + offsets, the log of
    its unnormalised responsibility is log rho = constants - sum_m powers_m log(1 + v_m). The
    expectation is over the rounding of the row.
    """

    constants: jax.Array  # (slots,), with the log weight; -inf for an unused slot
    means: jax.Array  # (slots, d), less the table's centre
    axes: jax.Array  # (slots, d, d)
    slopes: jax.Array  # (slots, d), and so are the rest
    offsets: jax.Array
    powers: jax.Array


class LatentWeights(NamedTuple):
    """The terms of a row's expected latent weight along an axis, 1 / (intercepts + slopes v)."""

    intercepts: jax.Array  # (slots, d)
    slopes: jax.Array


class AxisSums(NamedTuple):
    """Sums for each axis of each component, weighted by responsibility times latent weight."""

    mass: jax.Array  # (slots, d)
    first: jax.Array  # (slots, d, d) of the coordinates x
    second: jax.Array  # (slots, d, d, d) of x x'
    rounding: jax.Array  # (slots, d, d) of the rounding variances, in the table's columns


def tail_sums(kernels: Kernels, block: Block) -> tuple[jax.Array, jax.Array, TailSums]:
    """Return a block's log normaliser, its counts, and the sums for a step in the tail weights."""
    logs, log_rho = _log_terms(kernels, block)
    resp, log_normaliser = responsibilities(log_rho, block)
    counts = resp.sum(axis=1)
    sums = _each_slot(partial(_tail_sums, block), counts > 0, kernels, resp, logs)
    return log_normaliser, counts, sums


def axis_sums(arguments: tuple[Kernels, LatentWeights], block: Block) -> AxisSums:
    kernels, latent = arguments
    resp = responsibilities(_log_terms(kernels, block)[1], block)[0]
    return _each_slot(partial(_axis_sums, block), resp.sum(axis=1) > 0, kernels, resp, latent)


def all_sums(arguments: tuple[Kernels, LatentWeights], block: Block) -> tuple:
    """Return the results of ``tail_sums`` and ``axis_sums`` from a single pass."""
    kernels, latent = arguments
    logs, log_rho = _log_terms(kernels, block)
    resp, log_normaliser = responsibilities(log_rho, block)
    counts = resp.sum(axis=1)
    of_tails = _each_slot(partial(_tail_sums, block), counts > 0, kernels, resp, logs)
    of_axes = _each_slot(partial(_axis_sums, block), counts > 0, kernels, resp, latent)
    return log_normaliser, counts, of_tails, of_axes


def block_scores(kernels: Kernels, block: Block) -> Scores:
    return scores(_log_terms(kernels, block.unrounded())[1], block)


def _log_terms(kernels: Kernels, block: Block) -> tuple[jax.Array, jax.Array]:
    """Return log(1 + v), (slots, d, rows), and log rho, (slots, rows)."""

    def of_slot(kernel: Kernels) -> tuple[jax.Array, jax.Array]:
        logs = log1p_of_positive(_coordinates(block, kernel)[1])
        return logs, kernel.powers @ logs

    logs, falls = _each_slot(of_slot, kernels.constants > -jnp.inf, kernels)
    return logs, kernels.constants[:, None] - falls


def _tail_sums(block: Block, kernel: Kernels, resp: jax.Array, logs: jax.Array) -> TailSums:
    v = _coordinates(block, kernel)[1]
    f = v / (1 + v)
    return TailSums(*(jnp.concatenate([logs, f, f**2, f**3]) @ resp).reshape(4, -1))


def _axis_sums(block: Block, kernel: Kernels, resp: jax.Array, latent: LatentWeights) -> AxisSums:
    d, (along, v) = len(block.x), _coordinates(block, kernel)
    weights = resp / (latent.intercepts[:, None] + latent.slopes[:, None] * v)
    squares = [along[j] * along[j:] for j in range(d)]
    totals = weights @ jnp.concatenate([jnp.ones_like(along[:1]), along, *squares]).T
    place = np.zeros((d, d), dtype=int)
    place[np.triu_indices(d)] = d + 1 + np.arange(d * (d + 1) // 2)
    return AxisSums(
        totals[:, 0],
        totals[:, 1 : d + 1],
        totals[:, np.maximum(place, place.T)],
        block.rounding_sums(weights),
    )


def _coordinates(block: Block, kernel: Kernels) -> tuple[jax.Array, jax.Array]:
    """Return the rows' coordinates along one component's axes, and v. Each is (d, rows)."""
    along = times_rows(kernel.axes.T, block.x - kernel.means[:, None])
    squares = along**2 + times_rows(kernel.axes.T**2, block.rounding)
    return along, kernel.slopes[:, None] * squares + kernel.offsets[:, None]


def _each_slot(function: Callable[..., Any], is_live: jax.Array, *stacks: Any) -> Any:
    """Map a function over slots like ``vmap``, but skip those not live and give them zeros.

    One component's temporaries also stay in the processor's cache, where those of all would not.
    """
    live = true_indices(is_live).astype(jnp.uint32)  # unsigned, to spare tests for negative indices

    def at(slot: Any) -> Any:
        return function(*jax.tree.map(lambda stack: stack[slot], stacks))

    def fill(index: jax.Array, results: Any) -> Any:
        put = partial(jax.lax.dynamic_update_index_in_dim, index=live[index], axis=0)
        return jax.tree.map(put, results, at(live[index]))

    zeros = jax.tree.map(lambda one: jnp.zeros((len(live), *one.shape)), jax.eval_shape(at, 0))
    return jax.lax.fori_loop(0, is_live.sum(), fill, zeros)

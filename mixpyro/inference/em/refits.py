"""EM from one fitted mixture under many weightings of the same rows, as one compiled call."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.inference.em import loop
from mixpyro.inference.em.loop import Iterate, Problem, Signature, Status
from mixpyro.models.bound import BoundModel
from mixpyro.models.parameters import Parameters
from mixpyro.models.weights import weight_prior
from mixpyro.numerics.control import Control, jit_over_rows
from mixpyro.numerics.rows import LocalRows

_MOST_ITERATIONS = 5000


def refits(
    bound: BoundModel, fitted: Parameters, rows: LocalRows, weights: np.ndarray, tol: float
) -> list[Parameters | None]:
    """Return the mode under each set of weights for the blocks, or None where EM fails."""
    k = len(fitted["weights"])
    slots = np.minimum(np.arange(k + bound.extra_slots), k - 1)
    updates = bound.em_updates(k, len(slots))
    limits = np.float64(tol), np.int32(_MOST_ITERATIONS)
    prior, active = weight_prior(bound, k, len(slots)), np.ones(len(slots), dtype=bool)
    problem = jax.tree.map(np.asarray, Problem(updates.hyper, prior, active, *limits))
    state = updates.state({name: fitted[name][slots] for name in bound.family.parameters})
    shares = np.append(fitted["weights"], [fitted.get("noise_weight")] * bound.extra_slots)
    signature = Signature(updates.steps, False, None, None)  # type: ignore[arg-type]
    found = _refits(signature, problem, rows, state, shares, weights)
    states, shares, statuses = jax.device_get(found)
    leaves, structure = jax.tree.flatten(states)
    return [
        bound.with_weights(updates.parameters(jax.tree.unflatten(structure, own)), share)
        if status == Status.CONVERGED
        else None
        for status, share, *own in zip(statuses, shares, *leaves, strict=True)
    ]


@jit_over_rows
def _refits(
    control: Control,
    signature: Signature,
    problem: Problem,
    rows: LocalRows,
    state: Any,
    shares: Any,
    weights: Any,
) -> tuple[Any, jax.Array, jax.Array]:
    log_weights, running = jnp.log(shares), jnp.int32(Status.RUNNING.value)
    shapes = jax.eval_shape(signature.updates.expect, problem.hyper, state, log_weights, rows)
    blank = jax.tree.map(jnp.zeros_like, shapes)
    first = Iterate(state, log_weights, blank, jnp.zeros(()), jnp.int32(0), running)

    def refit(weight: jax.Array) -> tuple[Any, jax.Array, jax.Array]:
        reweighted = rows._replace(blocks=rows.blocks._replace(weight=weight))
        last = jax.lax.while_loop(
            lambda iterate: ~loop.has_stopped(problem, iterate),
            lambda iterate: loop.step(control, signature, problem, reweighted, iterate),
            first,
        )
        return last.state, jnp.exp(last.log_weights), last.status

    return jax.lax.map(refit, weights)

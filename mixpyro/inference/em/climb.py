"""The compiled EM loop, run for a batch of starts in one call."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mixpyro.data.remote import jit_over_rows
from mixpyro.data.rows import Rows
from mixpyro.models.updates import Expectation, Moments, Updates
from mixpyro.models.weights import WeightPrior

# The most iterations in one call. Between calls Python keeps the trace and hears Ctrl-C.
STRIDE = 256


class Status(IntEnum):
    CLIMBING = 0
    CONVERGED = 1
    SINGULAR = 2


class Problem(NamedTuple):
    """One candidate mixture, as arrays."""

    hyper: Any
    weight_prior: WeightPrior
    active: Any  # (slots,)


class Climb(NamedTuple):
    """One start. After its first iteration, ``expectation`` and ``objective`` match ``state``."""

    state: Any
    log_weights: Any
    expectation: Expectation
    objective: Any
    iterations: Any
    status: Any


@jit_over_rows()
def begin(updates: Updates, problem: Problem, rows: Rows, starts: Moments, count: Any) -> Climb:
    """The first M-step from each of the first ``count`` of a batch of starts."""

    def first(index: Any) -> tuple[Any, jax.Array]:
        moments = _at(starts, index)
        state = updates.start(problem.hyper, moments, problem.active)
        return state, problem.weight_prior.mode(moments.counts)

    def blank(shape: jax.ShapeDtypeStruct) -> jax.Array:
        return jnp.zeros((len(starts.counts), *shape.shape), shape.dtype)

    shapes = jax.eval_shape(first, 0)
    states, log_weights = jax.lax.fori_loop(
        0, count, lambda index, batch: _put(batch, index, first(index)), jax.tree.map(blank, shapes)
    )
    expectation = jax.eval_shape(updates.expect, problem.hyper, *shapes, rows)
    zeros = jnp.zeros(len(log_weights), dtype=jnp.int32)
    return Climb(
        states, log_weights, jax.tree.map(blank, expectation), zeros.astype(float), zeros, zeros
    )


@jit_over_rows(static=2)
def advance(
    updates: Updates,
    watches_parameters: bool,
    problem: Problem,
    rows: Rows,
    climbs: Climb,
    budgets: Any,
    tol: Any,
) -> tuple[Climb, jax.Array]:
    """Give each climb up to its budget of iterations. Returns them and their new objectives."""

    def run(index: jax.Array, carry: tuple[Climb, jax.Array]) -> tuple[Climb, jax.Array]:
        climbs, traces = carry

        def continues(carry: tuple) -> jax.Array:
            climb, _, done = carry
            return (climb.status == Status.CLIMBING.value) & (done < budgets[index])

        def iterate(carry: tuple) -> tuple:
            climb, traces, done = carry
            climb = step(updates, watches_parameters, problem, rows, climb, tol)
            return climb, traces.at[index, done].set(climb.objective), done + 1

        climb, traces, _ = jax.lax.while_loop(continues, iterate, (_at(climbs, index), traces, 0))
        return _put(climbs, index, climb), traces

    last = jnp.where(budgets > 0, jnp.arange(len(budgets)) + 1, 0).max()
    return jax.lax.fori_loop(0, last, run, (climbs, jnp.zeros((len(budgets), STRIDE))))


def step(
    updates: Updates,
    watches_parameters: bool,
    problem: Problem,
    rows: Rows,
    climb: Climb,
    tol: jax.Array,
) -> Climb:
    """An M-step, unless the state is a fresh start, and then an E-step."""
    hyper, weight_prior, active = problem

    def maximised() -> tuple[Any, jax.Array]:
        state = updates.update(
            hyper, climb.state, climb.log_weights, climb.expectation, rows, active
        )
        return state, weight_prior.mode(climb.expectation.counts)

    is_fresh = climb.iterations == 0
    state, log_weights = jax.lax.cond(is_fresh, lambda: (climb.state, climb.log_weights), maximised)
    expectation = updates.expect(hyper, state, log_weights, rows)
    objective = (
        expectation.log_normaliser
        + updates.log_prior(hyper, state, active)
        + weight_prior.log_density(log_weights)
    )
    if watches_parameters:
        change = _relative_change(updates, climb, state, log_weights, active)
    else:
        change = jnp.abs(objective - climb.objective) / expectation.counts.sum()
    is_singular = ~jnp.isfinite(objective) | updates.is_singular(
        hyper, state, expectation.counts, active
    )
    status = jnp.where(~is_fresh & (change < tol), Status.CONVERGED.value, Status.CLIMBING.value)
    status = jnp.where(is_singular, Status.SINGULAR.value, status).astype(jnp.int32)
    return Climb(state, log_weights, expectation, objective, climb.iterations + 1, status)


@jit_over_rows()
def conclude(
    updates: Updates, problem: Problem, rows: Rows, climbs: Climb, index: Any
) -> tuple[tuple[jax.Array, jax.Array], Moments]:
    """One climb's scores, and its partition as a start for others."""
    climb = _at(climbs, index)
    return (
        updates.score(problem.hyper, climb.state, climb.log_weights, rows),
        updates.moments(climb.state, climb.expectation.counts),
    )


def _relative_change(
    updates: Updates, before: Climb, state: Any, log_weights: jax.Array, active: jax.Array
) -> jax.Array:
    """The largest move of a weight, mean or covariance, with each in its component's own units."""
    _, old_means, old = updates.moments(before.state, jnp.ones_like(log_weights))
    _, means, new = updates.moments(state, jnp.ones_like(log_weights))
    units = jnp.sqrt(jnp.diagonal(new, axis1=1, axis2=2))
    moves = jnp.stack(
        [
            # A weight on its way to 0 never settles relative to itself.
            jnp.where(log_weights > -30, jnp.abs(log_weights - before.log_weights), 0.0),
            jnp.abs((means - old_means) / units).max(axis=1),
            jnp.abs((new - old) / units[:, None] / units[..., None]).max(axis=(1, 2)),
        ]
    )
    return jnp.where(active, moves, 0.0).max()


def _at(batch: Any, index: Any) -> Any:
    return jax.tree.map(
        lambda array: jax.lax.dynamic_index_in_dim(
            array, index, keepdims=False, allow_negative_indices=False
        ),
        batch,
    )


def _put(batch: Any, index: Any, item: Any) -> Any:
    return jax.tree.map(
        lambda array, value: jax.lax.dynamic_update_index_in_dim(
            array, value, index, 0, allow_negative_indices=False
        ),
        batch,
        item,
    )

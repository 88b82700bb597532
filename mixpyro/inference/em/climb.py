"""The compiled EM loop, which takes a batch of starts from their first step to their scores."""

from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro._numerics.control import Control, jit_over_rows
from mixpyro._numerics.packing import Layout, packed
from mixpyro._numerics.rows import Block, LocalRows, Rows
from mixpyro._numerics.statistics import Expectation, Moments
from mixpyro.updates.em import Updates
from mixpyro.updates.weights import WeightPrior

# The most iterations in one call. Between calls Python keeps the trace and hears Ctrl-C.
STRIDE = 256


class Status(IntEnum):
    CLIMBING = 0
    CONVERGED = 1
    SINGULAR = 2
    UNSTARTED = 3


class Problem(NamedTuple):
    """One candidate mixture and its stopping rule, as arrays."""

    hyper: Any
    weight_prior: WeightPrior
    active: Any  # (slots,)
    tol: Any
    max_iter: Any


class Climb(NamedTuple):
    """One start. After its first iteration, ``expectation`` and ``objective`` match ``state``."""

    state: Any
    log_weights: Any
    expectation: Expectation
    objective: Any
    iterations: Any
    status: Any


class Lane(NamedTuple):
    """A climb, with what comes before and after it."""

    climb: Climb
    moments: Moments  # the partition that it starts from, and once it has ended, the one it found
    scores: Any  # once it has ended, those of `Updates.score`


class Program(NamedTuple):
    """What decides the compiled code, beside the shapes of the rows and of the batch."""

    updates: Updates
    watches_parameters: bool
    problem: Layout
    lane: Layout


@lru_cache(maxsize=256)
def program_for(
    updates: Updates, watches_parameters: bool, problem: Layout, slots: int, d: int
) -> Program:
    def lane(vector: jax.Array) -> Lane:
        hyper, _, active, *_ = problem.unpacked(vector)
        moments = Moments(jnp.zeros(slots), jnp.zeros((slots, d)), jnp.zeros((slots, d, d)))
        state, counter = updates.start(hyper, moments, active), jnp.int32(0)
        rows = LocalRows(Block(jnp.zeros((1, d, 1)), jnp.zeros((1, 1))), 0, 1)
        expectation = updates.expect(hyper, state, moments.counts, rows)
        climb = Climb(state, moments.counts, expectation, jnp.zeros(()), counter, counter)
        return Lane(climb, moments, jnp.zeros(2))

    shapes = jax.eval_shape(lane, np.zeros(problem.size))
    return Program(updates, watches_parameters, problem, Layout.of(shapes))


@jit_over_rows
def advance(
    control: Control, program: Program, packed_problem: Any, rows: Rows, lanes: Any, budgets: Any
) -> tuple[jax.Array, jax.Array]:
    """Give each packed lane up to its budget of iterations. Returns them and their objectives."""
    updates, stage = program.updates, control.stage
    problem, last, traces = stage(_opened, program.problem)(packed_problem, budgets)
    problem = control.constants(problem)

    def run(index: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        lanes, traces = carry

        def continues(carry: tuple) -> jax.Array:
            climb, _, done = carry
            return (climb.status == Status.CLIMBING.value) & (done < budgets[index])

        def iterate(carry: tuple) -> tuple:
            climb, traces, done = carry
            climb = _step(control, program, problem, rows, climb)
            return climb, stage(_with_entry)(traces, (index, done), climb.objective), done + 1

        lane = stage(_lane_at, program.lane)(lanes, index)
        climb = control.cond(
            (lane.climb.status == Status.UNSTARTED.value) & (budgets[index] > 0),
            lambda: stage(_started, updates)(problem, lane),
            lambda: lane.climb,
        )
        climb, traces, done = control.while_loop(continues, iterate, (climb, traces, 0))
        has_ended = stage(_has_ended)(problem, climb)
        results = control.cond(
            has_ended & (done > 0),
            lambda: stage(_results, updates)(problem, rows, climb),
            lambda: (lane.moments, lane.scores),
        )
        return stage(_with_lane)(lanes, index, Lane(climb, *results)), traces

    return control.fori_loop(0, last, run, (lanes, traces))


def _opened(
    layout: Layout, packed_problem: jax.Array, budgets: jax.Array
) -> tuple[Problem, jax.Array, jax.Array]:
    """The problem, the number of lanes up to the last with a budget, and blank traces."""
    problem = layout.unpacked(packed_problem)
    last = jnp.where(budgets > 0, jnp.arange(len(budgets)) + 1, 0).max()
    return problem, last, jnp.zeros((len(budgets), STRIDE))


def _with_entry(traces: jax.Array, place: tuple, objective: jax.Array) -> jax.Array:
    return traces.at[place].set(objective)


def _lane_at(layout: Layout, lanes: jax.Array, index: jax.Array) -> Lane:
    return layout.unpacked(lanes[index])


def _with_lane(lanes: jax.Array, index: jax.Array, lane: Lane) -> jax.Array:
    return lanes.at[index].set(packed(lane, jnp))


def _started(updates: Updates, problem: Problem, lane: Lane) -> Climb:
    """The first M-step."""
    return lane.climb._replace(
        state=updates.start(problem.hyper, lane.moments, problem.active),
        log_weights=problem.weight_prior.mode(lane.moments.counts),
        status=jnp.int32(Status.CLIMBING.value),
    )


def _has_ended(problem: Problem, climb: Climb) -> jax.Array:
    return (climb.status != Status.CLIMBING.value) | (climb.iterations >= problem.max_iter)


def _results(
    updates: Updates, problem: Problem, rows: Rows, climb: Climb
) -> tuple[Moments, jax.Array]:
    scores = updates.score(problem.hyper, climb.state, climb.log_weights, rows)
    return updates.moments(climb.state, climb.expectation.counts), jnp.stack(scores)


def _step(control: Control, program: Program, problem: Problem, rows: Rows, climb: Climb) -> Climb:
    """An M-step, unless the state is a fresh start, and then an E-step."""
    is_fresh = climb.iterations == 0
    state, log_weights = control.cond(
        is_fresh,
        lambda: (climb.state, climb.log_weights),
        lambda: control.stage(_maximised, program.updates)(problem, rows, climb),
    )
    return control.stage(_expected, program)(problem, rows, climb, state, log_weights, is_fresh)


def _maximised(
    updates: Updates, problem: Problem, rows: Rows, climb: Climb
) -> tuple[Any, jax.Array]:
    state = updates.update(
        problem.hyper, climb.state, climb.log_weights, climb.expectation, rows, problem.active
    )
    return state, problem.weight_prior.mode(climb.expectation.counts)


def _expected(
    program: Program,
    problem: Problem,
    rows: Rows,
    climb: Climb,
    state: Any,
    log_weights: jax.Array,
    is_fresh: jax.Array,
) -> Climb:
    """The climb after an E-step at this state, with the verdict on whether it goes on."""
    updates = program.updates
    hyper, weight_prior, active, tol, _ = problem
    expectation = updates.expect(hyper, state, log_weights, rows)
    objective = (
        expectation.log_normaliser
        + updates.log_prior(hyper, state, active)
        + weight_prior.log_density(log_weights)
    )
    if program.watches_parameters:
        change = _relative_change(updates, climb, state, log_weights, active)
    else:
        change = jnp.abs(objective - climb.objective) / expectation.counts.sum()
    is_singular = ~jnp.isfinite(objective) | updates.is_singular(
        hyper, state, expectation.counts, active
    )
    status = jnp.where(~is_fresh & (change < tol), Status.CONVERGED.value, Status.CLIMBING.value)
    status = jnp.where(is_singular, Status.SINGULAR.value, status).astype(jnp.int32)
    return Climb(state, log_weights, expectation, objective, climb.iterations + 1, status)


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

"""The compiled EM loop, which takes a restart from its first step to its scores.

Arrays hold the components in a fixed number of slots, so that several K share one program.
"""

from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.models.updates import EXACT_START, Updates
from mixpyro.models.weights import WeightPrior
from mixpyro.numerics.control import Control, jit_over_rows
from mixpyro.numerics.packing import Layout, packed
from mixpyro.numerics.rows import Block, LocalRows, Rows
from mixpyro.numerics.statistics import Expectation, Scores, SufficientStatistics

# One call makes at most this many iterations. Between calls, Python stores the trace and can
# respond to Ctrl-C.
STRIDE = 256


class Status(IntEnum):
    RUNNING = 0
    CONVERGED = 1
    SINGULAR = 2
    UNSTARTED = 3


class Problem(NamedTuple):
    """One candidate mixture and its stopping rule, as arrays."""

    hyper: Any
    weight_prior: WeightPrior
    active: Any  # (slots,), true for the slots in use
    tol: Any
    max_iter: Any
    start_tol: Any = EXACT_START


class Iterate(NamedTuple):
    """The state of one EM run.

    After its first iteration, ``expectation`` and ``objective`` are those at ``state``.
    """

    state: Any
    log_weights: Any
    expectation: Expectation
    objective: Any
    iterations: Any
    status: Any


class Restart(NamedTuple):
    """One EM run from one start: its iterate, its sufficient statistics and its final scores."""

    iterate: Iterate
    statistics: SufficientStatistics  # of the starting partition, and of the fit once it has ended
    scores: Any  # the fields of `Scores` once the run has ended


class Signature(NamedTuple):
    """The static arguments that, with the shapes of the rows, fix the compiled code."""

    updates: Updates
    watches_parameters: bool
    problem: Layout
    restart: Layout


@lru_cache(maxsize=256)
def signature_for(
    updates: Updates, watches_parameters: bool, problem: Layout, slots: int, d: int
) -> Signature:
    """Return the signature, with a restart's layout found by tracing its shapes."""

    def restart(vector: jax.Array) -> Restart:
        hyper, _, active, *_ = problem.unpacked(vector)
        statistics = SufficientStatistics(
            jnp.zeros(slots), jnp.zeros((slots, d)), jnp.zeros((slots, d, d))
        )
        state, counter = updates.start(hyper, statistics, active, 0.0), jnp.int32(0)
        rows = LocalRows(Block(jnp.zeros((1, d, 1)), jnp.zeros((1, 1)), jnp.zeros((1, d, 1))), 0, 1)
        expectation = updates.expect(hyper, state, statistics.counts, rows)
        iterate = Iterate(state, statistics.counts, expectation, jnp.zeros(()), counter, counter)
        return Restart(iterate, statistics, jnp.zeros(len(Scores._fields)))

    shapes = jax.eval_shape(restart, np.zeros(problem.size))
    return Signature(updates, watches_parameters, problem, Layout.of(shapes))


@jit_over_rows
def advance(
    control: Control,
    signature: Signature,
    packed_problem: Any,
    rows: Rows,
    packed_restart: Any,
    budget: Any,
) -> jax.Array:
    """Run a packed restart for at least one iteration, and at most its budget.

    Return it packed again, followed by each iteration's objective, (STRIDE,).
    """
    updates, stage = signature.updates, control.stage
    problem, restart, trace = stage(_unpacked, signature)(packed_problem, packed_restart)
    problem = control.constants(problem)

    def continues(carry: tuple) -> jax.Array:
        iterate, _, done = carry
        return (iterate.status == Status.RUNNING.value) & (done < budget)

    def body(carry: tuple) -> tuple:
        iterate, trace, done = carry
        iterate = step(control, signature, problem, rows, iterate)
        return iterate, stage(_with_entry)(trace, done, iterate.objective), done + 1

    iterate = control.cond(
        restart.iterate.status == Status.UNSTARTED.value,
        lambda: stage(_started, updates)(problem, restart),
        lambda: restart.iterate,
    )
    iterate, trace, _ = control.while_loop(continues, body, (iterate, trace, 0))
    results = control.cond(
        stage(has_stopped)(problem, iterate),
        lambda: stage(_results, updates)(problem, rows, iterate),
        lambda: (restart.statistics, restart.scores),
    )
    return stage(_packed)(Restart(iterate, *results), trace)


def _unpacked(
    signature: Signature, problem: jax.Array, restart: jax.Array
) -> tuple[Problem, Restart, jax.Array]:
    """Return the problem, the restart and a blank trace."""
    blank = jnp.zeros(STRIDE)
    return signature.problem.unpacked(problem), signature.restart.unpacked(restart), blank


def _with_entry(trace: jax.Array, place: Any, objective: jax.Array) -> jax.Array:
    return trace.at[place].set(objective)


def _packed(restart: Restart, trace: jax.Array) -> jax.Array:
    return packed((restart, trace), jnp)


def _started(updates: Updates, problem: Problem, restart: Restart) -> Iterate:
    """Make the first M-step, from the statistics of the starting partition."""
    return restart.iterate._replace(
        state=updates.start(problem.hyper, restart.statistics, problem.active, problem.start_tol),
        log_weights=problem.weight_prior.mode(restart.statistics.counts),
        status=jnp.int32(Status.RUNNING.value),
    )


def has_stopped(problem: Problem, iterate: Iterate) -> jax.Array:
    return (iterate.status != Status.RUNNING.value) | (iterate.iterations >= problem.max_iter)


def _results(
    updates: Updates, problem: Problem, rows: Rows, iterate: Iterate
) -> tuple[SufficientStatistics, jax.Array]:
    scores = updates.score(problem.hyper, iterate.state, iterate.log_weights, rows)
    return updates.statistics(iterate.state, iterate.expectation.counts), jnp.stack(scores)


def step(
    control: Control, signature: Signature, problem: Problem, rows: Rows, iterate: Iterate
) -> Iterate:
    """Make an M-step, unless the state is a fresh start, and then an E-step."""
    is_fresh = iterate.iterations == 0
    state, log_weights = control.cond(
        is_fresh,
        lambda: (iterate.state, iterate.log_weights),
        lambda: control.stage(_maximised, signature.updates)(problem, rows, iterate),
    )
    return control.stage(_expected, signature)(problem, rows, iterate, state, log_weights, is_fresh)


def _maximised(
    updates: Updates, problem: Problem, rows: Rows, iterate: Iterate
) -> tuple[Any, jax.Array]:
    state = updates.update(
        problem.hyper, iterate.state, iterate.log_weights, iterate.expectation, rows, problem.active
    )
    return state, problem.weight_prior.mode(iterate.expectation.counts)


def _expected(
    signature: Signature,
    problem: Problem,
    rows: Rows,
    iterate: Iterate,
    state: Any,
    log_weights: jax.Array,
    is_fresh: jax.Array,
) -> Iterate:
    """Make an E-step at this state, and return the new iterate with its convergence status."""
    updates = signature.updates
    hyper, weight_prior, active, tol, *_ = problem
    expectation = updates.expect(hyper, state, log_weights, rows)
    objective = (
        expectation.log_normaliser
        + updates.log_prior(hyper, state, active)
        + weight_prior.log_density(log_weights)
    )
    if signature.watches_parameters:
        change = _relative_change(updates, iterate, state, log_weights, active)
    else:
        change = jnp.abs(objective - iterate.objective) / expectation.counts.sum()
    is_singular = ~jnp.isfinite(objective) | updates.is_singular(
        hyper, state, expectation.counts, active
    )
    status = jnp.where(~is_fresh & (change < tol), Status.CONVERGED.value, Status.RUNNING.value)
    status = jnp.where(is_singular, Status.SINGULAR.value, status).astype(jnp.int32)
    return Iterate(state, log_weights, expectation, objective, iterate.iterations + 1, status)


def _relative_change(
    updates: Updates, before: Iterate, state: Any, log_weights: jax.Array, active: jax.Array
) -> jax.Array:
    """Return the largest change in a weight, mean or covariance, in its component's own units."""
    _, old_means, old = updates.statistics(before.state, jnp.ones_like(log_weights))
    _, means, new = updates.statistics(state, jnp.ones_like(log_weights))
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

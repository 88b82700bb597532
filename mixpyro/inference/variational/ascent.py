"""The compiled loop of variational EM, which maximises the free energy.

The free energy is the evidence lower bound (ELBO). One program serves every procedure. It runs
coordinate ascent from each of a batch of subsets of the current components, and returns the best
result: a plain run is a batch of one, and a test of deletions is a batch of K.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma, gammaln

from mixpyro.models.common.variational import PosteriorUpdates
from mixpyro.models.updates import EXACT_START
from mixpyro.numerics.control import Control, jit_over_rows
from mixpyro.numerics.rows import Rows
from mixpyro.numerics.statistics import Expectation, SufficientStatistics

# One call makes at most this many iterations. Between calls, Python stores the trace and can
# respond to Ctrl-C.
STRIDE = 256


class Problem(NamedTuple):
    """The prior of one candidate mixture, as arrays."""

    hyper: Any
    concentration: Any  # (slots,); zeros when the weights are point estimates (Type II)
    is_component: Any  # (slots,), false for the noise, which is never deleted


class Position(NamedTuple):
    """A variational posterior, in which the weights are Dirichlet(concentration + counts)."""

    state: Any
    counts: Any  # (slots,)
    active: Any  # (slots,)


class Limits(NamedTuple):
    """The rules for stopping and for deleting components during one call."""

    iterations: Any
    tol: Any  # on the gain per row
    # The weight test deletes components with fewer than `least_rows`, down to `least_k` of them.
    least_rows: Any
    least_k: Any
    classes: Any  # so many first components are known classes, which are never deleted


class Ascent(NamedTuple):
    """A run's record: one trace entry for each of ``length`` E-steps, the last at ``position``."""

    position: Position
    free_energy: Any
    length: Any
    trace: Any
    sizes: Any  # K at each entry


class Decision(NamedTuple):
    """The result of an E-step, and whether a stop, a deletion or an update follows it."""

    log_weights: Any
    expectation: Expectation
    free_energy: Any
    components: Any  # (slots,)
    weak: Any  # (slots,), the components to delete
    stops: Any
    moves: Any


@partial(jax.jit, static_argnums=0)
def begin(
    updates: PosteriorUpdates, problem: Problem, statistics: SufficientStatistics
) -> Position:
    active = jnp.ones_like(problem.is_component)
    state = updates.start(problem.hyper, statistics, active, EXACT_START)
    return Position(state, statistics.counts, active)


@jit_over_rows
def best_ascent(
    control: Control,
    updates: PosteriorUpdates,
    problem: Problem,
    rows: Rows,
    position: Position,
    subsets: Any,
    bonuses: Any,
    limits: Limits,
) -> Ascent:
    """Run from each subset of components, and keep the highest free energy plus bonus.

    ``subsets`` is (candidates, slots), with a row of active flags for each candidate. Those with a
    finite bonus must come first, and are the only ones run.
    """
    problem, limits = control.constants((problem, limits))

    def compare_subset(
        index: jax.Array, carry: tuple[Ascent, jax.Array]
    ) -> tuple[Ascent, jax.Array]:
        start = position._replace(active=subsets[index])
        found = _ascend(control, updates, problem, rows, start, limits)
        return control.stage(_better)(found, bonuses, index, *carry)

    count = control.stage(_finite_count)(bonuses)
    first = control.stage(_unstarted)(position), -jnp.inf
    return control.fori_loop(0, count, compare_subset, first)[0]


def weight_terms(problem: Problem, position: Position) -> tuple[jax.Array, jax.Array]:
    """Return the expected log weights, (slots,), and their posterior's KL divergence.

    The divergence is from the Dirichlet prior on the active slots (Bishop 2006). Point estimates
    give their own logs and a divergence of 0.
    """
    _, counts, active = position
    counts, prior = (jnp.where(active, x, 0.0) for x in (counts, problem.concentration))
    is_point = prior.sum() == 0
    # The totals are appended as a last entry, which enters every formula with the opposite sign.
    counts, prior = (jnp.append(x, x.sum()) for x in (counts, prior))
    logs = jnp.where(is_point, jnp.log(counts), digamma(prior + counts))
    log_gammas = gammaln(jnp.stack([prior, prior + counts]))
    terms = jnp.where(prior > 0, log_gammas[0] - log_gammas[1] + counts * logs, 0.0)
    return jnp.where(active, logs[:-1] - logs[-1], -jnp.inf), terms[:-1].sum() - terms[-1]


def _finite_count(bonuses: jax.Array) -> jax.Array:
    return jnp.isfinite(bonuses).sum()


def _better(
    found: Ascent, bonuses: jax.Array, index: jax.Array, best: Ascent, score: jax.Array
) -> tuple[Ascent, jax.Array]:
    own = jnp.where(jnp.isfinite(found.free_energy), found.free_energy + bonuses[index], -jnp.inf)
    wins = (index == 0) | (own > score)
    return jax.tree.map(partial(jnp.where, wins), (found, own), (best, score))


def _ascend(
    control: Control,
    updates: PosteriorUpdates,
    problem: Problem,
    rows: Rows,
    position: Position,
    limits: Limits,
) -> Ascent:
    """Repeat E-steps, each followed by a stop, the deletion of weak components, or an update."""
    stage = control.stage

    def iterate(carry: tuple) -> tuple:
        before, previous, iterations, _ = carry
        position = before.position
        decision = stage(_judged, updates)(problem, rows, position, limits, previous, iterations)
        moved = control.cond(
            decision.moves,
            lambda: stage(_updated, updates)(problem, rows, position, decision),
            lambda: position._replace(active=stage(_without)(position.active, decision.weak)),
        )
        *record, previous = stage(_recorded)(decision, before.length, before.trace, before.sizes)
        after = Ascent(moved, decision.free_energy, *record)
        return after, previous, iterations + decision.moves, decision.stops

    first = stage(_unstarted)(position), -jnp.inf, 0, np.False_
    return control.while_loop(lambda carry: ~carry[-1], iterate, first)[0]


def _judged(
    updates: PosteriorUpdates,
    problem: Problem,
    rows: Rows,
    position: Position,
    limits: Limits,
    previous: jax.Array,
    iterations: jax.Array,
) -> Decision:
    """Make an E-step, compute the free energy, and decide what follows."""
    state, _, active = position
    log_weights, of_weights = weight_terms(problem, position)
    expectation = updates.expect(problem.hyper, state, log_weights, rows)
    of_components = updates.kl_divergence(problem.hyper, state, active)
    free_energy = expectation.log_normaliser - of_components - of_weights

    counts, components = expectation.counts, active & problem.is_component
    weak = _weak(counts, components, limits)
    converged = jnp.abs(free_energy - previous) < limits.tol * counts.sum()
    stops = ~weak.any() & (converged | (iterations >= limits.iterations))
    stops |= ~jnp.isfinite(free_energy)
    moves = ~(stops | weak.any())
    return Decision(log_weights, expectation, free_energy, components, weak, stops, moves)


def _updated(
    updates: PosteriorUpdates, problem: Problem, rows: Rows, position: Position, decision: Decision
) -> Position:
    state, _, active = position
    log_weights, expectation, *_ = decision
    moved = updates.update(problem.hyper, state, log_weights, expectation, rows, active)
    return Position(moved, expectation.counts, active)


def _without(active: jax.Array, weak: jax.Array) -> jax.Array:
    return active & ~weak


def _recorded(decision: Decision, length: jax.Array, trace: jax.Array, sizes: jax.Array) -> tuple:
    """Extend the trace, and return it with the free energy to measure the next gain from."""
    return (
        length + 1,
        trace.at[length].set(decision.free_energy),
        sizes.at[length].set(decision.components.sum()),
        jnp.where(decision.moves, decision.free_energy, -jnp.inf),
    )


def _weak(counts: jax.Array, components: jax.Array, limits: Limits) -> jax.Array:
    """Mark the components with too few rows, sparing the ``least_k`` largest."""
    index = jnp.arange(len(counts))
    counts = jnp.where(index < limits.classes, jnp.inf, counts)
    precedes = (counts > counts[:, None]) | ((counts == counts[:, None]) & (index < index[:, None]))
    rank = (precedes & components).sum(axis=1)
    return components & (counts < limits.least_rows) & (rank >= limits.least_k)


def _unstarted(position: Position) -> Ascent:
    entries = STRIDE + len(position.active) + 1
    return Ascent(position, -jnp.inf, 0, jnp.zeros(entries), jnp.zeros(entries, dtype=int))

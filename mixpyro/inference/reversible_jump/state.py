"""The state of a chain, and the pieces that every jump is built from.

Components sit in slots, and a mask says which are in use, so a jump moves no other component.
The state is therefore a *set* of components, whose density is K! times that of a labelled list.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mixpyro.inference.reversible_jump.target import Target
from mixpyro.numerics.arrays import SufficientStatistics
from mixpyro.numerics.compiled.slots import running_count, true_indices
from mixpyro.numerics.compiled.stream import Stream

OUTCOMES = ("tried", "accepted", "failed")


class Chain(NamedTuple):
    """The state of one Markov chain."""

    key: Any  # uint64; with `sweeps` it fixes every later random number
    sweeps: Any
    active: Any  # (slots,)
    log_weights: Any  # (slots,)
    shared: Any
    components: Any
    labels: Any  # (padded n,) each row's slot, and -1 for padding
    statistics: SufficientStatistics  # of the partition that the components were last drawn from
    log_likelihood: Any  # with the labels summed out, given the hidden values
    tally: Any  # (scheduled move, direction, outcome)
    rows: Any = None  # (d, padded n) as `Target.rows`, with the present hidden values if any

    @property
    def k(self) -> Any:
        return self.active.sum()

    @property
    def free_slot(self) -> jax.Array:
        return jnp.argmin(self.active)

    @property
    def occupied(self) -> Any:
        """How many components hold rows, while the statistics are up to date."""
        return (self.statistics.counts > 0).sum()

    @property
    def slots_in_use(self) -> jax.Array:
        """The indices of the K active slots in order, padded by repeating the first, (slots,)."""
        return true_indices(self.active)

    def in_blocks(self, most: int) -> tuple[jax.Array, Any]:
        """Number the occupied slots from 0, and return the labels and the first components so."""
        has_rows = self.statistics.counts > 0
        labels = jnp.where(self.labels < 0, -1, running_count(has_rows)[self.labels] - 1)
        return labels, take(self.components, true_indices(has_rows)[:most])


class Jump(NamedTuple):
    """A proposal to add or remove one component. Any other proposal counts as adding."""

    grows: Any
    possible: Any
    log_ratio: Any  # the log acceptance ratio of the direction that adds a component
    outcome: Callable[[], Chain]  # the state if it is accepted, which is built only then


class Move(NamedTuple):
    """A pair of jumps that reverse each other.

    Neighbours in a sweep that have the same ``propose`` are variants of one move. They differ in
    their ``arguments``, which are then traced, so that ``propose`` is compiled once.
    """

    name: str  # in schedules and in saved chains
    directions: tuple[str, ...]  # in statistics: the jump that adds a component, and its reverse
    propose: Callable[..., Jump]  # of (stream, target, chain, viewed rows, *arguments)
    keeps_statistics: bool = False  # whether it needs them up to date, and leaves them so
    arguments: tuple[Any, ...] = ()


def decide(stream: Stream, chain: Chain, jump: Jump, row: Any) -> Chain:
    """Accept or reject a jump by the rule of Green (1995), and count it in the tally's ``row``."""
    log_ratio = jnp.where(jump.grows, jump.log_ratio, -jump.log_ratio)
    accepted = jump.possible & (jnp.log(stream.uniform()) < log_ratio)
    counted = jnp.array([jump.possible, accepted, jump.possible & jnp.isnan(log_ratio)])
    cell = (jnp.arange(len(chain.tally)) == row)[:, None] & (jnp.arange(2) != jump.grows)
    tally = chain.tally + (cell[..., None] & counted)
    return jax.lax.cond(accepted, jump.outcome, lambda: chain)._replace(tally=tally)


def proposes_growth(stream: Stream, target: Target, chain: Chain) -> tuple[jax.Array, jax.Array]:
    """Draw whether to add a component, and return that with the smaller K that the jump links."""
    grows = stream.uniform() < target.counts.grow_share[chain.k]
    return grows, chain.k - ~grows


def take(arrays: Any, slots: jax.Array) -> Any:
    """Return the given slots of every array in a pytree."""
    return jax.tree.map(lambda values: values.at[slots].get(mode="promise_in_bounds"), arrays)


def replaced(arrays: Any, trio: Any, first: Any, second: Any, grows: Any) -> Any:
    """Put two children (entries 0 and 1 of ``trio``) or their parent (entry 2) into their slots."""

    def of_one(values: jax.Array, new: jax.Array) -> jax.Array:
        slot = jnp.arange(len(values)).reshape(-1, *[1] * (values.ndim - 1))
        values = jnp.where(slot == first, jnp.where(grows, new[0], new[2]), values)
        return jnp.where(slot == second, new[1], values)

    return jax.tree.map(of_one, arrays, trio)

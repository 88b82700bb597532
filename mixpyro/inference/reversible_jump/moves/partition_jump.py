"""A jump to a whole new partition, which is dealt from the library.

The weights are integrated out, and so is whatever the family's ``evidence`` can integrate. As many
components stay empty. Most of a jump's cost is the weight of a partition, which does not depend on
the state before it. So a jump makes several Metropolis-Hastings steps, and weighs each state once.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.inference.reversible_jump.library import MOST_BLOCKS, MOST_COMPONENTS
from mixpyro.inference.reversible_jump.state import Chain, Jump, Move
from mixpyro.inference.reversible_jump.target import Target
from mixpyro.numerics.compiled.stream import Stream

_STEPS = 4


class _Walk(NamedTuple):
    steps: Any  # of which the first only weighs the present partition
    has_moved: Any
    log_weight: Any
    state: Any  # K, the labels, and the shared values, statistics and components of the blocks


def jump(stream: Stream, target: Target, chain: Chain, x: jax.Array) -> Jump:
    present, components = chain.in_blocks(MOST_BLOCKS)
    empty = chain.k - chain.occupied

    def weighed(own: Stream, labels: jax.Array, is_new: jax.Array) -> tuple[jax.Array, Any]:
        """Return log(posterior / proposal) for the present partition, or else for a new one."""
        members = labels == np.arange(MOST_BLOCKS)[:, None]
        statistics = target.statistics_by_label(chain.shared, x, labels, MOST_BLOCKS)
        shared, statistics, of_shared = target.conditionals.with_proposed_shared(
            own, target.hyper, chain.shared, statistics, is_new
        )
        found, each = target.block_weights(
            own, shared, x, members, statistics, components, jnp.full(MOST_BLOCKS, is_new)
        )
        blocks = (statistics.counts > 0).sum()
        k, proposal = blocks + empty, target.library.log_probability(labels, blocks)
        log_weight = target.counts.log_partition[k] + of_shared + each.sum() - proposal
        # Deals from a state are made in proportion to its own chances, and the rest cancels.
        log_weight -= jnp.log(target.library.chances(blocks).sum())
        is_allowed = (k <= min(MOST_COMPONENTS, target.slots)) & (proposal > -jnp.inf)
        return jnp.where(is_allowed, log_weight, -jnp.inf), (k, labels, shared, statistics, found)

    def step(walk: _Walk) -> _Walk:
        own, is_new = stream.fork(walk.steps), walk.steps > 0
        dealt = target.library.deal(own, walk.state[0] - empty)
        log_weight, state = weighed(own, jnp.where(is_new & target.is_row, dealt, present), is_new)
        moves = is_new & (jnp.log(own.uniform()) < log_weight - walk.log_weight)
        kept = jax.tree.map(partial(jnp.where, moves | ~is_new), (log_weight, state), walk[2:])
        return _Walk(walk.steps + 1, walk.has_moved | moves, *kept)

    def goes_on(walk: _Walk) -> jax.Array:
        """A state that no deal could give back must stay."""
        return (
            (walk.steps <= _STEPS) & (chain.occupied <= MOST_BLOCKS) & (walk.log_weight > -np.inf)
        )

    statistics = jax.tree.map(lambda values: values[:MOST_BLOCKS], chain.statistics)
    first = chain.k, present, chain.shared, statistics, components
    walk = jax.lax.while_loop(goes_on, step, _Walk(jnp.int64(0), False, jnp.zeros(()), first))

    def outcome() -> Chain:
        k, labels, shared, statistics, found = walk.state
        return chain._replace(
            active=np.arange(target.slots) < k,
            labels=labels,
            shared=shared,
            components=_in_first_slots(chain.components, found),
            statistics=_in_first_slots(jax.tree.map(jnp.zeros_like, chain.statistics), statistics),
        )

    has_failed = jnp.isnan(walk.log_weight)
    log_ratio = jnp.where(walk.has_moved, jnp.inf, jnp.where(has_failed, jnp.nan, -jnp.inf))
    return Jump(jnp.array(True), (walk.steps > 1) | has_failed, log_ratio, outcome)


def _in_first_slots(arrays: Any, firsts: Any) -> Any:
    return jax.tree.map(lambda values, new: values.at[:MOST_BLOCKS].set(new), arrays, firsts)


MOVE = Move("partition", ("partition_jump",), jump, keeps_statistics=True)

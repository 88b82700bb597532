"""A jump to a whole new partition, which is dealt from the library.

The weights are integrated out, and so is whatever the family's ``evidence`` can integrate. As many
components stay empty. The proposal does not depend on the present state, so several are tried at
once (Liu, Liang and Wong 2000).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.inference.reversible_jump.library import MOST_BLOCKS, MOST_COMPONENTS
from mixpyro.inference.reversible_jump.state import Chain, Jump, Move, take
from mixpyro.inference.reversible_jump.target import Target
from mixpyro.numerics.compiled.stream import Stream

_TRIES = 5


def jump(stream: Stream, target: Target, chain: Chain, x: jax.Array) -> Jump:
    present, components = chain.in_blocks(MOST_BLOCKS)
    empty = chain.k - chain.occupied

    def weighed(number: jax.Array) -> tuple[Any, Any]:
        """Return log(posterior / proposal) for the present partition, or else for a new one."""
        own, is_new = stream.fork(number), number > 0
        labels = jnp.where(is_new & target.is_row, target.library.deal(own), present)
        members = labels == np.arange(MOST_BLOCKS)[:, None]
        shared, statistics, of_shared = target.conditionals.with_proposed_shared(
            own, target.hyper, chain.shared, target.statistics(chain.shared, x, members), is_new
        )
        found, each = target.block_weights(
            own, shared, x, members, statistics, components, jnp.full(MOST_BLOCKS, is_new)
        )
        blocks = (statistics.counts > 0).sum()
        k, proposal = blocks + empty, target.library.log_probability(labels, blocks)
        log_weight = target.counts.log_partition[k] + of_shared + each.sum() - proposal
        is_allowed = (k <= min(MOST_COMPONENTS, target.slots)) & (proposal > -jnp.inf)
        return jnp.where(is_allowed, log_weight, -jnp.inf), (k, labels, shared, statistics, found)

    log_weights, states = jax.lax.map(weighed, jnp.arange(1 + _TRIES))
    tries = log_weights.at[0].set(-jnp.inf)
    chosen = stream.choice(jax.nn.softmax(tries))
    log_ratio = jax.nn.logsumexp(tries) - jax.nn.logsumexp(log_weights.at[chosen].set(-jnp.inf))

    def outcome() -> Chain:
        k, labels, shared, statistics, found = take(states, chosen)
        return chain._replace(
            active=np.arange(target.slots) < k,
            labels=labels,
            shared=shared,
            components=_in_first_slots(chain.components, found),
            statistics=_in_first_slots(jax.tree.map(jnp.zeros_like, chain.statistics), statistics),
        )

    has_reverse = (chain.occupied <= MOST_BLOCKS) & (log_weights[0] != -jnp.inf)
    return Jump(jnp.array(True), has_reverse & (tries != -jnp.inf).any(), log_ratio, outcome)


def _in_first_slots(arrays: Any, firsts: Any) -> Any:
    return jax.tree.map(lambda values, new: values.at[:MOST_BLOCKS].set(new), arrays, firsts)


MOVE = Move("partition", ("partition_jump",), jump, keeps_statistics=True)

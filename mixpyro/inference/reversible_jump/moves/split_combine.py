"""The moment-matching split and combine of Zhang et al. (2004, section 4.2).

The family's ``match_moments`` says how a component divides, and this module does the rest. Arrays
of three entries hold the two children and then their parent. Two things differ from the paper: the
children's labels are summed out of the ratio, and it has no factor K + 1, because the pair to
combine is any ordered pair.
"""

from typing import Any

import jax
import jax.numpy as jnp

from mixpyro.inference.reversible_jump.state import (
    Chain,
    Jump,
    Move,
    proposes_growth,
    replaced,
    take,
)
from mixpyro.inference.reversible_jump.target import Target
from mixpyro.numerics.compiled.stream import Stream


def split_or_combine(stream: Stream, target: Target, chain: Chain, x: jax.Array) -> Jump:
    """Propose to split a random component in two, or to combine a random pair."""
    grows, k = proposes_growth(stream, target, chain)
    first = stream.choice(chain.active)
    others = chain.active & (jnp.arange(target.slots) != first)
    second = jnp.where(grows, chain.free_slot, stream.choice(others))
    pair = jnp.array([first, second])
    log_weights, components = take((chain.log_weights, chain.components), pair)

    log_weight = jnp.where(grows, log_weights[0], jnp.logaddexp(*log_weights))
    share = jnp.where(grows, stream.uniform(), jnp.exp(log_weights[0] - log_weight))
    log_weights = log_weight + jnp.log(jnp.array([share, 1 - share, 1.0]))
    components, log_stretch = target.conditionals.match_moments(
        stream, target.hyper, chain.shared, components, share, grows
    )

    members = (chain.labels == first) | (chain.labels == second)
    joint = log_weights[:, None] + target.log_densities(chain.shared, components, x)
    of_children = jnp.logaddexp(joint[0], joint[1])
    log_ratio = (
        jnp.where(members, of_children - joint[2], 0.0).sum()
        + _log_prior_ratio(target, chain.shared, k, log_weights, components)
        + target.counts.log_move_ratio[k]
        + log_stretch
        + log_weight  # the Jacobian of the weights
    )

    def outcome() -> Chain:
        to_second = grows & (stream.uniform(members.shape) < jnp.exp(joint[1] - of_children))
        return chain._replace(
            active=chain.active.at[second].set(grows),
            log_weights=replaced(chain.log_weights, log_weights, first, second, grows),
            components=replaced(chain.components, components, first, second, grows),
            labels=jnp.where(members, jnp.where(to_second, second, first), chain.labels),
        )

    # Beside a weight that is 1e-16 of it, a component's share rounds to 1, which no split draws.
    return Jump(grows, (share > 0) & (share < 1), log_ratio, outcome)


def _log_prior_ratio(target: Target, shared: Any, k: Any, log_weights: Any, trio: Any) -> jax.Array:
    """Return the log ratio of the prior with the two children to that with their parent."""
    of_weights = (target.concentration[0] - 1) * log_weights
    each = of_weights + target.conditionals.log_prior(target.hyper, shared, trio)
    of_count = target.counts.log_prior_ratio[k] + target.counts.log_weights_ratio[k]
    return of_count + each[0] + each[1] - each[2]


MOVE = Move("split_combine", ("split", "combine"), split_or_combine)

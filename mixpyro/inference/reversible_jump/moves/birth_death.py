"""The birth and death of an empty component (Richardson and Green 1997, as corrected in 1998)."""

import jax
import jax.numpy as jnp

from mixpyro.inference.reversible_jump.state import Chain, Jump, Move, proposes_growth
from mixpyro.inference.reversible_jump.target import Target
from mixpyro.numerics.compiled.stream import Stream


def birth_or_death(stream: Stream, target: Target, chain: Chain, x: jax.Array) -> Jump:
    """Propose to add or to remove an empty component.

    A new component's parameters come from the prior, so they cancel in the ratio and are left for
    the Gibbs step to draw. Its weight w has w^delta ~ Beta(1, K), where delta is the Dirichlet
    concentration. For delta = 1 that is the papers' proposal, and for any other it follows the
    prior's power of w.
    """
    grows, k = proposes_growth(stream, target, chain)
    delta = target.concentration[0]
    empty = chain.active & (chain.statistics.counts == 0)
    slot = jnp.where(grows, chain.free_slot, stream.choice(empty))
    drawn = jnp.log(-jnp.expm1(jnp.log(stream.uniform()) / k)) / delta
    log_weight = jnp.where(grows, drawn, chain.log_weights[slot])
    log_rest = jnp.log(-jnp.expm1(log_weight))

    # The factor w^(delta - 1) is in both the prior and the proposal.
    log_proposal = jnp.log(delta * k) + (k - 1) * jnp.log(-jnp.expm1(delta * log_weight))
    log_ratio = (
        target.counts.log_prior_ratio[k]
        + target.counts.log_weights_ratio[k]
        + (target.n + k * delta - 1) * log_rest  # labels, Dirichlet prior and Jacobian
        + jnp.log((k + 1) / (empty.sum() + grows))
        + target.counts.log_move_ratio[k]
        - log_proposal
    )

    def outcome() -> Chain:
        rescaled = chain.log_weights + jnp.where(grows, log_rest, -log_rest)
        return chain._replace(
            active=chain.active.at[slot].set(grows), log_weights=rescaled.at[slot].set(log_weight)
        )

    return Jump(grows, grows | empty.any(), log_ratio, outcome)


MOVE = Move("birth_death", ("birth", "death"), birth_or_death, keeps_statistics=True)

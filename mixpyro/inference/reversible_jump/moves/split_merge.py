"""Data-driven splits and merges, which propose a new partition of the rows.

The weights are integrated out, and so is whatever the family's ``evidence`` can integrate, so a
Gibbs step must follow. A merge is accepted only if the reverse split could have made the pair,
which is why there are three moves (Wang and Russell 2015 likewise pair informed with blind
proposals):

- the guided split finds clusters that stand apart, and its merge picks rows at random;
- the near merge seeks out tiny and duplicate components, and its split is blind to the data;
- the learned split divides rows as two neighbouring blocks of the library do, so it finds clusters
  that random rows seldom name, whatever the other components are.
"""

from functools import partial
from typing import Any, NamedTuple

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
from mixpyro.numerics.arrays import SufficientStatistics
from mixpyro.numerics.compiled.special import gammaln
from mixpyro.numerics.compiled.stream import Stream

_EM_STEPS = 3
_GUIDED, _NEAR, _LEARNED = range(3)


class Proposal(NamedTuple):
    """Two groups of rows, which are either the proposed children or the present ones."""

    grows: Any
    first: Any  # the slot of the parent and of the first child
    second: Any
    groups: Any  # (2, n)
    log_reverse_ratio: Any  # log q(merge) / q(split), less the near merge's own choice


def split_or_merge(stream: Stream, target: Target, chain: Chain, x: jax.Array, kind: Any) -> Jump:
    """Propose a split or a merge of one of the three kinds."""
    kinds = [
        lambda: _from_two_rows(stream, target, chain, x),
        lambda: _from_components(stream, target, chain),
        *[lambda: _from_library(stream, target, chain)] * (target.library is not None),
    ]
    grows, first, second, groups, log_reverse_ratio = jax.lax.switch(kind, kinds)
    members, k = groups[0] | groups[1], chain.k - ~grows
    trio = jnp.array([*groups, members])
    statistics = target.statistics(chain.shared, x, trio)
    kept = jax.tree.map(lambda values: values.at[1].multiply(grows), statistics)
    labels = jnp.where(members, jnp.where(grows & groups[1], second, first), chain.labels)
    proposed = chain._replace(
        active=chain.active.at[second].set(grows),
        statistics=replaced(chain.statistics, kept, first, second, grows),
        labels=labels,
    )
    if target.conditionals.is_coupled:
        components, gain = _whole_gain(stream, target, chain, proposed, x)
        gain = jnp.where(grows, gain, -gain)
    else:
        present = take(chain.components, jnp.array([first, second, first]))
        new = jnp.array([grows, grows, ~grows])
        found, each = target.block_weights(stream, chain.shared, x, trio, statistics, present, new)
        components = replaced(chain.components, found, first, second, grows)
        gain = each[0] + each[1] - each[2]
    nearness = _nearness(
        target, replaced(chain.statistics, statistics, first, second, True), second
    )
    log_ratio = (
        gain
        + target.counts.log_prior_ratio[k]
        + target.counts.log_labels_ratio[k]
        + jnp.log(k + 1)
        + log_reverse_ratio
        + jnp.where(kind == _NEAR, jnp.log(nearness[first] / nearness.sum()), 0.0)
    )
    possible = jnp.isfinite(target.counts.log_prior_ratio[k]) & (statistics.counts > 0).all()
    return Jump(grows, possible, log_ratio, lambda: proposed._replace(components=components))


def _whole_gain(
    stream: Stream, target: Target, chain: Chain, proposed: Chain, x: jax.Array
) -> tuple[Any, jax.Array]:
    """Propose every component anew, and return them with the gain in the partition's log weight."""

    def weighed(each: tuple[Any, Any, Any]) -> tuple[Any, jax.Array]:
        labels, statistics, is_new = each
        members, new = target.members(labels), jnp.full(target.slots, is_new)
        return target.block_weights(
            stream, chain.shared, x, members, statistics, chain.components, new
        )

    both = jax.tree.map(
        lambda *pair: jnp.array(pair),
        (chain.labels, chain.statistics, False),
        (proposed.labels, proposed.statistics, True),
    )
    components, each = jax.lax.map(weighed, both)
    return take(components, jnp.array(1)), each[1].sum() - each[0].sum()


def _from_two_rows(stream: Stream, target: Target, chain: Chain, x: jax.Array) -> Proposal:
    one = stream.below(target.n)
    other = (one + 1 + stream.below(target.n - 1)) % target.n
    members = (chain.labels == chain.labels[one]) | (chain.labels == chain.labels[other])
    log_odds = _fitted_log_odds(target, chain.shared, x, members, one, other)
    return _anchored(stream, chain, one, other, log_odds)


def _from_library(stream: Stream, target: Target, chain: Chain) -> Proposal:
    library = target.library
    pair = library.pairs[stream.below((library.blocks > 0).sum())]
    one, other = library.anchors[pair]
    proposal = _anchored(stream, chain, one, other, jnp.subtract(*library.log_shares[pair]))
    # An entry with a single block divides nothing.
    return proposal._replace(groups=proposal.groups & (one != other))


def _anchored(stream: Stream, chain: Chain, one: Any, other: Any, log_odds: jax.Array) -> Proposal:
    """Propose to split the component of two rows if they share one, or else to merge theirs."""
    first, second = chain.labels[one], chain.labels[other]
    members, grows = (chain.labels == first) | (chain.labels == second), first == second
    drawn = stream.uniform(members.shape) < jax.nn.sigmoid(log_odds)
    in_first = jnp.where(grows, drawn, chain.labels == first)
    log_split = jax.nn.log_sigmoid(jnp.where(in_first, log_odds, -log_odds))
    return Proposal(
        grows,
        first,
        jnp.where(grows, chain.free_slot, second),
        members & jnp.array([in_first, ~in_first]),
        -jnp.where(members, log_split, 0.0).sum(),
    )


def _fitted_log_odds(
    target: Target, shared: Any, x: jax.Array, members: jax.Array, one: Any, other: Any
) -> jax.Array:
    """Return each member's log odds of joining row ``one`` and not ``other``, after a short EM.

    Nothing here may depend on how the members are divided at present.
    """
    conditionals, row = target.conditionals, jnp.arange(x.shape[-1])

    def anchored(log_odds: jax.Array) -> jax.Array:
        return jnp.where(row == one, jnp.inf, jnp.where(row == other, -jnp.inf, log_odds))

    def em_step(_: Any, log_odds: jax.Array) -> jax.Array:
        share = jax.nn.sigmoid(log_odds)
        weights = jnp.where(members, jnp.array([share, 1 - share]), 0.0)
        groups = target.groups(x, weights)
        fitted = conditionals.guess(target.hyper, shared, groups)
        joint = jnp.log(groups.counts)[:, None] + target.log_densities(shared, fitted, x)
        # A row may be impossible under both.
        return anchored(jnp.where(joint[0] == joint[1], 0.0, joint[0] - joint[1]))

    towards = (x[:, one] - x[:, other]) / target.unit**2
    is_nearer = towards @ x > towards @ (x[:, one] + x[:, other]) / 2
    return jax.lax.fori_loop(
        0, _EM_STEPS, em_step, anchored(jnp.where(is_nearer, jnp.inf, -jnp.inf))
    )


def _from_components(stream: Stream, target: Target, chain: Chain) -> Proposal:
    """Propose to split a component's rows at random, or to merge it into a near neighbour."""
    grows, k = proposes_growth(stream, target, chain)
    occupied = chain.statistics.counts > 0
    chosen = stream.choice(occupied)
    neighbour = stream.choice(_nearness(target, chain.statistics, chosen))
    first = jnp.where(grows, chosen, neighbour)
    second = jnp.where(grows, chain.free_slot, chosen)

    # With a uniform share, a given split into n1 and n2 rows has probability B(n1 + 1, n2 + 1).
    dealt = (chain.labels == chosen) & (stream.uniform(chain.labels.shape) < stream.uniform())
    in_second = jnp.where(grows, dealt, chain.labels == second)
    groups = jnp.array([(chain.labels == first) & ~in_second, in_second])
    sizes = groups.sum(axis=-1)
    factorials = gammaln(jnp.append(sizes, sizes.sum() + 1) + 1.0)
    log_deal = factorials[0] + factorials[1] - factorials[2]
    fewer = occupied.sum() - ~grows
    log_choices = target.counts.log_move_ratio[k] + jnp.log(fewer / (fewer + 1))
    return Proposal(grows, first, second, groups, log_choices - log_deal)


def _nearness(target: Target, statistics: SufficientStatistics, slot: Any) -> jax.Array:
    """Return weights on the other occupied slots, which fall with the fourth power of distance."""
    squared = (((statistics.means - statistics.means[slot]) / target.unit) ** 2).sum(axis=-1)
    is_other = (statistics.counts > 0) & (jnp.arange(target.slots) != slot)
    return jnp.where(is_other, (squared + 1e-12) ** -2, 0.0)


_variant = partial(Move, propose=split_or_merge, keeps_statistics=True)
GUIDED = _variant("guided", ("guided_split", "guided_merge"), arguments=(_GUIDED,))
NEAR = _variant("near", ("blind_split", "near_merge"), arguments=(_NEAR,))
LEARNED = _variant("learned", ("learned_split", "learned_merge"), arguments=(_LEARNED,))

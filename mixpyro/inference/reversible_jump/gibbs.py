"""The Gibbs updates, which leave K alone. Passes over the rows visit only the slots in use."""

from typing import Any

import jax
import jax.numpy as jnp

from mixpyro.inference.reversible_jump.state import Chain, take
from mixpyro.inference.reversible_jump.target import Target
from mixpyro.numerics.compiled.stream import Stream


def summarise(target: Target, chain: Chain, x: jax.Array) -> Chain:
    """Recompute the sufficient statistics from the labels."""
    return chain._replace(statistics=target.statistics_by_label(chain.shared, x, chain.labels))


def draw_parameters(stream: Stream, target: Target, chain: Chain, x: jax.Array) -> Chain:
    """Draw the weights, the components and the hyperparameters, given the labels."""
    masses = stream.log_gamma(target.concentration + chain.statistics.counts)
    masses = jnp.where(chain.active, masses, -jnp.inf)
    conditionals, components = target.conditionals, chain.components
    members = target.members(chain.labels)
    if conditionals.reads_rows:
        # Such a family draws given its present components, and a start is only a partition.
        components = jax.lax.cond(
            chain.sweeps == 0,
            lambda: conditionals.guess(target.hyper, chain.shared, target.groups(x, members)),
            lambda: chain.components,
        )
    observed = target.observed(x, members, chain.statistics)
    shared, components = conditionals.draw(
        stream, target.hyper, chain.shared, observed, components, chain.active
    )
    return chain._replace(
        log_weights=jax.nn.log_softmax(masses), shared=shared, components=components
    )


def allocate(stream: Stream, target: Target, chain: Chain, x: jax.Array) -> Chain:
    """Draw the labels given the parameters, without building an n x K array.

    Components come in turn, and each takes a row with probability equal to its share of the density
    summed so far. That sum is ``total * exp(peak)``, where ``peak`` is its largest log term.
    """
    slots, n = chain.slots_in_use, x.shape[-1]

    def offer(index: jax.Array, carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        labels, peak, total = carry
        slot = slots[index]
        component = take(chain.components, slot[None])
        joint = chain.log_weights[slot] + target.log_densities(chain.shared, component, x)[0]
        lesser = jnp.exp(-jnp.abs(joint - peak))
        total = jnp.where(joint > peak, total * lesser + 1, total + lesser)
        takes = stream.fork(index).uniform((n,)) * total < jnp.where(joint > peak, 1.0, lesser)
        return jnp.where(takes, slot, labels), jnp.maximum(joint, peak), total

    start = (chain.labels, jnp.full(n, -jnp.finfo(float).max), jnp.zeros(n))
    labels, peak, total = jax.lax.fori_loop(0, chain.k, offer, start)
    return chain._replace(
        labels=jnp.where(target.is_row, labels, -1),
        log_likelihood=jnp.where(target.is_row, peak + jnp.log(total), 0.0).sum(),
    )

"""One sweep of the sampler, and what is kept of a state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mixpyro._numerics.stream import Stream
from mixpyro.inference.reversible_jump import gibbs
from mixpyro.inference.reversible_jump.birth_death import birth_or_death
from mixpyro.inference.reversible_jump.split_combine import split_or_combine
from mixpyro.inference.reversible_jump.split_merge import GUIDED, NEAR, split_or_merge
from mixpyro.inference.reversible_jump.state import Chain, Jump, decide, take
from mixpyro.inference.reversible_jump.target import Target


class Schedule(NamedTuple):
    """Attempts per sweep at each jump. They are arrays, so all schedules share one program."""

    split_combine: Any = 0.0
    birth_death: Any = 0.0
    guided: Any = 0.0
    near: Any = 0.0


SCHEDULES = {
    "paper": Schedule(1.0, 1.0),
    "auto": Schedule(1.0, 2.0, 0.5, 1.0),
}


def sweep(target: Target, schedule: Schedule | None, chain: Chain) -> Chain:
    """The jumps, unless K is fixed and there is no schedule, and then the Gibbs updates.

    The order matters: each jump after the first leaves stale some values that no later jump
    reads, and that the Gibbs updates replace.
    """
    stream = Stream(chain.key).fork(chain.sweeps)
    x = target.conditionals.view(chain.shared, target.rows)
    if schedule is None:
        chain = gibbs.summarise(target, chain, x)
    else:
        chain = _jumps(stream, target, schedule, chain, x)
    chain = gibbs.draw_parameters(stream, target, chain)
    x = target.conditionals.view(chain.shared, target.rows)
    return gibbs.allocate(stream, target, chain, x)._replace(sweeps=chain.sweeps + 1)


def _jumps(stream: Stream, target: Target, schedule: Schedule, chain: Chain, x: Any) -> Chain:
    # A start is only a partition, so the first sweep has no parameters to jump from.
    rates = jnp.array(schedule) * (chain.sweeps > 0)
    splits, births, guided, near = (rates + stream.uniform(rates.shape)).astype(int)

    def attempts(count: Any, chain: Chain, propose: Callable[[Stream, Chain, Any], Jump]) -> Chain:
        def attempt(number: Any, chain: Chain) -> Chain:
            own = stream.fork(number)
            return decide(own, chain, propose(own, chain, number))

        return jax.lax.fori_loop(0, count, attempt, chain)

    def data_driven(own: Stream, chain: Chain, number: Any) -> Jump:
        return split_or_merge(own, target, chain, x, jnp.where(number < guided, GUIDED, NEAR))

    chain = attempts(splits, chain, lambda own, chain, _: split_or_combine(own, target, chain, x))
    chain = gibbs.summarise(target, chain, x)
    chain = attempts(births, chain, lambda own, chain, _: birth_or_death(own, target, chain))
    return attempts(guided + near, chain, data_driven)


def log_posterior(target: Target, chain: Chain) -> jax.Array:
    """The NumPyro program's log density, less any hyperparameters that the family integrates."""
    conditionals, arguments = target.conditionals, (target.hyper, chain.shared, chain.components)
    each = conditionals.log_prior(*arguments) + (target.concentration - 1) * chain.log_weights
    return (
        target.counts.log_prior[chain.k]
        + conditionals.log_hyperprior(*arguments, chain.active)
        + jnp.where(chain.active, each, 0.0).sum()
        + chain.log_likelihood
    )


def snapshot(target: Target, chain: Chain) -> dict[str, Any]:
    """The mixture in the user's units, in the first K slots, with the chain's statistics."""
    log_weights, components = take((chain.log_weights, chain.components), chain.slots_in_use)
    weights = jnp.where(jnp.arange(target.slots) < chain.k, jnp.exp(log_weights), 0.0)
    parameters = target.conditionals.parameters(target.hyper, chain.shared, components)
    return {
        "parameters": parameters | {"weights": weights},
        "k": chain.k,
        "k_occupied": (chain.moments.counts > 0).sum(),
        "lp": log_posterior(target, chain),
        "total_log_likelihood": chain.log_likelihood,
        "tally": chain.tally,
    }

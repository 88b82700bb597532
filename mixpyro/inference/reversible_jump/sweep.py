"""One sweep of the sampler, and the values that a draw keeps of a state."""

from functools import partial
from itertools import accumulate, groupby
from typing import Any

import jax
import jax.numpy as jnp

from mixpyro.inference.reversible_jump import gibbs, hidden
from mixpyro.inference.reversible_jump.moves import Schedule, scheduled
from mixpyro.inference.reversible_jump.state import Chain, Move, decide, take
from mixpyro.inference.reversible_jump.target import Target
from mixpyro.numerics.compiled.stream import Stream
from mixpyro.numerics.compiled.xla import apart


def sweep(target: Target, schedule: Schedule, chain: Chain) -> Chain:
    """Try the scheduled moves, and then make the Gibbs updates."""
    stream = Stream(chain.key).fork(chain.sweeps)
    target = target.completed(chain.rows)
    x = target.conditionals.view(chain.shared, target.rows)
    if schedule:
        chain = _jumps(stream, target, schedule, chain, x)
    else:
        chain = gibbs.summarise(target, chain, x)
    update = partial(_updated, stream, target, x)
    # With the library's moves a sweep is large, and compiles sooner in parts.
    chain = update(chain) if target.library is None else apart(update, chain, chain.sweeps)
    return chain._replace(sweeps=chain.sweeps + 1)


def _updated(stream: Stream, target: Target, x: jax.Array, chain: Chain) -> Chain:
    chain = gibbs.draw_parameters(stream, target, chain, x)
    if target.hidden is not None:
        chain = hidden.redraw(stream, target, chain)
        target = target.completed(chain.rows)
    x = target.conditionals.view(chain.shared, target.rows)
    return gibbs.allocate(stream, target, chain, x)


def _jumps(stream: Stream, target: Target, schedule: Schedule, chain: Chain, x: Any) -> Chain:
    """Return the chain after the scheduled moves, with its sufficient statistics up to date."""
    moves = scheduled(schedule)
    # A start is only a partition, so the first sweep has no parameters to jump from.
    rates = jnp.array([schedule[move.name] for move in moves]) * (chain.sweeps > 0)
    counts = list((rates + stream.uniform(rates.shape)).astype(int))

    def attempt(variants: list[Move], ends: list[Any], number: Any, chain: Chain) -> Chain:
        choices = [(moves.index(move), *move.arguments) for move in variants]
        chosen = choices[0]
        for end, later in zip(ends, choices[1:], strict=True):
            chosen = jax.tree.map(partial(jnp.where, number < end), chosen, later)
        own, (row, *arguments) = stream.fork(number), chosen
        return decide(own, chain, variants[0].propose(own, target, chain, x, *arguments), row)

    has_statistics = False
    for _, group in groupby(moves, key=lambda move: move.propose):
        variants = list(group)
        if variants[0].keeps_statistics and not has_statistics:
            chain = gibbs.summarise(target, chain, x)
        has_statistics = variants[0].keeps_statistics
        *ends, total = accumulate(counts[moves.index(move)] for move in variants)
        chain = jax.lax.fori_loop(0, total, partial(attempt, variants, ends), chain)
    return chain if has_statistics else gibbs.summarise(target, chain, x)


def log_posterior(target: Target, chain: Chain) -> jax.Array:
    """Return the NumPyro program's log density, less hyperparameters that the family integrates.

    Hidden cells count at their present values, and are not integrated out.
    """
    conditionals, arguments = target.conditionals, (target.hyper, chain.shared, chain.components)
    each = conditionals.log_prior(*arguments) + (target.concentration - 1) * chain.log_weights
    return (
        target.counts.log_prior[chain.k]
        + conditionals.log_hyperprior(*arguments, chain.active)
        + jnp.where(chain.active, each, 0.0).sum()
        + chain.log_likelihood
    )


def snapshot(target: Target, chain: Chain) -> dict[str, Any]:
    """Return the mixture in the user's units, in the first K slots, and the chain's statistics."""
    log_weights, components = take((chain.log_weights, chain.components), chain.slots_in_use)
    weights = jnp.where(jnp.arange(target.slots) < chain.k, jnp.exp(log_weights), 0.0)
    parameters = target.conditionals.parameters(target.hyper, chain.shared, components)
    parameters = target.conditionals.reported(parameters, target.column_scales)
    log_jacobian: Any = 0.0
    if target.column_scales is not None:
        log_jacobian = -jnp.log(target.column_scales).sum()
    of_rows = target.uses_likelihood * target.n * log_jacobian
    return {
        "parameters": parameters | {"weights": weights},
        "k": chain.k,
        "k_occupied": chain.occupied,
        "lp": log_posterior(target, chain) + of_rows + chain.k * log_jacobian,
        "total_log_likelihood": chain.log_likelihood + of_rows,
        "tally": chain.tally,
    }

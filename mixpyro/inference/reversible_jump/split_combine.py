"""The moment-matching split and combine of Zhang et al. (2004, section 4.2).

Arrays of three entries hold the two children and then their parent. The paper's alpha is
``share``, its u are ``offsets`` and its beta are ``cuts``. Two things differ from the paper: the
children's labels are summed out of the ratio, and the ratio has no factor K + 1, because the pair
to combine is any ordered pair.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mixpyro.inference.reversible_jump.state import Chain, decide, proposes_growth, replaced, take
from mixpyro.inference.reversible_jump.target import Target
from mixpyro.models.along_axes import AxisComponents, pooled
from mixpyro.models.stream import Stream

JUMP = 0


class Trio(NamedTuple):
    log_weights: Any  # (3,)
    means: Any  # (3, d)
    variances: Any  # (3, d), or (3, 1) if spherical


def split(log_weight: Any, mean: Any, variance: Any, share: Any, offsets: Any, cuts: Any) -> Trio:
    """Equations 13 to 15."""
    step, odds = jnp.sqrt(variance) * offsets, jnp.sqrt(share / (1 - share))
    inner = variance * (1 - pooled(offsets**2, variance))
    return Trio(
        log_weight + jnp.log(jnp.array([share, 1 - share, 1.0])),
        jnp.array([mean - step / odds, mean + step * odds, mean]),
        jnp.array([inner * cuts / share, inner * (1 - cuts) / (1 - share), variance]),
    )


def combine(log_weights: Any, means: Any, variances: Any) -> Trio:
    """Equations 4, 5 and 11, from two children."""
    log_weight = jnp.logaddexp(log_weights[0], log_weights[1])
    first, second = jnp.exp(log_weights - log_weight)
    between = first * second * pooled((means[1] - means[0]) ** 2, variances)
    return Trio(
        jnp.append(log_weights, log_weight),
        jnp.array([*means, first * means[0] + second * means[1]]),
        jnp.array([*variances, first * variances[0] + second * variances[1] + between]),
    )


def offsets_of(trio: Trio) -> jax.Array:
    return (trio.means[1] - trio.means[0]) * jnp.sqrt(
        jnp.exp(_log_balance(trio)) / trio.variances[2]
    )


def log_jacobian(trio: Trio) -> jax.Array:
    """Equation 17: from the parent and the random numbers to the children's variances."""
    shares = jnp.exp(trio.log_weights[:2] - trio.log_weights[2])
    inner = shares[0] * trio.variances[0] + shares[1] * trio.variances[1]
    per_axis = jnp.broadcast_to(
        jnp.log(trio.variances[2]) - _log_balance(trio), trio.means[2].shape
    )
    return trio.log_weights[2] + per_axis.sum() / 2 + (jnp.log(inner) - _log_balance(trio)).sum()


def split_or_combine(stream: Stream, target: Target, chain: Chain, x: jax.Array) -> Chain:
    grows, k = proposes_growth(stream, target, chain)
    first = stream.choice(chain.active)
    others = chain.active & (jnp.arange(target.slots) != first)
    second = jnp.where(grows, chain.free_slot, stream.choice(others))
    pair = jnp.array([first, second])
    log_weights, (means, variances, shrinkages) = take((chain.log_weights, chain.components), pair)

    numbers = stream.uniform(), _draw_offsets(stream, means[0]), stream.uniform(variances[0].shape)
    trio = jax.tree.map(
        lambda *options: jnp.where(grows, *options),
        split(log_weights[0], means[0], variances[0], *numbers),
        combine(log_weights, means, variances),
    )
    # The first child keeps its parent's own hyperparameter. The second draws one from the prior,
    # which cancels in the ratio.
    fresh = target.conditionals.new_shrinkages(stream, target.hyper, 1)[0]  # type: ignore[attr-defined]
    shrinkages = jnp.array([shrinkages[0], jnp.where(grows, fresh, shrinkages[1]), shrinkages[0]])
    components = AxisComponents(trio.means, trio.variances, shrinkages)

    members = (chain.labels == first) | (chain.labels == second)
    joint = trio.log_weights[:, None] + target.log_densities(chain.shared, components, x)
    of_children = jnp.logaddexp(joint[0], joint[1])
    log_ratio = (
        jnp.where(members, of_children - joint[2], 0.0).sum()
        + _log_prior_ratio(target, chain.shared, k, trio, components)
        + target.counts.log_move_ratio[k]
        - _log_offsets_density(offsets_of(trio))
        + log_jacobian(trio)
    )
    chain, accepted = decide(stream, chain, JUMP, grows, log_ratio)

    first, second = jnp.where(accepted, pair, -1)
    to_second = grows & (stream.uniform(members.shape) < jnp.exp(joint[1] - of_children))
    log_weights, components = replaced(
        (chain.log_weights, chain.components), (trio.log_weights, components), first, second, grows
    )
    return chain._replace(
        active=chain.active ^ (jnp.arange(target.slots) == second),
        log_weights=log_weights,
        components=components,
        labels=jnp.where(accepted & members, jnp.where(to_second, second, first), chain.labels),
    )


def _log_prior_ratio(
    target: Target, shared: Any, k: Any, trio: Trio, components: AxisComponents
) -> jax.Array:
    each = (
        (target.concentration[0] - 1) * trio.log_weights
        + target.conditionals.log_prior(target.hyper, shared, components)
        - 2 * jnp.log(trio.variances).sum(axis=-1)  # the prior is a density of precisions
    )
    of_count = target.counts.log_prior_ratio[k] + target.counts.log_weights_ratio[k]
    return of_count + each[0] + each[1] - each[2]


def _log_balance(trio: Trio) -> jax.Array:
    """log alpha (1 - alpha)."""
    return trio.log_weights[0] + trio.log_weights[1] - 2 * trio.log_weights[2]


def _draw_offsets(stream: Stream, mean: jax.Array) -> jax.Array:
    """Beta(2, 2), which is the median of three uniforms, with a random sign."""
    a, b, c, side = stream.uniform((4, *mean.shape))
    return jnp.clip(c, jnp.minimum(a, b), jnp.maximum(a, b)) * jnp.sign(side - 0.5)


def _log_offsets_density(offsets: jax.Array) -> jax.Array:
    sizes = jnp.abs(offsets)
    return jnp.log(3 * sizes * jnp.maximum(1 - sizes, 0.0)).sum()

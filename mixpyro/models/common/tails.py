"""Updates of the tail weights alpha, which are half the Student degrees of freedom.

Throughout, q(w) is the posterior of the rows' latent gamma weights.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma, polygamma

from mixpyro.numerics.compiled.student import log_peak
from mixpyro.numerics.statistics import TailSums

# A component with a smaller count than this keeps its tail weights and axes.
EMPTY = 1e-8
# Tail weights without a prior stay within these bounds: 0.5 to 2,000 degrees of freedom.
TAIL_BOUNDS = (0.25, 1000.0)
_TAIL_BOUNDS_UNDER_PRIOR = (1e-4, 1e6)
_HALVINGS = 0.5 ** np.arange(7)
_NEWTON_STEPS, _NEWTON_TOL = 30, 1e-6


class RidgePrior(NamedTuple):
    """The coefficients of the log prior along a ridge step.

    When alpha is multiplied by c, the log prior is power log c - rise c - fall / c plus a constant.
    If the prior starts at ``floor`` times the present alpha, log c becomes log(c - floor).
    """

    power: Any
    rise: Any
    fall: Any
    floor: Any = None


def tail_bounds(has_prior: Any) -> jax.Array:
    """Return the least and the greatest tail weight that a step may reach."""
    return jnp.where(has_prior, np.array(_TAIL_BOUNDS_UNDER_PRIOR), np.array(TAIL_BOUNDS))


def ridge_step(
    tails: jax.Array,
    counts: jax.Array,
    sums: TailSums,
    prior: RidgePrior,
    bounds: Any,
    d: int = 1,
) -> jax.Array:
    """Return the tail weights after a safeguarded Newton step in log alpha.

    The step holds the Student scale constant and optimises q(w) out. The data determine a scale
    well and alpha poorly, so steps at constant q(w) make slow progress along this ridge. Each
    latent weight scales ``d`` coordinates. ``tails`` has shape (slots, latent weights of a row).

    Let v be a row's squared distance in scale units over 2 alpha, and f = v / (1 + v). Moving alpha
    turns log(1 + v) into log(1 + v) + log(1 + f e), with e = old / new - 1. The cubic Taylor
    polynomial of log(1 + z) lies above it for every z > -1. So the sums of f, f^2 and f^3 give a
    lower bound on the gain, exact to third order, and the line search needs no pass over the rows.
    """

    def gain(step: jax.Array) -> jax.Array:
        moved, e = tails * jnp.exp(step), jnp.expm1(-step)
        log_rise = step
        if prior.floor is not None:
            log_rise = jnp.log1p(jnp.expm1(step) / (1 - prior.floor))
        growth = e * (sums.first - e * (sums.second / 2 - e * sums.third / 3))
        return (
            counts * (log_peak(moved, d) - peak)
            - (moved + d / 2) * growth
            - jnp.expm1(step) * (tails * sums.logs + prior.rise)
            + prior.power * log_rise
            - prior.fall * e
        )

    def slope(step: jax.Array) -> jax.Array:
        return jax.jvp(gain, (step,), (jnp.ones_like(step),))[1]

    peak = log_peak(tails, d)
    first, second = jax.jvp(slope, (jnp.zeros_like(tails),), (jnp.ones_like(tails),))
    newton = jnp.clip(jnp.where(second < 0, -first / second, jnp.sign(first)), -1.0, 1.0)
    newton = jnp.clip(newton, jnp.log(bounds[0] / tails), jnp.log(bounds[1] / tails))
    steps = _HALVINGS[:, None, None] * newton
    longest = jnp.where(gain(steps) >= 0, jnp.abs(steps), 0.0).max(axis=0)
    return jnp.clip(tails * jnp.exp(jnp.sign(newton) * longest), *bounds)


def plain_step(
    tails: jax.Array,
    counts: jax.Array,
    sums: TailSums,
    has_unit_rate: bool,
    bounds: Any,
) -> jax.Array:
    """Return the tail weights that maximise the objective at constant q(w) (Arnaud et al. 2019)."""
    target = digamma(tails + 0.5) - sums.logs / counts
    if not has_unit_rate:
        mean_weight = (1 + 0.5 / tails) * (1 - sums.first / counts)
        target += 1 - jnp.log(tails) - mean_weight

    # Solve digamma(t) = target, or in the Student form digamma(t) - log t = target. Both sides are
    # concave in log t, so once below the root Newton's method rises steadily to it.
    def newton(carry: tuple) -> tuple:
        steps, _, t = carry
        value, slope = digamma(t), t * polygamma(1, t)
        if not has_unit_rate:
            value, slope = value - jnp.log(t), slope - 1
        moved = jnp.clip(t * jnp.exp(jnp.maximum((target - value) / slope, -1.0)), *bounds)
        return steps + 1, (jnp.abs(moved - t) > _NEWTON_TOL * t).any(), moved

    def unsettled(carry: tuple) -> jax.Array:
        return (carry[0] < _NEWTON_STEPS) & carry[1]

    return jax.lax.while_loop(unsettled, newton, (0, True, tails))[2]

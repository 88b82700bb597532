"""Updates of the tail weights alpha, which are half the Student degrees of freedom.

Throughout, q(w) is the posterior of the rows' latent gamma weights, v is a row's expected squared
distance over (degrees of freedom x squared scale), and f = v / (1 + v).
"""

from typing import Any, NamedTuple

import numpy as np

from mixpyro.numerics.special import digamma_gap, log_gamma_gap

# A component with a smaller count than this keeps its tail weights and axes.
EMPTY = 1e-8
# Tail weights without a prior stay within these bounds: 0.5 to 2,000 degrees of freedom.
TAIL_BOUNDS = (0.25, 1000.0)
TAIL_BOUNDS_UNDER_PRIOR = (1e-4, 1e6)
_HALVINGS = 7
_NEWTON_STEPS, _NEWTON_TOL = 30, 1e-6
_DIFFERENCE = 1e-4  # in log alpha, for the curvature of a Newton step
# Above this, log(1 + v) loses the digits that decide a light tail.
LIGHT_TAIL = 1e3


class RidgePrior(NamedTuple):
    """The coefficients of the log prior along a ridge step.

    When alpha is multiplied by c, the log prior is power log(c - floor) - rise c - fall / c plus a
    constant. So the prior starts at ``floor`` times the present alpha.
    """

    power: Any = 0.0
    rise: Any = 0.0
    fall: Any = 0.0
    floor: Any = 0.0


def log_peak(tails: np.ndarray, d: int = 1) -> np.ndarray:
    """Return log(Gamma(t + d/2) / (Gamma(t) t^(d/2))), the Student peak over the normal one."""
    return log_gamma_gap(tails, d / 2)


def tail_sums(resp: np.ndarray, logs: np.ndarray, v: np.ndarray, inverses: np.ndarray) -> Any:
    """Sum log(1 + v), f, f^2 and f^3 under the memberships, along a new last axis."""
    f = v * inverses
    weighted = resp * f
    sums = [np.vecdot(resp, logs), weighted.sum(axis=-1), np.vecdot(weighted, f)]
    weighted *= f
    return np.stack([*sums, np.vecdot(weighted, f)], axis=-1)


def ridge_step(
    tails: np.ndarray, counts: Any, sums: np.ndarray, prior: RidgePrior, bounds: Any, d: int = 1
) -> np.ndarray:
    """Return the tail weights after a safeguarded Newton step in log alpha.

    The step holds the Student scale constant and optimises q(w) out. The data determine a scale
    well and alpha poorly, so steps at constant q(w) make slow progress along this ridge. Each
    latent weight scales ``d`` coordinates.

    Moving alpha turns log(1 + v) into log(1 + v) + log(1 + f e), with e = old / new - 1. The cubic
    Taylor polynomial of log(1 + z) lies above it for every z > -1. So the ``tail_sums`` give a
    lower bound on the gain, exact to third order, and the line search needs no pass over the rows.
    """
    (logs, first, second, third), h = np.moveaxis(sums, -1, 0), d / 2
    rise, share, peak = tails * logs + prior.rise, 1 / (1 - prior.floor), log_peak(tails, d)

    def gain(step: np.ndarray) -> np.ndarray:
        growth, e = np.expm1(step), np.expm1(-step)
        moved = tails + tails * growth
        return (
            counts * (log_peak(moved, d) - peak)
            - (moved + h) * e * (first - e * (second / 2 - e * third / 3))
            - growth * rise
            + prior.power * np.log1p(growth * share)
            - prior.fall * e
        )

    around = tails * np.exp(_DIFFERENCE * np.array([-1, 0, 1])).reshape(3, *[1] * tails.ndim)
    below, own, above = around * digamma_gap(around, h)
    slope = counts * (own - h) + (tails + h) * first - rise + prior.power * share + prior.fall
    curvature = counts * (above - below) / (2 * _DIFFERENCE) + 2 * tails * first - rise - prior.fall
    curvature += prior.power * share * (1 - share) - (tails + h) * (first - second)
    step = np.where(curvature < 0, -slope / curvature, np.sign(slope))
    step = np.log(np.clip(tails * np.exp(np.clip(step, -1.0, 1.0)), *bounds) / tails)
    step = np.where(counts > EMPTY, step, 0.0)
    for _ in range(_HALVINGS):
        # A loss within the rounding error of the peaks is none.
        if not (loses := ~(gain(step) >= -1e-13 * counts * (1 + tails))).any():
            break
        step[loses] /= 2
    return np.clip(tails * np.exp(np.where(loses, 0.0, step)), *bounds)


def plain_step(tails: np.ndarray, counts: Any, sums: np.ndarray, has_unit_rate: bool) -> np.ndarray:
    """Return the tail weights that maximise the objective at constant q(w) (Arnaud et al. 2019)."""
    from scipy.special import digamma

    target = digamma(tails + 0.5) - sums[..., 0] / counts
    if not has_unit_rate:
        target += 1 - np.log(tails) - (1 + 0.5 / tails) * (1 - sums[..., 1] / counts)

    # Solve digamma(t) = target, or in the Student form digamma(t) - log t = target. Both sides are
    # concave in log t, so once below the root Newton's method rises steadily to it.
    def value(t: np.ndarray) -> np.ndarray:
        return digamma(t) if has_unit_rate else digamma(t) - np.log(t)

    moved = tails
    for _ in range(_NEWTON_STEPS):
        t, here = moved, value(moved)
        slope = (value(t * np.exp(_DIFFERENCE)) - here) / _DIFFERENCE
        moved = np.clip(t * np.exp(np.maximum((target - here) / slope, -1.0)), *TAIL_BOUNDS)
        if not (np.abs(moved - t) > _NEWTON_TOL * t).any():
            break
    return np.where(counts > EMPTY, moved, tails)

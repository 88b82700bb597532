"""What a von Mises component needs of its concentration kappa, in NumPy or in JAX.

A group of n angles enters through the length of their summed unit vectors, the *resultant*. Under
the prior, kappa over a scale is beta prime. A gamma prior that allowed tight components would let
dozens of them tile the circle.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mixpyro.numerics.arrays import namespace

LOG_TURN = math.log(2 * math.pi)
# Beyond these, float64 cannot tell a component from a uniform one, or from a point.
LEAST_LOG, MOST_LOG = -30.0, 25.0
SHAPE, TAIL = 1.5, 2.0
_LOG_BETA = math.lgamma(SHAPE) + math.lgamma(TAIL) - math.lgamma(SHAPE + TAIL)
_NUDGE = 1e-4  # for a difference, since the slope's own derivative cancels badly at a large kappa
_NODES = np.linspace(-4.5, 4.5, 145)


def _bessel(xp: Any) -> Any:
    if xp is np:
        import scipy.special

        return scipy.special
    import jax

    return jax.scipy.special


def log_i0(kappas: Any) -> Any:
    xp = namespace(kappas)
    return xp.log(_bessel(xp).i0e(kappas)) + kappas


def mean_cosine(kappas: Any) -> Any:
    special = _bessel(namespace(kappas))
    return special.i1e(kappas) / special.i0e(kappas)


def log_prior(kappas: Any, scale: Any) -> Any:
    xp, ratios = namespace(kappas), kappas / scale
    found = (SHAPE - 1) * xp.log(ratios) - (SHAPE + TAIL) * xp.log1p(ratios)
    return found - xp.log(scale) - _LOG_BETA


def _slopes(logs: Any, n: Any, resultant: Any, scale: Any, of_log: bool = False) -> Any:
    """Return the slope in log kappa of its log density, or its log's. No ``scale`` is no prior."""
    kappas = namespace(logs).exp(logs)
    slopes = kappas * (resultant - n * mean_cosine(kappas))
    if scale is None:
        return slopes
    return slopes + SHAPE - 1 + of_log - (SHAPE + TAIL) * kappas / (scale + kappas)


def _bisected(steps: int, n: Any, resultant: Any, scale: Any, of_log: bool = False) -> Any:
    xp = namespace(n, resultant)

    def bisect(step: Any, logs: Any) -> Any:
        signs = xp.where(_slopes(logs, n, resultant, scale, of_log) > 0, 1, -1)
        return logs + signs * (MOST_LOG - LEAST_LOG) / 2.0 ** (step + 2)

    logs = 0 * resultant + (MOST_LOG + LEAST_LOG) / 2
    if xp is not np:
        import jax

        return jax.lax.fori_loop(0, steps, bisect, logs)
    for step in range(steps):
        logs = bisect(step, logs)
    return logs


def mode(n: np.ndarray, resultant: np.ndarray, scale: Any) -> np.ndarray:
    """Return the best kappa, by bisection and then Newton's steps inside the bracket."""
    centres, reach = _bisected(8, n, resultant, scale), (MOST_LOG - LEAST_LOG) / 2**9
    logs = centres
    for _ in range(4):
        here, on = _slopes(np.stack([logs, logs + _NUDGE]), n, resultant, scale)
        steps = _NUDGE * here / np.maximum(here - on, 1e-200)
        logs = np.clip(logs + steps, centres - reach, centres + reach)
    return np.exp(logs)


class Posterior(NamedTuple):
    """That of log kappa under the prior, with a uniform mean direction integrated out."""

    n: Any
    resultant: Any
    scale: Any

    def log_joint(self, logs: Any) -> Any:
        """Return the log density of these logs together with the angles."""
        xp = namespace(logs)
        kappas = xp.exp(xp.clip(logs, 2 * LEAST_LOG, MOST_LOG))
        found = log_i0(kappas * self.resultant) - self.n * (log_i0(kappas) + LOG_TURN)
        is_inside = (logs > 2 * LEAST_LOG) & (logs < MOST_LOG)
        return xp.where(is_inside, found + log_prior(kappas, self.scale) + logs, -np.inf)

    def outline(self) -> tuple[Any, Any]:
        """Return a rough mean and s.d."""
        xp = namespace(self.n)
        logs = _bisected(14, *self, of_log=True)
        kappas = xp.exp(xp.minimum(logs, 5.0))
        cosines = mean_cosine(kappas)
        information = kappas**2 * (1 - cosines**2) - kappas * cosines
        return logs, (0.8 + self.n * information) ** -0.5

    def on_grid(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return nodes and their shares, along a new first axis, and the log evidence."""
        (centres, spreads), nodes = self.outline(), _NODES.reshape(-1, *[1] * self.n.ndim)
        logs, steps = centres + spreads * np.sinh(nodes), spreads * np.cosh(nodes)
        terms = self.log_joint(logs) + np.log(steps * (_NODES[1] - _NODES[0]))
        evidence = np.logaddexp.reduce(terms)
        return logs.clip(2 * LEAST_LOG, MOST_LOG), np.exp(terms - evidence), evidence

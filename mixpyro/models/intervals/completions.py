"""Rows completed at chosen values of their hidden cells, with importance weights.

Fixed completions are the quadrature of a family without a closed marginal, and random ones are a
sampler's proposals. Each cell in turn comes from its normal conditional, given heavy tails and cut
to its interval. Arrays have the m cells or the d axes first, and the rows last.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mixpyro.data.intervals import Hidden
from mixpyro.models.intervals.filter import Step
from mixpyro.numerics.arrays import namespace, quasi_random

# With one hidden cell, the log probability errs by under 0.02. It errs more with more cells.
COMPLETIONS = 32
# Student's t with 2 degrees of freedom has algebraic quantiles, and at this scale fits a normal.
_SCALE = 0.85
_REWEIGHTINGS = 2
_RIDGE = 4.0  # the tail weight at which the second proposal is twice as wide


class Completions(NamedTuple):
    """Completions along the axis after the first."""

    gaps: Any  # of the hidden cells from the component's centre
    along: Any  # the whole row's coordinates along the component's axes
    log_weights: Any  # the log of P(what was recorded | values) / proposal density


class Completer(NamedTuple):
    """Rows whose coordinates along a component's axes are ``along + loadings' gaps``."""

    along: Any  # (d, ..., n)
    loadings: Any  # (m, d, ..., n)
    centres: Any  # (m, ..., n) the component's centre in each hidden cell
    hidden: Hidden
    weights: Any = 1.0  # the precision along each axis, of the normal that the proposal follows

    def reweighted(self, latent_weights: Callable[[Any], Any]) -> "Completer":
        """Follow a heavy-tailed component, which is wide along an axis where the row lies far."""
        found = self._replace(weights=latent_weights(0 * self.along))
        medians = np.full((len(self.centres), 1, *[1] * (self.along.ndim - 1)), 0.5)
        for _ in range(_REWEIGHTINGS):
            found = found._replace(weights=latent_weights(found.at(medians).along[:, 0]))
        return found

    def at_nodes(self, tails: Any) -> Completions:
        """Return the completions whose weights, times the density, add up to the probability.

        A heavy tail is a ridge, and a node that lay on it by chance would have a huge weight, which
        a fit would seek out. So half of them come from a proposal that is drawn out along each axis
        by its ``tails``, and all are weighted by the mixture of the two.
        """
        xp, m = namespace(self.along), len(self.centres)
        widenings = xp.stack([xp.ones_like(tails), (tails / (tails + _RIDGE)) ** 2], axis=1)
        both = Completer(
            self.along[:, None],
            self.loadings[:, :, None],
            self.centres[:, None],
            self.hidden,
            self.weights[:, None] * widenings,
        )
        levels = _levels(m).reshape(m, 2, -1).mT.reshape(m, -1, 2, *[1] * (self.along.ndim - 1))
        gaps, along, own = both.at(levels)
        other = both._replace(weights=both.weights[:, ::-1]).at(levels, gaps, True).log_weights
        log_weights = -xp.logaddexp(-own, -other) - math.log(COMPLETIONS / 2)
        shape = COMPLETIONS, *log_weights.shape[2:]
        return Completions(
            gaps.reshape(m, *shape), along.reshape(-1, *shape), log_weights.reshape(shape)
        )

    def at(self, levels: Any, present: Any = None, is_kept: Any = None) -> Completions:
        """Take each cell at its level of probability, or where ``is_kept`` at its present gap."""
        xp, hidden = namespace(self.along), self.hidden
        gaps, log_weights = list[Any](), 0.0
        for at, (pivot, middle, slopes) in enumerate(self._conditionals()):
            for slope, earlier in zip(slopes, gaps, strict=True):
                middle = middle - slope * earlier
            low, high, centre = hidden.low[at], hidden.high[at], self.centres[at]
            noise = 0.0 if hidden.noise is None else hidden.noise[at]
            is_fixed, is_free = hidden.is_exact[at], (low == high) | (noise > 0)
            scale = _SCALE / xp.sqrt(pivot)
            if hidden.has_cuts:
                ends = xp.where(is_free, -np.inf, low), xp.where(is_free, np.inf, high)
                z, mass = _cut_quantile(levels[at], *ends, centre + middle, scale)
            else:
                z, mass = _quantile(levels[at], 1 - levels[at], xp), 1.0
            if present is not None:
                z = xp.where(is_kept, (present[at] - middle) / scale, z)
            gap = xp.where(is_fixed, xp.where(is_fixed, low, 0.0) - centre, middle + scale * z)
            inverse_density = xp.log(mass * scale) + 1.5 * xp.log(2 + z * z)
            log_weights = log_weights + xp.where(is_fixed, 0.0, inverse_density)
            if hidden.noise is not None:
                seen = Step.of(
                    centre + gap, xp.where(noise > 0, noise, 1.0), low, high, None, hidden.has_cuts
                )
                log_weights = log_weights + xp.where(noise > 0, seen.log_probability, 0.0)
            gaps.append(gap)
        stacked = xp.stack(gaps)
        along = self.along[:, None] + xp.einsum("md...,mq...->dq...", self.loadings, stacked)
        return Completions(stacked, along, log_weights)

    def _conditionals(self) -> list[tuple[Any, Any, Any]]:
        """Return each cell's precision and mean given those before it, and its slopes on them."""
        xp, hidden, m = namespace(self.along), self.hidden, len(self.centres)
        weighted = self.loadings * self.weights
        precision = xp.einsum("ad...,bd...->ab...", weighted, self.loadings)
        pulls, found = -(weighted * self.along).sum(axis=1), []
        for at in reversed(range(m)):
            pivot, pull, across = precision[at, at], pulls[at], precision[at, :at]
            if hidden.noise is not None:
                is_told = hidden.is_point[at] & (hidden.noise[at] > 0)
                told = is_told / xp.where(is_told, hidden.noise[at], 1.0)
                measured = xp.where(is_told, hidden.low[at], 0.0) - self.centres[at]
                pivot, pull = pivot + told, pull + told * measured
            slopes = across / pivot
            precision = precision[:at, :at] - slopes[:, None] * across
            pulls = pulls[:at] - slopes * pull
            found.append((pivot, pull / pivot, slopes))
        return found[::-1]


def _cut_quantile(level: Any, low: Any, high: Any, middle: Any, scale: Any) -> tuple[Any, Any]:
    """Return a quantile of Student's t_2 cut to an interval, and that interval's probability."""
    xp = namespace(middle, scale)

    def tails(end: Any) -> tuple[Any, Any]:
        """Return the probabilities below and above, of which the smaller keeps all its digits."""
        z = (xp.where(xp.isinf(end), 0.0, end) - middle) / scale
        root, is_below = xp.sqrt(2 + z * z), xp.where(xp.isinf(end), end < 0, z < 0)
        smaller = xp.where(xp.isinf(end), 0.0, 1 / (root * (root + xp.where(is_below, -z, z))))
        return xp.where(is_below, smaller, 1 - smaller), xp.where(is_below, 1 - smaller, smaller)

    (below_low, above_low), (below_high, above_high) = tails(low), tails(high)
    mass = xp.where(below_low < 0.5, below_high - below_low, above_low - above_high)
    mass = xp.maximum(mass, xp.finfo(mass.dtype).tiny ** 0.5)
    return _quantile(below_low + level * mass, above_high + (1 - level) * mass, xp), mass


def _quantile(below: Any, above: Any, xp: Any) -> Any:
    return (below - above) / xp.sqrt(2 * below * above)


@cache
def _levels(m: int) -> np.ndarray:
    """Return a Latin hypercube of shifted Sobol points, (m, completions).

    No point is extreme in several cells at once. The last cells have the same levels whatever m
    is, so padding changes nothing.
    """
    levels, remoteness = list[np.ndarray](), np.zeros(COMPLETIONS)
    for digits in (COMPLETIONS * quasi_random(COMPLETIONS, m, scrambled=False).T).astype(int):
        shifted = ((digits ^ np.arange(COMPLETIONS)[:, None]) + 0.5) / COMPLETIONS
        totals = remoteness - np.log(4 * shifted * (1 - shifted))
        best = (totals**4).sum(axis=1).round(6).argmin()
        levels, remoteness = [shifted[best], *levels], totals[best]
    return np.array(levels)

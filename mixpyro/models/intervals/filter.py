"""The probability that normal cells lie in their intervals, by filtering one cell at a time.

After each cell, the others are taken for normal again (assumed-density filtering). That is exact
for points, for independent cells, and for a single interval that comes last. A row costs O(m^3).
Arrays have the m cells along their first axes, and the rows along their last.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mixpyro.data.intervals import Hidden
from mixpyro.numerics.arrays import erfcx, namespace

# A normal density falls by a factor of 1e-18 over this many s.d., so an open end may lie there.
_FAR = 9.0
_LOG_ROOT_TAU = math.log(2 * math.pi) / 2


class Cut(NamedTuple):
    """The standard normal distribution, cut to an interval that has been mirrored upwards."""

    log_probability: Any
    mean: Any
    variance: Any
    sign: Any  # -1 where it has been mirrored
    gaps: tuple[Any, Any]  # of both ends from the mean
    heights: tuple[Any, Any]  # of the density at both ends

    @classmethod
    def of(cls, low: Any, high: Any) -> "Cut":
        """Mills' ratio keeps the digits that a difference of probabilities loses in a tail."""
        xp, is_below = namespace(low), high < -low
        a, b = xp.where(is_below, -high, low), xp.where(is_below, -low, high)
        is_open, a = xp is np and np.isinf(b).all(), xp.maximum(a, -_FAR)
        b, fall = xp.minimum(b, xp.maximum(a, 0.0) + _FAR), 0.0
        mills = _mills(a)
        if not is_open:
            fall = xp.exp((a - b) * (a + b) / 2)
            mills = mills - fall * _mills(b)
        heights = 1 / mills, fall / mills
        mean = heights[0] - heights[1]
        gaps = a - mean, b - mean
        variance = xp.clip(1 + gaps[0] * heights[0] - gaps[1] * heights[1], 0.0, 1.0)
        log_probability = xp.log(mills) - a * a / 2 - _LOG_ROOT_TAU
        return cls(log_probability, mean, variance, 1.0 - 2.0 * is_below, gaps, heights)

    def cumulants(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the third and the fourth, by Stein's identity, within their possible range."""
        (a, b), mean, variance = self.gaps, self.mean, self.variance
        below, above = a * a * self.heights[0], b * b * self.heights[1]
        third = below - above - mean * variance
        fourth = a * below - b * above - mean * third + 3 * variance * (1 - variance)
        most = 2 * variance
        return self.sign * third.clip(-most, most), fourth.clip(-most, 3 * most * variance)


def _mills(z: Any) -> Any:
    return erfcx(z / math.sqrt(2)) * math.sqrt(math.pi / 2)


class Step(NamedTuple):
    """One cell's log probability, with its derivatives by its mean in units of ``spread``."""

    log_probability: Any
    slope: Any
    curvature: Any
    spread: Any  # of the cell with its error
    share: Any  # of the variance that is not error
    cut: Cut | None  # None if every cell is a point or missing
    is_point: Any
    across: Any = None  # its covariances with the later cells, over ``spread``

    @classmethod
    def of(
        cls, mean: Any, variance: Any, low: Any, high: Any, noise: Any, has_cuts: bool = True
    ) -> "Step":
        xp, is_point = namespace(mean, variance, low), low == high
        total = variance if noise is None else variance + noise
        spread, share = xp.sqrt(total), 1.0 if noise is None else variance / total
        # Infinite ends stay out of the arithmetic, where they would spoil JAX's gradients.
        a, b = (
            xp.where(xp.isinf(end), end, (xp.where(xp.isinf(end), 0.0, end) - mean) / spread)
            if xp is not np
            else (end - mean) / spread
            for end in (low, high)
        )
        has_points, has_intervals = (is_point.any(), not is_point.all()) if xp is np else (1, 1)
        cut, found = None, (xp.zeros_like(a),) * 3
        if has_intervals and has_cuts:
            cut = Cut.of(a, xp.where(is_point, a + 1, b) if has_points else b)
            found = cut.log_probability, cut.sign * cut.mean, cut.variance - 1
        if has_points:
            a = xp.where(is_point, a, 0.0)
            of_point = -a * a / 2 - xp.log(spread) - _LOG_ROOT_TAU, a, -1.0
            found = tuple(xp.where(is_point, *pair) for pair in zip(of_point, found, strict=True))
        return cls(*found, spread, share, cut, is_point)


class Filtered(NamedTuple):
    log_probability: Any
    steps: list[Step]  # one for each cell, or for independent cells one for all

    def each(self, name: str) -> Iterator[Any]:
        """Yield a field of each cell's step."""
        for step in self.steps:
            field = getattr(step, name) + 0 * step.slope
            yield from field if step.across is None else [field]

    def slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a and W: the log's gradient by the means, and twice that by the covariance.

        Given the intervals, the values less their means have the expectation V a, and their
        products V + V W V. Where the filter is approximate, these are the moments with which EM
        climbs the very probability that it reports. For independent cells W is only a diagonal.
        """
        first, m = self.steps[0], len(self.steps)
        if first.across is None:
            return first.slope / first.spread, (first.curvature + first.slope**2) / first.spread**2
        shape = self.log_probability.shape
        pulls, bends = np.empty((m, *shape)), np.empty((m, m, *shape))
        for at, step in reversed([*enumerate(self.steps)]):
            later, slope, curvature = slice(at + 1, None), step.slope, step.curvature
            pull, bend = slope, curvature + slope * slope
            if at < m - 1:
                mapped = np.einsum("ab...,b...->a...", bends[later, later], step.across)
                p = np.einsum("a...,a...->...", pulls[later], step.across)
                q = np.einsum("a...,a...->...", mapped, step.across) / 2
                third, fourth = (0.0, 0.0) if step.cut is None else step.cut.cumulants()
                if step.is_point.any():
                    third, fourth = third * ~step.is_point, fourth * ~step.is_point
                pull = pull + p * curvature + q * third
                bend = bend + p * (third + 2 * slope * curvature)
                bend += q * (fourth + 2 * (curvature * curvature + slope * third))
                mixed = (pulls[later] * slope + mapped * curvature) / step.spread
                bends[at, later] = bends[later, at] = mixed
            pulls[at], bends[at, at] = pull / step.spread, bend / step.spread**2
        return pulls, bends


def filtered(means: Any, covariance: Any, hidden: Hidden) -> Filtered:
    """Filter cells with means (m, ..., n) and a covariance (m, m, ..., n), or its diagonal."""
    if covariance.ndim == means.ndim:
        shape = len(means), *[1] * (means.ndim - 2), -1
        low, high, noise = (None if field is None else field.reshape(shape) for field in hidden[1:])
        step = Step.of(means, covariance, low, high, noise, hidden.has_cuts)
        return Filtered(step.log_probability.sum(axis=0), [step])
    steps = []
    for at in range(len(means)):
        low, high, noise = (None if field is None else field[at] for field in hidden[1:])
        step = Step.of(means[0], covariance[0, 0], low, high, noise, hidden.has_cuts)
        across = covariance[1:, 0] / step.spread
        means = means[1:] + across * step.slope
        covariance = covariance[1:, 1:] + across[:, None] * (across * step.curvature)
        steps.append(step._replace(across=across))
    return Filtered(sum(step.log_probability for step in steps), steps)

"""A check of one component's rows against samples that the component itself simulates.

The discrepancies are L-moments and deciles, which are close to normal even in small samples. So the
mean and s.d. of a few replicates give their tail probabilities.
"""

from collections.abc import Callable, Iterator, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mixpyro.data.distinct_rows import WeightedRows

_REPLICATES = 100
_FALSE_ALARM = 1e-3  # of each discrepancy, over all components and columns
# No model is exact, so a misfit counts only if it would show in the larger number of rows.
_FEWEST_ROWS, _MOST_ROWS = 20, 400


class Discrepancy(NamedTuple):
    statistic: Callable[[np.ndarray], np.ndarray]  # of samples sorted along their last axis
    is_two_sided: bool = True


def _l_moment(ordered: np.ndarray, order: int) -> np.ndarray:
    """Return the product of the quantile function with a Legendre polynomial."""
    places = (2 * np.arange(n := ordered.shape[-1]) + 1) / n - 1
    weights = {2: places, 3: (3 * places**2 - 1) / 2, 4: (5 * places**3 - 3 * places) / 2}[order]
    return ordered @ (weights - weights.mean()) / n


def _lean(ordered: np.ndarray) -> np.ndarray:
    """Return Kelly's skewness, which needs no moments and so serves the heaviest tails."""
    last = ordered.shape[-1] - 1
    low, high = ordered[..., last // 10], ordered[..., last - last // 10]
    return (low + high - ordered[..., last // 2] - ordered[..., last - last // 2]) / (high - low)


SPREAD = Discrepancy(lambda ordered: np.log(_l_moment(ordered, 2)))
SKEWNESS = Discrepancy(lambda ordered: _l_moment(ordered, 3) / _l_moment(ordered, 2))
KURTOSIS = Discrepancy(lambda ordered: _l_moment(ordered, 4) / _l_moment(ordered, 2), False)
LEAN = Discrepancy(_lean)


def misfits(
    simulate: Callable[[int], np.ndarray],
    rows: WeightedRows,
    discrepancies: Sequence[Discrepancy],
    k: int,
) -> Iterator[tuple[int, Discrepancy]]:
    """Yield each column that one of K components misdescribes, with its largest discrepancy.

    ``simulate`` gives so many rows of the component, as they would be recorded.
    """
    if (count := rows.weights.sum()) < _FEWEST_ROWS:
        return
    size, d = int(min(count, _MOST_ROWS)), rows.values.shape[1]
    drawn = simulate(_REPLICATES * size)
    replicates = np.sort(drawn.T.reshape(d, _REPLICATES, size))
    samples = np.concatenate([_quantiles(rows, size)[:, None], replicates], axis=1)
    samples -= samples[..., size // 2, None]

    scores = np.zeros((len(discrepancies), d))
    with np.errstate(all="ignore"):
        for at, (statistic, is_two_sided) in enumerate(discrepancies):
            observed, *others = statistic(samples).T
            z = (observed - np.mean(others, axis=0)) / np.std(others, axis=0, ddof=1)
            scores[at] = np.where(np.isfinite(z), np.abs(z) if is_two_sided else z, 0.0)
    limit = -NormalDist().inv_cdf(_FALSE_ALARM / (2 * k * d))
    # The s.d. is estimated, so this is the first correction towards the quantile of Student's t.
    limit += (limit**3 + limit) / (4 * _REPLICATES)
    for column in np.flatnonzero(scores.max(axis=0) > limit).tolist():
        yield column, discrepancies[int(scores[:, column].argmax())]


def _quantiles(rows: WeightedRows, size: int) -> np.ndarray:
    """Return so many evenly spaced quantiles of each column, (d, size)."""
    places, order = (np.arange(size) + 0.5) * rows.weights.sum() / size, np.argsort(rows.values.T)
    taken = [own[np.searchsorted(np.cumsum(rows.weights[own]), places)] for own in order]
    return np.take_along_axis(rows.values.T, np.array(taken), axis=1)

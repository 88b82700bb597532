"""The overlap index of two clusters, which says how much they look like one group.

It starts from the Bhattacharyya coefficient of their memberships. Two normal groups can overlap as
much as the two halves of one flat or skewed group, so the rows themselves adjust it, as seen along
the direction that best separates the two. The constants were chosen on the simulations of
``benchmarks.studies.groups``. Real tables prompted the factors for one hump and for unequal widths,
and the choice of ``hierarchy.THRESHOLD`` among values that did equally well in those simulations.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mixpyro.data.scales import mean_and_covariance
from mixpyro.numerics.matrices import inverted, times

_APART, _LEAST_MEMBERSHIP = 0.01, 1e-3
# The components of few rows are fitted to them, and so overlap less than their populations do.
_USUAL_ROWS, _FEWEST_ROWS, _MOST_ROWS = 100, 5, 200
_BANDWIDTH, _STEPS = 1 / 6, 21  # along the way from one centre to the other
_TELLING_RATIO = 6.0  # of log-likelihoods
_ENDS = 8
_ODDS = np.geomspace(
    1e-5, 1e5, 61
)  # of one component's precision to the other's, along a ridgeline
# Every summary comes here, and would otherwise wait for SciPy's import.
_log_gamma = np.vectorize(math.lgamma, otypes=[float])


class Cluster(NamedTuple):
    shares: np.ndarray  # each row's probability of belonging to it
    size: float
    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, shares: np.ndarray, x: np.ndarray, weights: np.ndarray) -> "Cluster":
        mass = np.maximum(shares, 1e-200) * weights
        return cls(shares, mass.sum(), *mean_and_covariance(x, mass))


def overlap(one: Cluster, other: Cluster, x: np.ndarray, weights: np.ndarray) -> float:
    """Return the index, which is 0 for clusters that share no rows. ``x`` must be standardised."""
    coefficient = (
        weights @ np.sqrt(one.shares * other.shares) / np.sqrt(one.size) / np.sqrt(other.size)
    )
    if coefficient < _APART:
        return 0.0
    kept, direction = one.shares + other.shares > _LEAST_MEMBERSHIP, _discriminant(one, other)
    along = (x[kept] - one.mean) @ direction / max(squared_distance(one, other), 1e-12)
    shares, weights = np.array([one.shares[kept], other.shares[kept]]), weights[kept]
    rows = np.clip(min(one.size, other.size), _FEWEST_ROWS, _MOST_ROWS)
    one_hump = _one_hump_over_two(along, shares, weights) / _TELLING_RATIO
    # A tight cluster beside a wide one is a group of its own, unless the rows show one hump.
    narrow, wide = sorted(direction @ own.covariance @ direction + 1e-300 for own in (one, other))
    # The last two factors lower the index across a valley, and raise it for the halves of one hump.
    return float(
        coefficient
        * (narrow / wide) ** (np.clip(1 - one_hump, 0, 1) / 2)
        * (rows / _USUAL_ROWS) ** -0.25
        * _valley(along, weights * shares.sum(axis=0)) ** 2
        * np.exp(np.tanh(one_hump) / 2)
    )


def squared_distance(one: Cluster, other: Cluster) -> float:
    return float((other.mean - one.mean) @ _discriminant(one, other))


def _discriminant(one: Cluster, other: Cluster) -> np.ndarray:
    spread = one.covariance + other.covariance + 1e-9 * np.eye(len(one.mean))
    return np.linalg.solve(spread, other.mean - one.mean)


def _valley(along: np.ndarray, mass: np.ndarray) -> float:
    """Return the least ratio of the rows' density between 0 and 1 to the lower peak beside it."""
    gaps = (np.linspace(0, 1, _STEPS)[:, None] - along) / _BANDWIDTH
    density = np.exp(-(gaps**2) / 2) @ mass + 1e-300
    left, right = np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1]
    return (density / np.minimum(left, right)).min()


def _one_hump_over_two(along: np.ndarray, shares: np.ndarray, weights: np.ndarray) -> float:
    """Return the log-likelihood ratio of one beta density to a normal density for each cluster."""
    is_own = shares.sum(axis=0) > 0.5
    z, weights, mass = along[is_own], weights[is_own], (shares * weights)[:, is_own]
    if mass.sum(axis=1).min() < 2 or np.ptp(z) < 1e-9:
        return 0.0
    counts, total = mass.sum(axis=1, keepdims=True), weights.sum()
    squares = (z - mass @ z[:, None] / counts) ** 2
    variances = (mass * squares).sum(axis=1, keepdims=True) / counts + 1e-6
    bells = np.log(counts / counts.sum() / np.sqrt(2 * np.pi * variances)) - squares / variances / 2

    # Each pair of ends gets the unimodal beta density with the rows' mean and variance.
    margins = np.ptp(z) * np.geomspace(1 / total, 10, _ENDS)
    low, high = (z.min() - margins)[:, None], z.max() + margins
    mean, variance = (moment.item() for moment in mean_and_covariance(z[:, None], weights))
    place, width = (mean - low) / (high - low), high - low
    size = place * (1 - place) * width**2 / variance - 1
    a, b = np.maximum(place * size, 1), np.maximum((1 - place) * size, 1)
    hump = (
        (a - 1) * (np.log(z - low) @ weights)[:, None]
        + (b - 1) * (np.log(high[:, None] - z) @ weights)
        - total * (_log_gamma(a) + _log_gamma(b) - _log_gamma(a + b) + (a + b - 1) * np.log(width))
    )
    return hump.max() - weights @ np.logaddexp(*bells)


def ridges(components: list[Cluster]) -> np.ndarray:
    """Return the least log density on the way between any two components, with their peaks.

    The density is that of normals with the components' moments, and the way is their ridgeline
    (Ray and Lindsay 2005). The peaks are on the diagonal of the (K, K) result.
    """
    means, d = np.array([one.mean for one in components]), len(components[0].mean)
    covariances = np.array([one.covariance for one in components])
    covariances += 1e-9 * (1 + covariances.diagonal(0, 1, 2))[:, None] * np.eye(d)
    precisions, log_determinants = inverted(covariances)
    heights = np.log([one.size for one in components]) - log_determinants / 2

    def log_density(points: np.ndarray) -> np.ndarray:
        gaps = points - means[:, None]
        return np.logaddexp.reduce(heights[:, None] - np.vecdot(gaps @ precisions, gaps) / 2)

    found, pulls = np.diag(log_density(means)), times(precisions, means)
    for i, j in combinations(range(len(means)), 2):
        blends = precisions[i] + _ODDS[:, None, None] * precisions[j]
        points = np.linalg.solve(blends, (pulls[i] + _ODDS[:, None] * pulls[j])[..., None])
        found[i, j] = found[j, i] = log_density(points[..., 0]).min()
    return found

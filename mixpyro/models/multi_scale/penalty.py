"""What the point estimates of a multiple-scale component cost in evidence.

BIC would charge (log n) / 2 for each. But only a component's own rows inform them, a round
component has no angles to speak of, and one light tail is much like another. So each is integrated
over its prior, under an approximate likelihood with the expected information of those rows.
"""

from functools import cache

import numpy as np
from scipy.special import exprel, gammaln, i0e, logsumexp, polygamma

_LOG_TAILS = np.linspace(np.log(0.02), np.log(2000), 400)
_SHAPES, _MOST_SHRINKAGE = np.geomspace(0.1, 10, 50), 1.0


def angle_costs(counts: np.ndarray, variances: np.ndarray, tails: np.ndarray) -> np.ndarray:
    """Return each component's cost for the turns in its planes, given its squared scales.

    A quarter turn only swaps two axes, so the likelihood is taken for von Mises in four times the
    angle.
    A row's information is each axis's for a location times the other's variance, less 2.
    """
    of_location = (2 * tails + 1) / (2 * tails + 3) / variances
    # A heavy tail's variance is cut off at the farthest of n rows.
    logs = np.log(counts + np.e)[:, None]
    spreads = variances * np.maximum(logs * exprel(logs * (1 / tails - 1)), 1.0)
    one_way = of_location[:, :, None] * spreads[:, None]
    information = counts[:, None, None] * np.maximum(one_way + one_way.mT - 2, 0.0)
    shares = i0e(information / 16)[:, *np.triu_indices(d := tails.shape[1], 1)]
    # There are fewer distinct frames than a quarter turn in every plane would make.
    spheres = np.arange(2, d + 1) / 2
    frames = (np.log(np.pi) * spheres - gammaln(spheres)).sum() - gammaln(d + 1)
    excess = shares.shape[1] * np.log(np.pi / 2) - frames
    return -np.log(shares).sum(axis=1) - excess * (1 - shares).sum(axis=1) / max(shares.shape[1], 1)


def tail_costs(counts: np.ndarray, tails: np.ndarray, shape: float, rate: float) -> np.ndarray:
    """Return each component's cost for its tail weights, whose prior is Gamma(shape, rate)."""
    places = _places()
    gaps = np.interp(np.log(tails), _LOG_TAILS, places)[..., None] - places
    log_prior = shape * _LOG_TAILS - rate * np.exp(_LOG_TAILS)
    # With many rows the likelihood would fall between the nodes, so it is held as wide as they lie.
    spacings = np.interp(np.log(tails), _LOG_TAILS, np.gradient(places))
    own = np.minimum(counts[:, None], spacings**-2)
    found = logsumexp(log_prior - own[..., None] * gaps**2 / 2, axis=-1) - logsumexp(log_prior)
    return (np.log(np.maximum(counts[:, None] * spacings**2, 1.0)) / 2 - found).sum(axis=1)


def likeliest_log_prior(precisions: np.ndarray, logs: np.ndarray, squares: float) -> float:
    """Return the expected log prior of all axes under the shape, rate and shrinkage that fit them.

    ``logs`` are the expected log precisions, and ``squares`` sums the centres' squared distances
    from the prior's mean. Terms that no hyperparameter touches are left out.
    """
    count, shapes = precisions.size, _SHAPES
    of_rates = shapes * (np.log(shapes / precisions.mean()) + logs.mean() - 1) - gammaln(shapes)
    shrinkage = min(count / squares, _MOST_SHRINKAGE)
    return count * (of_rates.max() + np.log(shrinkage) / 2) - shrinkage * squares / 2


@cache
def _places() -> np.ndarray:
    """Return a coordinate of the tail weights in which a row's information is 1, scale unknown.

    The informations are those of Lange, Little and Taylor (1989).
    """
    df = 2 * np.exp(_LOG_TAILS)
    own = (polygamma(1, df / 2) - polygamma(1, (df + 1) / 2)) / 4
    own -= (df + 5) / (2 * df * (df + 1) * (df + 3))
    with_scale = 2 / (df * (df + 1) ** 2 * (df + 3))
    slopes = df * np.sqrt(np.maximum(own - with_scale, 1e-30))
    return np.cumsum(slopes) * (_LOG_TAILS[1] - _LOG_TAILS[0])

"""The simulation designs of the papers, and ring designs whose overlap is set by one number."""

from typing import Any

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.studies.design import Design, checked_sizes

_ZHANG_BIVARIATE_MEANS = (
    ((17.5, 5.5), (12.5, 11), (3, 8)),
    ((22, 17), (8.5, 11.5), (5.5, 13)),
    ((12, 11), (11, 13.5), (8, 11.5)),
)
# Each row holds a cluster's size, means and variances.
_ZHANG_4 = (
    (100, (-20, 3, -20, 20, -10, 5, 11, 15), (4, 7, 2, 3, 6, 2, 2, 3)),
    (50, (-15, -2, 10, -15, 0, -8, 8, 12), (10, 4, 2, 1, 4, 6, 2, 2)),
    (50, (-14, 14, -10, 10, -6, -10, 9, 5), (7, 3, 5, 3, 5, 6, 7, 2)),
    (100, (-10, -7, 0, -10, 3, -5, 3, 5), (3, 7, 4, 2, 2, 1, 5, 3)),
    (50, (10, -12, 5, 0, 6, 8, -3, 5), (10, 3, 3, 2, 3, 2, 9, 1)),
    (100, (15, -4, -15, 15, 8, 20, 1, 12), (5, 6, 1, 8, 1, 5, 6, 2)),
    (100, (24, 21, -5, 5, -3, 10, -9, -3), (5, 2, 4, 3, 1, 4, 3, 2)),
    (50, (35, -22, 30, -25, 10, -8, 18, 3), (10, 4, 2, 1, 14, 6, 1, 2)),
    (100, (40, -30, 35, 5, -22, 10, 22, -1), (2, 1, 2, 13, 4, 13, 5, 1)),
    (100, (60, -9, 15, -5, -12, 0, 12, -2), (2, 8, 2, 3, 4, 3, 5, 12)),
)
_ZHANG_5_MEANS = ((-1, 5, -3, 4), (4, 10, 6, 7), (7, 15, 11, 10))
_ZHANG_5_COVARIANCES = (
    ((1.0, 0.2, 0.5, 0.8), (0.2, 1.4, 0.3, 0.6), (0.5, 0.3, 1.2, 0.3), (0.8, 0.6, 0.3, 1.8)),
    ((1.4, 0.6, 0.4, 0.2), (0.6, 0.7, 0.6, 0.6), (0.4, 0.6, 2.3, 0.6), (0.2, 0.6, 0.6, 0.8)),
    ((1.3, 0.2, 0.3, 0.8), (0.2, 1.2, 0.3, 0.5), (0.3, 0.3, 2.1, 0.3), (0.8, 0.5, 0.3, 1.6)),
)


def zhang(number: int) -> Design:
    """Return one of the five Gaussian mixtures in Table 1 of Zhang, Chan, Wu and Chen (2004).

    Designs 1 to 3 have three clusters of 50 rows in two columns, with growing overlap. Design 4 has
    ten clusters in eight columns, and design 5 has three with full covariances in four.
    """
    match arguments.integer("number", number):
        case 1 | 2 | 3:
            return Design([50] * 3, _ZHANG_BIVARIATE_MEANS[number - 1], np.sqrt([1.2, 1.5]))
        case 4:
            sizes, means, variances = zip(*_ZHANG_4, strict=True)
            return Design(sizes, means, np.sqrt(variances))
        case 5:
            return Design.from_covariances([100, 75, 75], _ZHANG_5_MEANS, _ZHANG_5_COVARIANCES)
    raise InputError(f"Zhang et al. have designs 1 to 5, not {number}.")


def arnaud(table: int) -> Design:
    """Return the design of Table 1 or 2 of Arnaud, Forbes, Steele, Lemasson and Barbier (2019).

    Three clusters of 300 rows lie 2 apart (Table 1) or 1 apart (Table 2) along the second column,
    which is nearly Gaussian. The first column has 4 degrees of freedom. The paper's matrix diag(2,
    0.2) is read as the precisions of its equation 5, and the sizes are assumed equal.
    """
    if arguments.integer("table", table) > 2:
        raise InputError(f"Arnaud et al. give the designs of Tables 1 and 2 only, not {table}.")
    gap = 2.0 if table == 1 else 1.0
    tail_weights, precisions = np.array([2.0, 100.0]), np.array([2.0, 0.2])
    means = [[0, -gap], [0, 0], [0, gap]]
    return Design([300] * 3, means, (tail_weights * precisions) ** -0.5, df=2 * tail_weights)


def ring(
    sizes: Any, gap: float = 5.0, d: int = 2, scales: Any = 1.0, *, seed: int = 0, **options: Any
) -> Design:
    """Return clusters evenly spaced on a circle in the first two columns, each rotated at random.

    Parameters
    ----------
    sizes, scales
        As in :class:`Design`.
    gap : float
        The distance between neighbouring centres. With one column they lie on a line.
    d : int
        The number of columns.
    seed : int
        The seed of the clusters' axes, which stay the same from sample to sample.
    **options
        ``df``, ``outliers`` and ``rounding``, or ``axes`` in place of the random ones.

    Examples
    --------
    >>> ring([100, 50, 20], gap=4, d=5, scales=[1, 1, 0.5, 0.5, 0.2], df=4)
    <Design: K = 3, n = 170, d = 5>
    """
    from scipy.stats import ortho_group

    k, gap, d = len(checked_sizes(sizes)), arguments.number("gap", gap), arguments.integer("d", d)
    means = np.zeros((k, d))
    if d == 1:
        means[:, 0] = gap * np.arange(k)
    elif k > 1:
        angles, radius = 2 * np.pi * np.arange(k) / k, gap / (2 * np.sin(np.pi / k))
        means[:, :2] = radius * np.column_stack([np.cos(angles), np.sin(angles)])
    rng = np.random.default_rng(arguments.integer("seed", seed, 0))
    if d > 1 and "axes" not in options:
        options["axes"] = ortho_group.rvs(d, size=k, random_state=rng).reshape(k, d, d)
    return Design(sizes, means, scales, **options)

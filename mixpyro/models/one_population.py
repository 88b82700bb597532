"""The single population that a mixture without correlations may only be imitating.

Round components in a row mimic correlated columns with fewer parameters than a full matrix takes,
and so BIC prefers them. The fair rival is as thrifty: one component whose covariance is the
mixture's pooled one, stretched along a few directions (Tipping and Bishop 1999).
"""

from typing import NamedTuple

import numpy as np

from mixpyro.models.bound import BoundModel
from mixpyro.models.parameters import Parameters
from mixpyro.models.predictive import log_likelihood


class Rival(NamedTuple):
    log_likelihood: float
    n_parameters: int


def lacks_correlations(bound: BoundModel, fullest: BoundModel) -> bool:
    """Return whether a structure has no correlations, although the search's fullest one has."""
    own, other = (one.family.assumes for one in (bound, fullest))
    return bool(own and other and own.structure.orientation == "I" != other.structure.orientation)


def rival_of(bound: BoundModel, mixture: Parameters, full: Parameters) -> Rival:
    """Score the rival of a mixture under ``bound``. ``full`` is the fit of one free component."""
    shares = mixture["weights"] / mixture["weights"].sum()
    pooled = {
        name: np.tensordot(shares, value, 1)[None] if np.ndim(value) else value
        for name, value in mixture.items()
        if name not in ("axes", "scales")
    }
    root = np.linalg.cholesky(pooled["covariances"][0])
    whitening = np.linalg.inv(root)
    variances, axes = np.linalg.eigh(whitening @ full["covariances"][0] @ whitening.T)
    # The prior shrinks a full matrix more than it does the mixture, so take the size of the latter.
    between = shares @ (((mixture["means"] - pooled["means"]) @ whitening.T) ** 2).mean(axis=1)
    variances *= (1 + between) / variances.mean()
    kept, count = _leading(variances, len(shares) - 1, bound.table.total)
    factor = root @ axes * np.sqrt(kept)
    single = pooled | {
        "weights": mixture["weights"].sum(keepdims=True),
        "means": full["means"],
        "covariances": (factor @ factor.T)[None],
    }
    return Rival(log_likelihood(bound.observed, single, bound.table), bound.n_parameters(1) + count)


def _leading(variances: np.ndarray, most: int, rows: float) -> tuple[np.ndarray, int]:
    """Average all but the last few variances, as many as BIC keeps, and count what those cost."""
    d, options = len(variances), []
    for q in range(1, min(most, d - 1) + 1):
        kept = np.append(np.full(d - q, variances[:-q].mean()), variances[-q:])
        options.append((kept, q * d - q * (q - 1) // 2))
    return min(options, key=lambda one: rows * np.log(one[0]).sum() + one[1] * np.log(rows))

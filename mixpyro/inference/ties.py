"""A guard against a candidate that wins only because its components sit on tied values.

BIC uses the plain likelihood, which rewards such a component even when the fit did not: splitting
every cluster along a 0/1 column gains 0.37 per row. With the correction for ties it gains nothing.
"""

from collections.abc import Callable

import numpy as np

from mixpyro.models.bound import BoundModel
from mixpyro.models.parameters import Parameters

# A component sits on one value when rounding alone explains this share of its variance.
_ON_ONE_VALUE = 0.5


def ahead_by_ties(
    bound: BoundModel, scores: np.ndarray, parameters_at: Callable[[int], Parameters]
) -> list[int]:
    """Return the leading candidates that lose once every score carries the correction for ties.

    ``scores`` are on the scale of BIC, and -inf for candidates that cannot win.
    """
    if not bound.rounding_variance.any():
        return []

    def corrected(position: int) -> tuple[float, bool]:
        """Return a candidate's corrected score, and whether a component sits on one value."""
        parameters = parameters_at(position)
        covariances = parameters["covariances"]
        units = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
        inverses = np.linalg.pinv(covariances / units[:, None] / units[..., None], hermitian=True)
        shares = np.diagonal(inverses, axis1=1, axis2=2) * bound.rounding_variance / units**2
        charge = bound.table.total * parameters["weights"] @ shares.sum(axis=1)
        return scores[position] - charge, shares.max() > _ON_ONE_VALUE

    ranking = [int(at) for at in np.argsort(-scores, kind="stable") if np.isfinite(scores[at])]
    if not ranking or not corrected(ranking[0])[1]:
        return []
    found = [corrected(position) for position in ranking]
    best = max(score for score, _ in found)
    return ranking[: next(i for i, (score, sits) in enumerate(found) if score == best or not sits)]

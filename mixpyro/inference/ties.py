"""A guard against a candidate that wins only because its components sit on tied values.

BIC uses the plain likelihood, which rewards such a component even when the fit did not: splitting
every cluster along a 0/1 column gains 0.37 per row. With the correction for ties it gains nothing.
"""

from collections.abc import Callable

import numpy as np

from mixpyro.models import predictive
from mixpyro.models.bound import BoundModel
from mixpyro.models.parameters import Parameters

# A component sits on one value when rounding alone explains this share of a column's variance.
_ON_ONE_VALUE = 0.5


def ahead_by_ties(
    bound: BoundModel, scores: np.ndarray, parameters_at: Callable[[int], Parameters]
) -> list[int]:
    """Return the leading candidates that lose once every score carries the correction for ties.

    ``scores`` are on the scale of BIC, and -inf for candidates that cannot win.
    """
    if not bound.rounding.widths.any():
        return []
    table = bound.table
    values = table.profile.distinct_rows.values
    rounding = np.where(np.isnan(values), 0.0, bound.rounding.variances(values))
    rounding *= table.distinct_rows.weights[:, None]

    def corrected(position: int) -> tuple[float, bool]:
        """Return a candidate's corrected score, and whether a component sits on one value."""
        parameters = predictive.for_new_rows(table, parameters_at(position))
        covariances = parameters["covariances"]
        resp = predictive.probabilities(bound.family, parameters, values)[:, : len(covariances)]
        units = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
        inverses = np.linalg.pinv(covariances / units[:, None] / units[..., None], hermitian=True)
        hidden = resp.T @ rounding / units**2
        charge = (np.diagonal(inverses, axis1=1, axis2=2) * hidden).sum()
        # Each column is judged alone. Given the others, a derived column varies by rounding only.
        sits = hidden.max(axis=1) > _ON_ONE_VALUE * (table.distinct_rows.weights @ resp)
        return scores[position] - charge, sits.any()

    ranking = [int(at) for at in np.argsort(-scores, kind="stable") if np.isfinite(scores[at])]
    if not ranking or not corrected(ranking[0])[1]:
        return []
    found = [corrected(position) for position in ranking]
    best = max(score for score, _ in found)
    return ranking[: next(i for i, (score, sits) in enumerate(found) if score == best or not sits)]

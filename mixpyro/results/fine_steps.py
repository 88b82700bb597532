"""A check, after a fit, that the steps that it took for fine are fine beside its components."""

import numpy as np

from mixpyro.data.recording import FINE_STEP
from mixpyro.models import predictive
from mixpyro.results.record import Record

_MOST_ROWS = 2000
_STANDARD_ERRORS = 0.5  # a bias below this does not repay a second fit
_MARGIN = 0.75  # the second fit's components will be narrower still


def narrower_spreads(record: Record) -> tuple[float, ...] | None:
    """Return each column's least s.d. that spreading has inflated, or None if it has not.

    Spreading adds its variance to one that rounding had already raised by as much.
    """
    if record.is_interrupted or record.settings.get("prior_only") or record.settings.get("resume"):
        return None
    recording, table = record.bound().recording, record.table
    variances = np.diagonal(record.parameters["covariances"], axis1=1, axis2=2)
    widths = recording.rounding.widths
    widest = np.where(widths > recording.finest[:, None], 0.0, widths).max(axis=1)
    if (widest**2 <= FINE_STEP**2 * variances).all():
        return None
    rows, weights = table.labelled.profile.distinct_rows.thinned(_MOST_ROWS)
    parameters = record.parameters
    mass = predictive.probabilities(record.observed, parameters, rows).T[: record.k] * weights
    spread = mass @ recording.intervals(rows).rounding / (mass.sum(axis=1, keepdims=True) + 1e-9)
    chance = _STANDARD_ERRORS / np.sqrt(2 * table.total * parameters["weights"][:, None] + 1e-9)
    is_inflated = spread > np.maximum(FINE_STEP**2 / 12, chance) * variances
    if not is_inflated.any():
        return None
    return tuple(_MARGIN * np.sqrt(np.where(is_inflated, variances, np.inf).min(axis=0)))

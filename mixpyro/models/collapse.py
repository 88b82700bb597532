"""Whether a component has shrunk onto one value or one line, where it has no mode of its own."""

import numpy as np

from mixpyro.models.bound import BoundModel
from mixpyro.models.parameters import Parameters

_NARROW, _REACH = 1e-6, 4.0


def has_collapsed(bound: BoundModel, parameters: Parameters) -> np.ndarray:
    """Mark those components. One that is narrow but spans several values is only narrow."""
    means, table = parameters["means"], bound.table
    if bound.is_discrete:
        return np.zeros(len(means), dtype=bool)
    covariances = np.nan_to_num(parameters["covariances"], posinf=0.0, neginf=0.0)
    spreads = np.sqrt(np.abs(np.diagonal(covariances, axis1=1, axis2=2)))
    units = np.where(spreads > 0, spreads, 1.0)
    found = np.linalg.eigvalsh(covariances / units[:, None] / units[..., None])[:, 0] < _NARROW**2
    steps = np.sqrt(12 * bound.recording.rounding.variances(np.nan_to_num(means)))
    for at, column in np.argwhere(spreads < np.maximum(_NARROW * table.robust_scales, steps / 2)):
        values = table.distinct_rows.values[:, column]
        near = values[np.abs(values - means[at, column]) <= _REACH * spreads[at, column]]
        found[at] |= len(np.unique(near)) < 2
    return found

"""A start that divides a fitted component whose rows fall into two groups.

Starts that measure distance on the scale of the whole table can miss a gap between narrow groups.
"""

import numpy as np

from mixpyro._numerics.statistics import SufficientStatistics
from mixpyro.data.distinct_rows import WeightedRows
from mixpyro.data.gaps import widest_gap
from mixpyro.inference.starts.partitions import statistics_of
from mixpyro.models.bound import BoundModel
from mixpyro.models.parameters import Parameters
from mixpyro.results import mixture

_FEWEST_ROWS, _DROPPED = 10, 3


def split_start(
    bound: BoundModel, parameters: Parameters, least_gain: float = 0.0
) -> SufficientStatistics | None:
    """Return a fit's partition with one component divided, or None if none has a clear gap.

    The two halves are the first two groups, and any noise stays last. The division must promise
    to raise the log-likelihood by clearly more than ``least_gain``.
    """
    values, weights = bound.table.distinct_rows
    resp, k = mixture.probabilities(bound.family, parameters, values), len(parameters["weights"])
    labels, rounding = resp.argmax(axis=1), bound.rounding.variances(values)
    best, divided = least_gain + np.log(bound.table.total), None
    for component in range(k):
        own = np.flatnonzero(labels == component)
        if len(own):
            hidden = np.average(rounding[own], axis=0, weights=weights[own])
            gap = widest_gap(WeightedRows(values[own], weights[own]), hidden, _FEWEST_ROWS)
            if gap is not None and gap.gain > best:
                best, divided = gap.gain, (component, gap.is_above(values))
    if divided is None:
        return None
    component, is_above = divided
    halves = resp[:, [component]] * np.column_stack([~is_above, is_above])
    groups = np.hstack([halves, np.delete(resp, component, axis=1)])
    return statistics_of(WeightedRows(values - bound.table.centre, weights), groups)


def without_one(start: SufficientStatistics, k: int) -> list[SufficientStatistics]:
    """Return a divided start of k groups without each of its lightest whole ones in turn."""
    lightest = 2 + np.argsort(start.counts[2:k], kind="stable")[:_DROPPED]
    return [SufficientStatistics(*(np.delete(a, at, axis=0) for a in start)) for at in lightest]

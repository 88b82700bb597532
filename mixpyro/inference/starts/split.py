"""A start that divides a fitted component whose rows fall into two groups.

Starts that measure distance on the scale of the whole table can miss a gap between narrow groups.
"""

from typing import NamedTuple

import numpy as np

from mixpyro.data.distinct_rows import WeightedRows
from mixpyro.data.gaps import widest_gap
from mixpyro.inference.starts.classes import in_class_order
from mixpyro.inference.starts.partitions import statistics_of
from mixpyro.models import predictive
from mixpyro.models.bound import BoundModel
from mixpyro.models.parameters import Parameters
from mixpyro.numerics.statistics import SufficientStatistics

_FEWEST_ROWS, _DROPPED = 10, 3


class Split(NamedTuple):
    larger: SufficientStatistics  # with one component more than the fit
    as_large: list[SufficientStatistics]  # that, without each of its lightest whole groups in turn


def split_starts(
    bound: BoundModel, parameters: Parameters, least_gain: float = 0.0
) -> Split | None:
    """Return a fit's partition with one component divided, or None if none has a clear gap.

    The division must promise to raise the log-likelihood by clearly more than ``least_gain``.
    """
    if bound.table.is_all_labelled:
        return None
    values, weights = bound.table.distinct_rows
    resp, k = predictive.probabilities(bound.family, parameters, values), len(parameters["weights"])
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
    start = statistics_of(WeightedRows(values - bound.table.centre, weights), groups)
    lightest = 2 + np.argsort(start.counts[2 : k + 1], kind="stable")[:_DROPPED]
    fewer = [SufficientStatistics(*(np.delete(a, at, axis=0) for a in start)) for at in lightest]
    return Split(in_class_order(bound, start), [in_class_order(bound, one) for one in fewer])

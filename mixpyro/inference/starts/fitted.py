"""Starts from a fitted mixture: its own partition, or that with one component divided."""

from dataclasses import replace

import numpy as np

from mixpyro.data.distinct_rows import WeightedRows
from mixpyro.data.gaps import widest_gap
from mixpyro.data.sample import Sample
from mixpyro.inference.starts.partitions import in_class_order
from mixpyro.models import predictive
from mixpyro.models.bound import BoundModel
from mixpyro.models.observed import Observed
from mixpyro.models.parameters import Parameters
from mixpyro.models.partition import Start

_FEWEST_ROWS, _DROPPED = 10, 3


def start_from(
    bound: BoundModel, observed: Observed, sample: Sample, parameters: Parameters
) -> Start:
    table, k = bound.table, len(parameters["weights"])
    resp = predictive.probabilities(observed, parameters, sample.values).T
    noise_count = float(resp[k:].sum(axis=0) @ sample.weights)
    return Start(table.completed(sample.values), sample.weights, resp[:k], k, noise_count)


def split_starts(
    bound: BoundModel,
    observed: Observed,
    sample: Sample,
    parameters: Parameters,
    least_gain: float = 0.0,
) -> list[Start]:
    """Divide the component that has the clearest gap inside, if any has one.

    Starts that measure distance on the scale of the whole table can miss a gap between narrow
    groups. The division must promise clearly more than ``least_gain`` in log-likelihood. The first
    start has K + 1 groups, and the others leave out each of the lightest whole ones in turn.
    """
    if bound.table.is_all_labelled:
        return []
    whole = start_from(bound, observed, sample, parameters)
    resp, values, weights, k = whole.memberships, whole.values, whole.weights, whole.k
    rounding = bound.rounding.variances(sample.values[:, : bound.table.d])
    labels = np.vstack([resp, 1 - resp.sum(axis=0)]).argmax(axis=0)
    best, divided = least_gain + np.log(weights.sum()), None
    for component in np.unique(labels[labels < k]):
        own = np.flatnonzero(labels == component)
        hidden = np.average(rounding[own], axis=0, weights=weights[own])
        gap = widest_gap(WeightedRows(values[own], weights[own]), hidden, _FEWEST_ROWS)
        if gap is not None and gap.gain > best:
            best, divided = gap.gain, (component, gap.is_above(values))
    if divided is None:
        return []

    component, is_above = divided
    groups = np.vstack(
        [resp[component] * [~is_above, is_above], np.delete(resp, component, axis=0)]
    )
    larger = replace(whole, memberships=groups, k=k + 1)
    lightest = 2 + np.argsort(larger.counts[2:], kind="stable")[:_DROPPED]
    starts = [larger, *(larger.reordered(np.delete(np.arange(k + 1), at)) for at in lightest)]
    return [in_class_order(bound, start, sample.values[:, -1]) for start in starts]

"""Starts from a fitted mixture: its own partition, or that with one component divided."""

from dataclasses import replace

import numpy as np

from mixpyro.data.distinct_rows import WeightedRows
from mixpyro.data.gaps import widest_gap
from mixpyro.data.sample import Sample
from mixpyro.data.views import coordinates, normal_coordinates
from mixpyro.inference.starts.partitions import in_class_order
from mixpyro.models import predictive
from mixpyro.models.bound import BoundModel
from mixpyro.models.observed import Observed
from mixpyro.models.parameters import Parameters
from mixpyro.models.partition import Start
from mixpyro.numerics.matrices import principal_axes

_FEWEST_ROWS, _DROPPED = 10, 3


def start_from(
    bound: BoundModel, observed: Observed, sample: Sample, parameters: Parameters
) -> Start:
    table, k = bound.table, len(parameters["weights"])
    resp = predictive.probabilities(observed, parameters, sample.values).T
    noise_count = float(resp[k:].sum(axis=0) @ sample.weights)
    return Start(table.completed(sample.values), sample.weights, resp[:k], k, noise_count)


def halved_starts(bound: BoundModel, sample: Sample, whole: Start, count: int) -> list[Start]:
    """Cut each of the heaviest components in two, across the axis along which it is widest."""
    if bound.table.is_all_labelled:
        return []
    placed, units = whole, np.sqrt(np.diag(bound.data.covariance))
    if bound.table.coding is not None:
        placed = replace(whole, values=coordinates(bound.table, sample.values))
        units = np.ones(placed.values.shape[1])
    counts, means, scatters = placed.moments
    axes = principal_axes(scatters / units / units[:, None])[..., 0] / units
    starts = []
    for at in np.argsort(-counts, kind="stable")[:count]:
        is_above = (placed.values - means[at]) @ axes[at] > 0
        starts.append(in_class_order(bound, _divided(whole, at, is_above), sample.values[:, -1]))
    return [start for start in starts if start.counts.min() > 0]


def _divided(whole: Start, component: int, is_above: np.ndarray) -> Start:
    resp = whole.memberships
    groups = [resp[component] * [~is_above, is_above], np.delete(resp, component, axis=0)]
    return replace(whole, memberships=np.vstack(groups), k=whole.k + 1)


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
    start has K + 1 groups, and the next leave out each of the lightest whole ones in turn. Where
    several components have such a gap, the last divides them all.
    """
    table, recording = bound.table, bound.recording
    if table.is_all_labelled or not len(table.normal_columns):
        return []
    whole = start_from(bound, observed, sample, parameters)
    resp, weights, k = whole.memberships, whole.weights, whole.k
    values = normal_coordinates(table, sample.values)
    rounding = recording.normal.spreads(recording.normal_rows(sample.values[:, : table.d]))
    rounding = np.broadcast_to(rounding, values.shape)
    labels = np.vstack([resp, 1 - resp.sum(axis=0)]).argmax(axis=0)
    clear = {}
    for component in np.unique(labels[labels < k]):
        own = np.flatnonzero(labels == component)
        hidden = np.average(rounding[own], axis=0, weights=weights[own])
        gap = widest_gap(WeightedRows(values[own], weights[own]), hidden, _FEWEST_ROWS)
        if gap is not None and gap.gain > least_gain + np.log(weights.sum()):
            clear[int(component)] = gap
    if not clear:
        return []

    best = max(clear, key=lambda component: clear[component].gain)
    larger = _divided(whole, best, clear[best].is_above(values))
    lightest = 2 + np.argsort(larger.counts[2:], kind="stable")[:_DROPPED]
    starts = [larger, *(larger.reordered(np.delete(np.arange(k + 1), at)) for at in lightest)]
    if len(clear) > 1:  # a shared covariance narrows only once all are divided
        sides = {at: gap.is_above(values) for at, gap in clear.items()}
        parts = [
            own * [~sides[at], sides[at]] if at in sides else own for at, own in enumerate(resp)
        ]
        starts.append(replace(whole, memberships=np.vstack(parts), k=k + len(clear)))
    return [in_class_order(bound, start, sample.values[:, -1]) for start in starts]

"""The partitions that the names "auto", "hierarchical" and "kmeans" stand for, at each K."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mixpyro.inference.run import Run
from mixpyro.inference.starts.classes import class_start, in_class_order
from mixpyro.inference.starts.partitioner import Partitioner
from mixpyro.inference.starts.partitions import START_ROWS
from mixpyro.models.bound import BoundModel
from mixpyro.numerics.statistics import SufficientStatistics

_DEFAULT_RANDOM_STARTS = {"auto": 3, "kmeans": 10}


class Starts(NamedTuple):
    fixed: list[SufficientStatistics]
    random: list[SufficientStatistics]


def named_starts(
    bound: BoundModel, ks: Sequence[int], init: str, count: int | None, run: Run
) -> dict[int, Starts]:
    """Build the starts of each K, with ``count`` random ones where the name has any."""
    table = bound.table
    if table.is_all_labelled:
        return {k: Starts([class_start(bound, k, run)], []) for k in ks}
    # Agglomeration costs rows^2 determinants, so the default search limits its rows.
    affordable = max(int(np.sqrt(1e7 / (table.d**2 + 10))), 200, 4 * max(ks))
    max_rows = min(affordable, max(START_ROWS, 2 * max(ks))) if init == "auto" else START_ROWS
    partitioner = Partitioner(table, run.rng(0), noise=bound.extra_slots > 0, max_rows=max_rows)

    def at(k: int) -> Starts:
        fixed = _fixed(partitioner, k, init)
        if init == "auto" and bound.family.trimmed_starts:
            fixed.append(partitioner.trimmed(k, run.rng(4, k)))
        if k == 1 or init == "hierarchical":
            return Starts(fixed, [])
        indices = range(count or _DEFAULT_RANDOM_STARTS[init])
        return Starts(fixed, [partitioner.kmeans(k, run.rng(1, k, index)) for index in indices])

    def for_classes(k: int) -> Starts:
        fixed, random = ([in_class_order(bound, one) for one in starts] for starts in at(k))
        own = [class_start(bound, k, run)] if init == "auto" else []
        return Starts(own + fixed, random)

    return {k: for_classes(k) if table.classes else at(k) for k in ks}


def _fixed(partitioner: Partitioner, k: int, init: str) -> list[SufficientStatistics]:
    """Return the starts at one K that do not come from k-means."""
    if k == 1:
        return [partitioner.whole()]
    if init != "auto":
        return [partitioner.hierarchical(k)] if init == "hierarchical" else []
    # The first is mclust's own start.
    is_univariate = partitioner.rows.values.shape[1] == 1
    first = partitioner.quantiles(k) if is_univariate else partitioner.hierarchical(k)
    return [first, partitioner.equal_variance(k), partitioner.nested(k)]

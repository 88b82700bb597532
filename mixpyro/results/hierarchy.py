"""The hierarchy in which components merge into groups, the most overlapping pair first."""

from functools import cache, partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mixpyro.data.units import column_scales
from mixpyro.data.views import coordinates
from mixpyro.data.wording import counted, joined
from mixpyro.models import predictive
from mixpyro.results.categories import tell_apart
from mixpyro.results.imputation import completed
from mixpyro.results.memberships import LABEL, Memberships, own_labels
from mixpyro.results.overlap import Cluster, overlap, ridges, squared_distance
from mixpyro.results.record import Record, finding

# Clusters that overlap this much are one group, and within a factor of `DOUBT` they may be.
THRESHOLD, DOUBT = 0.25, 2.0
# No two groups merge whose every way from peak to peak falls below this share of the lower one.
# Two normals leave 0.45 in the middle of one flat group.
_DEEP_VALLEY = 1 / 3
_MOST_ROWS = 4000
_EMPTY = 0.5  # rows

Group = tuple[int, ...]  # of components


class Merge(NamedTuple):
    first: Group
    second: Group
    overlap: float  # no more than that of any merge before it

    @property
    def union(self) -> Group:
        return tuple(sorted(self.first + self.second))


class Hierarchy(NamedTuple):
    merges: list[Merge]

    @classmethod
    def of(cls, record: Record) -> "Hierarchy":
        return cls([Merge(*merge) for merge in merges(record)])

    @property
    def suggested(self) -> int:
        return self._count_at(THRESHOLD)

    @property
    def plausible(self) -> range:
        return range(self._count_at(THRESHOLD / DOUBT), self._count_at(THRESHOLD * DOUBT) + 1)

    def cut(self, n: int) -> list[Group]:
        """Return the components of each of n groups, in the order of their first components."""
        groups: set[Group] = {(component,) for component in range(len(self.merges) + 1)}
        for merge in self.merges[: len(groups) - n]:
            groups = groups - {merge.first, merge.second} | {merge.union}
        return sorted(groups)

    def in_words(self, names: list[str]) -> str:
        """Say which components the suggested groups join, and how clear their number is."""
        k, n, plausible = len(self.merges) + 1, self.suggested, self.plausible
        if n == k:
            text = "Each component is taken for a group of its own"
        else:
            merged = [joined([names[at] for at in group]) for group in self.cut(n) if group[1:]]
            text = (
                f"The {k} components form {counted(n, 'group')}, because some overlap too much to "
                f"tell apart ({'; '.join(merged)})"
            )
        if len(plausible) == 1:
            return f"{text}."
        ends = f"{plausible[0]} {'or' if len(plausible) == 2 else 'to'} {plausible[-1]}"
        return f"{text}. It is a close call, and there may be {ends} groups."

    def _count_at(self, threshold: float) -> int:
        return 1 + sum(merge.overlap < threshold for merge in self.merges)


@finding("group_labels")
def suggested_labels(record: Record) -> np.ndarray:
    """Return the most probable of the suggested groups for each fitted row."""
    hierarchy = Hierarchy.of(record)
    groups = [list(group) for group in hierarchy.cut(hierarchy.suggested)]
    if len(groups) == record.k:
        return own_labels(record)
    of_rows = partial(Memberships.of(record).group_labels, groups)
    return record.table.labelled.map_rows(of_rows).astype(LABEL)


@finding("merges")
def merges(record: Record) -> list[Merge]:
    if record.k == 1:
        return []
    table, classes = record.table, len(record.table.classes)
    rows = (table.labelled if table.has_errors else table).profile.distinct_rows
    values, weights = rows.thinned(_MOST_ROWS)
    parameters = record.parameters
    shares = predictive.probabilities(record.observed, parameters, values).T
    x = completed(record)(values)
    x = coordinates(table, x) if table.coding else (x - table.centre) / column_scales(table)
    sizes = parameters["weights"] * max(table.total, len(values))

    @cache
    def cluster(group: Group) -> Cluster:
        return Cluster.of(shares[list(group)].sum(axis=0), x, weights)

    @cache
    def rank(pair: tuple[Group, Group]) -> tuple[float, float]:
        """Return the overlap, and then what orders the pairs that have none."""
        one, other = map(cluster, pair)
        if max(group[0] for group in pair) < classes:
            return -1.0, -squared_distance(one, other)
        if min(sizes[list(group)].sum() for group in pair) < _EMPTY:
            return 1.0, -squared_distance(one, other)
        peak = min(heights[own, own].max() for own in map(list, pair))
        is_parted = heights[np.ix_(*pair)].max() < peak + np.log(_DEEP_VALLEY)
        # Only a shape in the other columns can take several components for one group.
        is_parted = is_parted or tell_apart(record, *pair)
        index = 0.0 if is_parted else overlap(one, other, x, weights)
        return min(index, 1.0), -squared_distance(one, other)

    groups: list[Group] = [(component,) for component in range(record.k)]
    found, least, heights = [], 1.0, ridges(list(map(cluster, groups)))
    while len(groups) > 1:
        pair = max(combinations(sorted(groups), 2), key=rank)
        least = min(least, max(rank(pair)[0], 0.0))
        found.append(Merge(*pair, least))
        groups = [group for group in groups if group not in pair] + [found[-1].union]
    return found

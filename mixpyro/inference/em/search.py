"""The search for the highest mode of each candidate structure and K."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle
from typing import NamedTuple

import numpy as np

from mixpyro.data.table import SMALL_ROWS
from mixpyro.inference.em.multistart import MultiStart, Outcome, Stopping
from mixpyro.inference.progress import in_parts
from mixpyro.inference.run import Run
from mixpyro.inference.starts.named import named_starts
from mixpyro.inference.starts.partitions import start_rows
from mixpyro.models.bound import BoundModel
from mixpyro.numerics.rows import Rows, local_rows, shaped_like
from mixpyro.numerics.statistics import SufficientStatistics

# In the default search every start runs this long, and only the most promising goes on.
_TRIAL_ITERATIONS = 8
_STARTS_PER_TASK = 10
# A first M-step may take hundreds of passes to settle, which only the first few repay.
ROUGH_START = 1e-2


class StartSet(NamedTuple):
    """The starts of one K that are compared with each other, as a task that any worker can run."""

    k: int
    starts: list[SufficientStatistics]
    borrows: bool = False  # whether other structures' fits join the starts
    # With trials, every start runs briefly and only the most promising ones run to convergence.
    has_trials: bool = False
    uses_sample: bool = False  # whether starts run on a sample, and only the best on all rows


def start_sets_for(
    bound: BoundModel, ks: Sequence[int], init: str, starts: int | None, run: Run
) -> list[StartSet]:
    """Group the starts that ``init`` names, at each K, into tasks."""
    start_sets = []
    for k, (fixed, random) in named_starts(bound, ks, init, starts, run).items():
        if init == "auto" and k > 1 and random:
            start_sets.append(
                StartSet(k, fixed + random[:3], borrows=True, has_trials=starts is None)
            )
            random = random[3:]
        elif fixed:
            start_sets.append(StartSet(k, fixed))
        start_sets += [
            StartSet(k, random[at : at + _STARTS_PER_TASK])
            for at in range(0, len(random), _STARTS_PER_TASK)
        ]
    uses_sample = init != "hierarchical" and len(bound.table.distinct_rows.values) > SMALL_ROWS
    return [
        start_set._replace(uses_sample=uses_sample and start_set.k > 1) for start_set in start_sets
    ]


def run_start_set(
    bounds: Sequence[BoundModel], start_set: StartSet, stopping: Stopping, seed: int
) -> list[Outcome]:
    """Return the best outcome for each structure, in the order given.

    If the set borrows, a structure also starts from the fit of a more constrained structure, and
    from the fit with the highest BIC so far.
    """
    search = _Search(bounds[0], start_set, stopping, seed)
    found: dict[str, Outcome] = {}
    leader: Outcome | None = None
    highest = -np.inf
    for bound in in_parts(bounds):
        borrowed = []
        if start_set.borrows and (simpler := bound.simpler) is not None:
            if simpler.structure not in found:
                found[simpler.structure] = search.best(simpler, [])
            borrowed.append(found[simpler.structure])
        if start_set.borrows and leader and not any(leader is other for other in borrowed):
            borrowed.append(leader)
        outcome = found[bound.structure] = search.best(bound, borrowed)
        if (bic := outcome.sort_key(bound)) > highest:
            leader, highest = outcome, bic
    return [found[bound.structure] for bound in bounds]


def screen_start_set(
    bounds: Sequence[BoundModel], start_set: StartSet, stopping: Stopping, seed: int
) -> list[Outcome]:
    """Search one structure in full, and return brief fits of the others.

    The structures share out the starts, and the one with the highest BIC is searched. The others
    then try its partition too.
    """
    if not start_set.borrows:
        return run_start_set(bounds, start_set, stopping, seed)
    search = _Search(bounds[0], start_set, stopping, seed)
    briefly = stopping._replace(
        max_iter=min(stopping.max_iter, _TRIAL_ITERATIONS), start_tol=ROUGH_START
    )
    batches = [MultiStart(bound, start_set.k, briefly) for bound in bounds]
    found = [search.brief(batch, start) for batch, start in zip(batches, cycle(start_set.starts))]
    first, *others = sorted(
        range(len(bounds)), key=lambda at: found[at].sort_key(bounds[at]), reverse=True
    )
    found[first] = leader = search.best(bounds[first], [found[at] for at in others[:2]])
    for at in in_parts(others if leader.is_sound else []):
        again = search.brief(batches[at], leader.statistics)
        found[at] = max(found[at], again, key=lambda outcome: outcome.rank_key)
    return [one if one is leader else replace(one, is_brief=True) for one in found]


@dataclass(frozen=True)
class _Search:
    first: BoundModel  # the structures share its rows
    start_set: StartSet
    stopping: Stopping
    seed: int

    @cached_property
    def rows(self) -> Rows:
        if not self.start_set.uses_sample:
            return self.first.rows
        table = self.first.table
        values, weights = start_rows(table, Run(self.seed).rng(2), SMALL_ROWS, filled=False)
        sample = local_rows(
            values, weights, np.zeros(table.d), self.first.rounding.less(table.centre)
        )
        return shaped_like(sample, self.first.rows)

    def brief(self, multistart: MultiStart, start: SufficientStatistics) -> Outcome:
        multistart.begin([start], self.rows)
        multistart.advance([0])
        return self._on_all_rows(multistart)

    def best(self, bound: BoundModel, borrowed: Sequence[Outcome]) -> Outcome:
        starts = self.start_set.starts + [other.statistics for other in borrowed if other.is_sound]
        multistart = MultiStart(bound, self.start_set.k, self.stopping)
        multistart.begin(starts, self.rows)
        if self.start_set.has_trials:
            _run_trials(multistart, len(starts))
        else:
            multistart.advance(range(len(starts)))
        return self._on_all_rows(multistart)

    def _on_all_rows(self, multistart: MultiStart) -> Outcome:
        """Return the best restart's outcome. If it ran on a sample, it first runs on all rows."""
        if not self.start_set.uses_sample:
            return multistart.outcome(multistart.ranking()[0])
        for finalist in [multistart.single(restart) for restart in multistart.ranking()[:3]]:
            multistart.resume(finalist, self.first.rows)
            multistart.advance([0])
            if multistart.is_sound(0):
                break
        return multistart.outcome(0)


def _run_trials(multistart: MultiStart, count: int) -> None:
    """Run every start briefly, and then finish the first and the best of the others.

    While the best of the others fails, the next best is finished too.
    """
    multistart.advance(range(count), limit=_TRIAL_ITERATIONS)
    first, *waiting = sorted(multistart.ranking(), key=lambda restart: restart != 0)
    multistart.advance([first, waiting[0]])
    while len(waiting) > 1 and not multistart.is_sound(waiting[0]):
        waiting.pop(0)
        multistart.advance(waiting[:1])
    # An unfinished start can lead only if the finished ones fell behind it by failing.
    for _ in range(count):
        leader = multistart.ranking()[0]
        multistart.advance([leader])
        if multistart.ranking()[0] == leader:
            return

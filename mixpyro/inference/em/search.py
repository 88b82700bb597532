"""The search for the highest mode of each candidate structure and K."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixpyro._numerics.rows import Rows, local_rows, shaped_like
from mixpyro._numerics.statistics import SufficientStatistics
from mixpyro.data.table import SMALL_ROWS
from mixpyro.inference.em.multistart import RESTARTS, MultiStart, Outcome, Stopping
from mixpyro.inference.run import Run
from mixpyro.inference.starts.named import named_starts
from mixpyro.inference.starts.partitions import start_rows
from mixpyro.models.bound import BoundModel

# In the default search every start runs this long, and only the most promising goes on.
_TRIAL_ITERATIONS = 8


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
    """Group the starts that ``init`` names, at each K, into sets that each fit in one batch."""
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
            StartSet(k, random[at : at + RESTARTS]) for at in range(0, len(random), RESTARTS)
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
    leader: tuple[float, Outcome] | None = None
    for bound in bounds:
        borrowed = []
        if start_set.borrows and (simpler := bound.simpler) is not None:
            if simpler.structure not in found:
                found[simpler.structure] = search.best(simpler, [])
            borrowed.append(found[simpler.structure])
        if start_set.borrows and leader and not any(leader[1] is other for other in borrowed):
            borrowed.append(leader[1])
        outcome = found[bound.structure] = search.best(bound, borrowed)
        bic = outcome.criterion(bound)
        if outcome.is_sound and (leader is None or bic > leader[0]):
            leader = bic, outcome
    return [found[bound.structure] for bound in bounds]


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

    def best(self, bound: BoundModel, borrowed: Sequence[Outcome]) -> Outcome:
        starts = self.start_set.starts + [other.statistics for other in borrowed if other.is_sound]
        multistart = MultiStart(bound, self.start_set.k, self.stopping)
        multistart.begin(starts, self.rows)
        if self.start_set.has_trials:
            _run_trials(multistart, len(starts))
        else:
            multistart.advance(range(len(starts)))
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

"""The search for the highest mode of each candidate structure and K."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixpyro._numerics.rows import Rows, local_rows, shaped_like
from mixpyro._numerics.statistics import Moments
from mixpyro.data.table import SMALL_ROWS, Table
from mixpyro.inference.em.race import LANES, Outcome, Race, Stopping
from mixpyro.inference.run import Run
from mixpyro.inference.starts.named import named_starts
from mixpyro.inference.starts.partitions import start_rows
from mixpyro.models.bound import BoundModel

# In the default search every start runs this long, and only the most promising goes on.
_TRIAL_ITERATIONS = 8


class Heat(NamedTuple):
    """The starts of one K that race together: a task that any worker can run."""

    k: int
    starts: list[Moments]
    borrows: bool = False  # whether other structures' fits join the starts
    has_trials: bool = False
    uses_sample: bool = False  # whether starts compete on a sample, and only the winner on all rows


def heats_for(
    bound: BoundModel, ks: Sequence[int], init: str, starts: int | None, run: Run
) -> list[Heat]:
    heats = []
    for k, (fixed, random) in named_starts(bound, ks, init, starts, run).items():
        if init == "auto" and k > 1:
            heats.append(Heat(k, fixed + random[:3], borrows=True, has_trials=starts is None))
            random = random[3:]
        elif fixed:
            heats.append(Heat(k, fixed))
        heats += [Heat(k, random[at : at + LANES]) for at in range(0, len(random), LANES)]
    uses_sample = init != "hierarchical" and len(bound.table.sketch.values) > SMALL_ROWS
    return [heat._replace(uses_sample=uses_sample and heat.k > 1) for heat in heats]


def run_heat(
    bounds: Sequence[BoundModel], heat: Heat, stopping: Stopping, seed: int
) -> list[Outcome]:
    """The best outcome for each structure, in the order given."""
    contest = _Contest(bounds[0].table, heat, stopping, seed)
    found: dict[str, Outcome] = {}
    leader: tuple[float, Outcome] | None = None
    for bound in bounds:
        borrowed = []
        if heat.borrows and (simpler := bound.simpler) is not None:
            if simpler.structure not in found:
                found[simpler.structure] = contest.best(simpler, [])
            borrowed.append(found[simpler.structure])
        if heat.borrows and leader and not any(leader[1] is other for other in borrowed):
            borrowed.append(leader[1])
        outcome = found[bound.structure] = contest.best(bound, borrowed)
        bic = outcome.bic(bound)
        if outcome.is_sound and (leader is None or bic > leader[0]):
            leader = bic, outcome
    return [found[bound.structure] for bound in bounds]


@dataclass(frozen=True)
class _Contest:
    table: Table
    heat: Heat
    stopping: Stopping
    seed: int

    @cached_property
    def rows(self) -> Rows:
        if not self.heat.uses_sample:
            return self.table.rows
        values, weights = start_rows(self.table, Run(self.seed).rng(2), SMALL_ROWS, filled=False)
        return shaped_like(local_rows(values, weights, np.zeros(self.table.d)), self.table.rows)

    def best(self, bound: BoundModel, borrowed: Sequence[Outcome]) -> Outcome:
        starts = self.heat.starts + [other.moments for other in borrowed if other.is_sound]
        race = Race(bound, self.heat.k, self.stopping)
        race.begin(starts, self.rows)
        if self.heat.has_trials:
            _run_trials(race, len(starts))
        else:
            race.advance(range(len(starts)))
        if not self.heat.uses_sample:
            return race.outcome(race.ranking()[0])
        for finalist in [race.single(lane) for lane in race.ranking()[:3]]:
            race.resume(finalist, self.table.rows)
            race.advance([0])
            if race.is_sound(0):
                break
        return race.outcome(0)


def _run_trials(race: Race, count: int) -> None:
    """Finish the first start and the best of the others, and further ones while those fail."""
    race.advance(range(count), limit=_TRIAL_ITERATIONS)
    first, *waiting = sorted(race.ranking(), key=lambda lane: lane != 0)
    race.advance([first, waiting[0]])
    while len(waiting) > 1 and not race.is_sound(waiting[0]):
        waiting.pop(0)
        race.advance(waiting[:1])
    # An unfinished start can lead only if the finished ones fell behind it by failing.
    for _ in range(count):
        leader = race.ranking()[0]
        race.advance([leader])
        if race.ranking()[0] == leader:
            return

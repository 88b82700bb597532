"""The search on a long table: cells compete on a sample, and only the finalists see all rows.

Intervals cost as much as many more rows. So there too the cells compete in a cheap form, in which
those cells are spread, and only the finalists are filtered.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mixpyro.data.observations import Rows
from mixpyro.data.recording import Recording
from mixpyro.data.sample import LARGEST_SAMPLE, Sample, far_rows, sample
from mixpyro.data.table import Table
from mixpyro.inference.ascent import Climb, Outcome, Problem
from mixpyro.inference.search import Cell, Entries, Outcomes, Search, best_outcomes
from mixpyro.inference.selection import Choice
from mixpyro.models import predictive
from mixpyro.models.observed import Observed

# The cells that go on to n rows number this over n, so each round costs about the same.
_ROUND_ROWS, _FEWEST_FINALISTS = 2**20, 4
# With fewer coarse cells in a row, they cost less than a second round does. Spreading a pile at a
# limit can mislead the screening, so that is done only where the censored cells are many.
_COSTLY_STEPS, _COSTLY_LIMITS = 0.5, 2.0
# With so many filtered cells, finishing a hopeless K would take most of the time.
_MANY_FILTERED = 2000


class _SampleRows:
    """A sample as observations, in the raw columns or in standardised ones."""

    def __init__(self, table: Table, rows: Sample, recording: Recording) -> None:
        self.n, self._built = len(rows.values), dict[bool, Rows]()
        self._build = partial(table.some_rows, rows.values, rows.weights, recording)

    def divided(self, scales: np.ndarray | None) -> Rows:
        if (is_raw := scales is None) not in self._built:
            self._built[is_raw] = self._build(scales)
        return self._built[is_raw]


class SampledSearch(Search):
    """A search that explores a sample, if the table is longer than one."""

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self._climbs: dict[Cell, Climb] = {}  # from a larger sample, or from a pruned promotion
        self._pruned: set[Cell] = set()
        recording = self.bound.recording
        coarse, censored = recording.intervals_in_a_row(self.sample.values)
        self.filtered_cells = coarse + censored
        is_costly = coarse > _COSTLY_STEPS or censored > _COSTLY_LIMITS
        self.is_cheap = self.races and self.screens and is_costly
        self._screened = recording.spread(censored > _COSTLY_LIMITS) if self.is_cheap else recording

    def stages(self, samples: bool, splits: bool) -> Iterator[None]:
        if not samples or (self.sample.is_whole and not self.is_cheap):
            yield from super().stages(samples, splits)
            return
        yield from self._explore_sample()
        if far := None if self.sample.is_whole else self._far_rows():
            self.sample = sample(self.table, self.sample_size, far)
            yield from self._explore_sample()
        if splits:
            yield from self.split()
        yield from self._filter_finalists() if self.is_cheap else self._race(self.sample_size, far)

    def observed(self, name: str) -> Observed:
        return super().observed(name)._replace(recording=self._screened.for_results)

    def complete(self, cells: Iterable[Cell]) -> Iterator[None]:
        cells = list(cells)
        self._climbs = {cell: one for cell, one in self._climbs.items() if cell not in cells}
        yield from super().complete(cells)

    def settle(self) -> Iterator[None]:
        return super().settle() if self.sample_rows is None else self._promote_contenders()

    def choice_so_far(self, is_interrupted: bool) -> tuple[Cell, Choice]:
        if is_interrupted and not any(one.is_sound for one in self.outcomes.values()):
            cell = max(self.explored, key=lambda cell: self.explored[cell].score)
            problem = self.problems[cell[0]]
            climbs = problem.advance([self._latest(cell)], self.stopping, more=0)
            self.outcomes[cell] = replace(problem.outcomes(climbs)[0], is_brief=True)
        return super().choice_so_far(is_interrupted)

    def _explore_sample(self) -> Iterator[None]:
        self.sample_rows, self.largest_gain = self._rows_of(self.sample), 0.0
        self.explored, self.searched = {}, set()
        yield from self.explore()

    def _rows_of(self, rows: Sample) -> Any:
        return _SampleRows(self.table, rows, self._screened)

    def _far_rows(self) -> Any:
        if not self.explored or not (outcome := self.explored[cell := self.leader()]).is_sound:
            return None
        problem = self.problems[cell[0]]
        parameters = problem.parameters(outcome.climb)
        log_density = partial(predictive.log_density, problem.bound.observed, parameters)
        return far_rows(self.table, self.sample, log_density)

    def _race(self, size: int, far: Any) -> Iterator[None]:
        """Take ever fewer cells to a larger sample, and then to all rows."""
        standing, n = self.explored, next(iter(self.problems.values())).rows.n
        if self.races:
            has_round = n > 2 * LARGEST_SAMPLE > 4 * size
            count = _ROUND_ROWS // (LARGEST_SAMPLE if has_round else n)
            while brief := [
                c for c in self._best(self.explored, count, size) if self.explored[c].is_brief
            ]:
                yield from self.complete(brief)
            cells = self._best(self.explored, count, size)
            if has_round:
                rows, standing = self._rows_of(sample(self.table, LARGEST_SAMPLE, far)), {}
                yield from self._promote(cells, rows, standing)
                self._climbs = {cell: one.climb for cell, one in standing.items()}
                cells = self._best(standing, _ROUND_ROWS // n, LARGEST_SAMPLE)
        else:
            cells = list(standing)
        yield from self._promote(cells, None, self.outcomes)
        yield from self._score([cell for cell in self.explored if cell not in cells])
        yield from self._promote_contenders()

    def _filter_finalists(self) -> Iterator[None]:
        """They include the best at each K. Their gains show how far behind a winner could be."""
        self.searched, self.largest_gain = set(), 0.0
        yield from self._score(list(self.explored))
        n = self.sample_rows.n
        ranked = sorted(self.outcomes, key=lambda cell: self.outcomes[cell].score)
        finalists = {*self._best(self.explored, 0, n), *self._best(self.outcomes, 0, n)}
        at_each_k = {*{cell[1]: cell for cell in ranked if self.outcomes[cell].is_sound}.values()}
        finalists |= at_each_k if n * self.filtered_cells < _MANY_FILTERED else set()
        yield from self._promote(sorted(finalists), None, self.outcomes)
        if others := sorted(at_each_k - finalists):
            yield from self._race_leader(others)
        yield from self._promote_contenders()

    def _race_leader(self, cells: list[Cell]) -> Iterator[None]:
        """Filter these cells for as long as they could come near the best."""
        self._pruned |= {*cells}
        self.searched |= {*cells}
        leader = self.outcomes[self.front_runner()]
        return self._promote(cells, None, self.outcomes, races=True, leader=leader)

    def _score(self, cells: list[Cell]) -> Iterator[None]:
        """One pass gives these cells true scores, in case the screening was wrong about any."""
        entries: Entries = {cell: [self._latest(cell)] for cell in cells}
        for cell, outcome in self.each(_scored, entries, None, "scoring the others"):
            self.outcomes.setdefault(cell, replace(outcome, is_brief=not outcome.climb.is_singular))
            yield

    def _best(self, outcomes: Outcomes, count: int, size: int) -> list[Cell]:
        """Return the cells that lead by their scores or under the penalties of BIC or AIC.

        More rows may bear out what a sample only hints at, which the lighter penalty allows for.
        """
        cells = [cell for cell, one in outcomes.items() if one.is_sound]
        fits = np.array([outcomes[cell].climb.log_normaliser for cell in cells])
        counts = np.array([self.problems[name].bound.n_parameters(k) for name, k in cells])
        keys = (
            [outcomes[cell].score for cell in cells],
            fits - counts * np.log(size) / 2,
            fits - counts,
        )
        ranks = np.argsort(np.argsort(-np.array(keys), kind="stable")).min(axis=0)
        return [
            cells[at] for at in np.argsort(ranks, kind="stable")[: max(count, _FEWEST_FINALISTS)]
        ]

    def _latest(self, cell: Cell) -> Climb:
        return self._climbs.get(cell, self.explored[cell].climb).afresh()

    def _promote(
        self, cells: list[Cell], rows: Any, outcomes: Outcomes, **settings: Any
    ) -> Iterator[None]:
        function = partial(best_outcomes, stopping=self.stopping, **settings)
        label = "all rows" if rows is None else "more rows"
        for cell, new in self.each(function, {c: [self._latest(c)] for c in cells}, rows, label):
            before = outcomes.pop(cell, None)
            if self.is_cheap and before is not None and before.is_sound and new.is_sound:
                self.largest_gain = max(self.largest_gain, new.score - before.score)
            if new.is_brief and new.climb.k == cell[1]:
                self._climbs[cell] = new.climb
            old = outcomes.get(cell := (cell[0], new.climb.k))
            outcomes[cell] = new if old is None or new.score >= old.score else old
            yield

    def _promote_contenders(self) -> Iterator[None]:
        """Go on with any cell that is near the best on all rows, or next to it in K."""
        while brief := [cell for cell, one in self.outcomes.items() if one.is_brief]:
            cells = brief
            if any(one.is_sound for one in self.outcomes.values()):
                name, k = leader = self.front_runner()
                near = self.within_reach(self.outcomes, leader)
                near += [(name, k - 1), (name, k + 1)]
                near += [c for c in brief if self.is_cheap and c[1] == k and c not in self._pruned]
                cells = [cell for cell in brief if cell in near]
            if not cells:
                return
            fresh = [c for c in cells if c in self.explored and c not in self._pruned]
            if not self.is_cheap:
                yield from self.complete([c for c in fresh if self.explored[c].is_brief])
            for cell in set(cells) - self.explored.keys():
                del self.outcomes[cell]
            if self.is_cheap and fresh and cells is not brief:
                yield from self._race_leader(fresh)
            else:
                yield from self._promote(
                    [c for c in cells if c in self.explored], None, self.outcomes
                )


def _scored(problem: Problem, entries: list[list[Climb]]) -> list[Outcome]:
    return problem.outcomes([climb for (climb,) in entries])

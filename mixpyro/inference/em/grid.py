"""The grid of structures and values of K, and the stages of the search that fills it.

Each stage is a generator that pauses whenever a cell has changed, so Ctrl-C loses little.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from mixpyro.data.table import SMALL_ROWS
from mixpyro.inference.em.multistart import MultiStart, Outcome, Stopping
from mixpyro.inference.em.outcome import Outcomes, chosen
from mixpyro.inference.em.search import StartSet, run_start_set, screen_start_set
from mixpyro.inference.run import Run
from mixpyro.inference.selection import Cell, Choice
from mixpyro.inference.starts.split import split_starts
from mixpyro.models.bound import BoundModel

FINAL_TOL = 1e-8
# The best few brief fits are always searched in full, which shows how much that can gain. So is any
# that trails the best score by less than a multiple of the largest gain, plus some for each column.
# These values were set on the simulations of benchmarks/studies/pruning.py.
_ALWAYS_SEARCHED, _REACH_IN_GAINS, _REACH_PER_COLUMN = 8, 1.5, 8.0
# On a long table a cell stops at this tolerance if it trails the best by more than a hundred
# further iterations could make up.
LOOSE_TOL = 1e-4
_WITHIN_REACH = 100 * LOOSE_TOL
# Refining the chosen fit may take this many rows times iterations, or 100 iterations if more.
_POLISH_WORK = 10_000_000


class Grid:
    """The best outcome so far for each structure and K."""

    def __init__(
        self, bounds: Sequence[BoundModel], ks: Sequence[int], criterion: str, run: Run
    ) -> None:
        self.bounds, self.criterion, self.run = bounds, criterion, run
        self.cells: list[Cell] = [(bound, k) for bound in bounds for k in ks]
        self.outcomes: Outcomes = {}  # replaced at each change, so that `_choice` can tell
        self._choice: tuple[Outcomes, Choice] | None = None
        self._named = {bound.structure: bound for bound in bounds}
        self._screened: dict[int, StartSet] = {}
        self._largest_gain = 0.0
        if run.executor is None:
            bounds[0].rows  # noqa: B018 - built once, before threads ask for it together

    def choice(self, *, is_interrupted: bool = False) -> Choice:
        if is_interrupted or self._choice is None or self._choice[0] is not self.outcomes:
            found = chosen(self.cells, self.outcomes, self.criterion, is_interrupted=is_interrupted)
            self._choice = self.outcomes, found
        return self._choice[1]

    def leader(self) -> tuple[BoundModel, Outcome]:
        bound, k = self.cells[self.choice().position]
        return bound, self.outcomes[bound.structure, k]

    def search(self, start_sets: list[StartSet], stopping: Stopping) -> Iterator[None]:
        """Run every structure from every start."""
        for found in self._each(run_start_set, start_sets, stopping, "EM"):
            self.outcomes = _merged(self.outcomes, found)
            yield

    def screen(self, start_sets: list[StartSet], stopping: Stopping) -> Iterator[None]:
        """Fit every cell briefly, and search in full those that could come near the best."""
        self._screened = {start_set.k: start_set for start_set in start_sets}
        for found in self._each(screen_start_set, start_sets, stopping, "EM, all cells"):
            self.outcomes = self.outcomes | found
            yield
        brief = [cell for cell, found in self.outcomes.items() if found.is_brief and found.is_sound]
        best = sorted(brief, key=self._score, reverse=True)[:_ALWAYS_SEARCHED]
        yield from self._search_in_full(best, stopping)
        yield from self._search_within_reach(stopping)

    def tighten(self, stopping: Stopping) -> Iterator[None]:
        """Continue the cells that stopped at ``LOOSE_TOL`` and are within reach of the best."""
        scores = {
            cell: self._score(cell) for cell, found in self.outcomes.items() if found.is_sound
        }
        least = max(scores.values(), default=0.0) - 2 * _WITHIN_REACH * self.bounds[0].table.total
        cells = [cell for cell, score in scores.items() if score >= least]
        tasks = [(self._named[cell[0]], self.outcomes[cell], stopping) for cell in cells]
        for found in self.run.each(_refined, tasks, "EM, best cells"):
            self.outcomes = self.outcomes | found
            yield

    def split(self, stopping: Stopping) -> Iterator[None]:
        """Start again from each fit of the leading structure, up to its K, with a gap inside."""
        uses_sample = len(self.bounds[0].table.distinct_rows.values) > SMALL_ROWS
        (bound, leader), tried = self.leader(), set()
        while waiting := [k for k in bound.k_prior if k <= leader.k and (bound, k) not in tried]:
            k = waiting[0]
            tried.add((bound, k))
            own, larger = (self.outcomes.get((bound.structure, count)) for count in (k, k + 1))
            if own is None or not own.is_sound:
                continue
            gained = 0.0
            if k < leader.k and larger is not None and larger.is_sound:
                gained = max(larger.log_likelihood - own.log_likelihood, 0.0)
            split = split_starts(bound, own.parameters(bound), gained)
            if split is None:
                continue
            start_sets = [
                StartSet(count, starts, uses_sample=uses_sample)
                for count, starts in ((k, split.as_large), (k + 1, [split.larger]))
                if starts and count in bound.k_prior
            ]
            for found in self._each(run_start_set, start_sets, stopping, "EM, divided components"):
                for cell, new in found.items():
                    if (old := self.outcomes.get(cell)) is None or new.improves_on(old):
                        new = replace(new, is_brief=old is not None and old.is_brief)
                        self.outcomes = self.outcomes | {cell: new}
                yield
            yield from self._search_within_reach(stopping)
            bound, leader = self.leader()

    def polish(self, stopping: Stopping) -> Iterator[None]:
        """Continue the best cell to ``FINAL_TOL``, and the next if it collapses or falls behind."""
        refined = set()
        while True:
            yield from self._search_within_reach(stopping)
            bound, outcome = self.leader()
            if (bound, outcome.k) in refined:
                return
            refined.add((bound, outcome.k))
            most = len(outcome.trace) + max(_POLISH_WORK // bound.table.n, 100)
            strict = stopping._replace(tol=FINAL_TOL, max_iter=min(stopping.max_iter, most))
            with self.run.bar(1, "EM, the chosen fit") as bar:
                self.outcomes = self.outcomes | bar.call(1, _refined, bound, outcome, strict)
            yield

    def _each(
        self,
        function: Callable[..., list[Outcome]],
        start_sets: list[StartSet],
        stopping: Stopping,
        label: str,
    ) -> Iterator[Outcomes]:
        tasks = [(self.bounds, start_set, stopping, self.run.seed) for start_set in start_sets]
        work = [start_set.k * len(start_set.starts) for start_set in start_sets]
        for found in self.run.each(function, tasks, label, work):
            yield {(name, one.k): one for name, one in zip(self._named, found, strict=True)}

    def _score(self, cell: tuple[str, int]) -> float:
        """Return a cell's criterion with the prior on K, or NaN if its fit broke down."""
        bound = self._named[cell[0]]
        of_k = 2 * np.log(bound.k_prior[cell[1]])
        return self.outcomes[cell].criterion(bound, self.criterion) + of_k

    def _search_within_reach(self, stopping: Stopping) -> Iterator[None]:
        """Search the cells that have only brief fits, until none is left within reach of the best.

        A brief fit that broke down says nothing about its cell, which is therefore searched.
        """
        while brief := [cell for cell, found in self.outcomes.items() if found.is_brief]:
            bound, leader = self.leader()
            reach = _REACH_IN_GAINS * self._largest_gain + _REACH_PER_COLUMN * bound.table.d
            least = self._score((bound.structure, leader.k)) - reach
            if not (cells := [cell for cell in brief if not self._score(cell) < least]):
                return
            yield from self._search_in_full(cells, stopping)

    def _search_in_full(self, cells: list[tuple[str, int]], stopping: Stopping) -> Iterator[None]:
        tasks = [
            (self._named[name], self._with_borrowed(name, k), stopping, self.run.seed)
            for name, k in cells
        ]
        for found in self.run.each(_searched, tasks, "EM, best cells", [k for _, k in cells]):
            ((cell, new),) = found.items()
            old, before = self.outcomes[cell], self._score(cell)
            if old.status == "converged" and old.improves_on(new):
                new = replace(old, is_brief=False)
            self.outcomes = self.outcomes | {cell: new}
            if old.is_sound and new.is_sound:
                self._largest_gain = max(self._largest_gain, self._score(cell) - before)
            yield

    def _with_borrowed(self, name: str, k: int) -> StartSet:
        """Return a cell's starts, with the fits of a simpler structure and of the best at its K."""
        best = max(self.bounds, key=lambda one: self.outcomes[one.structure, k].sort_key(one))
        lenders = dict.fromkeys(one.structure for one in (self._named[name].simpler, best) if one)
        found = [self.outcomes[lender, k] for lender in lenders]
        own = self._screened[k]
        starts = own.starts + [one.statistics for one in found if one.is_sound]
        return own._replace(starts=starts, borrows=False)


def _merged(known: Outcomes, found: Outcomes) -> Outcomes:
    return known | {
        cell: max(known.get(cell, new), new, key=lambda outcome: outcome.rank_key)
        for cell, new in found.items()
    }


def _searched(bound: BoundModel, start_set: StartSet, stopping: Stopping, seed: int) -> Outcomes:
    return {(bound.structure, start_set.k): run_start_set([bound], start_set, stopping, seed)[0]}


def _refined(bound: BoundModel, outcome: Outcome, stopping: Stopping) -> Outcomes:
    """Continue a converged fit under a stricter stopping rule.

    It met the search's tolerance, so it still counts as converged if the iterations run out.
    """
    if outcome.status == "converged" and not outcome.is_brief:
        multistart = MultiStart(bound, outcome.k, stopping)
        multistart.resume(outcome.restart, bound.rows, outcome.trace)
        multistart.advance([0])
        outcome = multistart.outcome(0)
        if outcome.status == "max_iter":
            outcome = replace(outcome, status="converged")
    return {(bound.structure, outcome.k): outcome}

"""The search over structures and K that EM and variational EM share.

A *cell* is one structure with one K. A method explores the cells from its starts, and may leave
brief fits in those that are far behind. The search then divides components that have a gap inside,
and refines the best fit. ``long_tables`` has all that happen on a sample.

Each stage is a generator that pauses whenever a cell has changed, so Ctrl-C loses little.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, ClassVar

import numpy as np

from mixpyro.data.limits import check_fit_size
from mixpyro.data.observations import SHARED_ROWS
from mixpyro.data.sample import SAMPLE_ROWS, sample
from mixpyro.inference.ascent import Climb, Outcome, Problem, Race, Stopping
from mixpyro.inference.run import Run, until_interrupted
from mixpyro.inference.selection import Choice
from mixpyro.inference.starts.fitted import split_starts, start_from
from mixpyro.models.observed import Observed
from mixpyro.models.partition import Start
from mixpyro.numerics.batch import Batch, stretches

Cell = tuple[str, int]
Outcomes = dict[Cell, Outcome]
Entries = dict[Cell, list[Start | Climb]]

_ROWS_PER_COMPONENT = 20
# A climb is left once this many more gains like its last would not bring it near the best.
_HORIZON = 30
# Any fit whose score is this close to the best runs to its end. That is 20 on the scale of BIC.
MARGIN = 10.0
# Let g be the largest gain from a whole search of a brief fit. Every cell within 1.5 g + 4 d of the
# best score is searched in full. These were tuned on the tables of benchmarks/studies/pruning.py.
_REACH_IN_GAINS, _REACH_PER_COLUMN = 1.5, 4.0
# The products in one iteration of a task. A few milliseconds hide Python's own cost, and leave
# enough tasks for the cores to share and for Ctrl-C to fall between.
_TASK_WORK = 2**25
# With less work than this in each NumPy call, rows x d^2, threads only wait for one another.
_THREADED_WORK = 50_000


class Search(ABC):
    """The best outcome so far in each cell.

    If it ``screens``, it begins with a brief fit of each cell. If it ``races``, cells that are far
    behind get no more, and on a long table they stay on the sample.
    """

    label: ClassVar[str]
    always_completed: ClassVar[int]  # so many best brief fits show what a whole search can gain

    def __init__(
        self,
        problems: Sequence[Problem],
        stopping: Stopping,
        run: Run,
        *,
        races: bool,
        screens: bool,
    ) -> None:
        self.problems = {problem.bound.structure: problem for problem in problems}
        self.stopping, self.run, self.races, self.screens = stopping, run, races, screens
        self.bound, self.table = problems[0].bound, problems[0].bound.table
        self.ks: Sequence[int] = list(self.bound.k_prior)
        rows = 0 if self.table.is_distributed else self.table.n
        # A pruned search tries only a few rungs of a ladder.
        kept = sum(k for name in self.problems for k in self.ks if self.opens_with((name, k)))
        check_fit_size(rows, self.table.d, max(self.ks), kept)
        self.outcomes: Outcomes = {}  # on all rows
        self.explored = self.outcomes  # on the sample, where there is one
        self.sample_size = max(SAMPLE_ROWS, _ROWS_PER_COMPONENT * max(*self.ks, self.table.d))
        self.sample = sample(self.table, self.sample_size)
        self.sample_rows: Any = None
        self.searched: set[Cell] = set()  # the cells that have had all their starts
        self.largest_gain = 0.0
        self._choice: tuple[list[Outcome], Cell] | None = None

    @abstractmethod
    def explore(self) -> Iterator[None]:
        """Fill ``explored`` from the method's starts."""

    @abstractmethod
    def entries(self, cell: Cell) -> list[Start | Climb]:
        """Return what a whole search of a cell with a brief fit starts from."""

    @abstractmethod
    def finished(self, problem: Any, outcome: Outcome) -> Outcome:
        """Take the best fit to its end."""

    @abstractmethod
    def choose(self, *, is_interrupted: bool = False) -> tuple[Cell, Choice]:
        """Choose among ``outcomes``, and tabulate them."""

    def opens_with(self, cell: Cell) -> bool:
        return not (self.screens and self.races) or self.bound.model.is_first_rung(
            *cell, self.table
        )

    def is_listed(self, cell: Cell) -> bool:
        return cell in self.explored or self.opens_with(cell)

    def higher_rungs(self, cell: Cell) -> list[Cell]:
        """Return the neighbours on a cell's ladder that score higher, and so search for it."""
        near = [(name, cell[1]) for name in self.bound.model.rungs(cell[0])]
        own = self.explored[cell].score if cell in self.explored else -np.inf
        return [
            other for other in near if other in self.explored and self.explored[other].score > own
        ]

    def improves(self, new: Outcome, old: Outcome) -> bool:
        """Return whether a fit from a divided component should replace the other."""
        return new.score > old.score + 0.1

    def result(self, *, samples: bool, splits: bool, polishes: bool) -> tuple[Cell, Choice, bool]:
        """Search, and return the chosen cell, the table of all, and whether Ctrl-C came first."""
        _, is_interrupted = until_interrupted(
            chain(self.stages(samples, splits), self._polish() if polishes else ()),
            lambda _: any(one.is_sound for one in self.explored.values()),
        )
        return *self.choice_so_far(is_interrupted), is_interrupted

    def leader(self) -> Cell:
        """Return the best cell of ``explored``."""
        if self.explored is self.outcomes:
            return self.front_runner()
        return max(self.explored, key=lambda cell: self.explored[cell].score)

    def problem(self, name: str) -> Any:
        """Return a structure's problem on the rows of ``explored``."""
        return self._on(name, self.sample_rows)

    def observed(self, name: str) -> Observed:
        """Return a structure's view of the cells, as they are read for ``explored``."""
        return self.problems[name].bound.observed

    def compete(
        self,
        entries: Entries,
        label: str,
        stopping: Stopping | None = None,
        *,
        prunes: bool = False,
        **settings: Any,
    ) -> Iterator[tuple[Cell, Outcome]]:
        """Yield the best outcome of each cell's entries, on the rows of ``explored``.

        With ``prunes``, a climb that cannot come near the best cell is left, as a brief fit.
        """
        if prunes and any(one.is_sound for one in self.explored.values()):
            settings |= {"leader": self.explored[self.leader()], "races": True}
        function = partial(best_outcomes, stopping=stopping or self.stopping, **settings)
        return self.each(function, entries, self.sample_rows, label)

    def offer(self, cell: Cell, new: Outcome) -> None:
        """Keep an outcome unless its cell has a sounder one, or one with a higher objective."""
        old = self.explored.get(cell, new)
        self.explored[cell] = max(old, new, key=lambda one: (one.is_sound, one.climb.objective))

    def complete_contenders(self) -> Iterator[None]:
        """Give the best brief fits a whole search, and then all that are within reach."""
        brief = [
            cell
            for cell, one in self.explored.items()
            if one.is_brief and one.is_sound and cell not in self.searched
            if not self.higher_rungs(cell)
        ]
        brief.sort(key=lambda cell: -self.explored[cell].score)
        # Rungs start from each other's fits, so their gains say little of other cells'.
        plain = [cell for cell in brief if not self.bound.model.rungs(cell[0])]
        count = self.always_completed
        yield from self.complete(dict.fromkeys(brief[:count] + plain[:count]))
        yield from self.complete_within_reach()

    def tasks(self, rows: Any) -> Run:
        """Return the run, with threads only where they gain and the rows do not use the cores."""
        n = self.table.n if rows is None else rows.n
        return replace(
            self.run, has_threads=n * self.table.d**2 > _THREADED_WORK and n < SHARED_ROWS
        )

    def portions(self, components: list[int]) -> Iterator[slice]:
        """Divide items with so many components each among tasks."""
        # Climbs share the features of a block of rows, so a long table does not mean more tasks.
        rows, d = len(self.sample.values), self.table.d
        return stretches(components, _TASK_WORK / ((rows + d) * (d**2 + 30)))

    def stages(self, samples: bool, splits: bool) -> Iterator[None]:
        """Fill ``outcomes``."""
        yield from self.explore()
        if splits:
            yield from self.split()

    def settle(self) -> Iterator[None]:
        """Leave no fit in ``outcomes`` unfinished that could be the best."""
        return self.complete_within_reach()

    def choice_so_far(self, is_interrupted: bool) -> tuple[Cell, Choice]:
        return self.choose(is_interrupted=is_interrupted)

    def front(self) -> Cell:
        """Return the cell of ``outcomes`` that any other must come near, to be worth finishing."""
        return self.choose()[0]

    def front_runner(self) -> Cell:
        if self._choice is None or self._choice[0] != list(self.outcomes.values()):
            self._choice = list(self.outcomes.values()), self.front()
        return self._choice[1]

    def complete(self, cells: Iterable[Cell]) -> Iterator[None]:
        """Give each cell all its starts, or if it has had them, take its best fit to the end."""
        cells = list(cells)
        entries = {cell: self.entries(cell) for cell in cells if cell not in self.searched}
        left: Entries = {
            cell: [self.explored[cell].climb] for cell in cells if cell in self.searched
        }
        self.searched |= {*cells}
        found = chain(
            self.compete(entries, "best cells", prunes=True), self.compete(left, "best cells")
        )
        for cell, new in found:
            old = self.explored.pop(cell)
            if new.climb.k != cell[1]:  # it lost a component on the way
                self.offer((cell[0], new.climb.k), new)
                continue
            is_kept = old.climb.has_converged and self.improves(old, new)
            self.explored[cell] = replace(old, is_brief=False) if is_kept else new
            if old.is_sound:
                self.largest_gain = max(self.largest_gain, new.score - old.score)
            yield

    def within_reach(self, outcomes: Outcomes, leader: Cell) -> list[Cell]:
        """Return the cells whose brief fits could come near the best, or broke down."""
        reach = _REACH_IN_GAINS * self.largest_gain + _REACH_PER_COLUMN * self.table.d
        return [
            cell
            for cell, one in outcomes.items()
            if one.is_brief
            and (
                one.climb.is_singular
                or one.score
                >= outcomes[leader].score - (MARGIN if cell in self.searched else reach)
            )
        ]

    def complete_within_reach(self) -> Iterator[None]:
        """Leave no brief fit near the best, nor as the runner-up in K, which the summary names."""
        while cells := [cell for cell, one in self.explored.items() if one.is_brief]:
            if any(one.is_sound for one in self.explored.values()):
                leader = self.leader()
                rivals = [cell for cell in self.explored if cell[1] != leader[1]]
                second = max(rivals, key=lambda cell: self.explored[cell].score, default=None)
                cells = self.within_reach(self.explored, leader) or [
                    c for c in cells if c == second
                ]
            if not cells:
                return
            yield from self.complete(cells)

    def split(self) -> Iterator[None]:
        """Start again from each fit of the leading structure, up to its K, with a gap inside."""
        tried = set()
        while any(one.is_sound for one in self.explored.values()):
            name, most = self.leader()
            cells = [(name, k) for k in self.ks if k <= most and (name, k) not in tried]
            if not cells:
                return
            tried.add(cells[0])
            improved = yield from self._try(divided := self._divided(cells[0], most))
            # The other structures' starts have missed that gap too, and may gain more by it.
            lent: Entries = {cell: [*divided[cell]] for cell in divided if cell[1] > most}
            for cell in improved:
                problem = self.problems[name]
                fit = problem.parameters(self.explored[cell].climb)
                start = start_from(problem.bound, self.observed(name), self.sample, fit)
                lent.setdefault(cell, []).append(start)
            others = {
                (other, k): starts
                for (_, k), starts in lent.items()
                for other in self.problems
                if other != name and self.is_listed((other, k))
            }
            yield from self._try(others, prunes=self.races and self.screens)
            yield from self.complete_within_reach()

    def _try(self, entries: Entries, *, prunes: bool = False) -> Generator[None, None, list[Cell]]:
        """Keep the fits that improve on their cells' own, and return those cells."""
        improved = []
        for (name, _), new in self.compete(entries, "divided components", prunes=prunes):
            old = self.explored.get(cell := (name, new.climb.k))
            if new.is_sound and (old is None or not old.is_sound or self.improves(new, old)):
                is_brief = new.is_brief or (old is not None and old.is_brief)
                self.explored[cell] = replace(new, is_brief=is_brief)
                improved.append(cell)
            yield
        return improved

    def _divided(self, cell: Cell, most: int) -> Entries:
        (name, k), problem = cell, self.problems[cell[0]]
        own, larger = self.explored.get(cell), self.explored.get((name, k + 1))
        if own is None or not own.is_sound:
            return {}
        gained = 0.0
        if k < most and larger is not None and larger.is_sound:
            gained = max(larger.climb.log_normaliser - own.climb.log_normaliser, 0.0)
        fit = problem.parameters(own.climb)
        starts = split_starts(problem.bound, self.observed(name), self.sample, fit, gained)
        sizes = {start.k for start in starts} & {*self.ks}
        return {(name, size): [one for one in starts if one.k == size] for size in sorted(sizes)}

    def _on(self, name: str, rows: Any) -> Any:
        problem = self.problems[name]
        return problem.on(None if rows is None else rows.divided(problem.scales))

    def _polish(self) -> Iterator[None]:
        """Finish the best cell, and then the next if it collapses or falls behind."""
        polished = set()
        while True:
            yield from self.settle()
            if (old := self.outcomes[cell := self.choose()[0]]) in polished:
                return
            with self.run.bar(1, f"{self.label}, the chosen fit") as bar:
                new = bar.call(1, self.finished, self.problems[cell[0]], old)
            polished.add(new)
            del self.outcomes[cell]
            other = self.outcomes.get(cell := (cell[0], new.climb.k))
            self.outcomes[cell] = new if other is None or new.score >= other.score else other
            yield

    def each(
        self, function: Callable[..., list[Outcome]], entries: Entries, rows: Any, label: str
    ) -> Iterator[tuple[Cell, Outcome]]:
        """Run ``function(problem, entries)`` in tasks that each hold cells of one structure."""
        groups = []
        for name in self.problems:
            cells = [cell for cell in entries if cell[0] == name]
            groups += [cells[own] for own in self.portions([c[1] * len(entries[c]) for c in cells])]
        if not groups:
            return
        tasks = [(self._on(own[0][0], rows), [entries[c] for c in own]) for own in groups]
        for problem, _ in tasks if self.run.executor is None else ():
            problem.rows  # noqa: B018 - built once, before threads ask for it together
        work = [sum(cell[1] * len(entries[cell]) for cell in own) for own in groups]
        numbered = [(function, at, *task) for at, task in enumerate(tasks)]
        for at, found in self.tasks(rows).each(_numbered, numbered, f"{self.label}, {label}", work):
            yield from zip(groups[at], found, strict=True)


def _numbered(function: Callable[..., Any], number: int, *arguments: Any) -> tuple[int, Any]:
    return number, function(*arguments)


def best_outcomes(
    problem: Problem,
    entries: Sequence[Sequence[Start | Climb]],
    stopping: Stopping,
    *,
    races: bool = False,
    leader: Outcome | None = None,
    is_exact: bool = False,
) -> list[Outcome]:
    """Advance every group of entries, and return the best outcome of each.

    If it ``races``, each climb must keep up with its group, and with any ``leader``. Without a
    leader the first of each group runs to its end, since that is mclust's start.
    """
    flat = [entry for group in entries for entry in group]
    begun = iter(problem.begin([one for one in flat if isinstance(one, Start)], is_exact))
    climbs = [next(begun) if isinstance(one, Start) else one for one in flat]
    batch = Batch([len(group) for group in entries])
    groups = [range(first, end) for first, end in zip(batch.firsts, batch.ends, strict=True)]

    def best(group: range) -> Climb:
        # Starts that reach one mode differ by rounding, which must not decide between them.
        def key(at: int) -> tuple[bool, float]:
            handicap = 1e-9 * problem.rows.weight * (at - group.start)
            return problem.is_sound(climbs[at]), climbs[at].objective - handicap

        return climbs[max(group, key=key) if len(group) > 1 else group.start]

    race = None
    if races:
        numbers = batch.each(np.arange(len(batch)))
        floors = [
            -np.inf if leader is None else problem.floor(one.k, leader) - MARGIN for one in climbs
        ]
        numbers = numbers if leader else 2 * numbers + (batch.places == 0)
        race = Race(numbers, np.array(floors), _HORIZON)
    climbs = problem.advance(climbs, stopping, race=race)
    found = [best(group) for group in groups]
    if leader is None:
        # A climb that was left leads if those ahead of it failed, and must then go on after all.
        while behind := [at for at, one in enumerate(found) if one.was_left]:
            places = [climbs.index(found[at]) for at in behind]
            for at, climb in zip(
                places, problem.advance([climbs[at] for at in places], stopping), strict=True
            ):
                climbs[at] = climb
            found = [best(group) for group in groups]
    return [replace(one, is_brief=one.climb.was_left) for one in problem.outcomes(found)]

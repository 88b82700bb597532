"""The variational search, which ranks fits by their penalised free energy and the prior on K."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mixpyro._errors import InputError
from mixpyro.inference.ascent import Climb, Outcome, Stopping
from mixpyro.inference.long_tables import SampledSearch
from mixpyro.inference.run import Run
from mixpyro.inference.search import Cell
from mixpyro.inference.selection import Choice, choose, identities
from mixpyro.inference.starts.partitions import Partitions
from mixpyro.inference.variational import procedures
from mixpyro.inference.variational.procedures import PosteriorProblem
from mixpyro.models.common.gap_groups import groups_between_gaps
from mixpyro.models.partition import Start

# Each K along the path converges only loosely, since the winner alone goes on to `tol`.
_SEARCH_TOL, _SEARCH_ITERATIONS, _BRIEF_ITERATIONS = 1e-5, 200, 15
_RIVALS = 3
# A component with fewer rows than this is deleted at once. A lone outlier's component holds almost
# one row, and the path lets the free energy decide on it.
_LEAST_ROWS = {"path": 0.5, "weight": 1.0}


class PosteriorSearch(SampledSearch):
    """The search from ``init``, a name or a start. With ``screens`` the path stays only briefly."""

    label, always_completed = "Variational", 2

    def __init__(
        self,
        problems: Sequence[PosteriorProblem],
        elimination: str | None,
        final: Stopping,
        run: Run,
        init: str | Start,
        count: int | None,
        *,
        races: bool,
        screens: bool,
    ) -> None:
        table = problems[0].bound.table
        # This is the weight of one row: 1, unless the weights add up to fewer than the rows.
        self.row = min(1.0, table.total / len(table.distinct_rows.values))
        self.final = final._replace(least_rows=self.row * _LEAST_ROWS.get(elimination or "", 0.0))
        stopping = self.final._replace(
            tol=max(final.tol, _SEARCH_TOL), max_iter=min(final.max_iter, _SEARCH_ITERATIONS)
        )
        screens &= final.max_iter > _BRIEF_ITERATIONS
        super().__init__(problems, stopping, run, races=races, screens=screens)
        self.elimination, self.init, self.count = elimination, init, count
        self._rivals: dict[Cell, list[Outcome]] = defaultdict(list)

    def explore(self) -> Iterator[None]:
        (starts, more), procedure = self._starts(), partial(procedures.path, stopping=self.stopping)
        if self.screens:
            briefly = self.stopping._replace(max_iter=_BRIEF_ITERATIONS)
            procedure = partial(procedures.path, stopping=briefly)
        elif self.elimination != "path":
            tests = self.elimination == "free-energy"
            procedure = partial(procedures.eliminate, stopping=self.final, tests_free_energy=tests)

        self._rivals.clear()
        for name in self.problems:
            problem = self.problem(name)
            tasks = [(problem, starts[own]) for own in self.portions([one.k for one in starts])]
            tasks += [(problem, more)] * bool(more)
            for outcomes in self.tasks(problem.rows).each(procedure, tasks, self.label):
                for outcome in outcomes:
                    self._enter(name, outcome)
                yield
        yield from self.complete_contenders()

    def entries(self, cell: Cell) -> list[Start | Climb]:
        rivals = list(dict.fromkeys([self.explored[cell], *self._rivals[cell]]))
        rivals.sort(key=lambda one: -one.score)
        return [one.climb for one in rivals[:_RIVALS]]

    def offer(self, cell: Cell, new: Outcome) -> None:
        if cell not in self.explored or self.improves(new, self.explored[cell]):
            self.explored[cell] = new

    def finished(self, problem: PosteriorProblem, outcome: Outcome) -> Outcome:
        (climb,) = problem.advance([outcome.climb], self.final)
        if self.elimination != "path":
            climb = procedures.without_losers(problem, climb, self.final)
        return problem.outcomes([climb])[0]

    def choose(self, *, is_interrupted: bool = False) -> tuple[Cell, Choice]:
        """The chosen fit is judged by the method's tolerance, and the others by the search's."""
        if not any(one.is_sound for one in self.outcomes.values()):
            raise InputError(
                "Every candidate is singular: along some direction the rows of a cluster do not "
                "vary, or vary too little beside an extreme value. Drop columns or such rows, "
                "allow other values of k, or give resolution= for rounded columns."
            )
        cells = [
            cell for name in self.problems for cell in sorted(self.outcomes) if cell[0] == name
        ]
        found, bound = (
            [self.outcomes[cell] for cell in cells],
            [(self.problems[n].bound, k) for n, k in cells],
        )
        energies = np.array([one.climb.objective if one.is_sound else np.nan for one in found])
        penalised = energies - [self.problems[c[0]].penalty(self.outcomes[c].climb) for c in cells]  # type: ignore[attr-defined]
        columns = identities(bound) | {"free_energy": energies, "penalised_free_energy": penalised}
        choice = choose(bound, columns | {"status": list(map(self._status, found))}, penalised)
        has_converged = found[choice.position].climb.gain < self.final.tol
        choice.columns["status"][choice.position] = "converged" if has_converged else "max_iter"
        pairs = zip(cells, found, strict=True)
        smallest = [self.problems[n].weights(one.climb)[:k].min() for (n, k), one in pairs]
        return cells[choice.position], choice.with_smallest(smallest)

    def _starts(self) -> tuple[list[Start], list[Start]]:
        """Return the starts at the largest K, and any that the default adds below it."""
        if isinstance(self.init, Start):
            return [self.init], []
        allowed = self.bound.k_prior
        k = max((k for k in allowed if k <= len(self.sample.values)), default=min(allowed))
        name = "mixed" if self.init == "auto" else self.init
        partitions = Partitions(self.bound, self.sample, self.run, k)
        starts = partitions.named(name, k, self.count)
        if self.init != "auto" or self.elimination != "path":
            return starts, []
        # What a path learned with many components can stay in its last one, and random starts
        # can miss groups that gaps plainly part.
        groups = len(self.bound.data.derived(groups_between_gaps))
        more = partitions.named(name, 1) if 1 in allowed and k > 1 else []
        return starts, more + (partitions.between_gaps(groups) if groups in allowed else [])

    def _enter(self, name: str, outcome: Outcome) -> None:
        cell = name, outcome.climb.k
        if self.elimination == "path":
            outcome = replace(outcome, is_brief=self.screens and not outcome.climb.has_converged)
            self._rivals[cell].append(outcome)
            self.offer(cell, outcome)
            return
        # The paper's procedures keep one fit, by its free energy with no penalty.
        penalty = self.problem(name).penalty
        rivals = [self.explored.pop(own) for own in list(self.explored) if own[0] == name]
        best = max(
            [*rivals, outcome],
            key=lambda one: one.score + penalty(one.climb) if one.is_sound else -np.inf,
        )
        self.explored[name, best.climb.k] = best

    def _status(self, outcome: Outcome) -> str:
        if not outcome.is_sound:
            return "singular"
        if outcome.climb.gain < self.stopping.tol:
            return "converged"
        return "pruned" if outcome.is_brief else "max_iter"

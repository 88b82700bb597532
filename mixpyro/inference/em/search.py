"""EM's problem, whose objective is a log posterior, and its exploration of the cells."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import cycle, product
from typing import Any

import numpy as np

from mixpyro._errors import InputError
from mixpyro.inference.ascent import Climb, Outcome, Problem, Stopping
from mixpyro.inference.em.covariates import Regressed
from mixpyro.inference.long_tables import SampledSearch
from mixpyro.inference.run import Run
from mixpyro.inference.search import MARGIN, Cell, Entries
from mixpyro.inference.selection import (
    Choice,
    choose_by_criterion,
    criteria,
    has_vanished,
)
from mixpyro.inference.starts.fitted import halved_starts, start_from
from mixpyro.inference.starts.partitions import Partitions
from mixpyro.models.bound import BoundModel
from mixpyro.models.one_population import Rival, rival_of
from mixpyro.models.parameters import Parameters, rescaled
from mixpyro.models.partition import Start
from mixpyro.models.predictive import reordered
from mixpyro.models.updates import ModeUpdates, Scores
from mixpyro.models.weights import BatchWeights
from mixpyro.numerics.batch import Batch, joined
from mixpyro.numerics.context import one_blas_thread

FINAL_TOL = 1e-8
# Refining the chosen fit may take this many rows times iterations, or 100 iterations if more.
# Integrating over one value's interval costs about as much as 30 exact rows.
_POLISH_WORK, _ROWS_PER_FILTERED_CELL = 10_000_000, 30
_CLEAR_GAIN = 1.0
_BRIEF_ITERATIONS, _EXCHANGED, _MOST_EXCHANGES, _DROPPED, _HALVED = 4, 6, 6, 6, 6
# The factor structures form ladders, whose rungs are numbers of factors. Further rungs are tried
# only up to this many components past the leader's K.
_BEYOND_LEADER = 2
_NO_SCORES = Scores(np.nan, np.nan, np.nan)


class ModeProblem(Problem):
    updates: ModeUpdates

    def __init__(
        self, bound: BoundModel, ks: Sequence[int], criterion: str = "bic", most_noise: float = 1.0
    ) -> None:
        updates = bound.em_updates(ks)
        super().__init__(
            bound, Regressed(updates, bound) if bound.table.predictors else updates, ks[0]
        )
        self.criterion, self.most_noise = criterion, most_noise

    def at(self, parameters: Parameters) -> Climb:
        """Return a climb that starts at a fitted mixture."""
        weights = np.append(parameters["weights"], parameters.get("noise_weight", []))
        k, own = len(parameters["weights"]), parameters
        powers = self.bound.weights.powers(k)
        own = own if self._units is None else rescaled(own, 1 / self._units)
        counts = weights * (self.rows.weight + powers.sum()) - powers
        return Climb(k, self.updates.state(own), counts)

    def has_no_mode(self, state: Any, batch: Batch, counts: np.ndarray) -> Any:
        return self.updates.is_singular(state, batch, counts)

    def weight_terms(self, weights: BatchWeights, counts: np.ndarray) -> tuple[np.ndarray, Any]:
        log_weights, log_priors = weights.mode(counts)
        if self.bound.table.predictors:  # the weights are then part of the state
            log_weights, log_priors = 0 * log_weights, 0 * log_priors
        if self.log_jacobian and self.bound.model.prior is not None:
            # The site of the means is in the table's units.
            log_priors = log_priors + weights.batch.sizes * self.log_jacobian
        return log_weights, log_priors

    def weights(self, climb: Climb) -> np.ndarray:
        mass = np.maximum(climb.counts + self.bound.weights.powers(climb.k), 0.0)
        return mass / mass.sum()

    def floor(self, k: int, leader: Outcome) -> float:
        assert leader.scores is not None
        of_steps = leader.climb.log_normaliser - leader.scores.log_likelihood
        return leader.score + of_steps - self._score(k, Scores(0.0, 0.0, 0.0))

    def _score(self, k: int, scores: Scores) -> float:
        found = criteria(scores, self.bound.n_parameters(k), self.rows.weight)[self.criterion]
        return found / 2 + math.log(self.bound.k_prior[k])

    def has_vanished(self, climb: Climb) -> bool:
        own = partial(self.updates.parameters, climb.state)
        return bool(has_vanished(self.weights(climb)[: climb.k], self.bound, own))

    def is_noisy(self, climb: Climb) -> bool:
        return self.bound.has_noise and self.weights(climb)[-1] > self.most_noise

    def is_sound(self, climb: Climb) -> bool:
        return not (climb.is_singular or self.has_vanished(climb) or self.is_noisy(climb))

    def outcomes(self, climbs: Sequence[Climb]) -> list[Outcome]:
        found, rows = [Outcome(climb, -np.inf, _NO_SCORES) for climb in climbs], self.rows
        if not (places := [at for at, climb in enumerate(climbs) if not climb.is_singular]):
            return found
        weights = self.bound.weights.of_batch(Batch([climbs[at].k for at in places]))
        with one_blas_thread, np.errstate(all="ignore"):
            counts = np.concatenate([climbs[at].counts for at in places])
            log_weights = self.weight_terms(weights, counts)[0]
            over = self.pass_of(joined([climbs[at].state for at in places]), weights, log_weights)
            likelihoods, *others = rows.total(over.scores)
        columns = likelihoods + rows.weight * self.log_jacobian, *others
        effects = self.design_effects([climbs[at] for at in places])
        for at, (excess, is_hollow), *sums in zip(
            places, effects, *(column.tolist() for column in columns), strict=True
        ):
            climb, scores = climbs[at], Scores(*sums)._replace(excess=excess)
            score = self._score(climb.k, scores)
            is_sound = np.isfinite(score) and self.is_sound(climb) and not is_hollow
            found[at] = Outcome(climb, score if is_sound else -np.inf, scores)
        return found


class ModeSearch(SampledSearch):
    """The search of EM from ``init``, which is a name or a start."""

    label, always_completed = "EM", 8

    def __init__(
        self,
        bounds: Sequence[BoundModel],
        ks: Sequence[int],
        stopping: Stopping,
        run: Run,
        init: str | Start = "auto",
        count: int | None = None,
        criterion: str = "bic",
        *,
        races: bool = False,
        screens: bool = False,
        more: dict[int, list[Start]] | None = None,
        most_noise: float = 1.0,
    ) -> None:
        problems = [ModeProblem(bound, ks, criterion, most_noise) for bound in bounds]
        super().__init__(problems, stopping, run, races=races, screens=screens)
        self.ks, self.init, self.count, self.criterion = ks, init, count, criterion
        self._starts: dict[int, list[Start]] = {}
        self._more = more or {}
        self._lent: dict[tuple[Outcome, int], list[Start]] = {}
        self._rivals: dict[tuple[Outcome, Outcome], Rival] = {}

    def explore(self) -> Iterator[None]:
        if isinstance(self.init, Start):
            self._starts = {self.init.k: [self.init]}
        else:
            ks = [k for k in self.ks if k <= len(self.sample.values)]
            partitions = Partitions(self.bound, self.sample, self.run, max(ks))
            self._starts = {
                k: self._more.get(k, []) + partitions.named(self.init, k, self.count) for k in ks
            }
        cells = [(name, k) for name in self.problems for k in self._starts]
        if self.screens:
            is_first = self.bound.model.is_first_rung
            yield from self._screen([cell for cell in cells if is_first(*cell, self.table)])
        # A whole search goes on from the pruned one, and so never finds less.
        if not (self.screens and self.races):
            yield from self._run_all(cells)
            yield from self._exchange(prunes=False) if self.init == "auto" else ()

    def entries(self, cell: Cell) -> list[Start | Climb]:
        lent = [one for other in self.higher_rungs(cell) for one in self._from_fit(other, cell[1])]
        own = dict.fromkeys([*(lent or self._starts[cell[1]]), *self._borrowed(cell)])
        return [*own, *self._so_far(cell)]

    def improves(self, new: Outcome, old: Outcome) -> bool:
        """The likelihood decides.

        A density over precisions is thin where they are large, so the objective would charge each
        narrow component for its coordinates alone.
        """
        assert new.scores is not None and old.scores is not None
        is_likelier = new.scores.log_likelihood > old.scores.log_likelihood + _CLEAR_GAIN
        return new.is_sound and (is_likelier or not old.is_sound)

    def finished(self, problem: ModeProblem, outcome: Outcome) -> Outcome:
        if not (outcome.is_sound and (outcome.climb.has_converged or outcome.is_brief)):
            return outcome
        rows = int(self.table.n * (1 + _ROWS_PER_FILTERED_CELL * self.filtered_cells))
        most = outcome.climb.iterations + max(_POLISH_WORK // rows, 100)
        strict = self.stopping._replace(tol=FINAL_TOL, max_iter=min(self.stopping.max_iter, most))
        return problem.outcomes(problem.advance([outcome.climb], strict))[0]

    def front(self) -> Cell:
        """An imitation still sets the pace, since no mixture behind it can win."""
        return self.choose(has_rival=False)[0]

    def choose(
        self, *, is_interrupted: bool = False, has_rival: bool = True
    ) -> tuple[Cell, Choice]:
        """Rank the cells by the criterion, using the likelihood at each mode."""
        cells = [*filter(self.is_listed, product(self.problems, self.ks))]
        statuses = [self._status(cell, is_interrupted) for cell in cells]
        scores, last_sound = np.full((len(cells), len(Scores._fields)), np.nan), dict[str, Any]()
        lightest, smallest = np.ones(len(cells)), np.full(len(cells), np.nan)
        for at, cell in enumerate(cells):
            if (outcome := self.outcomes.get(cell)) is not None and not outcome.climb.is_singular:
                own = outcome.climb.counts[len(self.table.class_weights) : outcome.climb.k]
                lightest[at] = own.min(initial=self.table.total) / self.table.total
                smallest[at] = self.problems[cell[0]].weights(outcome.climb)[: cell[1]].min()  # type: ignore[attr-defined]
                if outcome.is_sound:
                    last_sound[cell[0]] = outcome
                # A fit whose component vanished takes the likelihood of the last sound fit with a
                # smaller K, and the penalty of its own K (Fraley and Raftery 2005, section 5.6).
                scores[at] = last_sound.get(cell[0], outcome).scores
        # With nothing else on offer, a fit that has an empty component is still a fit.
        if not (is_usable := np.isfinite(scores[:, 0])).any():
            raise InputError(
                "Every candidate is singular: a component collapsed onto too few distinct rows, "
                "where the likelihood has no maximum. Use the default prior, a smaller k, or a "
                "covariance structure with fewer parameters."
            )
        choice = choose_by_criterion(
            [(self.problems[name].bound, k) for name, k in cells],
            Scores(*scores.T),
            statuses,
            self.criterion,
            lightest,
            partial(self._rival, cells) if has_rival else None,
            last_resort=is_usable,
        )
        return cells[choice.position], choice.with_smallest(smallest)

    def parameters(self, cell: Cell) -> Parameters:
        return self.problems[cell[0]].parameters(self.outcomes[cell].climb)

    def _run_all(self, cells: list[Cell]) -> Iterator[None]:
        """Give every cell all starts, and under "auto" then the fits of other structures."""
        is_auto = self.init == "auto"
        races = is_auto and self.count is None
        entries: Entries = {cell: [*self._starts[cell[1]], *self._so_far(cell)] for cell in cells}
        for cell, outcome in self.compete(entries, "all cells", races=races, is_exact=not is_auto):
            self.explored[cell] = outcome
            yield
        borrowed = {cell: self._borrowed(cell) for cell in cells if is_auto}
        entries = {cell: [self.explored[cell].climb, *own] for cell, own in borrowed.items() if own}
        for cell, outcome in self.compete(entries, "each other's fits", races=races):
            self.explored[cell] = outcome
            yield

    def _screen(self, cells: list[Cell]) -> Iterator[None]:
        """Fit each cell briefly, finish the best at each K, and let the others start from those."""
        briefly = self.stopping._replace(max_iter=min(self.stopping.max_iter, _BRIEF_ITERATIONS))
        turns = {k: cycle(self._more.get(k, starts)) for k, starts in self._starts.items()}
        entries: Entries = {cell: [next(turns[cell[1]])] for cell in cells}
        for cell, outcome in self.compete(entries, "all cells", briefly):
            self.explored[cell] = replace(outcome, is_brief=True)
            yield
        entries = {cell: self.entries(cell) for cell in map(self._best_at, self._starts)}
        self.searched |= entries.keys()
        for cell, outcome in self.compete(entries, "each K", races=True):
            self.explored[cell] = outcome
            yield
        lent = {k: self.explored[self._best_at(k)].score for k in self._starts}
        yield from self._lend(cells, briefly)
        yield from self._climb(briefly)
        yield from self.complete_contenders()
        yield from self._exchange(prunes=True)
        # Cells that were left early have not seen a much better partition that was found since.
        _, k = leader = max(self.explored, key=lambda cell: self.explored[cell].score)
        if self.explored[leader].score > lent[k] + MARGIN:
            left = [c for c, one in self.explored.items() if c[1] == k and one.is_brief]
            yield from self._lend(left, briefly)
        tried = 0
        while len(self.explored) > tried:  # a finished rung may overtake the one below
            tried = len(self.explored)
            yield from self.complete_within_reach()
            yield from self._climb(briefly)

    def _climb(self, briefly: Stopping) -> Iterator[None]:
        """Try the rungs beside each cell that beats those tried, up to past the leader's K."""
        while True:
            most = (
                max(self.explored, key=lambda cell: self.explored[cell].score)[1] + _BEYOND_LEADER
            )
            entries: Entries = {
                (name, k): [*self._from_fit((own, k), k)] or [*self._starts[k]]
                for (own, k), one in self.explored.items()
                for name in self.bound.model.rungs(own)
                if name in self.problems and (name, k) not in self.explored and k <= most
                if one.is_sound and not self.higher_rungs((own, k))
            }
            if not entries:
                return
            for cell, outcome in self.compete(entries, "numbers of factors", briefly):
                self.explored[cell] = replace(outcome, is_brief=True)
                yield

    def _lend(self, cells: list[Cell], briefly: Stopping) -> Iterator[None]:
        entries: Entries = {cell: [*own] for cell in cells if (own := self._of_best(cell))}
        for cell, outcome in self.compete(entries, "all cells", briefly, prunes=True):
            self.offer(cell, replace(outcome, is_brief=True))
            yield

    def _exchange(self, *, prunes: bool) -> Iterator[None]:
        """Start the best cells from their neighbours' fits, for as long as any of them gains."""
        tried = set[tuple[Cell, Outcome]]()
        for _ in range(_MOST_EXCHANGES):
            ranked = sorted(self.explored, key=lambda cell: -self.explored[cell].score)[:_EXCHANGED]
            name, k = ranked[0]
            entries: Entries = {}
            for cell in dict.fromkeys([*ranked, (name, k - 1), (name, k + 1)]):
                if cell[1] not in self._starts or cell[1] == 1:
                    continue
                near = [
                    self._best_at(k) for k in range(cell[1] - 1, cell[1] + 2) if k in self._starts
                ]
                near += [other for other in ranked if abs(other[1] - cell[1]) <= 1]
                fresh = [
                    c
                    for c in dict.fromkeys(near)
                    if c != cell and (cell, self.explored[c]) not in tried
                ]
                tried |= {(cell, self.explored[other]) for other in fresh}
                if starts := [one for other in fresh for one in self._from_fit(other, cell[1])]:
                    entries[cell] = [*self._so_far(cell), *starts]
            before = {cell: self.explored[cell].score for cell in ranked}
            for cell, outcome in self.compete(entries, "best cells", prunes=prunes, races=True):
                old = self.explored.get(cell)
                if not (
                    old and old.is_sound and outcome.climb.objective < old.climb.objective + 0.01
                ):
                    self.offer(cell, outcome)
                yield
            yield from self.complete_within_reach()
            bar = min(before.values())
            if all(
                one.score < before.get(c, bar) + _CLEAR_GAIN for c, one in self.explored.items()
            ):
                return

    def _so_far(self, cell: Cell) -> list[Climb]:
        old = self.explored.get(cell)
        return [] if old is None or old.climb.is_singular else [old.climb]

    def _best_at(self, k: int) -> Cell:
        cells = [(name, k) for name in self.problems if (name, k) in self.explored]
        return max(cells, key=lambda cell: self.explored[cell].score)

    def _of_best(self, cell: Cell) -> list[Start]:
        best = self._best_at(cell[1])
        return [] if best == cell else self._from_fit(best, cell[1])

    def _borrowed(self, cell: Cell) -> list[Start]:
        """Return the partitions of a simpler structure's fit, and of the best fit at this K."""
        simpler = self.bound.model.simpler(cell[0]), cell[1]
        return list(dict.fromkeys(self._from_fit(simpler, cell[1]) + self._of_best(cell)))

    def _from_fit(self, cell: Cell, k: int) -> list[Start]:
        """Return a cell's partition, with a light group dropped or a heavy one cut to make K."""
        if k == 1 or (outcome := self.explored.get(cell)) is None or not outcome.is_sound:
            return []
        if (key := (outcome, k)) not in self._lent:
            bound = (problem := self.problems[cell[0]]).bound
            fits, classes = [fit := problem.parameters(outcome.climb)], len(self.table.classes)
            if k < cell[1]:
                lightest = classes + np.argsort(fit["weights"][classes:], kind="stable")[:_DROPPED]
                fits = [reordered(fit, np.delete(np.arange(cell[1]), at)) for at in lightest]
            starts = [start_from(bound, self.observed(cell[0]), self.sample, one) for one in fits]
            is_halved = k > cell[1]
            self._lent[key] = (
                halved_starts(bound, self.sample, starts[0], _HALVED) if is_halved else starts
            )
        return [*self._lent[key]]

    def _rival(self, cells: list[Cell], *places: int) -> Rival:
        cell, full = (cells[at] for at in places)
        if (key := (self.outcomes[cell], self.outcomes[full])) not in self._rivals:
            bound = self.problems[cell[0]].bound
            self._rivals[key] = rival_of(bound, self.parameters(cell), self.parameters(full))
        return self._rivals[key]

    def _status(self, cell: Cell, is_interrupted: bool) -> str:
        if (outcome := self.outcomes.get(cell)) is None:
            has_rows = cell[1] <= len(self.table.distinct_rows.values)
            return "interrupted" if is_interrupted and has_rows else "too_few_rows"
        if not outcome.is_sound:
            problem: Any = self.problems[cell[0]]
            if problem.has_vanished(outcome.climb):
                return "vanished"
            return "noisy" if problem.is_noisy(outcome.climb) else "singular"
        if outcome.is_brief:
            return "interrupted" if is_interrupted else "pruned"
        return "converged" if outcome.climb.has_converged else "max_iter"

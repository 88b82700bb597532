"""Coordinate ascent of many mixtures at once, which is the engine of EM and of variational EM.

A :class:`Problem` begins climbs from their starts, advances them in batches, and scores them.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mixpyro.data.observations import Rows
from mixpyro.inference import progress
from mixpyro.inference.selection import design_effects
from mixpyro.models.bound import BoundModel
from mixpyro.models.parameters import Parameters, in_table_units
from mixpyro.models.partition import Start
from mixpyro.models.updates import KEPT_CELLS, Expectation, Noise, Pass, Scores, Updates
from mixpyro.models.weights import BatchWeights
from mixpyro.numerics.batch import Batch, joined, stretches, taken
from mixpyro.numerics.context import one_blas_thread

_MATRIX_COPIES = 4  # that an M-step holds of each component's scatter
_BLOCK_ROWS = 4096
_ROUNDING = 1e-11  # a relative fall of the objective that is only that


class Stopping(NamedTuple):
    tol: float  # on the gain per row
    max_iter: int  # the most E-steps at any one K
    watches_parameters: bool = False  # whether `tol` bounds their relative change instead
    least_rows: float = 0.0  # components with fewer are deleted, as far as the prior on K allows


class Race(NamedTuple):
    """A rule that leaves a climb once ``horizon`` more gains like its last would not be enough.

    It must come up to the best objective in its ``group``, and its log normaliser up to its
    ``floor``.
    """

    groups: np.ndarray
    floors: np.ndarray
    horizon: float


@dataclass(frozen=True, slots=True, eq=False)
class Climb:
    """One mixture on its way up. If it has made an iteration, its trace ends at its state."""

    k: int
    state: Any
    counts: np.ndarray  # from which the weights follow, with any noise last
    trace: tuple[float, ...] = ()
    eliminations: tuple[int, ...] = ()  # the entries of the trace at which K fell
    gain: float = math.inf  # of the last iteration, as `Stopping.tol` measures it
    log_normaliser: float = math.nan
    has_converged: bool = False  # under any tolerance so far
    is_singular: bool = False
    was_left: bool = False  # by a `Race`
    weighting: int = 0  # which of the rows' weightings it has, in a bootstrap

    @property
    def iterations(self) -> int:
        """The E-steps since the last elimination."""
        return len(self.trace) - (self.eliminations[-1] if self.eliminations else 0)

    @property
    def objective(self) -> float:
        return -math.inf if self.is_singular else self.trace[-1]

    def afresh(self) -> "Climb":
        """Return the same mixture without its past, so that it can go on with other rows."""
        return Climb(self.k, self.state, self.counts, is_singular=self.is_singular)

    def without(self, components: Any) -> "Climb":
        kept = np.delete(np.arange(self.k), components)
        counts, fell = np.delete(self.counts, components), (*self.eliminations, len(self.trace))
        return Climb(len(kept), taken(self.state, kept), counts, self.trace, fell)


@dataclass(frozen=True, slots=True, eq=False)
class Outcome:
    """A climb with its score, which estimates log p(rows, K), or is -inf if the fit is unsound."""

    climb: Climb
    score: float
    scores: Scores | None = None  # those of a mode
    is_brief: bool = False  # whether it has had less than a whole search on these rows

    @property
    def is_sound(self) -> bool:
        return self.score > -math.inf


class Problem(ABC):
    """One bound model with its family's updates, on all rows of its table or on a sample."""

    def __init__(self, bound: BoundModel, updates: Updates, k: int) -> None:
        self.bound, self.updates, self._sample = bound, updates, None
        # A standardised family sees divided columns. They are divided here, on the way in.
        self.scales = bound.family.divisors(bound.data, bound.hyper(k))
        self.log_jacobian = 0.0 if self.scales is None else -float(np.log(self.scales).sum())
        self._units = None if updates.divides_itself else self.scales
        table, self._box = bound.table, bound.weights.noise
        if self._box is not None and self.scales is not None:
            self._box = self._box.stretched(1 / self.scales)
        self.has_hidden_cells = (
            bound.recording.has_intervals or table.has_errors or table.profile.has_missing
        )

    @property
    def rows(self) -> Rows:
        return self._sample or self.bound.table.rows(self.bound.recording, self.scales)

    def on(self, rows: Any) -> Any:
        """Return the same problem on other rows, or with None on all of them."""
        moved = copy.copy(self)
        moved._sample = rows
        return moved

    def begin(self, starts: Sequence[Start], is_exact: bool = False) -> list[Climb]:
        if self._units is not None:
            starts = [replace(start, values=start.values / self._units) for start in starts]
        climbs, has_noise = [], self.bound.has_noise
        for piece in self._pieces([start.k for start in starts]):
            batch = Batch([start.k for start in starts[piece]])
            with one_blas_thread, np.errstate(all="ignore"):
                state = self.updates.start(starts[piece], batch, is_exact)
            for start, first in zip(starts[piece], batch.firsts.tolist(), strict=True):
                counts = np.append(start.counts, start.noise_count) if has_noise else start.counts
                climbs.append(Climb(start.k, taken(state, slice(first, first + start.k)), counts))
        return climbs

    def advance(
        self,
        climbs: Sequence[Climb],
        stopping: Stopping,
        more: float = math.inf,
        race: Race | None = None,
    ) -> list[Climb]:
        """Iterate each climb until it stops, but for no ``more`` than so many M-steps."""
        found = list(climbs)
        waiting = [
            at
            for at, one in sorted(enumerate(climbs), key=lambda item: item[1].k)
            if not (
                one.is_singular or one.gain < stopping.tol or one.iterations >= stopping.max_iter
            )
        ]
        with one_blas_thread, np.errstate(all="ignore"):
            for piece in self._pieces([climbs[at].k for at in waiting]):
                own = waiting[piece]
                ascent = _Ascent(self, [climbs[at] for at in own], stopping, more, taken(race, own))
                for at, climb in zip(own, ascent.run(), strict=True):
                    found[at] = climb
        return found

    def parameters(self, climb: Climb) -> Parameters:
        """Return a climb's mixture in the table's units, with its components in their own order."""
        with np.errstate(all="ignore"):
            found = self.in_table_units(self.updates.parameters(climb.state))
        return self.bound.weights.added_to(found, self.weights(climb))

    def in_table_units(self, parameters: Parameters) -> Parameters:
        return parameters if self._units is None else in_table_units(parameters, self._units)

    def pass_of(
        self, state: Any, weights: BatchWeights, log_weights: np.ndarray, weightings: Any = None
    ) -> Pass:
        own, of_noise = weights.parted(log_weights)
        noise = None if self._box is None else Noise(of_noise, self._box)
        kernels, apart = self.updates.kernels(state, own), own if self.bound.weights.apart else None
        width, slopes = self.updates.width, self.updates.slopes(state)
        return Pass(kernels, weights.batch, noise, width, weightings, apart, slopes)

    def design_effects(self, climbs: Sequence[Climb]) -> list[tuple[float, bool]]:
        """Return ``selection.design_effects`` for each climb, where there are sampling weights."""
        # A sample is drawn by the weights, which leaves it none.
        if not (climbs and self.bound.table.is_sampled and self._sample is None):
            return [(0.0, False)] * len(climbs)
        weights = self.bound.weights.of_batch(Batch([one.k for one in climbs]))
        with one_blas_thread, np.errstate(all="ignore"):
            counts = np.concatenate([one.counts for one in climbs])
            states = joined([one.state for one in climbs])
            over = self.pass_of(states, weights, self.weight_terms(weights, counts)[0])
            sums = np.split(
                np.array(self.rows.total(over.weight_moments)), weights.batch.firsts[1:], 1
            )
            return [design_effects(self.bound, *own) for own in sums]

    def floor(self, k: int, leader: Outcome) -> float:
        """Return the log normaliser below which a fit with K components cannot match the leader."""
        return -math.inf

    def has_no_mode(self, state: Any, batch: Batch, counts: np.ndarray) -> Any:
        return False

    @abstractmethod
    def weight_terms(self, weights: BatchWeights, counts: np.ndarray) -> tuple[np.ndarray, Any]:
        """Return the E-step's log weights, and what they add to each mixture's objective."""

    @abstractmethod
    def weights(self, climb: Climb) -> np.ndarray:
        """Return the reported weights, with any noise last."""

    @abstractmethod
    def is_sound(self, climb: Climb) -> bool: ...

    @abstractmethod
    def outcomes(self, climbs: Sequence[Climb]) -> list[Outcome]:
        """Score the climbs on this problem's rows."""

    def _pieces(self, sizes: list[int]) -> list[slice]:
        """Cut a batch into pieces whose temporaries stay small."""
        d, width = self.bound.table.d, self.updates.width
        cells = _MATRIX_COPIES * d * max(d, width * d * self.updates.sums_twice)
        cells += min(self.rows.n, _BLOCK_ROWS) * width * self.updates.sums_twice
        return list(stretches(sizes, KEPT_CELLS / cells))


def _climb_of(state: Any, counts: Any, weights: BatchWeights, place: int, **fields: Any) -> Climb:
    batch, slots = weights.batch, weights.slots
    own = taken(state, np.arange(batch.firsts[place], batch.ends[place]))
    return Climb(
        int(batch.sizes[place]), own, counts[slots.firsts[place] : slots.ends[place]], **fields
    )


class _Ascent:
    """The iterations of one batch, from which each climb leaves when it stops."""

    def __init__(
        self, problem: Problem, climbs: list[Climb], stopping: Stopping, more: float, race: Any
    ) -> None:
        self.problem, self.rows, self.climbs = problem, problem.rows, climbs
        self.stopping, self.race = stopping, race
        # The first E-step of a climb that goes on repeats its last one.
        self.traces = [list(one.trace[: -1 if one.iterations else None]) for one in climbs]
        self.eliminations = [one.eliminations for one in climbs]
        self.live = np.arange(len(climbs))
        self.iterations = np.array([max(one.iterations - 1, 0) for one in climbs])
        self.limits = np.minimum(float(min(stopping.max_iter, 2**53)), self.iterations + 1 + more)
        self.previous = np.array(
            [one.trace[-2] if one.iterations > 1 else -np.inf for one in climbs]
        )
        self.weightings = np.array([one.weighting for one in climbs])
        self.best = np.full(0 if race is None else race.groups.max() + 1, -np.inf)
        self.watched: dict[int, Parameters] = {}
        self.before: Any = None  # the batch as it was before the last M-step
        self.state = joined([one.state for one in climbs])
        self.counts = np.concatenate([one.counts for one in climbs])
        self.weights = problem.bound.weights.of_batch(Batch([one.k for one in climbs]))

    def run(self) -> list[Climb]:
        problem, updates, rows = self.problem, self.problem.updates, self.rows
        while True:
            progress.report(self._share_done())
            batch = self.weights.batch
            log_weights, of_weights = problem.weight_terms(self.weights, self.counts)
            over = problem.pass_of(
                self.state, self.weights, log_weights, self.weightings[self.live]
            )
            step = Expectation(over, rows, keeps=updates.sums_twice)
            fits = step.log_normalisers + rows.weight * problem.log_jacobian
            objectives = fits + of_weights + updates.log_prior(self.state, batch)

            is_weak = self._weak(step.counts)
            has_fallen = self._fallen(objectives) if over.kernels.nodes > 1 else False
            stops = self._judged(objectives, fits, step.counts, is_weak, has_fallen)
            if stops.all():
                return self.climbs
            self.before = self.state, self.counts, fits, self.weights, self.live
            self.state = updates.update(self.state, batch, step)
            self.counts = self.weights.with_noise(step.weight_counts, step.noise_counts)
            if is_weak is not None or stops.any():
                self._keep(~stops, is_weak)

    def _fallen(self, objectives: np.ndarray) -> Any:
        """End each climb whose objective has fallen at its state before, and mark those.

        A quadrature's error can outweigh the last gains, and further steps would follow that error.
        """
        if self.before is None or not self.problem.has_hidden_cells:
            return False
        state, counts, fits, weights, live = self.before
        has_fallen = objectives < self.previous - _ROUNDING * np.abs(self.previous)
        for at in self.live[has_fallen].tolist():
            place = live.tolist().index(at)
            self.climbs[at] = _climb_of(
                state,
                counts,
                weights,
                place,
                trace=tuple(self.traces[at]),
                eliminations=self.eliminations[at],
                gain=-math.inf,
                log_normaliser=float(fits[place]),
                has_converged=True,
                weighting=self.climbs[at].weighting,
            )
        return has_fallen

    def _judged(
        self, objectives: Any, fits: Any, counts: np.ndarray, is_weak: Any, has_ended: Any
    ) -> np.ndarray:
        """Record an E-step, end the climbs that stop at it, and mark those."""
        for at, objective in zip(self.live.tolist(), objectives.tolist(), strict=True):
            self.traces[at].append(objective)
        batch, rises = self.weights.batch, np.abs(objectives - self.previous)
        gains = self._changes() if self.stopping.watches_parameters else rises / self.rows.weight
        self.previous, self.iterations = objectives, self.iterations + 1
        is_singular = ~np.isfinite(objectives) | self.problem.has_no_mode(self.state, batch, counts)

        stops = ends = (gains < self.stopping.tol) | (self.iterations >= self.limits)
        if self.race is not None:
            groups, hopes = self.race.groups, self.race.horizon * rises
            np.fmax.at(self.best, groups, np.where(is_singular, -np.inf, objectives))
            stops = (
                ends | (objectives + hopes < self.best[groups]) | (fits + hopes < self.race.floors)
            )
        stops = is_singular | (stops if is_weak is None else stops & ~batch.any(is_weak))
        for place in (stops > has_ended).nonzero()[0].tolist():
            at, gain = self.live[place], float(gains[place])
            before = self.climbs[at]
            had_converged = before.has_converged and before.eliminations == self.eliminations[at]
            self.climbs[at] = _climb_of(
                self.state,
                self.counts,
                self.weights,
                place,
                trace=tuple(self.traces[at]),
                eliminations=self.eliminations[at],
                gain=gain,
                log_normaliser=float(fits[place]),
                has_converged=had_converged or gain < self.stopping.tol,
                is_singular=bool(is_singular[place]),
                was_left=not (ends[place] or is_singular[place]),
                weighting=before.weighting,
            )
        return stops | has_ended

    def _keep(self, goes_on: np.ndarray, is_weak: np.ndarray | None) -> None:
        """Leave out the climbs that have stopped, and any weak components of the others."""
        batch = self.weights.batch
        kept = batch.each(goes_on)
        if is_weak is not None:
            kept &= ~is_weak
            for place in np.flatnonzero(batch.any(is_weak) & goes_on):
                at = self.live[place]
                self.eliminations[at] += (len(self.traces[at]),)
                self.iterations[place], self.previous[place] = 0, -np.inf
        self.state = taken(self.state, kept.nonzero()[0])
        self.counts = self.counts[self.weights.with_noise(kept, goes_on)]
        self.weights = self.problem.bound.weights.of_batch(Batch(batch.total(kept * 1)[goes_on]))
        self.race = taken(self.race, goes_on)
        self.live, self.iterations = self.live[goes_on], self.iterations[goes_on]
        self.limits, self.previous = self.limits[goes_on], self.previous[goes_on]

    def _weak(self, counts: np.ndarray) -> np.ndarray | None:
        """Mark the components to delete, lightest first, sparing known classes."""
        if not self.stopping.least_rows or not (is_weak := counts < self.stopping.least_rows).any():
            return None
        batch, bound = self.weights.batch, self.problem.bound
        is_weak &= batch.places >= len(bound.table.classes)
        for place in np.flatnonzero(batch.any(is_weak)):
            own = batch.firsts[place] + np.flatnonzero(
                is_weak[batch.components(slice(place, place + 1))]
            )
            spare = 0
            while batch.sizes[place] - spare - 1 in bound.k_prior:
                spare += 1
            is_weak[own[np.argsort(counts[own], kind="stable")[spare:]]] = False
        return is_weak if is_weak.any() else None

    def _changes(self) -> np.ndarray:
        """Return each climb's largest change in a weight, mean or covariance, in its own units."""
        changes = np.full(len(self.live), np.inf)
        for place, at in enumerate(self.live.tolist()):
            old, new = (
                self.watched.get(at),
                self.problem.parameters(_climb_of(self.state, self.counts, self.weights, place)),
            )
            self.watched[at] = new
            if old is not None:
                units = np.sqrt(np.diagonal(new["covariances"], axis1=1, axis2=2))
                # A weight on its way to 0 never settles relative to itself.
                moves = (
                    np.log(new["weights"] / old["weights"])[new["weights"] > 1e-13],
                    (new["means"] - old["means"]) / units,
                    (new["covariances"] - old["covariances"]) / units[:, None] / units[..., None],
                )
                changes[place] = max(np.abs(move).max(initial=0.0) for move in moves)
        return changes

    def _share_done(self) -> float:
        """Estimate how far a lone climb on a long table has come."""
        if len(self.climbs) > 1 or self.rows.n < _BLOCK_ROWS or not self.iterations[0]:
            return 0.0
        trace, least_gain = (
            self.traces[0][-self.iterations[0] :],
            self.stopping.tol * self.rows.weight,
        )
        return progress.share_of_climb(np.array(trace), least_gain, self.stopping.max_iter)

"""Several EM restarts of one candidate mixture."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from mixpyro.data.table import SMALL_ROWS
from mixpyro.inference import progress
from mixpyro.inference.em import loop
from mixpyro.inference.em.loop import STRIDE, Problem, Restart, Status
from mixpyro.inference.selection import criteria, has_vanished
from mixpyro.models.bound import BoundModel
from mixpyro.models.parameters import Parameters
from mixpyro.models.updates import EXACT_START
from mixpyro.models.weights import weight_prior
from mixpyro.numerics.packing import Layout, packed
from mixpyro.numerics.rows import Rows, padded_size
from mixpyro.numerics.statistics import Scores, SufficientStatistics

_FEWEST_SHARED_SLOTS = 10
_LARGE_CELLS = 1_000_000
# One compiled call covers about this many products of two cells, to bound the wait for Ctrl-C.
_CALL_WORK = 1_000_000_000
_MOST_ITERATIONS = 2**31 - 1
_CLEAR_GAIN = 1.0
_UNFINISHED = (Status.RUNNING.value, Status.UNSTARTED.value)


class Stopping(NamedTuple):
    tol: float
    max_iter: int
    watches_parameters: bool = False
    start_tol: float = EXACT_START


@dataclass(frozen=True)
class Outcome:
    """The result of one restart, in NumPy arrays."""

    k: int
    restart: Restart
    trace: np.ndarray
    status: str  # "converged", "max_iter", "vanished" or "singular"
    scores: Scores  # NaN if the density broke down
    statistics: SufficientStatistics
    is_brief: bool = False  # whether it is a few iterations from a few starts, and no search

    @property
    def log_likelihood(self) -> float:
        return self.scores.log_likelihood

    @property
    def is_sound(self) -> bool:
        return self.status in ("converged", "max_iter")

    @property
    def rank_key(self) -> tuple[bool, float]:
        """A sort key under which sound outcomes rank highest, and then higher objectives."""
        is_finite = self.restart.iterate.status != Status.SINGULAR.value
        return self.is_sound, float(self.restart.iterate.objective) if is_finite else -np.inf

    def improves_on(self, other: "Outcome") -> bool:
        """Return whether this fit, from a divided component, should replace the other.

        The likelihood decides. A density over precisions is thin where they are large, so the
        objective would charge each narrow component for its coordinates alone.
        """
        is_likelier = self.log_likelihood > other.log_likelihood + _CLEAR_GAIN
        return self.is_sound and (is_likelier or not other.is_sound)

    def criterion(self, bound: BoundModel, name: str = "bic") -> float:
        return criteria(self.scores, bound.n_parameters(self.k), bound.table.total)[name]

    def sort_key(self, bound: BoundModel) -> float:
        """Return BIC, by which structures are compared at one K, or -inf if the fit is unsound."""
        return self.criterion(bound) if self.is_sound else -np.inf

    def parameters(self, bound: BoundModel) -> Parameters:
        state, log_weights = self.restart.iterate.state, self.restart.iterate.log_weights
        components = bound.em_updates(self.k, len(log_weights)).parameters(state)
        return bound.with_weights(components, np.exp(log_weights[: self.k + bound.extra_slots]))


def slots_for(bound: BoundModel, k: int) -> int:
    """Return the number of slots to which K components and any noise are padded.

    Each size is compiled once, so the smaller the table, the more padding pays.
    """
    table, needed = bound.table, k + bound.extra_slots
    shared = _FEWEST_SHARED_SLOTS if needed <= _FEWEST_SHARED_SLOTS else padded_size(needed, 16)
    if len(table.distinct_rows.values) <= SMALL_ROWS and table.d <= 16:
        return shared
    if table.n * table.d < _LARGE_CELLS:
        needed = max(bound.k_prior) + bound.extra_slots
    return min(shared, needed + needed % 2)


class MultiStart:
    """Several EM runs of one candidate, each packed into a row of one array."""

    rows: Rows
    traces: list[np.ndarray]

    def __init__(self, bound: BoundModel, k: int, stopping: Stopping) -> None:
        self.bound, self.k, self.max_iter = bound, k, min(stopping.max_iter, _MOST_ITERATIONS)
        slots, d, self._tol = slots_for(bound, k), bound.table.d, stopping.tol
        updates, hyper, *_ = bound.em_updates(k, slots)
        active = np.arange(slots) < k + bound.extra_slots
        limits = np.float64(stopping.tol), np.int32(self.max_iter), stopping.start_tol
        problem = Problem(hyper, weight_prior(bound, k, slots), active, *limits)
        problem = jax.tree.map(np.asarray, problem)
        self._problem, layout = packed(problem), Layout.of(problem)
        self._signature = loop.signature_for(updates, stopping.watches_parameters, layout, slots, d)
        self._stride = min(
            max(_CALL_WORK // ((bound.table.n + 10 * d) * max(d, 8) ** 2), 1), STRIDE
        )

    def begin(self, starts: Sequence[SufficientStatistics], rows: Rows) -> None:
        """Set up one restart for each starting partition."""
        self._hold(np.zeros((len(starts), self._signature.restart.size)))
        self._restarts.iterate.status[:] = Status.UNSTARTED.value
        for restart, statistics in enumerate(starts):
            for stacked, array in zip(self._restarts.statistics, statistics, strict=True):
                stacked[restart, : len(array)] = array
        self.rows, self.traces = rows, [np.empty(0)] * len(starts)

    def resume(self, one: Restart, rows: Rows, trace: np.ndarray | None = None) -> None:
        """Continue one restart as number 0.

        Without its trace it counts iterations from zero again, as it must on other rows.
        """
        self.rows, self.traces = rows, [np.empty(0) if trace is None else trace]
        self._hold(packed(one)[None])
        self._restarts.iterate.status[:] = Status.RUNNING.value
        self._restarts.iterate.iterations[:] = len(self.traces[0])

    def advance(self, restarts: Sequence[int], limit: int = _MOST_ITERATIONS) -> None:
        """Run these restarts until they stop, or have made ``limit`` iterations in all."""
        limit, iterate = min(limit, self.max_iter), self._restarts.iterate
        for at in restarts:
            while iterate.status[at] in _UNFINISHED and (made := len(self.traces[at])) < limit:
                progress.report(self._share_done() if made else 0.0)
                budget = np.int32(min(limit - made, self._stride))
                found = np.asarray(
                    loop.advance(self._signature, self._problem, self.rows, self._batch[at], budget)
                )
                self._batch[at], trace = found[:-STRIDE], found[-STRIDE:]
                trace = trace[: int(iterate.iterations[at]) - made]
                self.traces[at] = np.concatenate([self.traces[at], trace])

    def ranking(self) -> list[int]:
        """Order the restarts by falling objective, with vanished and then singular ones last."""
        if (count := len(self.traces)) == 1:
            return [0]
        is_singular = self._restarts.iterate.status[:count] == Status.SINGULAR.value
        # Starts that reach one mode differ by rounding, which must not decide between them.
        handicaps = 1e-9 * self.bound.table.total * np.arange(count)
        objectives = np.where(
            is_singular, 0.0, self._restarts.iterate.objective[:count] - handicaps
        )
        return np.lexsort((-objectives, self._have_vanished(slice(count)), is_singular)).tolist()

    def is_sound(self, restart: int) -> bool:
        is_singular = self._restarts.iterate.status[restart] == Status.SINGULAR.value
        return not is_singular and not self._have_vanished(restart)

    def single(self, restart: int) -> Restart:
        """Return an unpacked copy of one restart."""
        return self._signature.restart.unpacked(self._batch[restart].copy())

    def outcome(self, restart: int) -> Outcome:
        """Return the outcome of a restart that has ended."""
        one, used = self.single(restart), self.k + self.bound.extra_slots
        status = ("max_iter", "converged", "singular")[int(one.iterate.status)]
        scores = one.scores * (np.nan if status == "singular" else 1.0)
        return Outcome(
            k=self.k,
            restart=one,
            trace=self.traces[restart],
            status="vanished" if self._have_vanished(restart) else status,
            scores=Scores(*scores.tolist()),
            statistics=SufficientStatistics(*(array[:used] for array in one.statistics)),
        )

    def _share_done(self) -> float:
        """Estimate how far a lone restart on all rows has come."""
        if len(self.traces) > 1 or self.rows is not self.bound.rows:
            return 0.0
        least_gain = self._tol * self.bound.table.total
        return progress.share_of_climb(self.traces[0], least_gain, self.max_iter)

    def _hold(self, batch: np.ndarray) -> None:
        """Store the batch, and keep ``_restarts`` as views that follow what is written into it."""
        self._batch, self._restarts = batch, self._signature.restart.unpacked(batch)

    def _have_vanished(self, restarts: int | slice) -> np.ndarray:
        weights = np.exp(self._restarts.iterate.log_weights[restarts, : self.k])
        return has_vanished(weights, self.bound)

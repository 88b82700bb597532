"""Several EM restarts of one candidate mixture, run as one batch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from mixpyro._numerics.packing import Layout, packed
from mixpyro._numerics.rows import Rows, padded_size
from mixpyro._numerics.statistics import Scores, SufficientStatistics
from mixpyro.data.table import SMALL_ROWS
from mixpyro.inference.em import loop
from mixpyro.inference.em.loop import STRIDE, Problem, Restart, Status
from mixpyro.inference.selection import criteria, has_vanished
from mixpyro.models.bound import BoundModel
from mixpyro.models.parameters import Parameters
from mixpyro.updates.weights import weight_prior

RESTARTS = 10
_FEWEST_SHARED_SLOTS = 10
_LARGE_CELLS = 1_000_000
# One compiled call covers about this many rows times iterations, to bound the wait for Ctrl-C.
_CALL_WORK = 50_000_000
_MOST_ITERATIONS = 2**31 - 1
_CLEAR_GAIN = 1.0


class Stopping(NamedTuple):
    tol: float
    max_iter: int
    watches_parameters: bool = False


@dataclass(frozen=True)
class Outcome:
    """The result of one restart, in NumPy arrays."""

    k: int
    restart: Restart
    trace: np.ndarray
    status: str  # "converged", "max_iter", "vanished" or "singular"
    scores: Scores  # NaN if the density broke down
    statistics: SufficientStatistics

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
    """Up to ``RESTARTS`` EM runs of one candidate, each packed into a row of one array."""

    rows: Rows
    traces: list[list[np.ndarray]]

    def __init__(self, bound: BoundModel, k: int, stopping: Stopping) -> None:
        self.bound, self.k, self.max_iter = bound, k, min(stopping.max_iter, _MOST_ITERATIONS)
        slots, d = slots_for(bound, k), bound.table.d
        updates, hyper, *_ = bound.em_updates(k, slots)
        active = np.arange(slots) < k + bound.extra_slots
        limits = np.float64(stopping.tol), np.int32(self.max_iter)
        problem = Problem(hyper, weight_prior(bound, k, slots), active, *limits)
        problem = jax.tree.map(np.asarray, problem)
        self._problem, layout = packed(problem), Layout.of(problem)
        self._signature = loop.signature_for(updates, stopping.watches_parameters, layout, slots, d)
        # A full batch lets any number of starts share one program, unless its states are large.
        self._width = RESTARTS if slots * d**2 <= 200_000 else 0

    def begin(self, starts: Sequence[SufficientStatistics], rows: Rows) -> None:
        """Set up one restart for each starting partition."""
        self._hold(np.zeros((self._width or len(starts), self._signature.restart.size)))
        self._restarts.iterate.status[:] = Status.UNSTARTED.value
        for restart, statistics in enumerate(starts):
            for stacked, array in zip(self._restarts.statistics, statistics, strict=True):
                stacked[restart, : len(array)] = array
        self.rows, self.traces = rows, [[] for _ in starts]

    def resume(self, one: Restart, rows: Rows, trace: np.ndarray | None = None) -> None:
        """Continue one restart as number 0.

        Without its trace it counts iterations from zero again, as it must on other rows.
        """
        self._hold(np.tile(packed(one), (self._width or 1, 1)))
        self._restarts.iterate.status[:] = Status.RUNNING.value
        self._restarts.iterate.iterations[:] = 0 if trace is None else len(trace)
        self.rows, self.traces = rows, [[] if trace is None else [trace]]

    def advance(self, restarts: Sequence[int], limit: int = _MOST_ITERATIONS) -> None:
        """Run these restarts until they stop, or have made ``limit`` iterations in all."""
        stride = min(max(_CALL_WORK // self.bound.table.n, 1), STRIDE)
        while True:
            before, status = self._restarts.iterate.iterations.copy(), self._restarts.iterate.status
            budgets = np.zeros(len(status), dtype=np.int32)
            for restart in restarts:
                if status[restart] in (Status.RUNNING.value, Status.UNSTARTED.value):
                    budgets[restart] = min(
                        max(min(limit, self.max_iter) - before[restart], 0), stride
                    )
            if not budgets.any():
                return
            results = loop.advance(self._signature, self._problem, self.rows, self._batch, budgets)
            self._batch[:], traces = map(np.asarray, results)
            for restart in restarts:
                if made := int(self._restarts.iterate.iterations[restart] - before[restart]):
                    self.traces[restart].append(traces[restart, :made])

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
            trace=np.concatenate(self.traces[restart]),
            status="vanished" if self._have_vanished(restart) else status,
            scores=Scores(*scores.tolist()),
            statistics=SufficientStatistics(*(array[:used] for array in one.statistics)),
        )

    def _hold(self, batch: np.ndarray) -> None:
        """Store the batch, and keep ``_restarts`` as views that follow what is written into it."""
        self._batch, self._restarts = batch, self._signature.restart.unpacked(batch)

    def _have_vanished(self, restarts: int | slice) -> np.ndarray:
        weights = np.exp(self._restarts.iterate.log_weights[restarts, : self.k])
        return has_vanished(weights, self.bound)

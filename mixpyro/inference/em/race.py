"""Several starts of one candidate mixture, climbing side by side."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from mixpyro._numerics.packing import Layout, packed
from mixpyro._numerics.rows import Rows, padded_size
from mixpyro._numerics.statistics import Moments
from mixpyro.data.table import SMALL_ROWS
from mixpyro.inference.em import climb
from mixpyro.inference.em.climb import STRIDE, Lane, Problem, Status
from mixpyro.inference.selection import has_vanished
from mixpyro.models.bound import BoundModel
from mixpyro.models.parameters import Parameters
from mixpyro.updates.weights import weight_prior

LANES = 10
_FEWEST_SHARED_SLOTS = 10
_LARGE_CELLS = 1_000_000
# Row-iterations in one compiled call, which bounds the wait for Ctrl-C.
_CALL_WORK = 50_000_000
_MOST_ITERATIONS = 2**31 - 1


class Stopping(NamedTuple):
    tol: float
    max_iter: int
    watches_parameters: bool = False


@dataclass(frozen=True)
class Outcome:
    """Where one start ended, in NumPy."""

    k: int
    lane: Lane
    trace: np.ndarray
    status: str  # "converged", "max_iter", "vanished" or "singular"
    log_likelihood: float  # NaN if the density broke down
    log_certainty: float  # the sum over rows of log max_k responsibility
    moments: Moments

    @property
    def is_sound(self) -> bool:
        return self.status in ("converged", "max_iter")

    @property
    def merit(self) -> tuple[bool, float]:
        is_finite = self.lane.climb.status != Status.SINGULAR.value
        return self.is_sound, float(self.lane.climb.objective) if is_finite else -np.inf

    def bic(self, bound: BoundModel) -> float:
        return 2 * self.log_likelihood - bound.n_parameters(self.k) * np.log(bound.table.total)

    def parameters(self, bound: BoundModel) -> Parameters:
        state, log_weights = self.lane.climb.state, self.lane.climb.log_weights
        components = bound.em_updates(self.k, len(log_weights)).parameters(state)
        return bound.with_weights(components, np.exp(log_weights[: self.k + bound.extra_slots]))


def slots_for(bound: BoundModel, k: int) -> int:
    """Each size is compiled once, so the smaller the table, the more padding pays."""
    table, needed = bound.table, k + bound.extra_slots
    shared = _FEWEST_SHARED_SLOTS if needed <= _FEWEST_SHARED_SLOTS else padded_size(needed, 16)
    if len(table.sketch.values) <= SMALL_ROWS and table.d <= 16:
        return shared
    if table.n * table.d < _LARGE_CELLS:
        needed = max(bound.k_prior) + bound.extra_slots
    return min(shared, needed + needed % 2)


class Race:
    """Up to ``LANES`` climbs, each packed in a row of one array."""

    rows: Rows
    traces: list[list[np.ndarray]]

    def __init__(self, bound: BoundModel, k: int, stopping: Stopping) -> None:
        self.bound, self.k, self.max_iter = bound, k, min(stopping.max_iter, _MOST_ITERATIONS)
        slots, d = slots_for(bound, k), bound.table.d
        updates, hyper, _ = bound.em_updates(k, slots)
        active = np.arange(slots) < k + bound.extra_slots
        limits = np.float64(stopping.tol), np.int32(self.max_iter)
        problem = Problem(hyper, weight_prior(bound, k, slots), active, *limits)
        problem = jax.tree.map(np.asarray, problem)
        self._problem, layout = packed(problem), Layout.of(problem)
        self._program = climb.program_for(updates, stopping.watches_parameters, layout, slots, d)
        # A full batch lets any number of starts share one program, unless its states are large.
        self._width = LANES if slots * d**2 <= 200_000 else 0

    def begin(self, starts: Sequence[Moments], rows: Rows) -> None:
        self._hold(np.zeros((self._width or len(starts), self._program.lane.size)))
        self._lanes.climb.status[:] = Status.UNSTARTED.value
        for lane, moments in enumerate(starts):
            for stacked, array in zip(self._lanes.moments, moments, strict=True):
                stacked[lane, : len(array)] = array
        self.rows, self.traces = rows, [[] for _ in starts]

    def resume(self, one: Lane, rows: Rows, trace: np.ndarray | None = None) -> None:
        """Go on with one climb. Without its trace it starts afresh, as it must on other rows."""
        self._hold(np.tile(packed(one), (self._width or 1, 1)))
        self._lanes.climb.status[:] = Status.CLIMBING.value
        self._lanes.climb.iterations[:] = 0 if trace is None else len(trace)
        self.rows, self.traces = rows, [[] if trace is None else [trace]]

    def advance(self, lanes: Sequence[int], limit: int = _MOST_ITERATIONS) -> None:
        """Run these lanes until they stop, or have made ``limit`` iterations in all."""
        stride = min(max(_CALL_WORK // self.bound.table.n, 1), STRIDE)
        while True:
            before, status = self._lanes.climb.iterations.copy(), self._lanes.climb.status
            budgets = np.zeros(len(status), dtype=np.int32)
            for lane in lanes:
                if status[lane] in (Status.CLIMBING.value, Status.UNSTARTED.value):
                    budgets[lane] = min(max(min(limit, self.max_iter) - before[lane], 0), stride)
            if not budgets.any():
                return
            results = climb.advance(self._program, self._problem, self.rows, self._batch, budgets)
            self._batch[:], traces = map(np.asarray, results)
            for lane in lanes:
                if made := int(self._lanes.climb.iterations[lane] - before[lane]):
                    self.traces[lane].append(traces[lane, :made])

    def ranking(self) -> list[int]:
        """The lanes by falling objective, with the vanished and then the singular ones last."""
        if (count := len(self.traces)) == 1:
            return [0]
        is_singular = self._lanes.climb.status[:count] == Status.SINGULAR.value
        # Starts that reach one mode differ by rounding, which must not decide between them.
        handicaps = 1e-9 * self.bound.table.total * np.arange(count)
        objectives = np.where(is_singular, 0.0, self._lanes.climb.objective[:count] - handicaps)
        return np.lexsort((-objectives, self._have_vanished(slice(count)), is_singular)).tolist()

    def is_sound(self, lane: int) -> bool:
        is_singular = self._lanes.climb.status[lane] == Status.SINGULAR.value
        return not is_singular and not self._have_vanished(lane)

    def single(self, lane: int) -> Lane:
        return self._program.lane.unpacked(self._batch[lane].copy())

    def outcome(self, lane: int) -> Outcome:
        """Of a climb that has ended."""
        one, used = self.single(lane), self.k + self.bound.extra_slots
        status = ("max_iter", "converged", "singular")[int(one.climb.status)]
        log_likelihood, log_certainty = (np.nan, np.nan) if status == "singular" else one.scores
        return Outcome(
            k=self.k,
            lane=one,
            trace=np.concatenate(self.traces[lane]),
            status="vanished" if self._have_vanished(lane) else status,
            log_likelihood=float(log_likelihood),
            log_certainty=float(log_certainty),
            moments=Moments(*(array[:used] for array in one.moments)),
        )

    def _hold(self, batch: np.ndarray) -> None:
        """``_lanes`` are views, which follow whatever is written into the batch."""
        self._batch, self._lanes = batch, self._program.lane.unpacked(batch)

    def _have_vanished(self, lanes: int | slice) -> np.ndarray:
        weights = np.exp(self._lanes.climb.log_weights[lanes, : self.k])
        return has_vanished(weights, self.bound.table)

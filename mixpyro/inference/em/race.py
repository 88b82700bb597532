"""Several starts of one candidate mixture, climbing side by side."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from mixpyro.data.rows import Rows, padded_size
from mixpyro.data.table import SMALL_ROWS
from mixpyro.inference.choice import has_vanished
from mixpyro.inference.em import climb
from mixpyro.inference.em.climb import STRIDE, Climb, Problem, Status
from mixpyro.models.base import Family, Parameters
from mixpyro.models.updates import Moments
from mixpyro.models.weights import weight_prior

LANES = 10
_FEWEST_SHARED_SLOTS = 10
_LARGE_CELLS = 1_000_000
# Row-iterations in one compiled call, which bounds the wait for Ctrl-C.
_CALL_WORK = 50_000_000


class Stopping(NamedTuple):
    tol: float
    max_iter: int
    watches_parameters: bool = False


@dataclass(frozen=True)
class Outcome:
    """Where one start ended, in NumPy."""

    k: int
    climb: Climb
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
        is_finite = self.climb.status != Status.SINGULAR
        return self.is_sound, float(self.climb.objective) if is_finite else -np.inf

    def bic(self, family: Family) -> float:
        return bic(family, self.k, self.log_likelihood)

    def parameters(self, family: Family) -> Parameters:
        weights = np.exp(self.climb.log_weights[: self.k + family.extra_slots])
        return family.parameters(self.climb.state, weights)


def bic(family: Family, k: int, log_likelihood: float) -> float:
    return 2 * log_likelihood - family.n_parameters(k) * np.log(family.table.total)


def slots_for(family: Family, k: int) -> int:
    """Each size is compiled once, so the smaller the table, the more padding pays."""
    table, needed = family.table, k + family.extra_slots
    shared = _FEWEST_SHARED_SLOTS if needed <= _FEWEST_SHARED_SLOTS else padded_size(needed, 16)
    if len(table.sketch.values) <= SMALL_ROWS and table.d <= 16:
        return shared
    if table.n * table.d < _LARGE_CELLS:
        needed = max(family.model._k_prior) + family.extra_slots
    return min(shared, needed + needed % 2)


class Race:
    """Up to ``LANES`` climbs. The batch stays on the device between calls."""

    climbs: Climb
    rows: Rows
    traces: list[list[np.ndarray]]

    def __init__(self, family: Family, k: int, stopping: Stopping) -> None:
        self.family, self.k, self.stopping = family, k, stopping
        self.slots = slots_for(family, k)
        self.updates, hyper = family.mode_updates(k, self.slots)
        active = np.arange(self.slots) < k + family.extra_slots
        self.problem = Problem(hyper, weight_prior(family, k, self.slots), active)
        # A full batch lets any number of starts share one program, unless its states are large.
        self.lanes = LANES if self.slots * family.table.d**2 <= 200_000 else 0

    def begin(self, starts: Sequence[Moments], rows: Rows) -> None:
        lanes = self.lanes or len(starts)
        batch = Moments(*(np.zeros((lanes, self.slots, *array.shape[1:])) for array in starts[0]))
        for lane, moments in enumerate(starts):
            for stacked, array in zip(batch, moments, strict=True):
                stacked[lane, : len(array)] = array
        self.climbs = climb.begin(self.updates, self.problem, rows, batch, len(starts))
        self.rows, self.traces = rows, [[] for _ in starts]

    def resume(self, one: Climb, rows: Rows, trace: np.ndarray | None = None) -> None:
        """Go on with one climb. Without its trace it starts afresh, as it must on other rows."""
        iterations = np.int32(0) if trace is None else one.iterations
        one = one._replace(iterations=iterations, status=np.int32(Status.CLIMBING))
        self.climbs = jax.tree.map(lambda array: np.stack([array] * (self.lanes or 1)), one)
        self.rows, self.traces = rows, [[] if trace is None else [trace]]

    def advance(self, lanes: Sequence[int], limit: int | None = None) -> None:
        """Run these lanes until they stop, or have made ``limit`` iterations in all."""
        tol, max_iter, watches_parameters = self.stopping
        limits = np.zeros(len(self.climbs.status), dtype=np.int32)
        limits[list(lanes)] = min(limit or max_iter, max_iter, np.iinfo(np.int32).max)
        stride = int(np.clip(_CALL_WORK // self.family.table.n, 1, STRIDE))
        while True:
            before, status = np.asarray(self.climbs.iterations), np.asarray(self.climbs.status)
            budgets = np.clip(limits - before, 0, stride) * (status == Status.CLIMBING.value)
            if not budgets.any():
                return
            self.climbs, objectives = climb.advance(
                self.updates, watches_parameters, self.problem, self.rows, self.climbs, budgets, tol
            )
            made, traces = np.asarray(self.climbs.iterations) - before, np.asarray(objectives)
            for lane in np.flatnonzero(made):
                self.traces[lane].append(traces[lane, : made[lane]])

    def ranking(self) -> list[int]:
        """The lanes by falling objective, with the vanished and then the singular ones last."""
        count, total = len(self.traces), self.family.table.total
        is_singular = np.asarray(self.climbs.status)[:count] == Status.SINGULAR.value
        # Starts that reach one mode differ by rounding, which must not decide between them.
        objectives = np.asarray(self.climbs.objective)[:count]
        objectives = np.where(is_singular, 0.0, objectives - 1e-9 * total * np.arange(count))
        return np.lexsort((-objectives, self._have_vanished()[:count], is_singular)).tolist()

    def is_sound(self, lane: int) -> bool:
        is_singular = np.asarray(self.climbs.status)[lane] == Status.SINGULAR.value
        return not is_singular and not self._have_vanished()[lane]

    def single(self, lane: int) -> Climb:
        return jax.tree.map(lambda array: np.asarray(array)[lane].copy(), self.climbs)

    def outcome(self, lane: int) -> Outcome:
        scores, moments = climb.conclude(self.updates, self.problem, self.rows, self.climbs, lane)
        one, used = self.single(lane), self.k + self.family.extra_slots
        status = ("max_iter", "converged", "singular")[one.status]
        log_likelihood, log_certainty = (np.nan, np.nan) if status == "singular" else scores
        return Outcome(
            k=self.k,
            climb=one,
            trace=np.concatenate(self.traces[lane]),
            status="vanished" if self._have_vanished()[lane] else status,
            log_likelihood=float(log_likelihood),
            log_certainty=float(log_certainty),
            moments=Moments(*(np.asarray(array)[:used] for array in moments)),
        )

    def _have_vanished(self) -> np.ndarray:
        weights = np.exp(np.asarray(self.climbs.log_weights)[:, : self.k])
        return has_vanished(weights, self.family.table)

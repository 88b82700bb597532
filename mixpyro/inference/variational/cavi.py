"""Coordinate-ascent variational inference (CAVI): starting, converging and deleting components.

Its objective, the free energy, is the evidence lower bound (ELBO).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from mixpyro.inference import progress
from mixpyro.inference.variational import ascent
from mixpyro.inference.variational.ascent import STRIDE, Limits, Position, Problem
from mixpyro.models.common.variational import PosteriorUpdates
from mixpyro.numerics.rows import Rows
from mixpyro.numerics.statistics import SufficientStatistics

# A deletion must gain this much per row to count as more than rounding error.
_MARGIN = 1e-9


class Trajectory(NamedTuple):
    """A posterior and the iterations that led to it, in NumPy arrays."""

    position: Position
    components: np.ndarray  # the slots that hold a component
    trace: np.ndarray = np.empty(0)  # the free energy at each E-step
    sizes: np.ndarray = np.empty(0, dtype=int)  # K at each E-step
    gain: float = np.inf  # per row, of the last iteration

    @property
    def k(self) -> int:
        return len(self.components)

    @property
    def free_energy(self) -> float:
        """The last free energy, or -inf if the arithmetic broke down."""
        return float(self.trace[-1]) if np.isfinite(self.trace[-1]) else -np.inf

    @property
    def is_broken(self) -> bool:
        return len(self.trace) > 0 and self.free_energy == -np.inf

    @property
    def iterations(self) -> int:
        """The number of iterations since the last elimination."""
        return int((self.sizes == self.k).sum())

    @property
    def eliminations(self) -> np.ndarray:
        """The entries of the trace that have fewer components than the one before."""
        return np.flatnonzero(np.diff(self.sizes)) + 1

    def afresh(self) -> "Trajectory":
        """Return the same posterior without its trace, so that it can continue on other rows."""
        return Trajectory(self.position, self.components)


@dataclass(frozen=True)
class CAVI:
    """Variational EM for one bound model on one set of rows."""

    updates: PosteriorUpdates
    problem: Problem
    rows: Rows
    total: float  # the rows' summed weight
    k_prior: Mapping[int, float]
    classes: int = 0  # so many first components are known classes

    def begin(self, statistics: SufficientStatistics) -> Trajectory:
        position = jax.device_get(ascent.begin(self.updates, self.problem, statistics))
        return Trajectory(position, np.flatnonzero(self.problem.is_component))

    def converge(
        self, trajectory: Trajectory, tol: float, max_iter: int, least_rows: float = 0.0
    ) -> Trajectory:
        """Iterate until a gain is below ``tol`` per row, or ``max_iter`` times at one K.

        Components with fewer than ``least_rows`` rows are deleted on the way, as far as the prior
        on K allows.
        """
        least_k = trajectory.k
        while least_k - 1 in self.k_prior:
            least_k -= 1
        while trajectory.iterations < max_iter and not (
            trajectory.gain < tol or trajectory.is_broken
        ):
            # The first E-step of a run counts as an iteration, and that of a later call does not.
            budget = min(max_iter - max(trajectory.iterations, 1), STRIDE)
            if trajectory.iterations and max_iter > STRIDE:
                at_this_k = trajectory.trace[-trajectory.iterations :]
                progress.report(progress.share_of_climb(at_this_k, tol * self.total, max_iter))
            limits = Limits(budget, tol, least_rows, least_k, self.classes)
            trajectory = self._best(trajectory, [trajectory.position.active], [0.0], limits)
        return trajectory

    def delete_best(
        self, trajectory: Trajectory, iterations: int, *, may_keep: bool = False
    ) -> Trajectory:
        """Try each single deletion for some iterations, and keep the one of highest free energy.

        With ``may_keep``, deleting nothing is a candidate too, and gains the log prior odds of the
        current K against the next smaller one.
        """
        active, deletable = trajectory.position.active, trajectory.components[self.classes :]
        subsets = [active & (np.arange(len(active)) != slot) for slot in deletable]
        bonuses = [0.0] * len(subsets)
        if may_keep:
            odds = self.k_prior[trajectory.k] / self.k_prior[self.next_k(trajectory.k)]
            subsets, bonuses = [active, *subsets], [np.log(odds) + _MARGIN * self.total, *bonuses]
        return self._best(trajectory, subsets, bonuses, Limits(iterations, 0.0, 0.0, 0, 0))

    def without(self, trajectory: Trajectory, slots: list[int]) -> Trajectory:
        """Delete these components, and redo the E-step."""
        subset = trajectory.position.active.copy()
        subset[slots] = False
        return self._best(trajectory, [subset], [0.0], Limits(0, 0.0, 0.0, 0, 0))

    def next_k(self, k: int) -> int:
        """Return the largest allowed K below this one, or 0 if there is none."""
        return max((allowed for allowed in self.k_prior if allowed < k), default=0)

    def _best(
        self, trajectory: Trajectory, subsets: list, bonuses: list, limits: Limits
    ) -> Trajectory:
        """Run from each subset, and extend the trajectory by the best run."""
        progress.report()
        spare = len(trajectory.position.active) + 1 - len(subsets)
        found = ascent.best_ascent(
            self.updates,
            self.problem,
            self.rows,
            trajectory.position,
            np.array(subsets + subsets[:1] * spare),
            np.array(bonuses + [-np.inf] * spare),
            limits,
        )
        position, _, length, trace, sizes = jax.device_get(found)
        # A call that goes on from the same components repeats the last E-step.
        new = slice(int(len(trajectory.trace) > 0 and sizes[0] == trajectory.k), length)
        trace, sizes = (
            np.append(trajectory.trace, trace[new]),
            np.append(trajectory.sizes, sizes[new]),
        )
        has_moved = len(sizes) > 1 and sizes[-1] == sizes[-2] and np.isfinite(trace[-2:]).all()
        gain = abs(trace[-1] - trace[-2]) / self.total if has_moved else np.inf
        components = np.flatnonzero(position.active & self.problem.is_component)
        return Trajectory(position, components, trace, sizes, gain)

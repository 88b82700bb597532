"""Ways from a start with too many components to the fits that compete for the answer.

The deletion path is the default. The others are those of Arnaud et al. (2019, section 5.2).
"""

from dataclasses import dataclass

from mixpyro.inference.variational.cavi import CAVI, Trajectory

_SEARCH_TOL = 1e-5
_SEARCH_ITERATIONS = 200
# Trials make up most of a long path, so above this K each deletion gets one iteration.
_TRIAL_ITERATIONS, _MANY_COMPONENTS = 3, 10
_QUIET_ROUNDS = 5
# In rows. A lone outlier's component holds almost one row, and the path leaves it to the evidence.
_LEAST_ROWS = {"path": 0.5, "weight": 1.0}


@dataclass(frozen=True)
class Procedure:
    elimination: str | None
    tol: float
    max_iter: int
    row: float  # the weight of one row: 1, unless the weights add up to fewer than the rows

    @property
    def compares_sizes(self) -> bool:
        """Whether each start offers a fit at every K, rather than one fit."""
        return self.elimination == "path"

    @property
    def search_tol(self) -> float:
        return max(self.tol, _SEARCH_TOL)

    def explore(self, cavi: CAVI, trajectory: Trajectory) -> list[Trajectory]:
        """The fits that one start offers, each at an allowed K unless it broke down."""
        if self.compares_sizes:
            return self._path(cavi, trajectory)
        if self.elimination == "free-energy":
            trajectory = self._free_energy_test(cavi, trajectory)
        return [self.finish(cavi, trajectory)]

    def settle(
        self, cavi: CAVI, trajectory: Trajectory, max_iter: int = _SEARCH_ITERATIONS
    ) -> Trajectory:
        """Converge well enough to compare."""
        max_iter = min(self.max_iter, max_iter)
        return cavi.converge(trajectory, self.search_tol, max_iter, self._least_rows)

    def finish(self, cavi: CAVI, trajectory: Trajectory) -> Trajectory:
        while trajectory.k not in cavi.k_prior and not trajectory.is_broken:
            trajectory = self._delete_one(cavi, trajectory)
        return cavi.converge(trajectory, self.tol, self.max_iter, self._least_rows)

    @property
    def _least_rows(self) -> float:
        return self.row * _LEAST_ROWS.get(self.elimination or "", 0.0)

    def _delete_one(self, cavi: CAVI, trajectory: Trajectory) -> Trajectory:
        trial = _TRIAL_ITERATIONS if trajectory.k <= _MANY_COMPONENTS else 1
        return cavi.delete_best(trajectory, min(trial, self.max_iter - 1))

    def _path(self, cavi: CAVI, trajectory: Trajectory) -> list[Trajectory]:
        found = []
        while True:
            trajectory = self.settle(cavi, trajectory)
            if trajectory.k in cavi.k_prior:
                found.append(trajectory)
            if trajectory.is_broken or not cavi.next_k(trajectory.k):
                return found
            trajectory = self._delete_one(cavi, trajectory)

    def _free_energy_test(self, cavi: CAVI, trajectory: Trajectory) -> Trajectory:
        """At each iteration, take a deletion that beats going on, until none has for a while."""
        trajectory, quiet = cavi.without(trajectory, []), 0
        while quiet < _QUIET_ROUNDS and cavi.next_k(trajectory.k) and not trajectory.is_broken:
            if trajectory.iterations >= self.max_iter:
                break
            before = trajectory.k
            trajectory = cavi.delete_best(trajectory, 1, may_keep=before in cavi.k_prior)
            quiet = quiet + 1 if trajectory.k == before else 0
        return trajectory

"""Procedures that lead from a start with too many components to a list of candidate fits.

The deletion path is the default. The others are those of Arnaud et al. (2019, section 5.2). Fits
are compared by their free energy, which is the evidence lower bound (ELBO).
"""

from dataclasses import dataclass

from mixpyro.inference.variational.cavi import CAVI, Trajectory

_SEARCH_TOL = 1e-5
_SEARCH_ITERATIONS = 200
BRIEF_ITERATIONS = 15
# Trials make up most of a long path, so above this K each deletion gets one iteration.
_TRIAL_ITERATIONS, _MANY_COMPONENTS = 3, 10
_QUIET_ROUNDS = 5
# A component with fewer rows than this is deleted at once. A lone outlier's component holds almost
# one row, and the path lets the free energy decide on it.
_LEAST_ROWS = {"path": 0.5, "weight": 1.0}


@dataclass(frozen=True)
class Procedure:
    """A way of eliminating components, with its stopping rule."""

    elimination: str | None
    tol: float
    max_iter: int
    row: float  # the weight of one row: 1, unless the weights add up to fewer than the rows
    prunes: bool = False  # whether the path stays only briefly at each K

    @property
    def compares_sizes(self) -> bool:
        """Whether each start offers a fit at every K, rather than one fit."""
        return self.elimination == "path"

    @property
    def search_tol(self) -> float:
        return max(self.tol, _SEARCH_TOL)

    def explore(self, cavi: CAVI, trajectory: Trajectory) -> list[Trajectory]:
        """Return the fits that one start leads to, each at an allowed K unless it broke down."""
        if self.compares_sizes:
            return self._path(cavi, trajectory)
        if self.elimination == "free-energy":
            trajectory = self._free_energy_test(cavi, trajectory)
        return [self.finish(cavi, trajectory)]

    def settle(
        self, cavi: CAVI, trajectory: Trajectory, max_iter: int = _SEARCH_ITERATIONS
    ) -> Trajectory:
        """Iterate until the fit is close enough to convergence to be compared with others."""
        max_iter = min(self.max_iter, max_iter)
        return cavi.converge(trajectory, self.search_tol, max_iter, self._least_rows)

    def finish(self, cavi: CAVI, trajectory: Trajectory) -> Trajectory:
        """Delete components until K is allowed, and then converge to the full tolerance."""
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
        """Settle and delete a component in turn, and return the fit at each allowed K."""
        found, iterations = [], BRIEF_ITERATIONS if self.prunes else _SEARCH_ITERATIONS
        while True:
            trajectory = self.settle(cavi, trajectory, iterations)
            if trajectory.k in cavi.k_prior:
                found.append(trajectory)
            if trajectory.is_broken or not cavi.next_k(trajectory.k):
                return found
            trajectory = self._delete_one(cavi, trajectory)

    def _free_energy_test(self, cavi: CAVI, trajectory: Trajectory) -> Trajectory:
        """Take any deletion that beats a plain iteration, until none has for several iterations."""
        trajectory, quiet = cavi.without(trajectory, []), 0
        while quiet < _QUIET_ROUNDS and cavi.next_k(trajectory.k) and not trajectory.is_broken:
            if trajectory.iterations >= self.max_iter:
                break
            before = trajectory.k
            trajectory = cavi.delete_best(trajectory, 1, may_keep=before in cavi.k_prior)
            quiet = quiet + 1 if trajectory.k == before else 0
        return trajectory

"""Ways from a start with too many components to the fits that compete for the answer.

The deletion path is the default. The others are those of Arnaud et al. (2019, section 5.2).
"""

from dataclasses import dataclass

from mixpyro.inference.variational.climber import Climber, Journey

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

    def explore(self, climber: Climber, journey: Journey) -> list[Journey]:
        """The fits that one start offers, each at an allowed K unless it broke down."""
        if self.compares_sizes:
            return self._path(climber, journey)
        if self.elimination == "free-energy":
            journey = self._free_energy_test(climber, journey)
        return [self.finish(climber, journey)]

    def settle(self, climber: Climber, journey: Journey, most: int = _SEARCH_ITERATIONS) -> Journey:
        """Converge well enough to compare."""
        most = min(self.max_iter, most)
        return climber.converge(journey, self.search_tol, most, self._least_rows)

    def finish(self, climber: Climber, journey: Journey) -> Journey:
        while journey.k not in climber.k_prior and not journey.is_broken:
            journey = self._delete_one(climber, journey)
        return climber.converge(journey, self.tol, self.max_iter, self._least_rows)

    @property
    def _least_rows(self) -> float:
        return self.row * _LEAST_ROWS.get(self.elimination or "", 0.0)

    def _delete_one(self, climber: Climber, journey: Journey) -> Journey:
        trial = _TRIAL_ITERATIONS if journey.k <= _MANY_COMPONENTS else 1
        return climber.delete_best(journey, min(trial, self.max_iter - 1))

    def _path(self, climber: Climber, journey: Journey) -> list[Journey]:
        found = []
        while True:
            journey = self.settle(climber, journey)
            if journey.k in climber.k_prior:
                found.append(journey)
            if journey.is_broken or not climber.next_k(journey.k):
                return found
            journey = self._delete_one(climber, journey)

    def _free_energy_test(self, climber: Climber, journey: Journey) -> Journey:
        """At each iteration, take a deletion that beats going on, until none has for a while."""
        journey, quiet = climber.without(journey, []), 0
        while quiet < _QUIET_ROUNDS and climber.next_k(journey.k) and not journey.is_broken:
            if journey.iterations >= self.max_iter:
                break
            before = journey.k
            journey = climber.delete_best(journey, 1, may_keep=before in climber.k_prior)
            quiet = quiet + 1 if journey.k == before else 0
        return journey

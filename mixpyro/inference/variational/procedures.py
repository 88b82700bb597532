"""Variational EM's problem, and the procedures that delete components from its climbs.

The objective is the free energy, which is the evidence lower bound (ELBO). The deletion path is the
default procedure. The others are those of Arnaud et al. (2019, section 5.2).
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mixpyro.inference.ascent import Climb, Outcome, Problem, Stopping
from mixpyro.models import predictive
from mixpyro.models.bound import BoundModel
from mixpyro.models.observed import Observed
from mixpyro.models.parameters import Parameters
from mixpyro.models.partition import Start
from mixpyro.models.updates import PosteriorUpdates
from mixpyro.models.weights import BatchWeights, log_dirichlet_constant

# Trials make up most of a long path, so above this K each deletion gets one iteration.
_TRIAL_ITERATIONS, _MANY_COMPONENTS = 3, 10
_QUIET_ROUNDS = 5
_MARGIN = 1e-9  # a deletion must gain this much per row to count as more than rounding error
# Two climbs are at one mode if their counts and their free energies differ by less, per row.
_SAME_MODE = 1e-3


class PosteriorProblem(Problem):
    updates: PosteriorUpdates

    def __init__(
        self, bound: BoundModel, updates: PosteriorUpdates, has_rivals: bool = True
    ) -> None:
        super().__init__(bound, updates, max(bound.k_prior))
        self.has_rivals = has_rivals  # at a smaller K, which can stand in for a hollow fit

    def weight_terms(self, weights: BatchWeights, counts: np.ndarray) -> tuple[np.ndarray, Any]:
        log_weights, divergences = weights.expectation(counts)
        return log_weights, -divergences

    def weights(self, climb: Climb) -> np.ndarray:
        mass = self.bound.weights.dirichlet(climb.k) + climb.counts
        return mass / mass.sum()

    def draws(self, climb: Climb, count: int, rng: np.random.Generator) -> Parameters:
        weights = self.bound.weights
        found = self.in_table_units(self.updates.draws(climb.state, count, rng))
        if weights.concentration is None:
            return weights.added_to(found, np.tile(self.weights(climb), (count, 1)))
        return weights.added_to(
            found, rng.dirichlet(weights.dirichlet(climb.k) + climb.counts, count)
        )

    def penalty(self, climb: Climb) -> float:
        """Return the cost of the point estimates, for which the free energy charges nothing."""
        rows, k = max(self.rows.weight, 1.0), climb.k
        if climb.is_singular:
            return np.inf
        # The counts may still be those of a sample.
        counts = climb.counts[:k] * (self.rows.weight / climb.counts.sum())
        of_weights = (k + self.bound.has_noise - 1) * (self.bound.weights.concentration is None)
        cost = self.updates.point_cost(climb.state, counts, rows) + of_weights * np.log(rows) / 2
        return cost + self._of_sparseness(counts)

    def _of_sparseness(self, counts: np.ndarray) -> float:
        """Take back what a sparse default charges for each component, since K has its own prior.

        That default serves to empty components. The partition is scored as under a flat Dirichlet.
        """
        model, k = self.bound.model, len(counts)
        if model.concentration != type(model).concentration or model.concentration >= 1:
            return 0.0
        sparse, flat = (
            log_dirichlet_constant(own) - log_dirichlet_constant(own + counts)
            for own in (np.full(k, model.concentration), np.ones(k))
        )
        return sparse - flat - math.lgamma(k + 1)

    def is_sound(self, climb: Climb) -> bool:
        is_usable = climb.k in self.bound.k_prior and not climb.is_singular
        return is_usable and not self.updates.has_collapsed(climb.state)

    def outcomes(self, climbs: Sequence[Climb]) -> list[Outcome]:
        def score(climb: Climb) -> float:
            return climb.objective - self.penalty(climb) + np.log(self.bound.k_prior[climb.k])

        evaluated = self.advance(climbs, Stopping(0.0, 1))
        pairs = zip(evaluated, self.design_effects(evaluated), strict=True)
        return [
            Outcome(
                one,
                score(one)
                if self.is_sound(one) and not (is_hollow and self.has_rivals)
                else -np.inf,
            )
            for one, (_, is_hollow) in pairs
        ]


def path(problem: PosteriorProblem, starts: Sequence[Start], stopping: Stopping) -> list[Outcome]:
    """Settle and delete a component in turn, and return each start's fit at each allowed K."""
    found, climbs, allowed = [], problem.begin(starts), problem.bound.k_prior
    while climbs:
        climbs = _distinct(problem.advance(climbs, stopping), problem.rows.weight)
        found += [one for one in climbs if one.k in allowed]
        climbs = [one for one in climbs if one.k > min(allowed) and not one.is_singular]
        climbs = _best_deletions(problem, climbs, stopping)
    return problem.outcomes(found)


def eliminate(
    problem: PosteriorProblem, starts: Sequence[Start], stopping: Stopping, tests_free_energy: bool
) -> list[Outcome]:
    """Run one of the paper's procedures, and return the one fit that each start leads to."""
    climbs = problem.begin(starts)
    if tests_free_energy:
        climbs = _free_energy_test(problem, climbs, stopping.max_iter)
    return problem.outcomes(converged(problem, climbs, stopping))


def converged(problem: PosteriorProblem, climbs: list[Climb], stopping: Stopping) -> list[Climb]:
    """Delete components until K is allowed, and then converge."""

    def is_done(climb: Climb) -> bool:
        return climb.k in problem.bound.k_prior or climb.is_singular

    while not all(map(is_done, climbs)):
        smaller = iter(
            _best_deletions(problem, [one for one in climbs if not is_done(one)], stopping)
        )
        climbs = [one if is_done(one) else next(smaller) for one in climbs]
    return problem.advance(climbs, stopping)


def without_losers(problem: PosteriorProblem, climb: Climb, stopping: Stopping) -> Climb:
    """Keep only components that are the most probable for some row, as far as K may fall."""
    bound = problem.bound
    while problem.is_sound(climb):
        pieces = bound.table.labelled.over_pieces(_wins, bound.observed, problem.parameters(climb))
        losers = sorted(np.flatnonzero(~np.any(pieces, axis=0)), key=climb.counts.__getitem__)
        if not (dropped := losers[: climb.k - min(bound.k_prior)]):
            break
        (climb,) = converged(problem, [climb.without(dropped)], stopping)
    return climb


def _best_deletions(problem: PosteriorProblem, climbs: list[Climb], stopping: Stopping) -> list:
    """Try each single deletion for some iterations, and keep the one of highest free energy."""
    many = max((one.k for one in climbs), default=0) > _MANY_COMPONENTS
    trials = Stopping(0.0, min(1 + (1 if many else _TRIAL_ITERATIONS), stopping.max_iter))
    return [max(own, key=lambda one: one.objective) for own in _deletions(problem, climbs, trials)]


def _deletions(problem: PosteriorProblem, climbs: list[Climb], trials: Stopping) -> list[list]:
    classes = len(problem.bound.table.classes)
    tried = iter(
        problem.advance([one.without(at) for one in climbs for at in range(classes, one.k)], trials)
    )
    return [[next(tried) for _ in range(classes, one.k)] for one in climbs]


def _free_energy_test(problem: PosteriorProblem, climbs: list[Climb], max_iter: int) -> list[Climb]:
    """Take any deletion that beats a plain iteration, until none has for several iterations.

    Deleting nothing gains the log prior odds of the present K against the next smaller one.
    """
    allowed, quiet = problem.bound.k_prior, [0] * len(climbs)
    climbs = problem.advance(climbs, Stopping(0.0, 1))
    while places := [
        at
        for at, one in enumerate(climbs)
        if quiet[at] < _QUIET_ROUNDS
        and one.k > min(allowed)
        and one.iterations < max_iter
        and not one.is_singular
    ]:
        own = [climbs[at] for at in places]
        plain = problem.advance(own, Stopping(0.0, max_iter), more=1)
        for at, kept, smaller in zip(
            places, plain, _deletions(problem, own, Stopping(0.0, 2)), strict=True
        ):
            best = max(smaller, key=lambda one: one.objective)
            if kept.k in allowed:
                odds = allowed[kept.k] / allowed[max(k for k in allowed if k < kept.k)]
                if best.objective <= kept.objective + np.log(odds) + _MARGIN * problem.rows.weight:
                    best = kept
            climbs[at], quiet[at] = best, quiet[at] + 1 if best is kept else 0
    return climbs


def _distinct(climbs: list[Climb], rows: float) -> list[Climb]:
    """Keep the best of any climbs that have reached one mode, since they would go on alike."""

    def is_like(one: Climb, other: Climb) -> bool:
        return (
            one.k == other.k
            and abs(one.objective - other.objective) < _SAME_MODE * rows
            and np.abs(np.sort(one.counts) - np.sort(other.counts)).max() < _SAME_MODE * rows
        )

    kept: list[Climb] = []
    for climb in sorted(climbs, key=lambda one: -one.objective):
        if not any(is_like(climb, other) for other in kept):
            kept.append(climb)
    return kept


def _wins(
    values: np.ndarray, _: np.ndarray, observed: Observed, parameters: Parameters
) -> np.ndarray:
    """Return whether each component is the most probable for any of these rows, (K,)."""
    labels = predictive.labels(observed, parameters, values)
    return np.isin(np.arange(len(parameters["weights"])), labels)

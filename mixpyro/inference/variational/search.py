"""The variational search for one bound model: fit every start, rank the fits, finish the best.

Fits are ranked by their free energy, the evidence lower bound (ELBO), with a penalty for point
estimates and the prior on K.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from mixpyro.data.distinct_rows import WeightedRows
from mixpyro.data.rounding import Rounding
from mixpyro.inference.run import Run
from mixpyro.inference.starts.sampled import is_whole
from mixpyro.inference.variational.ascent import Problem
from mixpyro.inference.variational.cavi import CAVI, Trajectory
from mixpyro.inference.variational.procedures import Procedure
from mixpyro.models import predictive
from mixpyro.models.bound import BoundModel
from mixpyro.models.common.variational import Posterior, PosteriorUpdates
from mixpyro.models.family import Family
from mixpyro.models.parameters import Parameters
from mixpyro.numerics.rows import local_rows
from mixpyro.numerics.statistics import SufficientStatistics

# A fit to a sample gets this many iterations on all rows before the sizes are compared.
_CHECK_ITERATIONS = 20
_REACH_IN_GAINS = 1.5


class Search:
    """Variational EM for one bound model, from starts with ``k`` components."""

    def __init__(
        self,
        bound: BoundModel,
        posterior: Posterior,
        updates: PosteriorUpdates,
        procedure: Procedure,
        k: int,
    ) -> None:
        self.bound, self.posterior, self.updates = bound, posterior, updates
        self.procedure, self.k_prior = procedure, bound.k_prior
        self.has_point_weights = bound.model.concentration is None
        slots = k + bound.extra_slots
        concentration = np.zeros(slots) if self.has_point_weights else bound.concentration(k)
        self.problem = Problem(posterior.hyper, concentration, np.arange(slots) < k)

    def fits(
        self, starts: list[SufficientStatistics], sample: WeightedRows | None, run: Run
    ) -> Iterator[list[Trajectory]]:
        """Yield the best fit so far at each K. In the last list, the best has run to its end.

        The starts are compared on the sample, or on all rows if there is none.
        """
        table, procedure = self.bound.table, self.procedure
        is_on_all_rows = sample is None or is_whole(sample, table)
        offers: Iterable[list[Trajectory]]
        if sample is None:
            cavi = self._on_all_rows()
            offers = (procedure.explore(cavi, cavi.begin(start)) for start in starts)
        else:
            shared = (
                self.updates,
                self.problem,
                sample,
                self.bound.rounding.less(table.centre),
                self.k_prior,
                len(table.classes),
            )
            cavi = _on_sample(*shared)
            offers = run.each(
                _explore, [(procedure, one, *shared) for one in starts], "Variational"
            )
            if procedure.prunes:
                offers = self._with_best_settled(offers, shared, run)
        fits: list[Trajectory] = []
        for offer in offers:
            fits = self._best_of_each_k(fits + offer)
            yield fits if is_on_all_rows else []
        if fits and not procedure.compares_sizes:
            fits = [max(fits, key=lambda fit: self.score(fit) + self.penalty(fit.k))]
        if not is_on_all_rows:
            cavi, waiting, fits = self._on_all_rows(), fits, []
            with run.bar(sum(fit.k for fit in waiting), "Variational, all rows") as bar:
                for fit in waiting:
                    checked = procedure.settle(cavi, fit.afresh(), _CHECK_ITERATIONS)
                    fits = self._best_of_each_k([*fits, checked])
                    bar.update(fit.k)
                    yield fits
        # Finishing the best fit can make another the best, if it collapses or loses a component.
        finished: list[Trajectory] = []
        while fits:
            leader = max(fits, key=self.score)
            if any(leader is fit for fit in finished):
                break
            with run.bar(1, "Variational, the chosen fit") as bar:
                finished.append(bar.call(1, self._finished, cavi, leader))
            fits = self._best_of_each_k([finished[-1], *(f for f in fits if f is not leader)])
        yield fits

    def _with_best_settled(
        self, offers: Iterable[list[Trajectory]], shared: tuple, run: Run
    ) -> Iterator[list[Trajectory]]:
        """Pass on brief fits, and then settle those that could come near the best.

        Those within one component's penalty of it go first. The reach grows if they gain more.
        """
        brief: list[Trajectory] = []
        for offer in offers:
            brief += offer
            yield offer
        best, reach = max(map(self.score, brief), default=0.0), self.penalty(2) - self.penalty(1)
        while near := [fit for fit in brief if self.score(fit) > best - reach]:
            brief = [fit for fit in brief if not self.score(fit) > best - reach]
            tasks = [(self.procedure, fit, *shared) for fit in near]
            for old, new in zip(
                near, run.each(_settle, tasks, "Variational, best fits"), strict=True
            ):
                best = max(best, self.score(new))
                reach = max(reach, _REACH_IN_GAINS * (self.score(new) - self.score(old)))
                yield [new]

    def penalty(self, k: int) -> float:
        """Return BIC's penalty for point estimates, for which the free energy charges nothing."""
        count = self.posterior.point_values(k)
        if self.has_point_weights:
            count += k + self.bound.extra_slots - 1
        return count * np.log(max(self.bound.table.total, 1.0)) / 2

    def is_sound(self, fit: Trajectory) -> bool:
        is_usable = fit.k in self.k_prior and not fit.is_broken
        return is_usable and not self.posterior.is_singular(fit.position.state, fit.components)

    def score(self, fit: Trajectory) -> float:
        """Return an estimate of log p(rows, K), or -inf for an unsound fit."""
        if not self.is_sound(fit):
            return -np.inf
        return fit.free_energy - self.penalty(fit.k) + np.log(self.k_prior[fit.k])

    def parameters(self, fit: Trajectory) -> Parameters:
        """Return the point estimate, with the components in the order of their slots."""
        shares = self._dirichlet(fit)
        found = self.posterior.parameters(fit.position.state, fit.components)
        return self.bound.with_weights(found, shares / shares.sum())

    def draws(self, fit: Trajectory, count: int, rng: np.random.Generator) -> Parameters:
        shares = self._dirichlet(fit)
        if self.has_point_weights:
            weights = np.tile(shares / shares.sum(), (count, 1))
        else:
            weights = rng.dirichlet(shares, count)
        found = self.posterior.draws(fit.position.state, fit.components, count, rng)
        return self.bound.with_weights(found, weights)

    def _dirichlet(self, fit: Trajectory) -> np.ndarray:
        return (self.problem.concentration + fit.position.counts)[fit.position.active]

    def _on_all_rows(self) -> CAVI:
        table, rows = self.bound.table, self.bound.rows
        return CAVI(self.updates, self.problem, rows, table.total, self.k_prior, len(table.classes))

    def _best_of_each_k(self, fits: Iterable[Trajectory]) -> list[Trajectory]:
        best: dict[int, Trajectory] = {}
        for fit in fits:
            best[fit.k] = max(best.get(fit.k, fit), fit, key=self.score)
        return [best[k] for k in sorted(best)]

    def _finished(self, cavi: CAVI, fit: Trajectory) -> Trajectory:
        """Run a fit to its end.

        The procedures of Arnaud et al. (2019) then keep only those components that are the most
        probable for at least one row, as far as the smallest allowed K permits.
        """
        fit = self.procedure.finish(cavi, fit)
        while not self.procedure.compares_sizes and self.is_sound(fit):
            table, family = self.bound.table.labelled, self.bound.family
            wins = np.any(table.over_pieces(_wins, family, self.parameters(fit)), axis=0)
            losers = sorted(fit.components[~wins], key=fit.position.counts.__getitem__)
            if not (dropped := losers[: fit.k - min(self.k_prior)]):
                break
            fit = self.procedure.finish(cavi, cavi.without(fit, dropped))
        return fit


def _on_sample(
    updates: PosteriorUpdates,
    problem: Problem,
    sample: WeightedRows,
    rounding: Rounding,
    k_prior: Mapping[int, float],
    classes: int,
) -> CAVI:
    rows = local_rows(*sample, np.zeros_like(rounding.resolution), rounding)
    return CAVI(updates, problem, rows, sample.weights.sum(), k_prior, classes)


def _explore(procedure: Procedure, start: SufficientStatistics, *shared: Any) -> list[Trajectory]:
    cavi = _on_sample(*shared)
    return procedure.explore(cavi, cavi.begin(start))


def _settle(procedure: Procedure, fit: Trajectory, *shared: Any) -> Trajectory:
    return procedure.settle(_on_sample(*shared), fit)


def _wins(values: np.ndarray, _: np.ndarray, family: Family, parameters: Parameters) -> np.ndarray:
    """Return whether each component is the most probable for any of these rows, (K,)."""
    labels = predictive.labels(family, parameters, values)
    return np.isin(np.arange(len(parameters["weights"])), labels)

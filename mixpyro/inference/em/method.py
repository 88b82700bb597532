"""The EM backend."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.data.table import Table
from mixpyro.inference.em import selection
from mixpyro.inference.em.race import Outcome, Race, Stopping
from mixpyro.inference.em.search import Heat, heats_for, run_heat
from mixpyro.inference.method import Method
from mixpyro.inference.run import Run
from mixpyro.inference.starts.given import checked_init, given_moments
from mixpyro.models.base import Family, Model
from mixpyro.results import mixture
from mixpyro.results.record import Record

SEARCH_TOL = 1e-5
FINAL_TOL = 1e-8
# In one column components overlap more, so EM crosses longer plateaus, and each step is cheap.
_UNIVARIATE_TOL = 1e-6
# On a large table the default search first screens all cells. Those that trail the best by more
# than a hundred further iterations could make up stay as they are.
_SCREENED_ROWS = 10_000
_SCREEN_TOL = 1e-4
_WITHIN_REACH = 100 * _SCREEN_TOL
# Polishing the winner takes at most this many row-iterations, or 100 iterations.
_POLISH_WORK = 10_000_000


@dataclass(frozen=True)
class EM(Method):
    """The posterior mode by EM, for each structure and K, with one chosen by BIC or ICL.

    Parameters
    ----------
    init : "auto", "hierarchical", "kmeans", array or Fit
        ``"auto"`` tries agglomerations, k-means++ and simpler structures' fits, and keeps the
        highest objective. ``"hierarchical"`` is the one start that mclust uses. An array holds
        labels (-1 for noise) or n x K probabilities, and the first step from it is an M-step. An
        array or a fit settles K.
    starts : int, optional
        The number of k-means++ starts, each run to convergence. By default ``"kmeans"`` makes 10,
        and ``"auto"`` makes 3 and drops unpromising starts early.
    tol : float, optional
        Stop when an iteration gains less than this per row. ``0`` runs exactly ``max_iter``
        iterations. By default candidates stop at about 1e-5, and the chosen one goes on towards
        1e-8.
    max_iter : int
        The most iterations from one start.
    stop : "objective" or "parameters"
        With ``"parameters"``, ``tol`` bounds the relative change of every weight, mean and
        covariance instead (Gu 2015), measured in each component's own standard deviations.
    criterion : "bic" or "icl"
        ICL also charges for overlap, and so prefers separate clusters.
    """

    init: Any = "auto"
    starts: int | None = None
    tol: float | None = None
    max_iter: int = 2000
    stop: str = "objective"
    criterion: str = "bic"

    _name = "em"
    _takes_missing = True
    _takes_distributed = True

    def __post_init__(self) -> None:
        arguments.settle(
            self,
            init=checked_init(self.init),
            starts=None if self.starts is None else arguments.integer("starts", self.starts),
            tol=None if self.tol is None else arguments.number("tol", self.tol, zero=True),
            max_iter=arguments.integer("max_iter", self.max_iter),
            stop=arguments.choice("stop", self.stop, ("objective", "parameters")),
            criterion=arguments.choice("criterion", self.criterion, ("bic", "icl")),
        )
        is_random = isinstance(self.init, str) and self.init != "hierarchical"
        if (self.starts or 1) > 1 and not is_random:
            raise InputError(f'This init is one start. starts={self.starts} needs init="kmeans".')

    def _refusal(self, model: Model, table: Table) -> str | None:
        if model.prior is not None and not model.prior._has_mode:
            return f"the posterior under priors.{type(model.prior).__name__}() has no mode"
        return None

    def _fit(self, model: Model, table: Table, run: Run) -> Record:
        families = model._families(table, search=True)
        stopping = Stopping(
            SEARCH_TOL if self.tol is None else self.tol, self.max_iter, self.stop == "parameters"
        )
        heats = self._heats(families[0], run)
        is_default = self.tol is None and isinstance(self.init, str) and self.init == "auto"
        if is_default and table.d == 1:
            stopping = stopping._replace(tol=_UNIVARIATE_TOL)
        if is_default and len(table.sketch.values) > _SCREENED_ROWS:
            outcomes = _screened_outcomes(families, heats, stopping, run)
        else:
            outcomes = _best_outcomes(families, heats, stopping, run)
        by_name = {family.structure: family for family in families}
        # Refining the leader can unseat it, by a collapse or a fall in its likelihood.
        refined = set()
        while True:
            candidates = selection.selection_table(families, outcomes)
            if not isinstance(self.init, str):
                candidates = candidates[candidates["k"] == heats[0].k].reset_index(drop=True)
            cell = selection.winner(candidates, by_name, outcomes, self.criterion)
            family, outcome = by_name[cell[0]], outcomes[cell]
            if self.tol is not None or cell in refined:
                break
            refined.add(cell)
            most = min(self.max_iter, len(outcome.trace) + max(_POLISH_WORK // table.n, 100))
            polish = stopping._replace(tol=FINAL_TOL, max_iter=most)
            outcomes[cell] = _refined(family, outcome, polish)
        parameters = outcome.parameters(family)
        return Record(
            model=model,
            table=table,
            method=self._name,
            settings=self._settings(),
            seed=run.seed,
            structure=family.structure,
            hyperparameters=family.hyperparameters(outcome.k),
            parameters=mixture.reordered(parameters, mixture.component_order(parameters["means"])),
            log_likelihood=outcome.log_likelihood,
            converged=outcome.status == "converged",
            trace=outcome.trace,
            trace_name="log-likelihood" if model.prior is None else "log posterior",
            selection=candidates,
            warnings=selection.notices(family, outcome, stopping.tol),
        )

    def _heats(self, family: Family, run: Run) -> list[Heat]:
        if not isinstance(self.init, str):
            moments = given_moments(self.init, family)
            return [Heat(len(moments.counts) - family.extra_slots, [moments])]
        distinct = len(family.table.sketch.values)
        ks = [k for k in family.model._k_prior if k <= distinct]
        return heats_for(family, ks, self.init, self.starts, run)


def _best_outcomes(
    families: Sequence[Family], heats: list[Heat], stopping: Stopping, run: Run
) -> dict[tuple[str, int], Outcome]:
    # The longest tasks go first, so that no worker is left with one at the end.
    heats = sorted(heats, key=lambda heat: -heat.k)
    if run.executor is None:
        families[0].table.rows  # noqa: B018 - built once, before threads ask for it together
    tasks = [(families, heat, stopping, run.seed) for heat in heats]
    best: dict[tuple[str, int], Outcome] = {}
    for outcomes in run.map(run_heat, tasks, "EM"):
        for family, outcome in zip(families, outcomes, strict=True):
            cell = family.structure, outcome.k
            best[cell] = max(best.get(cell, outcome), outcome, key=lambda found: found.merit)
    return best


def _screened_outcomes(
    families: Sequence[Family], heats: list[Heat], stopping: Stopping, run: Run
) -> dict[tuple[str, int], Outcome]:
    outcomes = _best_outcomes(families, heats, stopping._replace(tol=_SCREEN_TOL), run)
    by_name = {family.structure: family for family in families}
    bics = {cell: found.bic(by_name[cell[0]]) for cell, found in outcomes.items() if found.is_sound}
    least = max(bics.values(), default=0.0) - 2 * _WITHIN_REACH * families[0].table.total
    cells = [cell for cell, bic in bics.items() if bic >= least]
    tasks = [(by_name[cell[0]], outcomes[cell], stopping) for cell in cells]
    return outcomes | dict(zip(cells, run.map(_refined, tasks, "EM, best cells"), strict=True))


def _refined(family: Family, outcome: Outcome, stopping: Stopping) -> Outcome:
    """A fit that met the search's tolerance counts as converged, even if this runs out."""
    if outcome.status != "converged":
        return outcome
    race = Race(family, outcome.k, stopping)
    race.resume(outcome.lane, family.table.rows, outcome.trace)
    race.advance([0])
    refined = race.outcome(0)
    if refined.status != "max_iter":
        return refined
    return replace(refined, status="converged")

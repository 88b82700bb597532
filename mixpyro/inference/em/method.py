"""The settings of EM, and the fit of every structure and K from which it chooses one."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.data.table import Table
from mixpyro.inference.em.grid import LOOSE_TOL, Grid
from mixpyro.inference.em.multistart import Stopping
from mixpyro.inference.em.outcome import notices
from mixpyro.inference.em.search import ROUGH_START, StartSet, start_sets_for
from mixpyro.inference.method import Method
from mixpyro.inference.run import Run, until_interrupted
from mixpyro.inference.selection import CRITERIA, interrupted_warning
from mixpyro.inference.starts.given import checked_init, given_statistics
from mixpyro.models import predictive
from mixpyro.models.base import Model
from mixpyro.models.bound import BoundModel
from mixpyro.models.updates import EXACT_START
from mixpyro.results.record import Record

SEARCH_TOL = 1e-5
# In one column components overlap more, so EM crosses longer plateaus, and each step is cheap.
_UNIVARIATE_TOL = 1e-6
_LONG_ROWS = 10_000
_MOST_COLUMNS_STARTED_EXACTLY = 12


@dataclass(frozen=True)
class EM(Method):
    """The posterior mode by EM, for each structure and K, with one chosen by a criterion.

    Parameters
    ----------
    init : "auto", "hierarchical", "kmeans", array, mapping or Fit
        ``"auto"`` tries agglomerations, k-means++, simpler structures' fits and splits of the best
        fit. It keeps the highest objective, or a split with a clearly higher likelihood.
        ``"hierarchical"`` is the one start that mclust uses. An array holds labels (-1 for noise)
        or n x K probabilities, and the first step from it is an M-step. ``{"means": rows}`` starts
        from those means. An array, means or a fit settle K.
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
    criterion : "bic", "icl" or "aic"
        ICL also charges for overlap, and so prefers separate clusters. AIC charges less for each
        parameter, and so prefers more components.
    prune : bool
        Under ``covariance="auto"``, leave a candidate after a few iterations if it cannot come
        near the best. Its status is then ``"pruned"``, and a whole search might raise its
        scores. ``False`` finishes every candidate, as does any ``init``, ``starts`` or ``tol`` of
        your own, ``priors.FraleyRaftery`` and ``prior=None``.
    """

    init: Any = "auto"
    starts: int | None = None
    tol: float | None = None
    max_iter: int = 2000
    stop: str = "objective"
    criterion: str = "bic"
    prune: bool = True

    name = "em"
    takes_missing = True
    takes_distributed = True

    def __post_init__(self) -> None:
        arguments.settle(
            self,
            init=checked_init(self.init),
            starts=None if self.starts is None else arguments.integer("starts", self.starts),
            tol=None if self.tol is None else arguments.number("tol", self.tol, zero=True),
            max_iter=arguments.integer("max_iter", self.max_iter),
            stop=arguments.choice("stop", self.stop, ("objective", "parameters")),
            criterion=arguments.choice("criterion", self.criterion, CRITERIA),
            prune=arguments.flag("prune", self.prune),
        )
        is_random = isinstance(self.init, str) and self.init != "hierarchical"
        if (self.starts or 1) > 1 and not is_random:
            raise InputError(f'This init is one start. starts={self.starts} needs init="kmeans".')

    def refusal(self, model: Model, table: Table) -> str | None:
        if not model.bind(table)[0].offers("em_updates"):
            return "its family has no EM updates"
        return missing_mode(model)

    def fit(self, model: Model, table: Table, run: Run) -> Record:
        bounds = model.bind(table, search=True)
        start_sets = self._start_sets(bounds[0], run)
        ks = list(bounds[0].k_prior) if isinstance(self.init, str) else [start_sets[0].k]
        grid, stopping = Grid(bounds, ks, self.criterion, run), self._stopping(table)
        _, is_interrupted = until_interrupted(
            self._search(grid, start_sets, stopping),
            lambda _: any(found.is_sound for found in grid.outcomes.values()),
        )
        position, candidates = grid.choice(is_interrupted=is_interrupted)
        bound, k = grid.cells[position]
        outcome = grid.outcomes[bound.structure, k]
        return Record(
            model=model,
            table=table,
            method=self.name,
            settings=self._settings(),
            seed=run.seed,
            structure=bound.structure,
            hyperparameters=bound.reported_hyperparameters(outcome.k),
            parameters=predictive.in_stated_order(outcome.parameters(bound), table.classes),
            log_likelihood=outcome.log_likelihood,
            converged=outcome.status == "converged" and not outcome.is_brief,
            trace=outcome.trace,
            trace_name="log-likelihood" if model.prior is None else "log posterior",
            selection=candidates,
            warnings=(interrupted_warning(),) * is_interrupted
            + notices(bound, outcome, stopping.tol),
        )

    @property
    def _is_auto(self) -> bool:
        return isinstance(self.init, str) and self.init == "auto"

    def _stopping(self, table: Table) -> Stopping:
        usual = _UNIVARIATE_TOL if self._is_auto and table.d == 1 else SEARCH_TOL
        is_rough = isinstance(self.init, str) and table.d > _MOST_COLUMNS_STARTED_EXACTLY
        return Stopping(
            usual if self.tol is None else self.tol,
            self.max_iter,
            self.stop == "parameters",
            ROUGH_START if is_rough else EXACT_START,
        )

    def _search(self, grid: Grid, start_sets: list[StartSet], stopping: Stopping) -> Iterator[None]:
        """Run the stages of the search that the settings call for."""
        model, table = grid.bounds[0].model, grid.bounds[0].table
        prunes = self.prune and self._is_auto and self.tol is None and self.starts is None
        has_all_structures = getattr(model, "covariance", None) == "auto" and table.d > 1
        # Only a prior of ours bounds what a narrow component can add to a cell's likelihood.
        screens = prunes and has_all_structures and grid.bounds[0].is_guarded
        first = grid.screen if screens else grid.search
        if prunes and len(table.distinct_rows.values) > _LONG_ROWS:
            yield from first(start_sets, stopping._replace(tol=LOOSE_TOL))
            yield from grid.tighten(stopping)
        else:
            yield from first(start_sets, stopping)
        if self._is_auto:
            yield from grid.split(stopping)
        if self.tol is None:
            yield from grid.polish(stopping)

    def _start_sets(self, bound: BoundModel, run: Run) -> list[StartSet]:
        if not isinstance(self.init, str):
            statistics = given_statistics(self.init, bound)
            return [StartSet(len(statistics.counts) - bound.extra_slots, [statistics])]
        distinct = len(bound.table.distinct_rows.values)
        ks = [k for k in bound.k_prior if k <= distinct]
        return start_sets_for(bound, ks, self.init, self.starts, run)


def missing_mode(model: Model) -> str | None:
    """Say why the posterior has no mode, as a clause, or return None if it has one."""
    if model.prior is not None and not model.prior.has_mode:
        return f"the posterior under priors.{type(model.prior).__name__}() has no mode"
    return None

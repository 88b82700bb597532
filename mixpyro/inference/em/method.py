"""The settings of EM, and the fit of every structure and K from which it chooses one."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._errors import ConvergenceWarning, InputError, MixpyroWarning
from mixpyro.data.table import Table
from mixpyro.inference import selection
from mixpyro.inference.ascent import Outcome, Stopping
from mixpyro.inference.em.search import ModeSearch
from mixpyro.inference.method import Method
from mixpyro.inference.run import Run
from mixpyro.inference.selection import CRITERIA
from mixpyro.inference.starts.given import checked_init, given_start
from mixpyro.models import predictive
from mixpyro.models.base import Model
from mixpyro.models.bound import BoundModel
from mixpyro.models.partition import Start
from mixpyro.results.record import Record

SEARCH_TOL = 1e-5
# In one column or in categories components overlap more, so EM crosses longer plateaus, and each
# step is cheap.
_PLATEAU_TOL = 1e-6
_STALLED = (
    "EM stopped at an edge of a component's support, which it cannot move past the rows, so a "
    'higher mode may exist. Compare other starts, or use "reversible-jump".'
)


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
        and ``"auto"`` makes 2, each the tightest of four tries, and drops
        unpromising starts early.
    tol : float, optional
        Stop when an iteration gains less than this per row. ``0`` runs exactly ``max_iter``
        iterations. By default candidates stop at about 1e-5, and the chosen one goes on towards
        1e-8. A value of your own applies to all. A poor start can stop on a plateau, so with
        ``"kmeans"`` and long or heavy-tailed clusters, give 1e-7.
    max_iter : int
        The most iterations from one start.
    stop : "objective" or "parameters"
        With ``"parameters"``, ``tol`` bounds the relative change of every weight, mean and
        covariance instead (Gu 2015), measured in each component's own standard deviations.
    criterion : "bic", "icl", "aic" or "sabic"
        ICL also charges for overlap, and so prefers separate clusters. AIC charges less for each
        parameter, and so prefers more components. So does the sample-size-adjusted BIC.
    prune : bool
        Under ``covariance="auto"``, leave a candidate after a few iterations if it cannot come
        near the best. On a long table, let only the finalists iterate on all rows. A left one's
        status is ``"pruned"``, and a whole search might raise its scores. ``False`` finishes every
        candidate, as does any ``init``, ``starts`` or ``tol`` of your own.
    """

    init: Any = "auto"
    starts: int | None = None
    tol: float | None = None
    max_iter: int = 2000
    stop: str = "objective"
    criterion: str = "bic"
    prune: bool = True

    name = "em"
    is_compiled = False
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
        return missing_mode(model)

    def fit(self, model: Model, table: Table, run: Run) -> Record:
        return self.searched(model, table, run, {}, 1.0)

    def searched(
        self, model: Model, table: Table, run: Run, more: dict[int, list[Start]], most_noise: float
    ) -> Record:
        """Fit with ``more`` starts at each K, and pass over fits with that much noise."""
        bounds = model.bind(table, search=True)
        init = self.init if isinstance(self.init, str) else given_start(self.init, bounds[0])
        ks = list(bounds[0].k_prior) if isinstance(init, str) else [init.k]
        has_plateaus = table.d == 1 or table.coding is not None
        tol = _PLATEAU_TOL if init == "auto" and has_plateaus else SEARCH_TOL
        tol = tol if self.tol is None else self.tol
        stopping = Stopping(tol, self.max_iter, self.stop == "parameters")
        is_default = init == "auto" and self.tol is None and self.starts is None
        has_all_structures = (
            getattr(model, "covariance", None) in ("auto", "factor")
            and len(table.normal_columns) > 1
        )
        # Only a prior of ours bounds what a narrow component can add to a cell's likelihood.
        screens = is_default and has_all_structures and bounds[0].is_guarded

        search = ModeSearch(
            bounds,
            ks,
            stopping,
            run,
            init,
            self.starts,
            self.criterion,
            races=is_default and self.prune,
            screens=screens,
            more=more,
            most_noise=most_noise,
        )
        cell, choice, is_interrupted = search.result(
            samples=init in ("auto", "kmeans"), splits=init == "auto", polishes=self.tol is None
        )
        bound, outcome = search.problems[cell[0]].bound, search.outcomes[cell]
        assert outcome.scores is not None
        is_stalled = search.problems[cell[0]].updates.is_stalled(outcome.climb.state)  # type: ignore[attr-defined]
        has_converged = outcome.climb.has_converged and not (outcome.is_brief or is_stalled)
        return Record(
            model=model,
            table=table,
            method=self.name,
            settings=self._settings(),
            seed=run.seed,
            structure=bound.structure,
            hyperparameters=bound.reported_hyperparameters(outcome.climb.k),
            recording=bound.recording.for_results,
            parameters=predictive.in_stated_order(search.parameters(cell), table.classes),
            log_likelihood=outcome.scores.log_likelihood,
            converged=outcome.is_sound and has_converged,
            trace=np.array(outcome.climb.trace),
            trace_name="log-likelihood" if model.prior is None else "log posterior",
            selection=choice.table,
            warnings=(selection.interrupted_warning(),) * is_interrupted
            + (ConvergenceWarning(_STALLED, code="not_smooth"),) * is_stalled
            + _notices(bound, outcome, tol),
        )


def _notices(bound: BoundModel, outcome: Outcome, tol: float) -> tuple[MixpyroWarning, ...]:
    climb, found = outcome.climb, list[MixpyroWarning]()
    if outcome.is_sound and tol > 0 and not (climb.has_converged or outcome.is_brief):
        found.append(
            ConvergenceWarning(
                f"EM stopped at max_iter={climb.iterations} before meeting tol={tol:g}. "
                "Raise max_iter, or try a smaller k.",
                code="max_iter",
            )
        )
    if outcome.is_sound:
        found += selection.on_small_component(bound, climb.counts[: climb.k])
    else:
        found.append(selection.vanished_warning(climb.k))
    if len(bound.k_prior) > 2 and climb.k == max(bound.k_prior):
        found.append(selection.largest_k_warning(climb.k))
    return tuple(found)


def missing_mode(model: Model) -> str | None:
    """Say why the posterior has no mode, as a clause, or return None if it has one."""
    if model.prior is not None and not model.prior.has_mode:
        return f"the posterior under priors.{type(model.prior).__name__}() has no mode"
    return None

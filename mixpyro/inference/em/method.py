"""The settings of EM, and the fit of every structure and K from which it chooses one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.data.table import SMALL_ROWS, Table
from mixpyro.inference.em.multistart import MultiStart, Outcome, Stopping
from mixpyro.inference.em.outcome import Outcomes, chosen, notices
from mixpyro.inference.em.search import StartSet, run_start_set, start_sets_for
from mixpyro.inference.method import Method
from mixpyro.inference.run import Run
from mixpyro.inference.selection import CRITERIA, Cell
from mixpyro.inference.starts.given import checked_init, given_statistics
from mixpyro.inference.starts.split import split_starts
from mixpyro.models.base import Model
from mixpyro.models.bound import BoundModel
from mixpyro.results import mixture
from mixpyro.results.record import Record

SEARCH_TOL = 1e-5
FINAL_TOL = 1e-8
# In one column components overlap more, so EM crosses longer plateaus, and each step is cheap.
_UNIVARIATE_TOL = 1e-6
# On a large table the default search first screens all cells at a loose tolerance. A cell goes no
# further if it trails the best by more than a hundred further iterations could make up.
_SCREENED_ROWS = 10_000
_SCREEN_TOL = 1e-4
_WITHIN_REACH = 100 * _SCREEN_TOL
# Refining the chosen fit may take this many rows times iterations, or 100 iterations if more.
_POLISH_WORK = 10_000_000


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
            criterion=arguments.choice("criterion", self.criterion, CRITERIA),
        )
        is_random = isinstance(self.init, str) and self.init != "hierarchical"
        if (self.starts or 1) > 1 and not is_random:
            raise InputError(f'This init is one start. starts={self.starts} needs init="kmeans".')

    def _refusal(self, model: Model, table: Table) -> str | None:
        if not model._bind(table)[0].offers("em_updates"):
            return "its family has no EM updates"
        return missing_mode(model)

    def _fit(self, model: Model, table: Table, run: Run) -> Record:
        bounds = model._bind(table, search=True)
        stopping = Stopping(
            SEARCH_TOL if self.tol is None else self.tol, self.max_iter, self.stop == "parameters"
        )
        start_sets = self._start_sets(bounds[0], run)
        is_auto = isinstance(self.init, str) and self.init == "auto"
        is_default = is_auto and self.tol is None
        if is_default and table.d == 1:
            stopping = stopping._replace(tol=_UNIVARIATE_TOL)
        if is_default and len(table.distinct_rows.values) > _SCREENED_ROWS:
            outcomes = _screened_outcomes(bounds, start_sets, self.criterion, stopping, run)
        else:
            outcomes = _best_outcomes(bounds, start_sets, stopping, run)
        ks = list(bounds[0].k_prior) if isinstance(self.init, str) else [start_sets[0].k]
        cells = [(bound, k) for bound in bounds for k in ks]
        if is_auto:
            outcomes = _with_splits(cells, outcomes, self.criterion, stopping, run)
        # Refining the best cell can make another the best, if it collapses or its likelihood falls.
        refined = set()
        while True:
            position, candidates = chosen(cells, outcomes, self.criterion)
            bound, k = cells[position]
            cell = bound.structure, k
            outcome = outcomes[cell]
            if self.tol is not None or cell in refined:
                break
            refined.add(cell)
            max_iter = min(self.max_iter, len(outcome.trace) + max(_POLISH_WORK // table.n, 100))
            polish = stopping._replace(tol=FINAL_TOL, max_iter=max_iter)
            outcomes[cell] = _refined(bound, outcome, polish)
        return Record(
            model=model,
            table=table,
            method=self._name,
            settings=self._settings(),
            seed=run.seed,
            structure=bound.structure,
            hyperparameters=bound.reported_hyperparameters(outcome.k),
            parameters=mixture.in_stated_order(outcome.parameters(bound), table.classes),
            log_likelihood=outcome.log_likelihood,
            converged=outcome.status == "converged",
            trace=outcome.trace,
            trace_name="log-likelihood" if model.prior is None else "log posterior",
            selection=candidates,
            warnings=notices(bound, outcome, stopping.tol),
        )

    def _start_sets(self, bound: BoundModel, run: Run) -> list[StartSet]:
        if not isinstance(self.init, str):
            statistics = given_statistics(self.init, bound)
            return [StartSet(len(statistics.counts) - bound.extra_slots, [statistics])]
        distinct = len(bound.table.distinct_rows.values)
        ks = [k for k in bound.k_prior if k <= distinct]
        return start_sets_for(bound, ks, self.init, self.starts, run)


def missing_mode(model: Model) -> str | None:
    """Say why the posterior has no mode, as a clause, or return None if it has one."""
    if model.prior is not None and not model.prior._has_mode:
        return f"the posterior under priors.{type(model.prior).__name__}() has no mode"
    return None


def _best_outcomes(
    bounds: Sequence[BoundModel],
    start_sets: list[StartSet],
    stopping: Stopping,
    run: Run,
) -> Outcomes:
    """Run every start set, and return the best outcome for each structure and K."""
    # The longest tasks go first, so that no worker is left with one at the end.
    start_sets = sorted(start_sets, key=lambda start_set: -start_set.k)
    if run.executor is None:
        bounds[0].rows  # noqa: B018 - built once, before threads ask for it together
    tasks = [(bounds, start_set, stopping, run.seed) for start_set in start_sets]
    best: Outcomes = {}
    for outcomes in run.map(run_start_set, tasks, "EM"):
        for bound, outcome in zip(bounds, outcomes, strict=True):
            cell = bound.structure, outcome.k
            best[cell] = max(best.get(cell, outcome), outcome, key=lambda found: found.rank_key)
    return best


def _with_splits(
    cells: Sequence[Cell], outcomes: Outcomes, criterion: str, stopping: Stopping, run: Run
) -> Outcomes:
    """Start again from each fit of the leading structure, up to its K, that has a gap inside."""
    bounds, tried = list(dict.fromkeys(bound for bound, _ in cells)), set()
    uses_sample = len(bounds[0].table.distinct_rows.values) > SMALL_ROWS
    bound, leading = cells[chosen(cells, outcomes, criterion).position]
    while waiting := [k for k in bound.k_prior if k <= leading and (bound, k) not in tried]:
        k = waiting[0]
        tried.add((bound, k))
        own, larger = (outcomes.get((bound.structure, count)) for count in (k, k + 1))
        if own is None or not own.is_sound:
            continue
        gained = larger.log_likelihood - own.log_likelihood if larger and larger.is_sound else 0.0
        split = split_starts(bound, own.parameters(bound), max(gained, 0.0) * (k < leading))
        if split is None:
            continue
        start_sets = [
            StartSet(count, starts, uses_sample=uses_sample)
            for count, starts in ((k, split.as_large), (k + 1, [split.larger]))
            if starts and count in bound.k_prior
        ]
        for cell, found in _best_outcomes(bounds, start_sets, stopping, run).items():
            if cell not in outcomes or found.improves_on(outcomes[cell]):
                outcomes[cell] = found
        bound, leading = cells[chosen(cells, outcomes, criterion).position]
    return outcomes


def _screened_outcomes(
    bounds: Sequence[BoundModel],
    start_sets: list[StartSet],
    criterion: str,
    stopping: Stopping,
    run: Run,
) -> Outcomes:
    """Fit every cell loosely, and continue those whose score is within reach of the best."""
    outcomes = _best_outcomes(bounds, start_sets, stopping._replace(tol=_SCREEN_TOL), run)
    by_name = {bound.structure: bound for bound in bounds}
    scores = {
        cell: found.criterion(by_name[cell[0]], criterion)
        for cell, found in outcomes.items()
        if found.is_sound
    }
    least = max(scores.values(), default=0.0) - 2 * _WITHIN_REACH * bounds[0].table.total
    cells = [cell for cell, score in scores.items() if score >= least]
    tasks = [(by_name[cell[0]], outcomes[cell], stopping) for cell in cells]
    return outcomes | dict(zip(cells, run.map(_refined, tasks, "EM, best cells"), strict=True))


def _refined(bound: BoundModel, outcome: Outcome, stopping: Stopping) -> Outcome:
    """Continue a converged fit under a stricter stopping rule.

    It met the search's tolerance, so it still counts as converged if the iterations run out.
    """
    if outcome.status != "converged":
        return outcome
    multistart = MultiStart(bound, outcome.k, stopping)
    multistart.resume(outcome.restart, bound.rows, outcome.trace)
    multistart.advance([0])
    refined = multistart.outcome(0)
    if refined.status != "max_iter":
        return refined
    return replace(refined, status="converged")

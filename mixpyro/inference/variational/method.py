"""The settings of variational EM, and its fit of every structure."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._errors import ConvergenceWarning, InputError, MixpyroWarning, SelectionWarning
from mixpyro.data.table import Table
from mixpyro.inference.ascent import Climb, Stopping
from mixpyro.inference.method import Method
from mixpyro.inference.run import Run
from mixpyro.inference.selection import interrupted_warning, on_small_component
from mixpyro.inference.starts.given import NAMED_STARTS, checked_init, given_start
from mixpyro.inference.variational.procedures import PosteriorProblem
from mixpyro.inference.variational.search import PosteriorSearch
from mixpyro.models import predictive
from mixpyro.models.base import Model
from mixpyro.models.bound import BoundModel
from mixpyro.models.intervals.widening import widened
from mixpyro.results.record import Record

# With this many point estimates in a component, most values of K are far behind on penalty alone.
_COSTLY_COMPONENT = 20
_DRAWS, _MOST_DRAWN_CELLS = 1000, 5_000_000


@dataclass(frozen=True)
class Variational(Method):
    """Variational EM, which starts from the largest allowed K and eliminates components.

    Parameters
    ----------
    elimination : "path", "free-energy", "weight" or None
        ``"path"`` deletes components one by one down to the least K, and keeps the fit of highest
        penalised free energy. The free energy is the evidence lower bound (ELBO). The others are
        those of Arnaud et al. (2019): delete a component when that raises the free energy, when it
        holds less than one row, or only at the end if it is no row's most probable component. When
        K is known nothing is eliminated.
    init : "auto", "trimmed", "kmeans", "hierarchical", array, mapping or Fit
        ``"trimmed"`` is the paper's trimmed k-means, on the raw columns unless the model
        standardises them. ``"kmeans"`` is k-means++, and ``"auto"`` alternates between the two, on
        standardised columns. An array holds labels (-1 for noise) or n x K probabilities, and a
        mapping is ``{"means": rows}``. These and a fit set the K from which elimination starts.
    starts : int, optional
        The number of random starts. By default 10.
    tol : float
        Stop when an iteration gains less free energy than this per row. With ``0`` the chosen fit
        runs exactly ``max_iter`` iterations.
    max_iter : int
        The most iterations at any one K.
    tail_step : "ridge" or "plain"
        How tail weights move. ``"plain"`` is the paper's step, which needs thousands of
        iterations where the ridge step needs dozens.
    prune : bool
        With multiple-scale components in six columns or more, the default path stays only briefly
        at each K, and goes on with the fits that could come near the best. The others have the
        status ``"pruned"``. ``False`` settles every fit.

    Examples
    --------
    >>> import mixpyro
    >>> x = mixpyro.datasets.load("faithful")
    >>> mixpyro.fit(x, mixpyro.MultiScaleMixture(), mixpyro.Variational("free-energy")).k
    2
    """

    elimination: str | None = "path"
    init: Any = "auto"
    starts: int | None = None
    tol: float = 1e-7
    max_iter: int = 5000
    tail_step: str = "ridge"
    prune: bool = True

    name = "variational"
    is_compiled = False
    takes_covariates = False
    takes_distributed = True

    def __post_init__(self) -> None:
        eliminations = ("path", "free-energy", "weight", None)
        if isinstance(self.init, str):
            arguments.choice("init", self.init, (*NAMED_STARTS, "trimmed"))
        else:
            arguments.settle(self, init=checked_init(self.init))
        arguments.settle(
            self,
            elimination=arguments.choice("elimination", self.elimination, eliminations),
            starts=None if self.starts is None else arguments.integer("starts", self.starts),
            tol=arguments.number("tol", self.tol, zero=True),
            max_iter=arguments.integer("max_iter", self.max_iter),
            tail_step=arguments.choice("tail_step", self.tail_step, ("ridge", "plain")),
            prune=arguments.flag("prune", self.prune),
        )
        if (self.starts or 1) > 1 and not self._has_random_starts:
            raise InputError(
                f'This init is one start. starts={self.starts} needs init="auto", "trimmed" or '
                '"kmeans".'
            )

    @property
    def _has_random_starts(self) -> bool:
        return isinstance(self.init, str) and self.init in ("auto", "trimmed", "kmeans")

    def refusal(self, model: Model, table: Table) -> str | None:
        if model.prior is None:
            return "it needs a prior, and prior=None means maximum likelihood"
        for bound in model.bind(table):
            if not bound.offers("variational_updates"):
                return "it has no variational posterior in closed form"
            if bound.prior_depends_on_k and len(bound.k_prior) > 1:
                return (
                    "the default scale of its prior changes with K, so give the prior a scale or "
                    "the model one k"
                )
            if isinstance(posterior := bound.variational_updates(), str):
                return posterior
            if self.tail_step == "plain" and posterior.with_plain_tail_step() is None:
                return 'it has no tail weights for tail_step="plain" to move'
        return None

    def fit(self, model: Model, table: Table, run: Run) -> Record:
        problems = [self._problem(bound) for bound in model.bind(table)]
        bound, point_values = problems[0].bound, problems[0].updates.point_values
        init = self.init if isinstance(self.init, str) else given_start(self.init, bound)
        is_default, compares = self.elimination == "path" and init == "auto", len(bound.k_prior) > 1
        prunes = self.prune and is_default and compares
        search = PosteriorSearch(
            problems,
            self.elimination if compares else "path",  # which then only compares the starts
            Stopping(self.tol, self.max_iter),
            run,
            init,
            self.starts,
            races=prunes,
            screens=prunes and point_values(2) - point_values(1) >= _COSTLY_COMPONENT,
        )
        cell, choice, is_interrupted = search.result(
            samples=isinstance(init, str),
            splits=is_default and not isinstance(model.concentration, tuple),
            polishes=True,
        )

        problem = next(one for one in problems if one.bound.structure == cell[0])
        bound, climb = problem.bound, search.outcomes[cell].climb
        parameters = problem.parameters(climb)
        count = int(np.clip(_MOST_DRAWN_CELLS // parameters["covariances"].size, 4, _DRAWS))
        draws = problem.draws(climb, count, run.rng(3))
        draws = widened(bound, parameters, draws) if problem.has_hidden_cells else draws
        draws = {name: draw[None] for name, draw in draws.items()}
        order = predictive.component_order(parameters["means"], table.classes)
        parameters = predictive.reordered(parameters, order)
        return Record(
            model=model,
            table=table,
            method=self.name,
            settings=self._settings(),
            seed=run.seed,
            structure=bound.structure,
            hyperparameters=bound.reported_hyperparameters(climb.k),
            recording=bound.recording.for_results,
            parameters=parameters,
            log_likelihood=predictive.log_likelihood(bound.observed, parameters, table),
            converged=climb.gain < self.tol,
            trace=np.array(climb.trace),
            trace_name="free energy",
            selection=choice.table,
            draws=predictive.reordered(draws, order),
            details={"eliminations": np.array(climb.eliminations, dtype=int)},
            warnings=self._notices(bound, climb, is_interrupted),
        )

    def _problem(self, bound: BoundModel) -> PosteriorProblem:
        updates = bound.variational_updates()
        is_plain = self.tail_step == "plain"
        updates = updates.with_plain_tail_step() if is_plain else updates
        return PosteriorProblem(bound, updates, has_rivals=self.elimination == "path")

    def _notices(
        self, bound: BoundModel, climb: Climb, is_interrupted: bool
    ) -> tuple[MixpyroWarning, ...]:
        small = on_small_component(bound, climb.counts[: climb.k])
        if is_interrupted:
            return interrupted_warning(), *small
        found: list[MixpyroWarning] = []
        if self.tol > 0 and not climb.gain < self.tol:
            found.append(
                ConvergenceWarning(
                    f"Variational EM did not meet tol={self.tol:g} within "
                    f"max_iter={self.max_iter} iterations. Raise max_iter.",
                    code="max_iter",
                )
            )
        found += small
        if len(bound.k_prior) > 2 and climb.k == max(bound.k_prior):
            found.append(
                SelectionWarning(
                    f"None of the {climb.k} components was eliminated. Allow a larger k.",
                    code="largest_k",
                )
            )
        return tuple(found)

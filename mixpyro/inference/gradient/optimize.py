"""The backend that finds the posterior mode by a quasi-Newton method."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import entr

from mixpyro import _arguments as arguments
from mixpyro._errors import ConvergenceWarning, MixpyroWarning
from mixpyro.data.table import Table
from mixpyro.inference.em.method import missing_mode
from mixpyro.inference.gradient import candidates
from mixpyro.inference.gradient.candidates import Candidate, Fitted, GradientMethod
from mixpyro.inference.gradient.modes import log_posterior, maximise
from mixpyro.inference.gradient.starts import named_start
from mixpyro.inference.run import Run
from mixpyro.inference.selection import (
    CRITERIA,
    choose_by_criterion,
    design_effects,
    has_vanished,
    vanished_warning,
)
from mixpyro.inference.starts.given import checked_init
from mixpyro.models import predictive
from mixpyro.models.base import Model
from mixpyro.models.bound import BoundModel
from mixpyro.models.collapse import has_collapsed
from mixpyro.models.one_population import rival_of
from mixpyro.models.parameters import Parameters
from mixpyro.models.updates import Scores
from mixpyro.results.record import Record

_FAULTS = {
    "max_iter": "The optimiser reached max_iter before meeting tol. Raise max_iter.",
    "stalled": (
        "The optimiser could not go on, though it is not at a mode: the density is too rough or "
        'not finite nearby. Try a smaller k, or the method "em".'
    ),
    "singular": (
        "A component shrank onto a few rows, where the posterior density has no maximum. Use a "
        "prior that keeps scales away from 0, a smaller k, or a sampler."
    ),
    "not_finite": (
        "The log posterior is not finite at the start, so the optimiser took no step. Try another "
        "init, a smaller k or the default prior."
    ),
}
_NOT_SMOOTH = (
    "The optimiser could not go on, and cannot tell that it is at a mode: the density has a corner "
    'or is not finite nearby. Try a smaller k, or "svi" or "nuts", which allow corners.'
)


@dataclass(frozen=True)
class Optimize(GradientMethod):
    """The posterior mode by L-BFGS on the model's NumPyro program.

    It maximises the same objective as :class:`EM`, and chooses among candidates in the same way.

    Parameters
    ----------
    init : "auto", "hierarchical", "kmeans", array, mapping or Fit
        With ``"auto"``, EM's default search chooses the mode and L-BFGS converges to it. For a
        family without EM, L-BFGS runs from each of that search's partitions. The other names start
        from one partition, as labels, n x K probabilities or ``{"means": rows}`` do. These and a
        fit settle K.
    tol : float
        Stop when a Newton step would gain less than this per row.
    max_iter : int
        The most L-BFGS iterations for one candidate.
    criterion : "bic", "icl", "aic" or "sabic"
        How several candidates are ranked.

    Examples
    --------
    >>> import mixpyro
    >>> x = mixpyro.datasets.load("faithful")
    >>> mixpyro.fit(x, mixpyro.GaussianMixture(k=2), mixpyro.Optimize()).weights.round(2)
    array([0.36, 0.64])
    """

    init: Any = "auto"
    tol: float = 1e-11
    max_iter: int = 1000
    criterion: str = "bic"

    name = "optimize"

    def __post_init__(self) -> None:
        arguments.settle(
            self,
            init=checked_init(self.init),
            tol=arguments.number("tol", self.tol),
            max_iter=arguments.integer("max_iter", self.max_iter),
            criterion=arguments.choice("criterion", self.criterion, CRITERIA),
        )

    def refusal(self, model: Model, table: Table) -> str | None:
        return super().refusal(model, table) or missing_mode(model)

    def fit(self, model: Model, table: Table, run: Run) -> Record:
        cells = candidates.candidates_for(model, table, [self.init], draws=1)
        fitted, notices = candidates.fitted_until_interrupted(self._mode, cells, run, "Optimising")
        choice = choose_by_criterion(
            [(one.bound, one.k) for one in fitted],
            Scores(*np.transpose([_scores(one) for one in fitted])),
            [one.status for one in fitted],
            self.criterion,
            [one.parameters["weights"].min() for one in fitted],
            lambda at, full: rival_of(
                fitted[at].bound, fitted[at].parameters, fitted[full].parameters
            ),
        )
        choice = choice.with_smallest([one.parameters["weights"].min() for one in fitted])
        return self.record(fitted[choice.position], choice.table, run, "log posterior", notices)

    def _mode(self, candidate: Candidate, seed: int) -> Fitted:
        bound, k, given = candidate
        start = given[0] if given else named_start(bound, k, self.init, Run(seed))
        target, table = start.target(bound), bound.table
        mode = maximise(
            log_posterior(target), start.coordinates, self.tol * table.total, self.max_iter
        )
        has_moved = mode.status != "not_finite"
        found = target.mixtures(mode.preconditioner.origin)[0] if has_moved else start.parameters
        found = bound.family.aligned(found, None)

        status, notices = mode.status, list[MixpyroWarning]()
        if status in ("stalled", "max_iter") and has_collapsed(bound, found).any():
            status = "singular"
        if status == "stalled" and not bound.offers("em_updates"):
            notices.append(ConvergenceWarning(_NOT_SMOOTH, code="not_smooth"))
        elif status in _FAULTS:
            notices.append(ConvergenceWarning(_FAULTS[status], code=status))
        elif has_vanished(found["weights"], bound, lambda: found):
            status = "vanished"
            notices.append(vanished_warning(k))
        elif _design_effects(bound, found)[1]:
            status = "singular"
        return Fitted(
            bound=bound,
            parameters=predictive.in_stated_order(found, table.classes),
            status=status,
            trace=mode.trace,
            warnings=tuple(notices),
        )


def _scores(fitted: Fitted) -> Scores:
    x, weights = fitted.bound.table.labelled.counted_rows
    resp = predictive.probabilities(fitted.bound.observed, fitted.parameters, x)
    of_rows = np.log(resp.max(axis=1)), entr(resp).sum(axis=1)
    found = Scores(candidates.log_likelihood(fitted), *(weights @ terms for terms in of_rows))
    return found._replace(excess=_design_effects(fitted.bound, fitted.parameters)[0])


def _design_effects(bound: BoundModel, parameters: Parameters) -> tuple[float, bool]:
    if not bound.table.is_sampled:
        return 0.0, False
    (x, weights), k = bound.table.labelled.counted_rows, len(parameters["weights"])
    resp = predictive.probabilities(bound.observed, parameters, x)[:, :k]
    return design_effects(bound, weights @ resp, weights**2 @ resp)

"""The backend that finds the posterior mode by a quasi-Newton method."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._errors import ConvergenceWarning, MixpyroWarning
from mixpyro.data.table import Table
from mixpyro.inference.choice import has_vanished, vanished_warning
from mixpyro.inference.em.method import EM, SEARCH_TOL
from mixpyro.inference.em.race import Stopping
from mixpyro.inference.em.search import heats_for, run_heat
from mixpyro.inference.gradient import candidates
from mixpyro.inference.gradient.candidates import Candidate, Fitted, GradientMethod
from mixpyro.inference.gradient.peaks import Height, climb
from mixpyro.inference.gradient.target import Target, counted_rows
from mixpyro.inference.run import Run
from mixpyro.inference.starts.given import checked_init
from mixpyro.inference.ties import ahead_by_ties
from mixpyro.models.base import Model, Parameters
from mixpyro.models.weights import concentrations, mode_is_in_log_odds
from mixpyro.results import mixture
from mixpyro.results.record import Record

_FAULTS = {
    "max_iter": "The optimiser reached max_iter before meeting tol. Raise max_iter.",
    "stalled": (
        "The optimiser could not go on, though it is not at a mode: the density is too rough or "
        'not finite nearby. Try a smaller k, or the method "em".'
    ),
    "not_finite": (
        "The log posterior is not finite at the start, so the optimiser took no step. Try another "
        "init, a smaller k or the default prior."
    ),
}


@dataclass(frozen=True)
class Optimize(GradientMethod):
    """The posterior mode by L-BFGS on the model's NumPyro program.

    It maximises the same objective as :class:`EM`, and chooses among candidates in the same way.

    Parameters
    ----------
    init : "auto", "hierarchical", "kmeans", array or Fit
        With ``"auto"``, EM's default search chooses the hill and L-BFGS climbs to its top. The
        other names start from one partition, as labels or n x K probabilities do. An array or a
        fit settles K.
    tol : float
        Stop when a Newton step would gain less than this per row.
    max_iter : int
        The most L-BFGS iterations for one candidate.
    criterion : "bic" or "icl"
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

    _name = "optimize"

    def __post_init__(self) -> None:
        arguments.settle(
            self,
            init=checked_init(self.init),
            tol=arguments.number("tol", self.tol),
            max_iter=arguments.integer("max_iter", self.max_iter),
            criterion=arguments.choice("criterion", self.criterion, ("bic", "icl")),
        )

    def _refusal(self, model: Model, table: Table) -> str | None:
        return super()._refusal(model, table) or EM()._refusal(model, table)

    def _fit(self, model: Model, table: Table, run: Run) -> Record:
        cells = candidates.candidates_for(model, table, [self.init], draws=1)
        fitted = run.map(self._mode, [(cell, run.seed) for cell in cells], "Optimising")

        selection = candidates.selection_table(fitted)
        bic = 2 * selection["log_likelihood"] - selection["n_parameters"] * np.log(table.total)
        selection.insert(4, "bic", bic)
        selection.insert(5, "icl", bic + [2 * _log_certainty(one) for one in fitted])
        scores = selection[self.criterion].to_numpy() + 2 * candidates.log_priors(fitted)
        if (is_sound := ~selection["status"].isin(["vanished", "not_finite"])).any():
            scores = np.where(is_sound, scores, -np.inf)
        tied = ahead_by_ties(fitted[0].family, scores, lambda at: fitted[at].parameters)
        scores[tied], selection.loc[tied, "status"] = -np.inf, "ties"
        best = fitted[int(np.argmax(scores))]
        return self._record(best, selection, run, "log posterior")

    def _mode(self, candidate: Candidate, seed: int) -> Fitted:
        family, k, given = candidate
        start = given[0] if given else self._named_start(candidate, seed)
        target, table = Target(family, start), family.table
        in_log_odds = mode_is_in_log_odds(concentrations(family, k))
        height = Height(target.density, jacobian=0.0, log_odds_jacobian=float(in_log_odds))
        peak = climb(height, target.coordinates(start), self.tol * table.total, self.max_iter)
        found = start if peak.status == "not_finite" else target.mixtures(peak.frame.origin)[0]

        status, notices = peak.status, list[MixpyroWarning]()
        if status in _FAULTS:
            notices.append(ConvergenceWarning(_FAULTS[status]))
        elif has_vanished(found["weights"], table):
            status = "vanished"
            notices.append(vanished_warning(k))
        return Fitted(
            family=family,
            parameters=mixture.reordered(found, mixture.component_order(found["means"])),
            status=status,
            trace=peak.trace,
            warnings=tuple(notices),
        )

    def _named_start(self, candidate: Candidate, seed: int) -> Parameters:
        family, searches = candidate.family, self.init == "auto"
        heats = heats_for(family, [candidate.k], self.init, None if searches else 1, Run(seed))
        stopping = Stopping(SEARCH_TOL, max_iter=200) if searches else candidates.ONE_STEP
        return run_heat([family], heats[0], stopping, seed)[0].parameters(family)


def _log_certainty(fitted: Fitted) -> float:
    x, weights = counted_rows(fitted.family.table)
    return weights @ np.log1p(-mixture.uncertainty(fitted.family.model, fitted.parameters, x))

"""The backend that fits a guide by stochastic variational inference."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._errors import ConvergenceWarning, InputError
from mixpyro.data.table import Table
from mixpyro.inference.gradient import guides, ranking
from mixpyro.inference.gradient.ascent import Ascent
from mixpyro.inference.gradient.candidates import (
    Candidate,
    Fitted,
    GradientMethod,
    candidates_for,
    checked_start,
    fitted_until_interrupted,
)
from mixpyro.inference.gradient.modes import nearest_mode
from mixpyro.inference.run import Run
from mixpyro.models import predictive
from mixpyro.models.base import Model
from mixpyro.results import arviz_calls, relabel
from mixpyro.results.record import Record


@dataclass(frozen=True)
class SVI(GradientMethod):
    """An approximate posterior by stochastic variational inference, with the labels summed out.

    Several values of K, or several structures, are each fitted and then ranked by leave-one-out
    cross-validation (LOO).

    Parameters
    ----------
    guide : "mean-field", "full-rank", a NumPyro AutoGuide class, or a function
        The two names are normal distributions over the unconstrained coordinates. An AutoGuide
        class, or a ``functools.partial`` of one, is built for you. A function ``guide(x)`` samples
        the latent sites of ``model.program(x)``.
    steps : int
        The most gradient steps. The ascent stops sooner once the free energy, which is the evidence
        lower bound (ELBO), has levelled off at four falling learning rates.
    batch_size : int, optional
        The rows that each step draws. By default it uses all.
    draws : int
        The draws kept from the fitted guide.
    learning_rate : float
        Adam's first learning rate. For all guides but a function, it is in posterior standard
        deviations.
    init : "auto", array, mapping or Fit
        Where the guide starts: by default at the best mode found. Labels, n x K probabilities,
        ``{"means": rows}`` or a fit settle K.

    Examples
    --------
    >>> import mixpyro
    >>> x = mixpyro.datasets.load("faithful")
    >>> fit = mixpyro.fit(x, mixpyro.GaussianMixture(k=2), mixpyro.SVI(guide="full-rank"))
    >>> fit.weights.round(2), fit.converged
    (array([0.36, 0.64]), True)
    """

    guide: Any = "mean-field"
    steps: int = 20_000
    batch_size: int | None = None
    draws: int = 2000
    learning_rate: float = 0.05
    init: Any = "auto"

    name = "svi"

    def __post_init__(self) -> None:
        size = self.batch_size
        arguments.settle(
            self,
            guide=guides.checked_guide(self.guide),
            steps=arguments.integer("steps", self.steps),
            batch_size=None if size is None else arguments.integer("batch_size", size),
            draws=arguments.integer("draws", self.draws),
            learning_rate=arguments.number("learning_rate", self.learning_rate),
            init=checked_start(self.init),
        )
        if guides.is_handwritten(self.guide) and not isinstance(self.init, str):
            raise InputError("A guide of your own sets its own starting values. Leave init out.")

    def _settings(self) -> dict[str, Any]:
        maker = getattr(self.guide, "func", self.guide)
        name = getattr(maker, "__name__", type(maker).__name__) if callable(maker) else maker
        return super()._settings() | {"guide": name}

    @property
    def chooses_k(self) -> bool:
        return super().chooses_k and not guides.is_handwritten(self.guide)

    def fit(self, model: Model, table: Table, run: Run) -> Record:
        if self.batch_size is not None and self.batch_size > table.n:
            raise InputError(
                f"batch_size={self.batch_size:,} is more than the {table.n:,} rows. Lower it, or "
                "leave it out to use all rows."
            )
        candidates = candidates_for(model, table, [self.init], self.draws)
        ranking.refuse_too_few_draws(candidates, self.draws)
        fitted, cut_short = fitted_until_interrupted(self._fitted, candidates, run, "SVI")
        energies = [float(one.details.get("free_energy", np.nan)) for one in fitted]
        best, selection, notices = ranking.ranked_by_loo(fitted, free_energy=energies)
        return self.record(best, selection, run, "free energy", cut_short + notices)

    def _fitted(self, candidate: Candidate, seed: int) -> Fitted:
        bound, run = candidate.bound, Run(seed)
        start = candidate.starts(1, run)[0]
        target = start.target(bound)
        preconditioner = nearest_mode(target, start.coordinates).preconditioner
        guide = guides.guide_for(self.guide, target, preconditioner)
        ascent = Ascent(target, guide, preconditioner.origin, self.batch_size, run.rng(6, target.k))
        has_converged = ascent.maximise(self.learning_rate, self.steps)
        points, log_ratios = ascent.draws(self.draws)

        is_finite = np.isfinite(log_ratios)
        failures = int(np.isnan(ascent.trace).sum() + (~is_finite).sum())
        status, notices = self._verdict(has_converged, failures)
        parameters = predictive.in_stated_order(start.parameters, bound.table.classes)
        draws, details = {}, {}
        if is_finite.any():
            draws = target.mixtures(points[None, is_finite])[0]
            draws = relabel.relabelled(bound.observed, bound.table, draws)
            parameters = relabel.posterior_mean(bound.family, draws)
            details = self._details(log_ratios[is_finite])
        return Fitted(
            bound=bound,
            parameters=parameters,
            status=status,
            trace=ascent.trace[np.isfinite(ascent.trace)],
            warnings=notices,
            draws=draws,
            details=details,
        )

    def _verdict(
        self, has_converged: bool, failures: int
    ) -> tuple[str, tuple[ConvergenceWarning, ...]]:
        if failures:
            message = (
                f"The free energy was not finite at {failures:,} of the guide's draws, which were "
                "left out. Lower learning_rate or k, or check that the guide stays in the support."
            )
            return "not_finite", (ConvergenceWarning(message, code="not_finite"),)
        if not has_converged:
            message = (
                f"SVI reached steps={self.steps:,} before the free energy had levelled off. Raise "
                "steps, or try a smaller k."
            )
            return "max_iter", (ConvergenceWarning(message, code="max_iter"),)
        return "converged", ()

    def _details(self, log_ratios: np.ndarray) -> dict[str, np.ndarray]:
        details = {"free_energy": np.asarray(log_ratios.mean())}
        # A minibatch gives only a noisy importance ratio, whose tail says nothing of the guide.
        if self.batch_size is None and len(log_ratios) >= arviz_calls.LEAST_SMOOTHED_DRAWS:
            details["pareto_k"] = np.asarray(arviz_calls.pareto_k(log_ratios))
        return details

"""What the three backends share: which mixtures to fit, from where, and the record of the best."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError, MixpyroWarning
from mixpyro.data import limits
from mixpyro.data.table import Table
from mixpyro.inference.choice import largest_k_warning
from mixpyro.inference.em.modes import dispersed_modes
from mixpyro.inference.em.race import Stopping
from mixpyro.inference.em.search import Heat, run_heat
from mixpyro.inference.gradient.target import counted_rows
from mixpyro.inference.method import Method
from mixpyro.inference.run import Run
from mixpyro.inference.starts.given import checked_init, given_moments
from mixpyro.models.base import Family, Model, Parameters
from mixpyro.models.program import missing_prior
from mixpyro.results import mixture
from mixpyro.results.fit import Fit
from mixpyro.results.record import Record

# Second derivatives hold about this many arrays of rows x components x columns.
_WORKING_ARRAYS = 12
ONE_STEP = Stopping(tol=0.0, max_iter=1)


class Candidate(NamedTuple):
    family: Family
    k: int
    given: tuple[Parameters, ...] = ()  # the user's starts, if any


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """What a backend found for one candidate."""

    family: Family
    parameters: Parameters
    status: str  # "converged", or what went wrong
    trace: np.ndarray
    warnings: tuple[MixpyroWarning, ...] = ()
    draws: Parameters = field(default_factory=dict)
    sample_stats: dict[str, np.ndarray] = field(default_factory=dict)
    details: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def k(self) -> int:
        return len(self.parameters["weights"])


class GradientMethod(Method):
    """A backend that needs nothing of a model but its program."""

    def _refusal(self, model: Model, table: Table) -> str | None:
        return missing_prior(model)

    def _record(
        self,
        best: Fitted,
        selection: pd.DataFrame,
        run: Run,
        trace_name: str,
        notices: Sequence[MixpyroWarning] = (),
    ) -> Record:
        family = best.family
        if selection["k"].nunique() > 2 and best.k == max(family.model._k_prior):
            notices = (*notices, largest_k_warning(best.k))
        return Record(
            model=family.model,
            table=family.table,
            method=self._name,
            settings=self._settings(),
            seed=run.seed,
            structure=family.structure,
            hyperparameters=family.hyperparameters(best.k),
            parameters=best.parameters,
            log_likelihood=log_likelihood(best),
            converged=best.status == "converged",
            trace=best.trace,
            trace_name=trace_name,
            selection=selection,
            draws=best.draws,
            predicts_from_draws=bool(best.draws),
            sample_stats=best.sample_stats,
            details=best.details,
            warnings=(*best.warnings, *notices),
        )


def checked_start(init: Any) -> Any:
    """For a backend whose only named start is its default."""
    return arguments.choice("init", init, ["auto"]) if np.isscalar(init) else checked_init(init)


def candidates_for(model: Model, table: Table, inits: Sequence[Any], draws: int) -> list[Candidate]:
    """Each structure at each K that the rows allow. Starts that the user gives settle K."""
    found, inits = [], [init for init in inits if not isinstance(init, str)]
    for family in model._families(table):
        if given := tuple(_given_start(family, init) for init in inits):
            found.append(Candidate(family, len(given[0]["weights"]), given))
        else:
            found += [Candidate(family, k) for k in model._k_prior if k <= len(table.sketch.values)]
    ks, d = [candidate.k for candidate in found], table.d
    limits.check_memory(
        8 * _WORKING_ARRAYS * table.n * max(ks) * d,
        f"The gradient for {max(ks):,} components on {table.n:,} rows in {d:,} columns",
        'Use a sample of the rows, or the method "em" or "variational".',
    )
    limits.check_memory(
        8 * 4 * draws * (sum(ks) + max(ks)) * d * d,
        f"Keeping {draws:,} draws of up to {max(ks):,} components in {d:,} columns",
        "Keep fewer draws, or try fewer values of k.",
    )
    return found


def starts_for(candidate: Candidate, count: int, run: Run) -> list[Parameters]:
    """The user's starts, or else ``count`` EM fits.

    A posterior can be sampled even if it has no mode. EM then runs under the default prior.
    """
    family, k, given = candidate
    if given:
        return list(given)
    if family.model.prior._has_mode:
        with suppress(InputError):
            return dispersed_modes(family, k, count, run)
    return dispersed_modes(_under_default_prior(family), k, count, run)


def selection_table(fitted: Sequence[Fitted], **scores: Any) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "covariance": [one.family.structure for one in fitted],
            "k": [one.k for one in fitted],
            "log_likelihood": [log_likelihood(one) for one in fitted],
            "n_parameters": [one.family.n_parameters(one.k) for one in fitted],
            **scores,
            "status": [one.status for one in fitted],
        }
    )


def log_priors(fitted: Sequence[Fitted]) -> np.ndarray:
    """log p(K), which every ranking adds."""
    return np.log([one.family.model._k_prior[one.k] for one in fitted])


def log_likelihood(fitted: Fitted) -> float:
    x, weights = counted_rows(fitted.family.table)
    return float(weights @ mixture.log_density(fitted.family.model, fitted.parameters, x))


def _under_default_prior(family: Family) -> Family:
    model = replace(family.model, prior=family.model._priors[0]())
    return next(one for one in model._families(family.table) if one.structure == family.structure)


def _given_start(family: Family, init: np.ndarray | Fit) -> Parameters:
    """A fit of the same kind of mixture as it stands, and anything else after one M-step."""
    if isinstance(init, Fit):
        record = init._record
        is_alike = (
            type(record.model) is type(family.model)
            and record.structure == family.structure
            and record.table.columns == family.table.columns
            and ("noise_weight" in record.parameters) == bool(family.extra_slots)
        )
        if is_alike and record.k in family.model._k_prior:
            return record.parameters
    if not family.model.prior._has_mode:
        family = _under_default_prior(family)
    moments = given_moments(init, family)
    heat = Heat(len(moments.counts) - family.extra_slots, [moments])
    return run_heat([family], heat, ONE_STEP, seed=0)[0].parameters(family)

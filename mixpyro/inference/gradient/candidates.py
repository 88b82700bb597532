"""The candidates, starts and final record that NUTS, SVI and the optimiser share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixpyro import _arguments as arguments
from mixpyro._errors import MixpyroWarning
from mixpyro.data import limits
from mixpyro.data.table import Table
from mixpyro.inference.gradient.starts import Origin, dispersed_starts, given_origin
from mixpyro.inference.method import Method
from mixpyro.inference.run import Run, until_interrupted
from mixpyro.inference.selection import interrupted_warning, largest_k_warning
from mixpyro.inference.starts.given import checked_init
from mixpyro.models import predictive
from mixpyro.models.base import Model
from mixpyro.models.bound import BoundModel
from mixpyro.models.intervals.completions import COMPLETIONS
from mixpyro.models.parameters import Parameters
from mixpyro.models.program import missing_prior
from mixpyro.results.memberships import kept_draws
from mixpyro.results.record import Record

# Second derivatives hold about this many arrays of rows x components x columns.
_WORKING_ARRAYS = 24


class Candidate(NamedTuple):
    bound: BoundModel
    k: int
    given: tuple[Origin, ...] = ()  # the user's starts, if any

    def starts(self, count: int, run: Run) -> list[Origin]:
        return list(self.given) or dispersed_starts(self.bound, self.k, count, run)


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """The fit that a backend found for one candidate."""

    bound: BoundModel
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

    def refusal(self, model: Model, table: Table) -> str | None:
        return missing_prior(model)

    def record(
        self,
        best: Fitted,
        selection: pd.DataFrame,
        run: Run,
        trace_name: str,
        notices: Sequence[MixpyroWarning] = (),
    ) -> Record:
        bound = best.bound
        if selection["k"].nunique() > 2 and best.k == max(bound.k_prior):
            notices = (*notices, largest_k_warning(best.k))
        return Record(
            model=bound.model,
            table=bound.table,
            method=self.name,
            settings=self._settings(),
            seed=run.seed,
            structure=bound.structure,
            hyperparameters=bound.reported_hyperparameters(best.k),
            recording=bound.recording.for_results,
            parameters=best.parameters,
            log_likelihood=log_likelihood(best),
            converged=best.status == "converged",
            trace=best.trace,
            trace_name=trace_name,
            selection=selection,
            draws=best.draws,
            predicts_from_draws=bool(best.draws),
            membership_draws=kept_draws(best.draws),
            sample_stats=best.sample_stats,
            details=best.details,
            warnings=(*best.warnings, *notices),
        )


def fitted_until_interrupted(
    fit: Callable[[Candidate, int], Fitted], candidates: Sequence[Candidate], run: Run, label: str
) -> tuple[list[Fitted], tuple[MixpyroWarning, ...]]:
    """Fit each candidate. After Ctrl-C, return those that are finished, with a warning."""
    each = run.each(fit, [(one, run.seed) for one in candidates], label)
    fitted, is_interrupted = until_interrupted(
        accumulate([one] for one in each),
        lambda found: any(one.status in ("converged", "max_iter") for one in found),
    )
    return fitted, (interrupted_warning(),) * is_interrupted


def checked_start(init: Any) -> Any:
    """Check ``init`` for a backend whose only named start is "auto"."""
    return arguments.choice("init", init, ["auto"]) if np.isscalar(init) else checked_init(init)


def candidates_for(model: Model, table: Table, inits: Sequence[Any], draws: int) -> list[Candidate]:
    """Return each structure at each K that the rows allow, or at the K of the user's starts."""
    found, inits = [], [init for init in inits if not isinstance(init, str)]
    for bound in model.bind(table):
        if given := tuple(given_origin(bound, init) for init in inits):
            found.append(Candidate(bound, given[0].k, given))
        else:
            found += [
                Candidate(bound, k) for k in bound.k_prior if k <= len(table.distinct_rows.values)
            ]
    ks, d = [candidate.k for candidate in found], table.d
    limits.check_memory(
        8 * _WORKING_ARRAYS * max(ks) * (table.n * d + _of_hidden_cells(found[0].bound))
        + limits.COMPILER_BYTES,
        f"The gradient for {max(ks):,} components on {table.n:,} rows in {d:,} columns",
        'Use a sample of the rows, or the method "em" or "variational".',
    )
    limits.check_memory(
        8 * 4 * draws * (sum(ks) + max(ks)) * d * d,
        f"Keeping {draws:,} draws of up to {max(ks):,} components in {d:,} columns",
        "Keep fewer draws, or try fewer values of k.",
    )
    return found


def _of_hidden_cells(bound: BoundModel) -> int:
    """Count the values that a gradient keeps for one component's hidden cells, at the most."""
    counts = bound.recording.intervals(bound.table.labelled.values).is_hidden.sum(axis=1)
    m, assumes = int(counts.max()), bound.family.assumes
    of_nodes = 0 if assumes is None or assumes.is_normal else COMPLETIONS * (m + bound.table.d)
    return int(np.count_nonzero(counts)) * (m**3 // 4 + m * bound.table.d + of_nodes)


def log_likelihood(fitted: Fitted) -> float:
    return predictive.log_likelihood(fitted.bound.observed, fitted.parameters, fitted.bound.table)

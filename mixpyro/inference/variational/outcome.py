"""From the fits of a search to what the user sees: the table, the estimates and the warnings."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mixpyro._errors import ConvergenceWarning, InputError, MixpyroWarning, SelectionWarning
from mixpyro.inference.variational.climber import Journey
from mixpyro.inference.variational.search import Search
from mixpyro.models.base import Model, Parameters
from mixpyro.results import mixture

_DRAWS = 1000
_MOST_DRAWN_CELLS = 5_000_000
_FEW_ROWS = 5


class Candidate(NamedTuple):
    search: Search
    fit: Journey

    @property
    def merit(self) -> float:
        return self.search.merit(self.fit)

    def estimates(self, rng: np.random.Generator) -> tuple[Parameters, Parameters]:
        """The point estimate, and one chain of independent draws, both in the stated order."""
        parameters = self.search.parameters(self.fit)
        count = int(np.clip(_MOST_DRAWN_CELLS // parameters["covariances"].size, 4, _DRAWS))
        draws = {name: draw[None] for name, draw in self.search.draws(self.fit, count, rng).items()}
        order = mixture.component_order(parameters["means"])
        return mixture.reordered(parameters, order), mixture.reordered(draws, order)

    def log_likelihood(self, parameters: Parameters) -> float:
        family = self.search.family
        return float(sum(family.table.over_pieces(_log_likelihood, family.model, parameters)))


def winner(candidates: Sequence[Candidate]) -> Candidate:
    if all(candidate.merit == -np.inf for candidate in candidates):
        raise InputError(
            "Every candidate is singular: along some direction the rows of a cluster do not vary, "
            "or vary too little beside an extreme value. Drop columns or such rows, allow other "
            "values of k, or give resolution= for rounded columns."
        )
    return max(candidates, key=lambda candidate: candidate.merit)


def selection_table(candidates: Sequence[Candidate], chosen: Candidate) -> pd.DataFrame:
    """The chosen fit is judged by the method's tolerance, and the others by the search's."""
    rows = []
    for candidate in candidates:
        search, fit = candidate
        tol = search.procedure.tol if candidate is chosen else search.procedure.search_tol
        status, free_energy = "converged" if fit.gain < tol else "max_iter", fit.free_energy
        if not search.is_sound(fit):
            status, free_energy = "singular", np.nan
        penalised = free_energy - search.penalty(fit.k)
        rows.append((search.family.structure, fit.k, free_energy, penalised, status))
    columns = ["covariance", "k", "free_energy", "penalised_free_energy", "status"]
    return pd.DataFrame(rows, columns=columns)


def notices(chosen: Candidate) -> tuple[MixpyroWarning, ...]:
    search, fit = chosen
    procedure, allowed = search.procedure, search.k_prior
    found: list[MixpyroWarning] = []
    if procedure.tol > 0 and not fit.gain < procedure.tol:
        found.append(
            ConvergenceWarning(
                f"Variational EM did not meet tol={procedure.tol:g} within "
                f"max_iter={procedure.max_iter} iterations. Raise max_iter."
            )
        )
    lightest = fit.position.counts[fit.components].min()
    if fit.k > 1 and lightest < max(search.family.table.d + 1, _FEW_ROWS) * procedure.row:
        found.append(
            SelectionWarning(
                f"One of the {fit.k} components holds only about {lightest:.1f} rows, which may be "
                "outliers or chance rather than a cluster."
            )
        )
    if len(allowed) > 2 and fit.k == max(allowed):
        found.append(
            SelectionWarning(f"None of the {fit.k} components was eliminated. Allow a larger k.")
        )
    return tuple(found)


def _log_likelihood(
    values: np.ndarray, weights: np.ndarray, model: Model, parameters: Parameters
) -> float:
    return float(weights @ mixture.log_density(model, parameters, values))

"""The choice among variational fits, and the table, estimates and warnings that the user sees."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mixpyro._errors import ConvergenceWarning, InputError, MixpyroWarning, SelectionWarning
from mixpyro.inference.selection import Choice, choose, identities
from mixpyro.inference.variational.cavi import Trajectory
from mixpyro.inference.variational.procedures import BRIEF_ITERATIONS
from mixpyro.inference.variational.search import Search
from mixpyro.models import predictive
from mixpyro.models.family import Family
from mixpyro.models.parameters import Parameters

_DRAWS = 1000
_MOST_DRAWN_CELLS = 5_000_000
_FEW_ROWS = 5


class Candidate(NamedTuple):
    search: Search
    fit: Trajectory

    @property
    def score(self) -> float:
        return self.search.score(self.fit)

    @property
    def status(self) -> str:
        procedure = self.search.procedure
        if self.fit.gain < procedure.search_tol:
            return "converged"
        is_brief = procedure.prunes and self.fit.iterations <= BRIEF_ITERATIONS < procedure.max_iter
        return "pruned" if is_brief else "max_iter"

    def estimates(self, rng: np.random.Generator) -> tuple[Parameters, Parameters]:
        """Return the point estimate and one chain of independent draws, in the stated order."""
        parameters = self.search.parameters(self.fit)
        count = int(np.clip(_MOST_DRAWN_CELLS // parameters["covariances"].size, 4, _DRAWS))
        draws = {name: draw[None] for name, draw in self.search.draws(self.fit, count, rng).items()}
        order = predictive.component_order(parameters["means"], self.search.bound.table.classes)
        return predictive.reordered(parameters, order), predictive.reordered(draws, order)

    def log_likelihood(self, parameters: Parameters) -> float:
        bound = self.search.bound
        return float(
            sum(bound.table.labelled.over_pieces(_log_likelihood, bound.family, parameters))
        )


def chosen(candidates: Sequence[Candidate]) -> Choice:
    """Rank the fits by their free energy, the evidence lower bound (ELBO), less its penalty.

    The chosen fit is judged by the method's tolerance, and the others by the search's.
    """
    energies = np.array(
        [fit.free_energy if one.is_sound(fit) else np.nan for one, fit in candidates]
    )
    if np.isnan(energies).all():
        raise InputError(
            "Every candidate is singular: along some direction the rows of a cluster do not vary, "
            "or vary too little beside an extreme value. Drop columns or such rows, allow other "
            "values of k, or give resolution= for rounded columns."
        )
    cells = [(search.bound, fit.k) for search, fit in candidates]
    penalised = energies - [search.penalty(fit.k) for search, fit in candidates]
    statuses = np.where(np.isnan(energies), "singular", [one.status for one in candidates])
    columns = identities(cells) | {"free_energy": energies, "penalised_free_energy": penalised}
    position, table = choose(cells, columns | {"status": statuses.tolist()}, penalised)
    search, fit = candidates[position]
    table.loc[position, "status"] = "converged" if fit.gain < search.procedure.tol else "max_iter"
    return Choice(position, table)


def notices(chosen: Candidate, *, is_interrupted: bool) -> tuple[MixpyroWarning, ...]:
    search, fit = chosen
    procedure, allowed = search.procedure, search.k_prior
    found: list[MixpyroWarning] = []
    if procedure.tol > 0 and not (is_interrupted or fit.gain < procedure.tol):
        found.append(
            ConvergenceWarning(
                f"Variational EM did not meet tol={procedure.tol:g} within "
                f"max_iter={procedure.max_iter} iterations. Raise max_iter."
            )
        )
    found_anew = fit.components[len(search.bound.table.classes) :]
    lightest = fit.position.counts[found_anew].min(initial=np.inf)
    if fit.k > 1 and lightest < max(search.bound.table.d + 1, _FEW_ROWS) * procedure.row:
        found.append(
            SelectionWarning(
                f"One of the {fit.k} components holds only about {lightest:.1f} rows, which may be "
                "outliers or chance rather than a cluster."
            )
        )
    if len(allowed) > 2 and fit.k == max(allowed) and not is_interrupted:
        found.append(
            SelectionWarning(f"None of the {fit.k} components was eliminated. Allow a larger k.")
        )
    return tuple(found)


def _log_likelihood(
    values: np.ndarray, weights: np.ndarray, family: Family, parameters: Parameters
) -> float:
    return float(weights @ predictive.log_density(family, parameters, values))

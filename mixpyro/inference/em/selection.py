"""The table of candidates, and the choice among them."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mixpyro._errors import ConvergenceWarning, InputError, MixpyroWarning, SelectionWarning
from mixpyro.inference.choice import largest_k_warning, vanished_warning
from mixpyro.inference.em.race import Outcome, bic
from mixpyro.inference.ties import ahead_by_ties
from mixpyro.models.base import Family

Outcomes = Mapping[tuple[str, int], Outcome]
_SOUND = ("converged", "max_iter")
# Scores this close describe one fit under two names, and the earlier, simpler name wins.
_TIE = 1e-6


def selection_table(families: Sequence[Family], outcomes: Outcomes) -> pd.DataFrame:
    """A row for each structure and K. BIC and ICL use the likelihood at the mode."""
    rows = []
    for family in families:
        fitted = (np.nan, np.nan)
        for k in family.model._k_prior:
            outcome = outcomes.get((family.structure, k))
            status = "too_few_rows" if outcome is None else outcome.status
            if outcome is not None and outcome.is_sound:
                fitted = outcome.log_likelihood, outcome.log_certainty
            # A fit whose component vanished is the last smaller one, at this K's price
            # (Fraley and Raftery 2005, section 5.6).
            log_likelihood, certainty = fitted if status in (*_SOUND, "vanished") else (np.nan,) * 2
            if outcome is not None and status == "vanished" and np.isnan(log_likelihood):
                log_likelihood, certainty = outcome.log_likelihood, outcome.log_certainty
            count, score = family.n_parameters(k), bic(family, k, log_likelihood)
            rows.append(
                (family.structure, k, log_likelihood, count, score, score + 2 * certainty, status)
            )
    columns = ["covariance", "k", "log_likelihood", "n_parameters", "bic", "icl", "status"]
    return pd.DataFrame(rows, columns=columns)


def winner(
    table: pd.DataFrame, families: Mapping[str, Family], outcomes: Outcomes, criterion: str
) -> tuple[str, int]:
    """The best sound cell, with log p(K) added on the scale of the criterion.

    Cells that lead only through tied values get the status "ties" in ``table``.
    """
    cells = list(zip(table["covariance"], table["k"].tolist(), strict=True))
    family = families[cells[0][0]]
    k_prior = family.model._k_prior
    scores = table[criterion].to_numpy() + 2 * np.log([k_prior[k] for _, k in cells])
    tied = ahead_by_ties(
        family,
        np.where(table["status"].isin(_SOUND), scores, -np.inf),
        lambda at: outcomes[cells[at]].parameters(families[cells[at][0]]),
    )
    table.loc[tied, "status"] = "ties"
    is_eligible = table["status"].isin(_SOUND).to_numpy()
    if not is_eligible.any():
        # With nothing else on offer, a fit that has an empty component is still a fit.
        is_eligible = np.array(
            [cell in outcomes and np.isfinite(outcomes[cell].log_likelihood) for cell in cells]
        )
    if not is_eligible.any():
        raise InputError(
            "Every candidate is singular: a component collapsed onto too few distinct rows, where "
            "the likelihood has no maximum. Use the default prior, a smaller k, or a covariance "
            "structure with fewer parameters."
        )
    scores = np.where(is_eligible, scores, -np.inf)
    return cells[int(np.argmax(scores >= scores.max() - _TIE))]


def notices(family: Family, outcome: Outcome, tol: float) -> tuple[MixpyroWarning, ...]:
    """What the user should know about the chosen fit."""
    found: list[MixpyroWarning] = []
    k, candidates, table = outcome.k, family.model._k_prior, family.table
    smallest = outcome.moments.counts[:k].min()
    if outcome.status == "max_iter" and tol > 0:
        found.append(
            ConvergenceWarning(
                f"EM stopped at max_iter={len(outcome.trace)} before meeting tol={tol:g}. "
                "Raise max_iter, or try a smaller k."
            )
        )
    if outcome.status == "vanished":
        found.append(vanished_warning(k))
    elif k > 1 and smallest < max(table.d + 1, 5) * min(1, table.total / len(table.sketch.values)):
        found.append(
            SelectionWarning(
                f"The smallest of the {k} components rests on about {smallest:.1f} rows, so it "
                "may be outliers or chance. Compare a smaller k, or a model with noise or heavy "
                "tails."
            )
        )
    if len(candidates) > 2 and k == max(candidates):
        found.append(largest_k_warning(k))
    return tuple(found)

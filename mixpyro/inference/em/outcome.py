"""The choice among the EM fits of every structure and K, and the warnings that it calls for."""

from collections.abc import Sequence

import numpy as np

from mixpyro._errors import ConvergenceWarning, InputError, MixpyroWarning, SelectionWarning
from mixpyro.inference.em.multistart import Outcome
from mixpyro.inference.selection import (
    Cell,
    Choice,
    choose_by_criterion,
    largest_k_warning,
    vanished_warning,
)
from mixpyro.models.bound import BoundModel
from mixpyro.numerics.statistics import Scores

Outcomes = dict[tuple[str, int], Outcome]


def chosen(
    cells: Sequence[Cell], outcomes: Outcomes, criterion: str, *, is_interrupted: bool = False
) -> Choice:
    """Rank the cells by a criterion, using the likelihood at each mode.

    The cells must be ordered by structure and then by rising K.
    """
    found = [outcomes.get((bound.structure, k)) for bound, k in cells]
    # With nothing else on offer, a fit that has an empty component is still a fit.
    is_usable = np.array([one is not None and np.isfinite(one.log_likelihood) for one in found])
    if not is_usable.any():
        raise InputError(
            "Every candidate is singular: a component collapsed onto too few distinct rows, where "
            "the likelihood has no maximum. Use the default prior, a smaller k, or a covariance "
            "structure with fewer parameters."
        )
    scores, last_sound = np.full((len(cells), len(Scores._fields)), np.nan), dict[str, Outcome]()
    for at, ((bound, _), outcome) in enumerate(zip(cells, found, strict=True)):
        if outcome is None or outcome.status == "singular":
            continue
        if outcome.is_sound:
            last_sound[bound.structure] = outcome
        # A fit whose component vanished takes the likelihood of the last sound fit with a smaller
        # K, and the penalty of its own K (Fraley and Raftery 2005, section 5.6).
        scores[at] = last_sound.get(bound.structure, outcome).scores
    return choose_by_criterion(
        cells,
        Scores(*scores.T),
        [_status(*cell, one, is_interrupted) for cell, one in zip(cells, found, strict=True)],
        criterion,
        lambda at: outcomes[cells[at][0].structure, cells[at][1]].parameters(cells[at][0]),
        last_resort=is_usable,
    )


def _status(bound: BoundModel, k: int, outcome: Outcome | None, is_interrupted: bool) -> str:
    if outcome is None:
        has_rows = k <= len(bound.table.distinct_rows.values)
        return "interrupted" if is_interrupted and has_rows else "too_few_rows"
    if outcome.is_brief and outcome.is_sound:
        return "interrupted" if is_interrupted else "pruned"
    return outcome.status


def notices(bound: BoundModel, outcome: Outcome, tol: float) -> tuple[MixpyroWarning, ...]:
    """Return the warnings about the chosen fit."""
    found: list[MixpyroWarning] = []
    k, candidates, table = outcome.k, bound.k_prior, bound.table
    smallest = outcome.statistics.counts[len(table.classes) : k].min(initial=np.inf)
    if outcome.status == "max_iter" and tol > 0 and not outcome.is_brief:
        found.append(
            ConvergenceWarning(
                f"EM stopped at max_iter={len(outcome.trace)} before meeting tol={tol:g}. "
                "Raise max_iter, or try a smaller k."
            )
        )
    if outcome.status == "vanished":
        found.append(vanished_warning(k))
    elif k > 1 and smallest < max(table.d + 1, 5) * min(
        1, table.total / len(table.distinct_rows.values)
    ):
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

"""The choice among candidates that have draws, by leave-one-out cross-validation (LOO)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mixpyro._errors import InputError, MixpyroWarning, SelectionWarning
from mixpyro.data.wording import counted
from mixpyro.inference.gradient.candidates import Candidate, Fitted, log_likelihood
from mixpyro.inference.selection import Cell, choose, identities, parameter_counts
from mixpyro.results.arviz_calls import LEAST_SMOOTHED_DRAWS
from mixpyro.results.loo import Loo, leave_one_out

# A difference below this is small whatever its standard error.
_SMALL_DIFFERENCE = 4.0


def refuse_too_few_draws(candidates: Sequence[Candidate], draws: int) -> None:
    if len(candidates) > 1 and draws < LEAST_SMOOTHED_DRAWS:
        raise InputError(
            f"Ranking several candidates takes at least {LEAST_SMOOTHED_DRAWS} draws of each, not "
            f"{draws}. Raise draws, or give one k and one structure."
        )


def ranked_by_loo(
    fitted: Sequence[Fitted], **own_columns: Any
) -> tuple[Fitted, pd.DataFrame, tuple[MixpyroWarning, ...]]:
    """Return the best candidate, the selection table, and any warnings about the choice.

    A lone candidate is not cross-validated, and so has no score.
    """
    cells = [(one.bound, one.k) for one in fitted]
    loos = [
        leave_one_out(one.bound.observed, one.draws, one.bound.table)
        if one.draws and len(fitted) > 1
        else None
        for one in fitted
    ]
    elpds = [loo.elpd if loo else np.nan for loo in loos]
    best = choose(cells, {}, elpds).position
    at = _smallest_as_good(cells, loos, best)
    columns = identities(cells) | {
        "log_likelihood": [log_likelihood(one) for one in fitted],
        "n_parameters": parameter_counts(cells),
    }
    if len(fitted) > 1:
        rows = [_scores(loo, loos[best]) if loo else {"elpd_loo": np.nan} for loo in loos]
        columns |= {str(name): values for name, values in pd.DataFrame(rows).items()}
    columns |= own_columns | {"status": [one.status for one in fitted]}
    smallest = [one.parameters["weights"].min() for one in fitted]
    selection = (
        choose(cells, columns, elpds)
        .with_smallest(smallest)
        .table.assign(chosen=np.arange(len(cells)) == at)
    )
    return fitted[at], selection, _notices(selection, at) if loos[at] else ()


def _smallest_as_good(cells: list[Cell], loos: list[Loo | None], best: int) -> int:
    """LOO charges little for a spare component, so a larger K must lead by more than chance."""
    if (top := loos[best]) is None:
        return best
    priors = [np.log(bound.k_prior[k]) for bound, k in cells]
    scores = {at: loo.elpd + priors[at] for at, loo in enumerate(loos) if loo}
    close = [
        at
        for at, loo in enumerate(loos)
        if loo and scores[best] - scores[at] < max(2 * loo.standard_error(top), _SMALL_DIFFERENCE)
    ]
    return min(close, key=lambda at: (cells[at][1], -scores[at]), default=best)


def _scores(loo: Loo, best: Loo | None) -> dict[str, float]:
    return {
        "elpd_loo": loo.elpd,
        "se": loo.standard_error(),
        "difference_se": loo.standard_error(best),
        "p_loo": loo.effective_parameters,
        "unreliable_rows": loo.unreliable,
    }


def _notices(selection: pd.DataFrame, at: int) -> tuple[MixpyroWarning, ...]:
    if not (count := selection["unreliable_rows"].iloc[at]):
        return ()
    message = (
        f"LOO is unreliable for {counted(int(count), 'row')} with a large influence on the fit, so "
        "a close ranking may be wrong. Look for outliers or tiny components."
    )
    return (SelectionWarning(message),)

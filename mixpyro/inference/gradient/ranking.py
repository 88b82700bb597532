"""The choice among candidates that have draws, by leave-one-out cross-validation (LOO)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mixpyro._errors import InputError, MixpyroWarning, SelectionWarning
from mixpyro.data.wording import counted
from mixpyro.inference.gradient.candidates import Candidate, Fitted, log_likelihood
from mixpyro.inference.selection import choose, identities, parameter_counts
from mixpyro.results.arviz_calls import LEAST_SMOOTHED_DRAWS
from mixpyro.results.loo import Loo, leave_one_out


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
    at = choose(cells, {}, elpds).position
    columns = identities(cells) | {
        "log_likelihood": [log_likelihood(one) for one in fitted],
        "n_parameters": parameter_counts(cells),
    }
    if len(fitted) > 1:
        rows = [_scores(loo, loos[at]) if loo else {"elpd_loo": np.nan} for loo in loos]
        columns |= {str(name): values for name, values in pd.DataFrame(rows).items()}
    columns |= own_columns | {"status": [one.status for one in fitted]}
    selection = choose(cells, columns, elpds).table
    return fitted[at], selection, _notices(selection, at) if loos[at] else ()


def _scores(loo: Loo, best: Loo | None) -> dict[str, float]:
    return {
        "elpd_loo": loo.elpd,
        "se": loo.standard_error(),
        "difference_se": loo.standard_error(best),
        "p_loo": loo.effective_parameters,
        "unreliable_rows": loo.unreliable,
    }


def _notices(selection: pd.DataFrame, at: int) -> tuple[MixpyroWarning, ...]:
    best, found = selection.iloc[at], []
    # Under about 4, a difference is small whatever its standard error says.
    margin = np.maximum(2 * selection["difference_se"], 4.0)
    is_close = (selection["k"] < best["k"]) & (best["elpd_loo"] - selection["elpd_loo"] < margin)
    if is_close.any():
        found.append(
            f"K = {best['k']} ranks first, but K = {selection['k'][is_close].min()} predicts "
            "about as well. LOO charges little for a spare component, so prefer the smaller K if "
            "you want to count clusters."
        )
    if best["unreliable_rows"]:
        found.append(
            f"LOO is unreliable for {counted(best['unreliable_rows'], 'row')} with a large "
            "influence on the fit, so a close ranking may be wrong. Look for outliers or tiny "
            "components."
        )
    return tuple(map(SelectionWarning, found))

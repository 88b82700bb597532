"""The ranking of a table of candidates, whichever method wrote it."""

import numpy as np
import pandas as pd

from mixpyro.results.record import Record

# Larger is better for each score. A table is ranked by the method's criterion, or else by the first
# of these that it has. The free energy is the evidence lower bound (ELBO).
SCORE_NAMES = {
    "probability": "posterior probability",
    "elpd_loo": "leave-one-out score",
    "penalised_free_energy": "penalised free energy",
    "free_energy": "free energy",
    "bic": "BIC",
    "icl": "ICL",
    "aic": "AIC",
    "sabic": "sample-size-adjusted BIC",
    "log_likelihood": "log-likelihood",
}
NEAR_TIE = 2.0
UNUSABLE = ("vanished", "singular", "ties", "noisy", "weak", "equivalent")


def score_column(record: Record) -> str | None:
    present = [name for name in SCORE_NAMES if name in record.selection]
    criterion = record.settings.get("criterion")
    return criterion if criterion in present else next(iter(present), None)


def ranked(record: Record) -> pd.DataFrame:
    """Return the eligible candidates: the chosen one, then the others from best to worst."""
    candidates, score = record.selection, score_column(record)
    if score is None:
        return candidates.iloc[:0]
    candidates = candidates[np.isfinite(candidates[score].astype(float))]
    candidates = candidates.sort_values(score, ascending=False, kind="stable")
    is_own = candidates["k"] == record.k
    if "covariance" in candidates:
        is_own &= candidates["covariance"] == record.structure
    own = candidates[is_own].head(1)
    is_rival = ~candidates["status"].isin(UNUSABLE) & ~candidates.index.isin(own.index)
    return pd.concat([own, candidates[is_rival]])


def is_single_for_want_of_evidence(record: Record) -> bool:
    """Return whether K = 1 was chosen although more components had a slightly higher score."""
    cells = record.selection
    return record.k == 1 and bool(((cells["status"] == "weak") & (cells["k"] > 1)).any())


def near_ties(record: Record) -> pd.DataFrame:
    """Return the other fits whose scores are about as high as the chosen one's, or higher."""
    cells, score = record.selection, score_column(record)
    if "chosen" not in cells or score is None:
        return cells.iloc[:0]
    is_sound = ~cells["status"].isin({*UNUSABLE} - {"weak"} if record.k > 1 else UNUSABLE)
    is_near = cells[score] > cells[score][cells["chosen"]].max() - NEAR_TIE
    return cells[is_sound & is_near & ~cells["chosen"]].sort_values(score, ascending=False)


def own_columns(record: Record, candidates: pd.DataFrame) -> pd.DataFrame:
    """Keep the method's own columns, its criterion and the status, which are enough to show."""
    own = list(candidates)[: list(candidates).index("status")]
    return candidates[list(dict.fromkeys(filter(None, [*own, score_column(record), "status"])))]

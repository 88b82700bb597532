"""The result of a study, and its tables."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from mixpyro import _arguments as arguments
from mixpyro.studies.journal import Row

_COLUMNS = {
    "replicate": "int64",
    "true_k": "int64",
    "k": "Int64",
    "structure": "string",
    "ari": "float64",
    "log_density": "float64",
    "converged": "boolean",
    "seconds": "float64",
    "seed": "int64",
    "warnings": "string",
    "error": "string",
}
_SCORES = ["right_k", "ari", "log_density"]


class Study:
    """The results that :func:`mixpyro.study` returns, with tables and a plot of them."""

    def __init__(self, rows: list[Row], designs: Iterable[str], candidates: Iterable[str]) -> None:
        # Categories keep the user's order through every grouping.
        names = {
            "design": pd.CategoricalDtype(list(designs)),
            "candidate": pd.CategoricalDtype(list(candidates)),
        }
        frame = pd.DataFrame(rows, columns=[*names, *_COLUMNS]).astype(names | _COLUMNS)
        frame[["warnings", "error"]] = frame[["warnings", "error"]].fillna("")
        self._results = frame.sort_values([*names, "replicate"], ignore_index=True)

    @property
    def results(self) -> pd.DataFrame:
        """A table with a row for each design, candidate and replicate.

        ``ari`` is the adjusted Rand index against the true labels, and ``log_density`` the mean
        over held-out rows. Both are missing where ``error`` says why the fit failed, and the
        second also where the candidate has no density or the design no held-out rows.
        """
        return self._results.copy()

    def k_table(self, *, by_design: bool = False) -> pd.DataFrame:
        """Tabulate how often each K was chosen.

        By default the table gives, for each candidate, the percentage of all its fits at each
        difference between the chosen and the true K, as in Table 3 of Arnaud et al. (2019). With
        ``by_design`` it gives, for each design and candidate, the number of fits at each K, as in
        their Tables 1 and 2. Any failed fits have a last column.
        """
        results, groups = self._results, _groups(by_design)
        origin = 0 if by_design else results["true_k"]
        outcomes = results["k"] - origin
        # The true K has a column even if no fit chose it.
        shown = pd.concat([outcomes.dropna(), results["true_k"] - origin])
        marks = {k: outcomes.eq(k).fillna(False) for k in range(shown.min(), shown.max() + 1)}
        if outcomes.isna().any():
            marks["failed"] = outcomes.isna()  # type: ignore[index]
        grouped = pd.DataFrame(marks, dtype=int).groupby(
            [results[g] for g in groups], observed=True
        )
        if by_design:
            return grouped.sum().rename_axis(columns="chosen K")
        return (100 * grouped.mean()).rename_axis(columns="chosen K - true K")

    def summary(self, *, by_design: bool = False, against: str | None = None) -> pd.DataFrame:
        """Tabulate each candidate's share of fits with the right K, mean scores and median time.

        A failed fit counts as a wrong K, and is left out of the other means.

        Parameters
        ----------
        by_design : bool
            Whether to give a row for each design and candidate.
        against : str, optional
            The name of a candidate. The scores become mean differences from its own on the same
            tables, each with a standard error that treats the designs as fixed.
        """
        results, groups = self._results, _groups(by_design)
        scored = results.assign(
            right_k=results["k"].eq(results["true_k"]).fillna(False).astype(float),
            failed=results["error"].ne("").astype(int),
            unconverged=results["converged"].eq(False).fillna(False).astype(int),
        )
        if against is not None:
            arguments.choice("candidate", against, list(results["candidate"].unique()))
            return _differences(scored, groups, against)
        return scored.groupby(groups, observed=True).agg(
            fits=("replicate", "size"),
            **{score: (score, "mean") for score in _SCORES},
            failed=("failed", "sum"),
            unconverged=("unconverged", "sum"),
            seconds=("seconds", "median"),
        )

    def plot(self, *, ax: Any = None) -> Any:
        """Return the default :meth:`k_table` as a matplotlib figure."""
        from mixpyro.studies.plots import k_choices

        return k_choices(self.k_table(), ax)

    def __repr__(self) -> str:
        return self.summary().round(3).to_string()

    def _repr_html_(self) -> str:
        return self.summary().round(3).to_html()


def _groups(by_design: bool) -> list[str]:
    return ["design", "candidate"] if arguments.flag("by_design", by_design) else ["candidate"]


def _differences(scored: pd.DataFrame, groups: list[str], against: str) -> pd.DataFrame:
    """Return mean paired differences from one candidate, with errors stratified by design."""
    tables, is_base = ["design", "replicate"], scored["candidate"] == against
    pairs = scored[~is_base].merge(scored[is_base], on=tables, suffixes=("", "_base"))
    gaps = pairs[["design", "candidate"]].assign(
        **{score: pairs[score] - pairs[f"{score}_base"] for score in _SCORES}
    )
    within = gaps.groupby(["design", "candidate"], observed=True)[_SCORES]
    overall = gaps.groupby(groups, observed=True)[_SCORES]
    # One replicate says nothing of a design's variance, which leaves the error unknown.
    variances = (within.var() * within.count()).mask(within.count() == 0, 0.0)
    summed = variances.groupby(groups, observed=True).agg(lambda v: v.sum(skipna=False))
    errors = (np.sqrt(summed) / overall.count()).add_suffix("_error")
    order = [name for score in _SCORES for name in (score, f"{score}_error")]
    return overall.mean().join(errors)[order]

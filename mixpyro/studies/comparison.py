"""The result of comparing candidates on one table."""

from typing import Any

import pandas as pd

_COLUMNS = {
    "k": "Int64",
    "structure": "string",
    "log_density": "float64",
    "difference": "float64",
    "difference_error": "float64",
    "ari": "float64",
    "converged": "boolean",
    "seconds": "float64",
    "refit_seconds": "float64",
    "warnings": "string",
    "error": "string",
}
_FROM_FOLDS = ["log_density", "difference", "difference_error", "refit_seconds"]
_NOTES = ["warnings", "error"]


class Comparison:
    """The scores and fits that :func:`mixpyro.compare` returns."""

    def __init__(
        self, rows: dict[str, dict], fits: dict[str, Any], *, has_folds: bool, has_labels: bool
    ) -> None:
        index = pd.Index(list(rows), name="candidate")
        table = pd.DataFrame(list(rows.values()), index, list(_COLUMNS)).astype(_COLUMNS)
        table[_NOTES] = table[_NOTES].fillna("")
        table = table.sort_values("log_density", ascending=False, kind="stable")
        self._table = table.drop(columns=_FROM_FOLDS * (not has_folds) + ["ari"] * (not has_labels))
        self._fits = fits

    @property
    def table(self) -> pd.DataFrame:
        """A table with a row for each candidate, best first.

        ``k``, ``structure``, ``ari``, ``converged``, ``seconds`` and ``warnings`` describe the fit
        to all rows. ``log_density`` is the mean over held-out rows, ``difference`` is that less the
        best candidate's, and ``difference_error`` is its standard error. They are missing where
        there is an ``error``, and for an estimator that has no density. ``refit_seconds`` is the
        median time of a fold, which unlike ``seconds`` seldom includes compilation.
        """
        return self._table.copy()

    @property
    def fits(self) -> dict[str, Any]:
        """Each candidate's fit to all rows: a :class:`~mixpyro.Fit`, or the fitted estimator."""
        return dict(self._fits)

    def plot(self) -> Any:
        """Return a matplotlib figure with panels for log density, agreement and time."""
        from mixpyro.studies.plots import scores

        return scores(self._table)

    def __repr__(self) -> str:
        notes = [f"{name}: {note}" for name, note in self._notes()]
        return "\n".join([self._numbers().to_string(), *notes])

    def _repr_html_(self) -> str:
        from html import escape

        notes = [f"<p><b>{escape(name)}</b>: {escape(note)}</p>" for name, note in self._notes()]
        return "\n".join([self._numbers().to_html(), *notes])

    def _numbers(self) -> pd.DataFrame:
        return self._table.drop(columns=_NOTES).round(3)

    def _notes(self) -> list[tuple[str, str]]:
        return [(name, note) for (name, _), note in self._table[_NOTES].stack().items() if note]

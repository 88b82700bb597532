"""The table of a saved fit that holds none of its rows, or only a sample of a cluster's."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from mixpyro._errors import InputError
from mixpyro.data.box import Box, noise_box
from mixpyro.data.distinct_rows import WeightedRows
from mixpyro.data.profile import Profile
from mixpyro.data.table import Table

_TOTALS = ("counted", "total", "observed", "has_missing")
_MOMENTS = ("is_weighted", "has_errors", "mean", "covariance")
_PROPERTIES = ("n", "labelled_weight", *_MOMENTS)


def refuse_without_rows(*_: Any) -> NoReturn:
    raise InputError(
        "This needs the fitted rows, which the saved fit does not hold. Give them back with "
        "mixpyro.load(path, x), or keep them with fit.save(path, rows=True) or --save-rows."
    )


class _Totals(Profile):
    distinct_rows = property(refuse_without_rows)  # type: ignore[assignment]


class TableWithoutRows(Table):
    """The ``totals`` of a table. Whatever reads a row is refused."""

    has_rows = False
    totals: dict[str, Any]
    seal: np.ndarray | None  # what only the rows can open, unless they were on a cluster

    def __init__(self, about: dict[str, Any], totals: dict[str, Any], seal: Any = None) -> None:
        vars(self).update(about, totals=totals, seal=seal)
        vars(self).update({name: totals[name] for name in _PROPERTIES})
        ends = {name: totals.get(name) for name in ("low", "high")}
        profile: Any = {name: totals[name] for name in _TOTALS} | ends
        vars(self)["profile"] = _Totals(**profile, distinct_rows=None)  # type: ignore[arg-type]
        if "box" in totals:
            vars(self)["_derived"] = {
                (noise_box, flag): Box(*totals["box"]) for flag in (False, True)
            }

    values = property(refuse_without_rows)  # type: ignore[assignment]
    labelled = property(refuse_without_rows)  # type: ignore[assignment]

    @property
    def n(self) -> int:
        return self.totals["n"]

    def __repr__(self) -> str:
        return f"TableWithoutRows({self.columns})"


def totals_of(table: Table, noise: Box | None) -> dict[str, Any]:
    """Return sums over the rows. The extremes are cells, so only a fit with noise keeps them."""
    profile = table.profile
    totals = {name: getattr(profile, name) for name in _TOTALS}
    totals |= {name: getattr(table, name) for name in _PROPERTIES}
    if noise is None:
        return totals
    return totals | {"low": profile.low, "high": profile.high, "box": noise}


class SampledTable(Table):
    """The summaries of a Dask collection, with only a sample of its rows as ``values``."""

    is_distributed = True
    _n: int

    def __init__(self, about: dict[str, Any], summaries: dict[str, Any]) -> None:
        sample = WeightedRows(summaries["sample"], summaries["sample_counts"])
        totals = {name: summaries[name] for name in (*_TOTALS, "low", "high")}
        vars(self).update(about, values=sample.values, _n=summaries["rows"])
        vars(self).update({name: summaries[name] for name in _MOMENTS})
        vars(self)["profile"] = Profile(**totals, distinct_rows=sample)
        if "labelled" in summaries:
            with_class = {"columns": self.labelled_columns}
            vars(self)["_with_known"] = SampledTable(with_class, summaries["labelled"])

    @property
    def n(self) -> int:
        return self._n

    @property
    def as_recorded(self) -> Table:
        return self  # whose sample has only its weights

    def map_rows(self, function: Callable[[np.ndarray], np.ndarray]) -> Any:
        raise InputError(
            "This fit was made from a Dask collection, whose rows are not saved with it. Pass "
            "them again, as in fit.predict(x)."
        )


def summaries_of(table: Table) -> dict[str, Any]:
    profile = table.profile
    return {
        "rows": int(table.n),
        **{name: getattr(profile, name) for name in (*_TOTALS, "low", "high")},
        "sample": profile.distinct_rows.values,
        "sample_counts": profile.distinct_rows.weights,
        **{name: getattr(table, name) for name in _MOMENTS},
    } | ({"labelled": summaries_of(table.labelled)} if table.labelled is not table else {})

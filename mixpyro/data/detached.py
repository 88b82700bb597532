"""The table of a saved fit whose rows stayed on a cluster."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mixpyro._errors import InputError
from mixpyro.data.distinct_rows import WeightedRows
from mixpyro.data.profile import Profile
from mixpyro.data.table import Table


@dataclass(frozen=True, eq=False)
class DetachedTable(Table):
    """A table that holds the summaries of all rows, and only a sample of them as ``values``."""

    row_count: int = 0

    is_distributed = True

    @property
    def n(self) -> int:
        return self.row_count

    def map_rows(self, function: Callable[[np.ndarray], np.ndarray]) -> Any:
        raise InputError(
            "This fit was made from a Dask collection, whose rows are not saved with it. Pass "
            "them again, as in fit.predict(x)."
        )


def summaries_of(table: Table) -> dict[str, Any]:
    profile = table.profile
    return {
        "rows": int(table.n),
        "total": profile.total,
        "observed": profile.observed,
        "low": profile.low,
        "high": profile.high,
        "has_missing": profile.has_missing,
        "sample": profile.distinct_rows.values,
        "sample_counts": profile.distinct_rows.weights,
        "mean": table.mean,
        "covariance": table.covariance,
    } | ({"labelled": summaries_of(table.labelled)} if table.classes else {})


def detached_table(
    summaries: dict[str, Any], columns: tuple[str, ...], named: bool, classes: tuple = ()
) -> Table:
    distinct_rows = WeightedRows(summaries["sample"], summaries["sample_counts"])
    totals = {name: summaries[name] for name in ("total", "observed", "low", "high", "has_missing")}
    table = DetachedTable(
        distinct_rows.values, columns, named=named, classes=classes, row_count=summaries["rows"]
    )
    # These are cached properties, which are given their values rather than left to compute them.
    vars(table).update(
        profile=Profile(**totals, distinct_rows=distinct_rows),
        mean=summaries["mean"],
        covariance=summaries["covariance"],
    )
    if classes:
        vars(table)["_with_known"] = detached_table(
            summaries["labelled"], (*columns, "class"), named
        )
    return table

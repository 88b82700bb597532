"""A view of a table in which each column is divided by its robust spread."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from mixpyro.data.distinct_rows import WeightedRows
from mixpyro.data.profile import Profile
from mixpyro.data.table import Table

T = TypeVar("T")


def column_scales(table: Table) -> np.ndarray:
    """Return each column's robust spread, (d,), or its s.d. if the sampled rows do not vary."""
    spreads = table.robust_scales
    return (
        spreads
        if spreads.all()
        else np.where(spreads > 0, spreads, np.diag(table.covariance) ** 0.5)
    )


class StandardizedTable(Table):
    """The summaries of a standardised table, which need no copy of its rows."""

    source: Table
    scales: np.ndarray

    def __init__(self, source: Table, scales: Sequence[float]) -> None:
        vars(self).update(source=source, scales=np.array(scales), columns=source.columns)

    @property
    def values(self) -> np.ndarray:  # type: ignore[override]
        return self.source.values / self.scales

    @property
    def n(self) -> int:
        return self.source.n

    def over_pieces(self, function: Callable[..., T], *arguments: Any) -> list[T]:
        return self.source.over_pieces(_on_divided, self.scales, function, *arguments)

    @cached_property
    def profile(self) -> Profile:
        whole, (values, weights) = self.source.profile, self.source.profile.distinct_rows
        return whole._replace(
            low=whole.low / self.scales,
            high=whole.high / self.scales,
            distinct_rows=WeightedRows(values / self.scales, weights),
        )


def _on_divided(
    values: np.ndarray, weights: np.ndarray, scales: np.ndarray, function: Any, *arguments: Any
) -> Any:
    return function(values / scales, weights, *arguments)

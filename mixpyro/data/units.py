"""The columns' units: a check of how unlike they are, and a view of a table without them."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from mixpyro._errors import DataWarning, InputError
from mixpyro.data.distinct_rows import WeightedRows
from mixpyro.data.profile import Profile
from mixpyro.data.table import Table
from mixpyro.data.wording import quoted

T = TypeVar("T")


def on_unlike_spreads(table: Table, limit: float, advice: str) -> Iterator[DataWarning]:
    if fact := _unlike(table.columns, column_scales(table), limit):
        yield DataWarning(f"{fact} {advice}", code="units")


def refuse_unlike_spreads(columns: Sequence[str], spreads: np.ndarray, limit: float) -> None:
    if fact := _unlike(columns, spreads, limit):
        raise InputError(
            f"{fact} This model's axes mix the columns, so rounding error would swamp the narrow "
            "one: rescale them to like sizes, or use standardize=True or GaussianMixture."
        )


def _unlike(columns: Sequence[str], spreads: np.ndarray, limit: float) -> str | None:
    if (ratio := spreads.max() / spreads.min()) <= limit:
        return None
    wide, narrow = (quoted(columns[int(at)]) for at in (spreads.argmax(), spreads.argmin()))
    times = f"{ratio:,.0f}" if ratio < 1e6 else f"{ratio:.0e}"
    return f"Column {wide} spreads {times} times as widely as {narrow}."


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

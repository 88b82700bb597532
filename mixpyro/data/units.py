"""The check of whether the columns' units are too unlike for a model that mixes the columns."""

from collections.abc import Iterator, Sequence

import numpy as np

from mixpyro._errors import DataWarning, InputError
from mixpyro.data.standardized import column_scales
from mixpyro.data.table import Table
from mixpyro.data.wording import quoted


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

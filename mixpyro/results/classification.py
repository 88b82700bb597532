"""How well a fit tells its components apart, and where one gives way to the next."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from mixpyro._errors import InputError
from mixpyro.data.coding import TURNS
from mixpyro.data.wording import quoted
from mixpyro.models import predictive
from mixpyro.results.layout import column_position
from mixpyro.results.memberships import Memberships
from mixpyro.results.record import Record, finding

_FAR_SHARE, _SIMULATED = 1e-3, 20_000
_GRID, _BISECTIONS, _MOST_DRAWS = 512, 50, 100


@finding("classification")
def assignment_sums(record: Record) -> np.ndarray:
    """Sum, over the rows of each label, their probabilities and last their entropies."""
    return np.sum(record.table.labelled.over_pieces(_sums, Memberships.of(record)), axis=0)


def _sums(rows: np.ndarray, weights: np.ndarray, memberships: Memberships) -> np.ndarray:
    shares = memberships.probabilities(rows)
    entropies = -np.vecdot(shares, np.log(np.maximum(shares, 1e-300)))
    is_assigned = shares.argmax(axis=1) == np.arange(shares.shape[1])[:, None]
    return (is_assigned * weights) @ np.column_stack([shares, entropies])


def classification_table(record: Record) -> pd.DataFrame:
    sums, labels = assignment_sums(record), record.labels
    rows, most = sums[:, :-1].sum(axis=1), np.log(max(len(labels), 2))
    means = sums / np.where(rows > 0, rows, np.nan)[:, None]
    table = pd.DataFrame(means[:, :-1], pd.Index(labels, name="assigned"), labels)
    for name, values in (("rows", rows), ("entropy", 1 - means[:, -1] / most)):
        table.insert(table.shape[1], name, values, allow_duplicates=True)  # a class may be so named
    table.attrs["entropy"] = float(1 - sums[:, -1].sum() / rows.sum() / most)
    return table


def boundaries(record: Record, column: int | str) -> pd.Series:
    table, at = record.table, column_position(record.table, column)
    if table.kind(at) == "categorical":
        raise InputError(
            f"Column {quoted(table.columns[at])} is categorical, so it has no cut-offs."
        )
    if table.d > 1 and not record.model.takes_missing(record.parameters):
        raise InputError("This family's columns are not independent, so one cannot be taken alone.")
    mixtures = record.membership_draws or record.parameters
    if record.membership_draws and table.d > 1:
        mixtures = predictive.evenly_spaced(mixtures, _MOST_DRAWS)

    def winners(values: np.ndarray) -> np.ndarray:
        rows = np.where(np.arange(table.d) == at, values[:, None], np.nan)
        return Memberships(record.underlying, mixtures).labels(rows)

    is_whole, grid = record.is_discrete(at), _grid(record, at)
    grid = np.unique(grid.round()) if is_whole else grid
    labels = winners(grid)
    changes = np.flatnonzero(np.diff(labels))
    low, high, below = grid[changes], grid[changes + 1], labels[changes]
    for _ in range(_BISECTIONS if len(changes) else 0):
        middle = np.floor((low + high) / 2) if is_whole else (low + high) / 2
        is_below = winners(middle) == below
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    names: Any = np.array(record.labels, dtype=object)
    sides = [*names[below]], [*names[labels[changes + 1]]]
    index = pd.MultiIndex.from_arrays(sides, names=["below", "above"])
    return pd.Series((low + high) / 2, index, name=table.columns[at], dtype=float)


def _grid(record: Record, column: int) -> np.ndarray:
    """Span the mixture but for its far tails, where the widest component wins on no evidence."""
    means = record.parameters["means"][:, column]
    spreads = np.sqrt(record.parameters["covariances"][:, column, column])
    low, high = (means - 3 * spreads).min(), (means + 3 * spreads).max()
    if (coding := record.table.coding) and (turn := TURNS.get(record.table.kind(column))):
        low = -turn / 2 * coding.columns[column].is_signed
        high = low + turn
    else:
        with suppress(NotImplementedError):  # a density alone is enough for a fit
            rng = np.random.default_rng(0)
            drawn = predictive.drawn_labels(record.parameters, _SIMULATED, rng)
            rows = record.family.simulate(record.parameters, drawn[drawn >= 0], rng)
            low, high = np.quantile(rows[:, column], [_FAR_SHARE, 1 - _FAR_SHARE])
        low, high = min(low, means.min()), max(high, means.max())
    fine = means[:, None] + spreads[:, None] * np.linspace(-4, 4, 33)
    return np.unique(np.append(np.linspace(low, high, _GRID), fine[(low < fine) & (fine < high)]))

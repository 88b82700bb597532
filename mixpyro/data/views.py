"""A coded table as numbers on a line: its normal block, and coordinates for distances."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from mixpyro.data.coding import TURNS, Coding
from mixpyro.data.frequencies import frequencies
from mixpyro.data.profile import pieces
from mixpyro.data.table import Table

T = TypeVar("T")


def normal_table(table: Table) -> Table:
    """Return the summaries of the normal block, which must have a column."""
    return table if table.coding is None else table.derived(_NormalTable)


def normal_coordinates(table: Table, rows: np.ndarray) -> np.ndarray:
    """Return ``Table.completed`` for the normal block."""
    if table.coding is None:
        return table.completed(rows)
    return normal_table(table).completed(table.coding.normal_values(rows, table.derived(_least)))


def coordinates(table: Table, rows: np.ndarray) -> np.ndarray:
    """Place the rows of a coded table so that each column has about the same say in a distance."""
    means, units = table.derived(_means_and_units)
    return np.nan_to_num(np.hstack(_placed(table, rows)) - means) / units


def _placed(table: Table, rows: np.ndarray) -> list[np.ndarray]:
    """Return each column's coordinates, (n, any), which are NaN for a missing cell."""
    assert table.coding is not None
    normal, found = iter(table.coding.normal_values(rows, table.derived(_least)).T), []
    for column, x in zip(table.coding.columns, rows.T[:, :, None], strict=False):
        if column.levels:
            found.append(np.where(np.isnan(x), np.nan, x == column.codes))
        elif column.kind in TURNS:
            found.append(column.on_circle(x))
        else:
            found.append(np.sqrt(x) if column.kind == "count" else next(normal)[:, None])
    return found


def _means_and_units(table: Table) -> tuple[np.ndarray, np.ndarray]:
    assert table.coding is not None
    (rows, weights), means, units = table.profile.distinct_rows, [], []
    for column, own in zip(table.coding.columns, _placed(table, rows), strict=True):
        shares = weights * ~np.isnan(own[:, 0])
        shares, own = shares / max(shares.sum(), 1e-300), np.nan_to_num(own)
        means.append(shares @ own)
        # A rare category would lie far away in units of its own spread.
        variance = 0.5 if column.levels else shares @ ((own - means[-1]) ** 2).sum(axis=1)
        units += [np.sqrt(variance) or 1.0] * own.shape[1]
    return np.concatenate(means), np.array(units)


def _least(table: Table) -> np.ndarray:
    """Return what stands for a value that is censored at 0: half the least positive one."""
    assert table.coding is not None
    columns = [table.derived(frequencies)[at].values for at in table.coding.normal]
    return np.array([values[values > 0].min(initial=1e300) / 2 for values in columns])


class _NormalTable(Table):
    """Like ``StandardizedTable``, it needs no copy of the rows."""

    source: Table
    block: Coding

    def __init__(self, source: Table) -> None:
        assert source.coding is not None
        columns = tuple(source.columns[at] for at in source.coding.normal)
        vars(self).update(source=source, block=source.coding, columns=columns)

    @property
    def values(self) -> np.ndarray:  # type: ignore[override]
        return self.block.normal_values(self.source.values, self.source.derived(_least))

    @property
    def n(self) -> int:
        return self.source.n

    @property
    def as_recorded(self) -> Table:
        return normal_table(self.source.as_recorded) if self.source.is_sampled else self

    @cached_property
    def centre(self) -> np.ndarray:
        return self.block.normal_values(self.source.centre)

    def over_pieces(self, function: Callable[..., T], *arguments: Any) -> list[T]:
        least = self.source.derived(_least)
        found = self.source.over_pieces(_on_block, self.block, least, function, *arguments)
        return [one for own in found for one in own]


def _on_block(
    values: np.ndarray, weights: Any, coding: Coding, least: Any, function: Any, *arguments: Any
) -> list[Any]:
    block = np.ascontiguousarray(coding.normal_values(values, least))
    return [function(*piece, *arguments) for piece in pieces(block, weights)]

"""The rows as EM and variational EM see them: blocks of observations, and sums over the blocks.

An update touches the data only through :meth:`Rows.total`. The same update therefore runs on a
small table, on ten million rows without an n x K array, and on blocks that stay on a cluster.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mixpyro.data.beside import covariates_of
from mixpyro.data.intervals import Hidden, Intervals
from mixpyro.data.labelling import Labelling
from mixpyro.data.predictors import Predictors
from mixpyro.numerics.arrays import padded_size
from mixpyro.numerics.context import one_blas_thread
from mixpyro.numerics.machine import usable_cores

Sums = tuple[np.ndarray, ...]

# A block's products of pairs of columns should stay in the processor's cache.
_MOST_ROWS, _FEWEST_ROWS, _FEATURE_CELLS = 4096, 512, 96_000
# Tables up to this size keep what is derived from their blocks.
_REMEMBERED_CELLS = 2**22
# A filtered row has a covariance of its own, and a block holds so many of their cells.
_FILTERED_CELLS, _FEWEST_FILTERED = 2**16, 16
# From this size on, one pass is long enough for the cores to share it.
SHARED_ROWS, _SHARES = 30_000, 8


@dataclass(frozen=True, eq=False)
class Block:
    """Rows that each have the same number of hidden cells, laid along the last axis."""

    x: np.ndarray  # (d, rows) less the table's centre, with 0 in a hidden cell
    weight: np.ndarray | None  # (rows,), or (weightings, rows) in a bootstrap; None if all are 1
    rounding: np.ndarray | None  # (d, rows) the variances of fine steps, or (d, 1) if all alike
    # (classes + 1, rows) log offsets on the first components, and last on any other or the noise
    offsets: np.ndarray | None = None
    hidden: Hidden | None = None
    patterns: Any = None  # (patterns, hidden cells) their distinct sequences of columns
    pattern_of: Any = None  # (rows,) in rising order
    # (rows,) what a row's log probability gains as a density in the columns of `x`
    log_units: Any = 0.0
    places: Any = None  # (rows,) among those that were cut into blocks, if they have weights
    # (1 + terms, rows) ones, and the standardised terms; all 0 where labels have their own weights
    covariates: Any = None
    # In a coded table the fields above are those of the normal block.
    values: Any = None  # (rows, all columns) as they were recorded
    log_jacobians: Any = 0.0  # (rows,) what a density of logarithms gains as one of the values
    memo: dict | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return self.x.shape[1]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"memo": None if self.memo is None else {}}

    @property
    def columns(self) -> np.ndarray:
        """The hidden cells' columns, (hidden cells, rows)."""
        assert self.hidden is not None
        return self.hidden.columns

    @cached_property
    def firsts(self) -> np.ndarray:
        """The first row of each pattern."""
        return np.flatnonzero(np.diff(self.pattern_of, prepend=-1))

    @cached_property
    def only_lacks(self) -> bool:
        """Whether all hidden cells are missing, so that none needs filtering."""
        return self.hidden is None or bool(self.hidden.is_missing.all())

    @cached_property
    def is_labelled(self) -> np.ndarray:
        assert self.offsets is not None
        return np.isinf(self.offsets[-1])

    def unrounded(self) -> "Block":
        if self.rounding is None:
            return self
        return replace(self, rounding=None, memo=None if self.memo is None else {})

    def rounding_sums(self, mass: np.ndarray) -> np.ndarray:
        """Sum the rounding variances over the rows with weights (..., rows), giving (..., d)."""
        assert self.rounding is not None
        if self.rounding.shape[1] == 1:
            return mass.sum(axis=-1, keepdims=True) * self.rounding[:, 0]
        return mass @ self.rounding.T

    def derived(self, function: Callable[["Block"], np.ndarray]) -> np.ndarray:
        """Return ``function(self)``, computed once if the block has a memo."""
        if self.memo is None:
            return function(self)
        if function not in self.memo:
            self.memo[function] = function(self)
        return self.memo[function]


class Rows(ABC):
    n: int
    weight: float  # of all rows together
    is_local = False

    @abstractmethod
    def total(self, function: Callable[[Block], Sums]) -> Sums:
        """Return the sums of ``function(block)`` over all blocks. The function must pickle."""


class LocalRows(Rows):
    is_local = True

    def __init__(self, blocks: Sequence[Block], weight: float) -> None:
        self.blocks, self.weight, self.n = blocks, weight, sum(map(len, blocks))

    def total(self, function: Callable[[Block], Sums]) -> Sums:
        if self.n < SHARED_ROWS:
            return added(map(function, self.blocks))
        # The shares do not depend on the cores, and so neither does the rounding.
        shares = [self.blocks[at::_SHARES] for at in range(min(_SHARES, len(self.blocks)))]
        with ThreadPoolExecutor(usable_cores()) as pool:
            return added(pool.map(partial(total_over, function), shares))

    def row_weights(self) -> np.ndarray:
        return np.concatenate(
            [np.ones(len(b)) if b.weight is None else b.weight for b in self.blocks]
        )

    def reweighted(self, weights: np.ndarray) -> "LocalRows":
        """Return the rows under several weightings, (weightings, n), each with the same total."""
        own = np.split(weights, np.cumsum([len(block) for block in self.blocks])[:-1], axis=1)
        pairs = zip(self.blocks, own, strict=True)
        return LocalRows([replace(block, weight=weight) for block, weight in pairs], self.weight)


def total_over(function: Callable[[Block], Sums], blocks: Sequence[Block]) -> Sums:
    """Sum over some blocks in any thread or process, whose settings may be NumPy's defaults."""
    with one_blas_thread, np.errstate(all="ignore"):
        return added(map(function, blocks))


def added(parts: Iterable[Sums]) -> Sums:
    total: Sums = ()
    for part in parts:
        total = tuple(map(np.add, total, part)) if total and part else total or part
    return total


def blocks_of(
    values: np.ndarray,
    weights: np.ndarray | None,
    centre: np.ndarray,
    recording: Any,
    labelling: Labelling,
    scales: np.ndarray | None = None,
    predictors: Predictors | None = None,
) -> list[Block]:
    """Cut rows of ``Table.labelled`` into blocks, leaving out those with no weight or no values.

    ``recording`` is a :class:`~mixpyro.data.recording.Recording`. With ``scales``, the columns are
    divided by them.
    """
    whole, coding, width = values, recording.coding, len(centre)
    is_used = ~np.isnan(values[:, :width]).all(axis=1) & (True if weights is None else weights > 0)
    features = 0
    if coding is not None:
        values, centre = recording.normal_rows(values), coding.normal_values(centre)
        recording, features = recording.normal, sum(len(one.levels) or 2 for one in coding.columns)
    d, centre = len(centre), centre * recording.is_centred
    units = np.ones(d) if scales is None else scales
    size = int(np.clip(2 * _FEATURE_CELLS // (d + 1) // (d + 2), _FEWEST_ROWS, _MOST_ROWS))
    remembers = len(values) * (d * d / 2 + features) < _REMEMBERED_CELLS
    holes = counts = np.isnan(values[:, :d]).sum(axis=1)
    if recording.can_hide(values):
        pieces = np.array_split(values, len(values) // size + 1)
        counts = np.concatenate([recording.intervals(own).is_hidden.sum(axis=1) for own in pieces])
    # Filtered rows are padded with exact cells to one of a few sizes, which saves small blocks.
    padded = np.array([min(padded_size(count), d) for count in range(d + 1)])
    kinds = np.where(counts > holes, 2 * padded[counts] + 1, 2 * counts)

    def block(rows: np.ndarray, count: int) -> Block:
        fields: dict[str, Any] = {"rounding": None, "memo": {} if remembers else None}
        if count:
            cells = recording.intervals(values[rows])
            order, hidden_fields = _hidden(
                cells, cells.hidden(count, recording.ranks), centre, units
            )
            rows, fields = rows[order], fields | hidden_fields
        own = values[rows]
        x = (own[:, :d] - centre).T.copy() / units[:, None]
        if count:
            np.put_along_axis(x, fields["hidden"].columns, 0.0, axis=0)
        elif recording.rounding.widths.any():
            fields["rounding"] = (recording.spreads(own[:, :d]) / units**2).T
        if labelling.kin:
            shared = np.zeros((len(labelling.kin) + 1, 1))
            fields["offsets"] = labelling.log_weights(own[:, -1], shared)
        if predictors is not None:
            terms = predictors.standardised(covariates_of(whole[rows], width)).T
            is_free = np.isnan(own[:, -1]) | (not labelling.weights)
            fields["covariates"] = np.vstack([np.ones(len(rows)), terms]) * is_free
        if coding is not None:
            fields |= {"values": whole[rows, :width], "log_jacobians": recording.log_jacobians(own)}
        weight = None if weights is None or (weights[rows] == 1).all() else weights[rows]
        return Block(x, weight, places=None if weights is None else rows, **fields)

    blocks = []
    for kind in np.flatnonzero(np.bincount(kinds[is_used])).tolist():
        rows, (count, is_filtered) = np.flatnonzero(is_used & (kinds == kind)), divmod(kind, 2)
        most = np.clip(_FILTERED_CELLS // count**2, _FEWEST_FILTERED, size) if is_filtered else size
        blocks += [block(own, count) for own in np.array_split(rows, -(-len(rows) // most))]
    return blocks


def _hidden(
    cells: Intervals, hidden: Hidden, centre: np.ndarray, units: np.ndarray
) -> tuple[np.ndarray, dict[str, Any]]:
    """Return the order that sorts rows by their patterns, and their block's fields so sorted."""
    patterns, pattern_of = np.unique(hidden.columns.T, axis=0, return_inverse=True)
    order = np.argsort(pattern_of.ravel(), kind="stable")
    hidden = hidden.of_rows(order)
    of_units = (np.log(units)[hidden.columns] * ~hidden.is_point).sum(axis=0)
    return order, {
        "rounding": (cells.rounding[order] / units**2).T if cells.rounding.any() else None,
        "hidden": hidden.standardised(centre, units),
        "patterns": patterns,
        "pattern_of": pattern_of.ravel()[order],
        "log_units": of_units - hidden.log_widths(),
    }

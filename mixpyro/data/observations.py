"""The rows as EM and variational EM see them: blocks of observations, and sums over the blocks.

An update touches the data only through :meth:`Rows.total`. The same update therefore runs on a
small table, on ten million rows without an n x K array, and on blocks that stay on a cluster.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from mixpyro.numerics.context import one_blas_thread
from mixpyro.numerics.machine import usable_cores

Sums = tuple[np.ndarray, ...]

# A block's products of pairs of columns should stay in the processor's cache.
_MOST_ROWS, _FEWEST_ROWS, _FEATURE_CELLS = 4096, 512, 96_000
# Tables up to this size keep what is derived from their blocks.
_REMEMBERED_CELLS = 2**22
# From this size on, one pass is long enough for the cores to share it.
SHARED_ROWS, _SHARES = 30_000, 8


@dataclass(frozen=True, eq=False)
class Block:
    """Rows that each lack the same number of cells, laid along the last axis."""

    x: np.ndarray  # (d, rows) less the table's centre, with 0 in a missing cell
    weight: np.ndarray | None  # (rows,), or (weightings, rows) in a bootstrap; None if all are 1
    rounding: np.ndarray | None  # (d, rows) the cells' rounding variances, or (d, 1) if all alike
    # (classes + 1, rows) log offsets on the first components, and last on any other or the noise
    offsets: np.ndarray | None = None
    patterns: np.ndarray | None = None  # (patterns, missing cells) the columns that rows lack
    pattern_of: np.ndarray | None = None  # (rows,)
    memo: dict | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return self.x.shape[1]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"memo": None if self.memo is None else {}}

    @property
    def missing(self) -> np.ndarray:
        """The columns that each row lacks, (rows, missing cells)."""
        assert self.patterns is not None
        return self.patterns[self.pattern_of]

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
    rounding: Any,
    classes: int,
    scales: np.ndarray | None = None,
) -> list[Block]:
    """Cut rows into blocks, leaving out those with no weight or no values.

    ``rounding`` is a :class:`~mixpyro.data.rounding.Rounding`. If there are ``classes``, a last
    column of ``values`` holds each row's. With ``scales``, the columns are divided by them.
    """
    d, units = len(centre), 1.0 if scales is None else scales[:, None]
    holes = np.isnan(values[:, :d]).sum(axis=1)
    counts = (holes < d) if weights is None else (holes < d) & (weights > 0)
    size = int(np.clip(2 * _FEATURE_CELLS // (d + 1) // (d + 2), _FEWEST_ROWS, _MOST_ROWS))
    remembers = len(values) * d * d / 2 < _REMEMBERED_CELLS

    def block(rows: np.ndarray, holes: int) -> Block:
        own = values[rows]
        x, variances, offsets, patterns = (own[:, :d] - centre).T.copy() / units, None, None, ()
        if rounding.widths.any():
            variances = (
                rounding.variances(own[: 1 if rounding.is_uniform else None, :d]).T / units**2
            )
        if classes:
            offsets = np.where(np.abs(own[:, d] - np.arange(classes + 1)[:, None]) > 0, -np.inf, 0)
        if holes:
            is_missing = np.isnan(x)
            x[is_missing] = 0.0
            variances = None if variances is None else variances * ~is_missing
            columns = is_missing.T.nonzero()[1].reshape(len(own), holes)
            found, which = np.unique(columns, axis=0, return_inverse=True)
            patterns = found, which.ravel()  # type: ignore[assignment]
        weight = None if weights is None or (weights[rows] == 1).all() else weights[rows]
        return Block(x, weight, variances, offsets, *patterns, memo={} if remembers else None)

    blocks = []
    for count in np.flatnonzero(np.bincount(holes[counts])).tolist():
        rows = np.flatnonzero(counts & (holes == count))
        blocks += [block(own, count) for own in np.array_split(rows, -(-len(rows) // size))]
    return blocks

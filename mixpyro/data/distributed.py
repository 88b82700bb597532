"""A table whose rows stay in a Dask collection.

Summaries and passes run where the partitions are. Sums come back, and once, for the prior and the
starts, a bounded sample of rows. A lost worker's partitions are rebuilt from their lineage.
"""

import uuid
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np
from dask.utils import funcname

from mixpyro._errors import InputError
from mixpyro._numerics.remote import BlockFunction, RemoteRows, total_of
from mixpyro._numerics.rows import LocalRows, Rows, blocked
from mixpyro.data import coercion
from mixpyro.data.cells import checked_values, checked_weights
from mixpyro.data.profile import pieces
from mixpyro.data.table import Table

T = TypeVar("T")


class DistributedTable(Table):
    """A table over a Dask collection. Its ``values`` are only a sample of distinct rows."""

    is_distributed = True
    _collection: Any
    _weights: Any
    _scheduler: Any

    def __init__(self, collection: Any, weights: Any, scheduler: Any = None) -> None:
        names = coercion.column_names(collection)
        columns = names or coercion.default_names(collection.shape[1])
        coercion.refuse_repeated_names(columns)
        vars(self).update(columns=columns, named=names is not None)
        vars(self).update(_collection=collection, _weights=weights, _scheduler=scheduler)

    @property
    def values(self) -> np.ndarray:  # type: ignore[override]
        return self.profile.distinct_rows.values

    @property
    def n(self) -> int:
        return sum(self._lengths)

    def on(self, scheduler: Any) -> "DistributedTable":
        """Return the same table, computed by the given Dask client or executor."""
        return DistributedTable(self._collection, self._weights, scheduler)

    def over_pieces(self, function: Callable[..., T], *arguments: Any) -> list[T]:
        work = partial(_over_pieces, function, arguments)
        found = self.each(work, self._partitions, self._weight_partitions)
        if not any(found):
            raise InputError("The Dask collection has no rows with values and positive weight.")
        return [result for results in found for result in results]

    def map_rows(self, function: Callable[[np.ndarray], np.ndarray]) -> da.Array:
        like = function(np.zeros((1, self.d)))
        # A frame's lengths are unknown until it has been read.
        unread = self._collection.chunks[0] if isinstance(self._collection, da.Array) else None
        lengths = vars(self).get("_lengths", unread) or [np.nan] * self._collection.npartitions
        results = [
            da.from_delayed(_task(function, part), (length, *like.shape[1:]), like.dtype)
            for part, length in zip(self._lazy_partitions(), lengths, strict=True)
        ]
        return da.concatenate(results)

    def each(self, function: Callable[..., T], *partitions: Sequence[Any]) -> list[T]:
        """Apply ``function`` to each partition, on the worker that holds it."""
        tasks = [_task(function, *parts) for parts in zip(*partitions, strict=True)]
        return list(dask.compute(*tasks, scheduler=self._scheduler))

    def release_rows(self) -> None:
        super().release_rows()
        for name in ("_partitions", "_weight_partitions"):
            vars(self).pop(name, None)

    def _all_rows(self, rounding: Any) -> Rows:
        work = partial(blocked, centre=self.centre, rounding=rounding)
        pairs = zip(self._partitions, self._weight_partitions, self._lengths, strict=True)
        blocks = self._kept([_task(work, values, weights) for values, weights, n in pairs if n])
        return _ClusterRows(self, blocks)

    def _lazy_partitions(self) -> list[Any]:
        work = partial(_checked_partition, self.columns)
        return [_task(work, part, at) for at, part in enumerate(_delayed(self._collection))]

    @cached_property
    def _partitions(self) -> Sequence[Any]:
        return self._kept(self._lazy_partitions())

    @cached_property
    def _lengths(self) -> list[int]:
        return self.each(len, self._partitions)

    @cached_property
    def _weight_partitions(self) -> Sequence[Any]:
        weights, lengths = self._weights, self._lengths
        if weights is None:
            return [None] * len(lengths)
        if hasattr(weights, "to_dask_array"):
            weights = weights.to_dask_array(lengths=True)
        weights = da.asarray(weights)
        if np.isnan(weights.size):
            weights = weights.copy().compute_chunk_sizes()
        if weights.shape != (self.n,):
            raise InputError(
                f"sample_weight has shape {weights.shape}, but the data have {self.n:,} rows. "
                "Give one weight for each."
            )
        ends = np.cumsum(lengths)
        shares = [weights[end - n : end] for n, end in zip(lengths, ends, strict=True)]
        return self._kept([_task(_partition_weights, share) for share in shares])

    def _kept(self, tasks: list[Any]) -> Sequence[Any]:
        return dask.persist(*tasks, scheduler=self._scheduler)


class _ClusterRows(RemoteRows):
    def __init__(self, table: DistributedTable, blocks: Sequence[LocalRows]) -> None:
        self._table, self._blocks = table, blocks

    def partial_totals(self, function: BlockFunction, arguments: Any) -> list[Any]:
        return self._table.each(partial(total_of, function, arguments), self._blocks)


def distributed_table(x: Any, sample_weight: Any) -> DistributedTable:
    if x.ndim == 1:
        x = x[:, None] if isinstance(x, da.Array) else x.to_frame()
    if x.ndim != 2 or not x.shape[1] >= 1:
        raise InputError(f"A Dask array needs rows and known columns, but has shape {x.shape}.")
    return DistributedTable(x.rechunk({1: -1}) if isinstance(x, da.Array) else x, sample_weight)


def _delayed(collection: Any) -> list[Any]:
    parts = collection.to_delayed()
    return list(parts.ravel()) if isinstance(parts, np.ndarray) else parts


def _task(function: Callable[..., Any], *arguments: Any) -> Any:
    # The name is fixed, or Dask would hash the function's arrays to make one.
    call = dask.delayed(function, name="mixpyro", traverse=False, pure=False)
    # A tuple key makes each task a group of its own. Dask takes a large group with few inputs for
    # the roots of a graph, and runs those on any worker, so the partitions would have to follow.
    return call(*arguments, dask_key_name=(f"{funcname(function)}-{uuid.uuid4().hex}", 0))


def _checked_partition(columns: tuple[str, ...], part: Any, index: int) -> np.ndarray:
    try:
        return checked_values(coercion.frame_or_array(part), columns)
    except InputError as error:
        raise InputError(f"In partition {index}: {error}") from None


def _partition_weights(weights: np.ndarray) -> np.ndarray:
    return checked_weights(weights, weights) if np.any(weights) else np.zeros(len(weights))


def _over_pieces(
    function: Callable[..., T], arguments: tuple, values: np.ndarray, weights: np.ndarray | None
) -> list[T]:
    return [function(*piece, *arguments) for piece in pieces(values, weights)]

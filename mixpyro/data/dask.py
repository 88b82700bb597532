"""A table whose rows stay in a Dask collection.

Summaries and passes run where the partitions are. Sums come back, and once, for the prior and the
starts, a bounded sample of rows. A lost worker's partitions are rebuilt from their lineage.
"""

import uuid
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import cached_property, partial
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np
from dask.utils import funcname, key_split

from mixpyro._errors import InputError
from mixpyro.data import coercion
from mixpyro.data.beside import with_known
from mixpyro.data.cells import checked_weights
from mixpyro.data.classes import checked_labels, labels_that_count, ordered_classes, positions
from mixpyro.data.coding import Coding, values_of
from mixpyro.data.errors import by_position, checked_errors
from mixpyro.data.kinds import Seen, seen_in
from mixpyro.data.observations import Block, Rows, Sums, added, total_over
from mixpyro.data.profile import pieces
from mixpyro.data.table import Table

T = TypeVar("T")

_BESIDE = ("_weight_partitions", "_label_partitions", "_error_partitions", "_covariate_partitions")
_HELD = ("_inputs", "_partitions", *_BESIDE)
_SHUFFLED = "After a merge, shuffle or group-by, Dask orders the rows anew in each computation"


class DistributedTable(Table):
    """A table over a Dask collection. Its ``values`` are only a sample of distinct rows."""

    is_distributed = True
    _collection: Any
    _weights: Any
    _labels: Any
    _errors: Any
    _scheduler: Any

    def __init__(
        self, collection: Any, weights: Any, labels: Any, errors: Any, scheduler: Any = None
    ) -> None:
        names = coercion.column_names(collection)
        columns = names or coercion.default_names(collection.shape[1])
        coercion.refuse_repeated_names(columns)
        vars(self).update(columns=columns, named=names is not None, _scheduler=scheduler)
        vars(self).update(_collection=collection, _weights=weights, _labels=labels, _errors=errors)

    @property
    def values(self) -> np.ndarray:  # type: ignore[override]
        return self.profile.distinct_rows.values

    @property
    def n(self) -> int:
        return sum(self._lengths)

    @cached_property
    def is_weighted(self) -> bool:
        return self._weights is not None

    @cached_property
    def has_errors(self) -> bool:
        return self._errors is not None

    @cached_property
    def classes(self) -> tuple[Any, ...]:  # type: ignore[override]
        if self._labels is None:
            return ()
        parts = self._label_partitions, self._partitions, self._weight_partitions
        names = [name for found in self.each(labels_that_count, *parts) for name in found]
        has_order = getattr(getattr(self._labels, "cat", None), "known", True)
        return ordered_classes(names, getattr(self._labels, "dtype", None) if has_order else None)

    @cached_property
    def _with_known(self) -> Table:
        return _LabelledTable(self)

    def on(self, scheduler: Any) -> "DistributedTable":
        """Return the same table, computed by the given Dask client or executor."""
        return self._anew(self._weights, scheduler)

    def reweighted(self, function: Callable[[Any], Any]) -> "DistributedTable":
        weights = (
            self._weights if dask.is_dask_collection(self._weights) else np.asarray(self._weights)
        )
        return self._anew(function(weights), self._scheduler)

    def _anew(self, weights: Any, scheduler: Any) -> "DistributedTable":
        table = DistributedTable(self._collection, weights, self._labels, self._errors, scheduler)
        return table.but(coding=self.coding, predictors=self.predictors, covariates=self.covariates)

    @property
    def types(self) -> list[Any]:
        return coercion.types_of(self._collection)

    def seen(self, declared: Sequence[str | None]) -> list[list[Seen]]:
        """Return what each partition shows of the columns, before they have a coding."""
        work = partial(seen_in, names=self.columns, declared=declared)
        return self.each(work, _delayed(self._collection))

    def over_pieces(self, function: Callable[..., T], *arguments: Any) -> list[T]:
        work = partial(_over_pieces, function, arguments)
        found = self.each(work, self._partitions, self._weight_partitions)
        if not any(found):
            raise InputError("The Dask collection has no rows with values and positive weight.")
        return [result for results in found for result in results]

    def map_rows(self, function: Callable[[np.ndarray], np.ndarray]) -> da.Array:
        if _shuffles(self._collection):
            raise InputError(
                f"{_SHUFFLED}, so a lazy result would not line up with them. Call persist() on the "
                "collection first, and use the persisted one for both."
            )
        like = function(self._example)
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
        if self.is_sampled:
            self.as_recorded.release_rows()
        for name in _HELD:
            vars(self).pop(name, None)
        if isinstance(self._scheduler, Executor):
            vars(self)["_scheduler"] = None  # its owner may shut it down, and the fit lives on

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in super().__getstate__().items() if name not in _HELD}
        return state | {"_scheduler": None}

    def unmerged_rows(self, recording: Any, scales: Any) -> Rows:
        work = self.cutter(recording, scales)
        rows: Any = self.labelled
        pairs = zip(rows._partitions, self._weight_partitions, self._lengths, strict=True)
        blocks = self._kept([_task(work, values, weights) for values, weights, n in pairs if n])
        return _ClusterRows(self, blocks)

    @property
    def _example(self) -> np.ndarray:
        """A row that a column of any kind may hold."""
        return np.ones((1, self.d))

    def _lazy_partitions(self) -> list[Any]:
        work = partial(_checked_partition, self.columns, self.coding)
        return [_task(work, part, at) for at, part in enumerate(_delayed(self._inputs[0]))]

    @cached_property
    def _inputs(self) -> Sequence[Any]:
        """The rows and what goes with them, computed together if their order could differ."""
        inputs = self._collection, self._weights, self._labels, self._errors
        given = [one for one in inputs if one is not None]
        shuffles = [_shuffles(one) for one in given] if len(given) > 1 else []
        frames = sum(dask.is_dask_collection(x) and not isinstance(x, da.Array) for x in given)
        if frames < 2 and not any(shuffles):
            return inputs
        # Frames are optimised together, and so share a shuffle. An array's graph is fixed.
        share_a_shuffle = frames == len(given) and all(shuffles)
        if not share_a_shuffle and len(set(shuffles)) > 1:
            raise InputError(
                f"{_SHUFFLED}, so sample_weight, labels and errors cannot be matched to them. Pass "
                "columns of that same Dask frame, or call persist() on it first."
            )
        return dask.persist(*inputs, traverse=False, scheduler=self._scheduler)

    @cached_property
    def _partitions(self) -> Sequence[Any]:
        return self._kept(self._lazy_partitions())

    @cached_property
    def _lengths(self) -> list[int]:
        return self.each(len, self._partitions)

    @cached_property
    def _weight_partitions(self) -> Sequence[Any]:
        if self._weights is None:
            return [None] * len(self._lengths)
        shares = self._beside_rows("sample_weight", self._inputs[1])
        return self._kept([_task(_partition_weights, share) for share in shares])

    @cached_property
    def _label_partitions(self) -> Sequence[Any]:
        if (labels := self._inputs[2]) is None:
            return [None] * len(self._lengths)
        if not dask.is_dask_collection(labels):
            labels = checked_labels(labels, np.empty((self.n, 0))).to_numpy()
        return self._kept(
            [_task(np.asarray, share) for share in self._beside_rows("labels", labels)]
        )

    @cached_property
    def _error_partitions(self) -> Sequence[Any]:
        errors = self._inputs[3]
        if not dask.is_dask_collection(errors) and np.shape(errors) in ((), (self.d,)):
            return [errors] * len(self._lengths)
        shares = self._beside_rows("errors", errors, (self.d,) * (np.ndim(errors) > 1))
        return self._kept([_task(np.asarray, share) for share in shares])

    @cached_property
    def _covariate_partitions(self) -> Sequence[Any]:
        if self.predictors is None:
            return [None] * len(self._lengths)
        shares = self._beside_rows("covariates", self.covariates, (len(self.predictors.terms),))
        return self._kept([_task(np.asarray, share) for share in shares])

    def _beside_rows(self, name: str, values: Any, each: tuple[int, ...] = ()) -> list[da.Array]:
        """Cut an argument that has a value for each row as the rows are cut."""
        if hasattr(values, "to_dask_array"):
            values = values.to_dask_array(lengths=True)
        if not isinstance(values, da.Array):
            values = da.from_array(np.asarray(values), chunks=max(self._lengths))
        if np.isnan(values.size):
            values = values.copy().compute_chunk_sizes()
        if values.shape != (self.n, *each):
            raise InputError(
                f"{name} has shape {values.shape}, but the data have {self.n:,} rows. Give one "
                "value for each."
            )
        ends = np.cumsum(self._lengths)
        return [values[end - n : end] for n, end in zip(self._lengths, ends, strict=True)]

    def _kept(self, tasks: list[Any]) -> Sequence[Any]:
        return dask.persist(*tasks, scheduler=self._scheduler)


class _LabelledTable(DistributedTable):
    """A view of a distributed table, as ``Table.labelled`` is of one in memory."""

    _source: DistributedTable

    def __init__(self, source: DistributedTable) -> None:
        vars(self).update(
            _source=source, columns=source.labelled_columns, _labels=None, _errors=None
        )
        vars(self).update(_lengths=source._lengths, _collection=source._collection, _weights=None)

    @property
    def _scheduler(self) -> Any:  # type: ignore[override]
        return self._source._scheduler

    @property
    def _partitions(self) -> Sequence[Any]:  # type: ignore[override]
        return self._lazy_partitions()

    @property
    def _weight_partitions(self) -> Sequence[Any]:  # type: ignore[override]
        return self._source._weight_partitions

    @property
    def _example(self) -> np.ndarray:
        return np.pad(self._source._example, [(0, 0), (0, self.d - self._source.d)])

    def _lazy_partitions(self) -> list[Any]:
        source = self._source
        parts = source._partitions, source._label_partitions, source._error_partitions
        work = partial(_labelled_partition, source.columns, source.coding, source.classes)
        return [_task(work, *own) for own in zip(*parts, source._covariate_partitions, strict=True)]


class _ClusterRows(Rows):
    def __init__(self, table: DistributedTable, blocks: Sequence[Any]) -> None:
        self._table, self._blocks, self.n, self.weight = table, blocks, table.n, table.total

    def total(self, function: Callable[[Block], Sums]) -> Sums:
        return added(self._table.each(partial(total_over, function), self._blocks))


def distributed_table(
    x: Any, sample_weight: Any, labels: Any = None, errors: Any = None
) -> DistributedTable:
    if x.ndim == 1:
        x = x[:, None] if isinstance(x, da.Array) else x.to_frame()
    if x.ndim != 2 or not x.shape[1] >= 1:
        raise InputError(f"A Dask array needs rows and known columns, but has shape {x.shape}.")
    x = x.rechunk({1: -1}) if isinstance(x, da.Array) else x
    return DistributedTable(x, sample_weight, labels, _in_column_order(errors, x))


def _in_column_order(errors: Any, x: Any) -> Any:
    """Return errors that have names as a frame with the columns of ``x``."""
    if isinstance(x, da.Array) or not (isinstance(errors, Mapping) or hasattr(errors, "columns")):
        if isinstance(errors, Mapping):
            raise InputError("With a Dask array, errors must be an array too.")
        return errors
    names = tuple(map(str, x.columns))
    own = by_position({key: errors[key] for key in getattr(errors, "columns", errors)}, names)
    x = x.rename(columns=dict(zip(x.columns, names, strict=True)))
    return x.assign(**{name: own.get(at, 0.0) for at, name in enumerate(names)})


def _shuffles(x: Any) -> frozenset[Any]:
    """Return a task of each shuffle in a graph that takes rows in the order that they arrive."""
    if not dask.is_dask_collection(x):
        return frozenset()
    graph = (x if isinstance(x, da.Array) else x.optimize()).__dask_graph__()
    return frozenset(key for key in graph if key_split(key) in ("barrier", "shuffle-barrier"))


def _delayed(collection: Any) -> list[Any]:
    parts = collection.to_delayed()
    return list(parts.ravel()) if isinstance(parts, np.ndarray) else parts


def _task(function: Callable[..., Any], *arguments: Any) -> Any:
    # The name is fixed, or Dask would hash the function's arrays to make one.
    call = dask.delayed(function, name="mixpyro", traverse=False, pure=False)
    # A tuple key makes each task a group of its own. Dask takes a large group with few inputs for
    # the roots of a graph, and runs those on any worker, so the partitions would have to follow.
    return call(*arguments, dask_key_name=(f"{funcname(function)}-{uuid.uuid4().hex}", 0))


def _checked_partition(
    columns: tuple[str, ...], coding: Coding | None, part: Any, index: int
) -> np.ndarray:
    try:
        return values_of(coercion.frame_or_array(part), columns, coding)
    except InputError as error:
        raise InputError(f"In partition {index}: {error}") from None


def _labelled_partition(
    columns: tuple[str, ...], coding: Coding | None, classes: tuple, values: Any, *beside: Any
) -> np.ndarray:
    labels, errors, covariates = beside
    errors = None if errors is None else checked_errors(errors, values, values, columns, coding)
    known = None if labels is None else positions(labels, classes)
    return with_known(values, known, errors, covariates)


def _partition_weights(weights: np.ndarray) -> np.ndarray:
    return checked_weights(weights, weights) if np.any(weights) else np.zeros(len(weights))


def _over_pieces(
    function: Callable[..., T], arguments: tuple, values: np.ndarray, weights: np.ndarray | None
) -> list[T]:
    return [function(*piece, *arguments) for piece in pieces(values, weights)]

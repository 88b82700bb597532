"""Sums over rows that happen outside the compiled program: on other cores, or on a cluster.

The program is the very one that runs on local rows. It pauses at each pass, and Python gathers the
sums.
"""

import inspect
import itertools
import os
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial, wraps
from typing import Any, TypeVar, cast

import jax
import numpy as np

from mixpyro._numerics.rows import BLOCK_ROWS, Block, LocalRows
from mixpyro._numerics.stepwise import stepwise

F = TypeVar("F", bound=Callable[..., Any])
BlockFunction = Callable[[Any, Block], Any]

_SHARES = 8
# XLA would split each small operation on a block among its threads, which takes twice as long as
# one thread does. The cores share whole blocks and whole candidates instead.
_UNSPLIT: dict[str, Any] = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_SOURCES: "weakref.WeakValueDictionary[int, Source]" = weakref.WeakValueDictionary()
_HANDLES = itertools.count()


class Source(ABC):
    """Holds rows somewhere. Compiled code knows it by a number, so a new one compiles nothing."""

    def __init__(self, d: int) -> None:
        self._d = d

    def rows_kept_by(self, table: object) -> "RemoteRows":
        """The rows as compiled code takes them. The source lives until the table lets it go."""
        handle = next(_HANDLES)
        _SOURCES[handle] = vars(table)["row_source"] = self
        return RemoteRows(np.int32(handle), self._d)

    @abstractmethod
    def partial_totals(self, function: BlockFunction, arguments: Any) -> list[Any]:
        """The total over each share of the rows, in NumPy and in a fixed order."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RemoteRows:
    """For functions compiled by :func:`jit_over_rows`."""

    handle: Any
    d: int = field(metadata={"static": True})

    is_one_block = False

    def total(self, function: BlockFunction, arguments: Any) -> Any:
        block = Block(np.zeros((self.d, BLOCK_ROWS)), np.zeros(BLOCK_ROWS))  # type: ignore[arg-type]
        shapes = jax.eval_shape(function, arguments, block)
        gather = partial(_gathered, function)
        return jax.pure_callback(gather, shapes, self.handle, arguments, vmap_method="sequential")


class SharedRows(Source):
    """Local rows, whose passes the cores share."""

    def __init__(self, rows: LocalRows) -> None:
        super().__init__(rows.blocks.x.shape[1])
        # The shares do not depend on the cores, and so neither does the rounding.
        ends = np.unique(np.linspace(0, int(rows.stop), _SHARES + 1).astype(np.int32))
        self._shares = [rows._replace(start=a, stop=b) for a, b in itertools.pairwise(ends)]
        self._pool = ThreadPoolExecutor(min(usable_cores(), _SHARES))

    def partial_totals(self, function: BlockFunction, arguments: Any) -> list[Any]:
        return list(self._pool.map(partial(total_of, function, arguments), self._shares))


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def jit_over_rows(function: F) -> F:
    """``jax.jit`` for a function that may be given remote rows. Its first argument is static."""
    compiled = jax.jit(function, static_argnums=0, compiler_options=_UNSPLIT)
    programs: dict[Any, Callable[..., Any]] = {}

    @wraps(function)
    def call(fixed: Any, *traced: Any) -> Any:
        if not any(isinstance(argument, RemoteRows) for argument in traced):
            return compiled(fixed, *traced)
        leaves, structure = jax.tree.flatten(traced)
        key = (fixed, structure, *((np.shape(x), np.result_type(x)) for x in leaves))
        if key not in programs:
            programs[key] = stepwise(partial(function, fixed), *traced)
        return programs[key](*traced)

    return cast(F, call)


def total_of(function: BlockFunction, arguments: Any, rows: LocalRows) -> Any:
    """A pass over local rows, from any thread or process."""
    # Bound methods compare their owners by identity, so each unpickled one would compile anew.
    parts = (function.__func__, function.__self__) if inspect.ismethod(function) else (function,)
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, _compiled_total(parts, arguments, rows))


@partial(jax.jit, static_argnums=0, compiler_options=_UNSPLIT)
def _compiled_total(parts: tuple, arguments: Any, rows: LocalRows) -> Any:
    function, *owner = parts
    return rows.total(partial(function, *owner), arguments)


def _gathered(function: BlockFunction, handle: Any, arguments: Any) -> Any:
    totals = _SOURCES[int(handle)].partial_totals(function, jax.tree.map(np.asarray, arguments))
    return jax.tree.map(lambda *parts: np.sum(parts, axis=0, dtype=parts[0].dtype), *totals)

"""Sums over rows that happen outside the compiled program: on other cores, or on a cluster."""

import inspect
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np

from mixpyro._numerics import xla
from mixpyro._numerics.context import Caller, float64
from mixpyro._numerics.machine import usable_cores
from mixpyro._numerics.rows import Block, LocalRows

BlockFunction = Callable[[Any, Block], Any]

_SHARES = 8
# XLA would split each small operation on a block among its threads, which takes twice as long as
# one thread does. The cores share whole blocks and whole candidates instead.
_UNSPLIT: dict[str, Any] = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # XLA's library of kernels is fast at products, and slow at the sums of small arrays.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # These small kernels compile sooner at level 1, and run as fast.
    "xla_backend_optimization_level": 1,
}
unsplit_jit = partial(xla.jit, compiler_options=_UNSPLIT)


class RemoteRows(ABC):
    """Rows whose passes are driven by Python. Compiled code reaches them by ``jit_over_rows``."""

    def total(self, function: BlockFunction, arguments: Any) -> Any:
        totals = self.partial_totals(function, arguments)
        return jax.tree.map(lambda *parts: np.sum(parts, axis=0, dtype=parts[0].dtype), *totals)

    @abstractmethod
    def partial_totals(self, function: BlockFunction, arguments: Any) -> list[Any]:
        """Return the total over each share of the rows, in NumPy and in a fixed order."""


class SharedRows(RemoteRows):
    """Local rows whose passes are divided among the processor's cores."""

    def __init__(self, rows: LocalRows) -> None:
        self.local = rows
        # The shares do not depend on the cores, and so neither does the rounding.
        ends = np.unique(np.linspace(0, int(rows.stop), _SHARES + 1).astype(np.int32))
        self._shares = [rows._replace(start=a, stop=b) for a, b in itertools.pairwise(ends)]
        self._pool = ThreadPoolExecutor(min(usable_cores(), _SHARES))

    def partial_totals(self, function: BlockFunction, arguments: Any) -> list[Any]:
        return list(self._pool.map(pass_as_task(function, arguments), self._shares))


def total_of(function: BlockFunction, arguments: Any, rows: LocalRows) -> Any:
    with float64():
        return jax.tree.map(np.asarray, _compiled_total(comparable(function), arguments, rows))


def pass_as_task(function: BlockFunction, arguments: Any) -> Callable[[LocalRows], Any]:
    """Return a pass over local rows that any thread or process can make for this caller."""
    return partial(Caller.here().on_device, total_of, function, arguments)


def comparable(function: BlockFunction) -> tuple:
    """Return a function followed by its owner, if it is a method.

    Bound methods compare their owners by identity, so each unpickled one would compile anew.
    """
    return (function.__func__, function.__self__) if inspect.ismethod(function) else (function,)


@partial(unsplit_jit, static_argnums=0)
def _compiled_total(parts: tuple, arguments: Any, rows: LocalRows) -> Any:
    function, *owner = parts
    return rows.total(partial(function, *owner), arguments)

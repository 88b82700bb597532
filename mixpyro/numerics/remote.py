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

from mixpyro.numerics.compiled.context import Caller, float64
from mixpyro.numerics.compiled.xla import unsplit_jit
from mixpyro.numerics.machine import usable_cores
from mixpyro.numerics.rows import Block, LocalRows

BlockFunction = Callable[[Any, Block], Any]

_SHARES = 8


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

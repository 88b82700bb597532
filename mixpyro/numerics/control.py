"""The loops and branches around passes over the rows, run by XLA or by Python.

A pass over remote rows cannot be a callback from compiled code. That would block one of XLA's few
threads, and deadlock when its answer needs XLA too. So a loop is written once against
:class:`Control`. On local rows it is one program. On remote rows Python runs its loops and
branches, and each stage between them is compiled on its own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, wraps
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np

from mixpyro.numerics.compiled.xla import unsplit_jit
from mixpyro.numerics.remote import BlockFunction, RemoteRows

P = ParamSpec("P")
T = TypeVar("T")

_NUMBERS = (bool, int, float)


class Control(NamedTuple):
    """The control flow of ``jax.lax``, and a way to mark the stages of work inside it.

    ``stage(function, *fixed)`` is ``function`` with its first arguments fixed. All of these must
    hash, and the other arguments are the rows or pytrees of arrays. A stage may make any number of
    passes, but none inside control flow or a transformation of its own. Code outside the stages
    may be given NumPy arrays, so it keeps to operators and indexing.
    """

    cond: Callable[..., Any]
    while_loop: Callable[..., Any]
    fori_loop: Callable[..., Any]
    stage: Callable[..., Callable[..., Any]]
    constants: Callable[[Any], Any]  # prepares a pytree that only stages read, and read often


def jit_over_rows(function: Callable[Concatenate[Control, P], T]) -> Callable[P, T]:
    """Compile a function like ``jax.jit``, while allowing it to be given remote rows.

    The wrapper supplies the first argument, a :class:`Control`. The next, which is the caller's
    first, is static.
    """
    compiled = unsplit_jit(function, static_argnums=(0, 1))

    @wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        if any(isinstance(argument, RemoteRows) for argument in arguments):
            return function(_HOST, *arguments, **keywords)
        return compiled(_COMPILED, *arguments, **keywords)

    return call


def _cond(holds: Any, if_so: Callable[[], T], if_not: Callable[[], T]) -> T:
    return if_so() if holds else if_not()


def _while_loop(continues: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    while continues(carry):
        carry = body(carry)
    return carry


def _fori_loop(start: Any, stop: Any, body: Callable[[int, T], T], carry: T) -> T:
    for index in range(start, stop):
        carry = body(index, carry)
    return carry


def _stage(function: Callable[..., Any], *fixed: Any) -> Callable[..., Any]:
    def run(*arguments: Any) -> Any:
        """Run up to the first pass whose total is unknown, make that pass, and begin again."""
        # A Python number that later comes back as an array would compile the stage a second time.
        arguments = jax.tree.map(lambda x: np.asarray(x) if type(x) in _NUMBERS else x, arguments)
        rows, replay = [one for one in arguments if isinstance(one, RemoteRows)], _Replay([])
        given = [replay if isinstance(one, RemoteRows) else one for one in arguments]
        while True:
            wanted, result = _replayed(function, fixed, *given)
            if wanted is None:
                # Python decides on scalars. The rest would only be copied back for the next stage.
                return jax.tree.map(lambda x: x if x.ndim else np.asarray(x), result)
            replay.totals.append(rows[0].total(wanted.func, *jax.tree.map(np.asarray, wanted.args)))

    return run


class _UnknownTotalError(Exception):
    """The signal that ends a stage's tracing. It carries the function and arguments of the pass."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Replay:
    """A stand-in for remote rows in a stage. It holds no rows, so a new table compiles nothing."""

    totals: list[Any]  # of the passes made so far; each trace uses up a copy

    def total(self, function: BlockFunction, arguments: Any) -> Any:
        if not self.totals:
            raise _UnknownTotalError(function, arguments)
        return self.totals.pop(0)


@partial(jax.jit, static_argnums=(0, 1))
def _replayed(function: Callable[..., Any], fixed: tuple, *arguments: Any) -> tuple[Any, Any]:
    """Return (the next pass, None), or (None, the result) once every pass has been made.

    XLA drops whatever work the returned value does not need.
    """
    try:
        return None, function(*fixed, *arguments)
    except _UnknownTotalError as unknown:
        return jax.tree_util.Partial(*unknown.args), None


_COMPILED = Control(jax.lax.cond, jax.lax.while_loop, jax.lax.fori_loop, partial, lambda x: x)
_HOST = Control(_cond, _while_loop, _fori_loop, _stage, jax.device_put)

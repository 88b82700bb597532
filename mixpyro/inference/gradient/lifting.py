"""Functions whose constants have become arguments, so that compiled code can be reused.

A program closes over hyperparameters that differ from table to table, and JAX would compile each
closure afresh. Tracing it once separates the operations, which compare equal between tables of
one shape, from the numbers, which are passed in.
"""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend import core

# NumPyro keeps its effect handlers on one stack for all threads.
NUMPYRO_LOCK = threading.RLock()


@dataclass(frozen=True)
class _Operations:
    jaxpr: Any = field(compare=False, repr=False)
    outputs: Any
    fingerprint: tuple = field(repr=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lifted:
    """A callable pytree, for arguments of the shapes that it was traced with."""

    operations: _Operations = field(metadata={"static": True})
    constants: list[Any]

    def __call__(self, *arguments: Any) -> Any:
        inputs = [*self.constants, *jax.tree.leaves(arguments)]
        results = jax.core.eval_jaxpr(self.operations.jaxpr, [], *inputs)
        return jax.tree.unflatten(self.operations.outputs, results)


def lifted(function: Callable[..., Any], *examples: Any) -> tuple[Lifted, Any]:
    """The function with its constants lifted out, and the shapes of its result."""
    with NUMPYRO_LOCK:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr = traced.jaxpr
    variables, constants = list(jaxpr.constvars), list(traced.consts)

    def lift(atom: Any) -> Any:
        kind = atom.aval
        if not isinstance(atom, core.Literal) or kind.dtype.kind != "f":
            return atom
        variables.append(core.Var(kind))
        constants.append(np.asarray(atom.val, kind.dtype))
        return variables[-1]

    equations = [each.replace(invars=[lift(atom) for atom in each.invars]) for each in jaxpr.eqns]
    results = [lift(atom) for atom in jaxpr.outvars]
    inputs = [*variables, *jaxpr.invars]
    debug_info = jaxpr.debug_info._replace(arg_names=None)
    opened = core.Jaxpr([], inputs, results, equations, jaxpr.effects, debug_info)
    fingerprint = (str(opened), *_remaining_numbers(opened))
    operations = _Operations(opened, jax.tree.structure(shapes), fingerprint)
    return Lifted(operations, constants), shapes


def _remaining_numbers(jaxpr: Any) -> Iterator[bytes]:
    """Constants inside nested calls and loops, which the printed form may abbreviate."""
    atoms = [*(atom for equation in jaxpr.eqns for atom in equation.invars), *jaxpr.outvars]
    yield from (np.asarray(atom.val).tobytes() for atom in atoms if isinstance(atom, core.Literal))
    for equation in jaxpr.eqns:
        for inner in jax.tree.leaves(list(equation.params.values())):
            if isinstance(inner, core.Jaxpr | core.ClosedJaxpr):
                yield from (np.asarray(value).tobytes() for value in getattr(inner, "consts", ()))
                yield from _remaining_numbers(getattr(inner, "jaxpr", inner))

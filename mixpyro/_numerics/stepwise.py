"""Run a traced program in compiled pieces, with Python in charge around its callbacks.

A callback made from inside compiled code blocks one of XLA's few threads, so it deadlocks if its
answer needs XLA too. Here the loops and branches that hold a callback run in Python instead, and
each stretch of work between callbacks is compiled on its own.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

Step = Callable[..., Sequence[Any]]


def stepwise(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """``function`` for arguments shaped like the examples."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    program, structure = _program(traced), jax.tree.structure(shapes)
    return lambda *arguments: jax.tree.unflatten(structure, program(*jax.tree.leaves(arguments)))


def _program(closed: Any) -> Step:
    jaxpr = closed.jaxpr
    steps: list[tuple[Step, Sequence[Any], Sequence[Any]]] = []
    done = 0
    for calls_back, group in itertools.groupby(jaxpr.eqns, key=_calls_back):
        equations = list(group)
        done += len(equations)
        if calls_back:
            steps += [(_in_python(one), one.invars, one.outvars) for one in equations]
        else:
            later = [atom for one in jaxpr.eqns[done:] for atom in one.invars]
            steps.append(_compiled(equations, _variables([*later, *jaxpr.outvars]), jaxpr))

    def run(*arguments: Any) -> list[Any]:
        values = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True)
        )

        def read(atom: Any) -> Any:
            is_literal = isinstance(atom, core.Literal)
            return np.asarray(atom.val, atom.aval.dtype) if is_literal else values[atom]

        for step, inputs, outputs in steps:
            values.update(zip(outputs, step(*map(read, inputs)), strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    return run


def _calls_back(equation: Any) -> bool:
    return equation.primitive.name == "pure_callback" or any(
        _calls_back(inner)
        for jaxpr in core.jaxprs_in_params(equation.params)
        for inner in jaxpr.eqns
    )


def _variables(atoms: Sequence[Any]) -> dict[Any, None]:
    return dict.fromkeys(atom for atom in atoms if not isinstance(atom, core.Literal))


def _compiled(equations: list[Any], needed: dict[Any, None], whole: Any) -> tuple[Step, list, list]:
    made = _variables([atom for one in equations for atom in one.outvars])
    used = _variables([atom for one in equations for atom in one.invars])
    inputs = [variable for variable in used if variable not in made]
    outputs = [variable for variable in made if variable in needed]
    names = whole.debug_info._replace(arg_names=None, result_paths=None)
    piece = core.ClosedJaxpr(core.Jaxpr([], inputs, outputs, equations, debug_info=names), [])
    return jax.jit(core.jaxpr_as_fun(piece)), inputs, outputs


def _in_python(equation: Any) -> Step:
    settings = equation.params
    match equation.primitive.name:
        case "pure_callback":
            return settings["callback"]
        case "cond":
            branches = [_program(branch) for branch in settings["branches"]]
            return lambda index, *operands: branches[int(index)](*operands)
        case "while":
            return _while_loop(settings)
        case "scan":
            return _scan(equation)
        case _:
            return _program(settings["jaxpr"])


def _while_loop(settings: dict[str, Any]) -> Step:
    test, body = _program(settings["cond_jaxpr"]), _program(settings["body_jaxpr"])
    tested = settings["cond_nconsts"]
    fixed = tested + settings["body_nconsts"]

    def run(*operands: Any) -> Sequence[Any]:
        carry: Sequence[Any] = operands[fixed:]
        # Under vmap the test has one answer for each lane, and finished lanes keep their values.
        while (goes_on := np.asarray(test(*operands[:tested], *carry)[0])).any():
            moved = body(*operands[tested:fixed], *carry)
            if not goes_on.all():
                moved = [
                    np.where(goes_on.T, np.transpose(new), np.transpose(old)).T
                    for new, old in zip(moved, carry, strict=True)
                ]
            carry = moved
        return carry

    return run


def _scan(equation: Any) -> Step:
    inner, length = equation.params["jaxpr"], equation.params["length"]
    body, order = _program(inner), slice(None, None, -1 if equation.params["reverse"] else 1)

    # Operands are (constants, carry, sliced) and results (carry, stacked). Ranks tell them apart.
    def unsliced(outer: Sequence[Any], avals: Sequence[Any]) -> int:
        return sum(atom.aval.ndim == aval.ndim for atom, aval in zip(outer, avals, strict=True))

    whole, carried = (
        unsliced(equation.invars, inner.in_avals),
        unsliced(equation.outvars, inner.out_avals),
    )

    def run(*operands: Any) -> list[Any]:
        constants, carry = operands[: whole - carried], operands[whole - carried : whole]
        sliced, stacked = [np.asarray(array) for array in operands[whole:]], []
        for index in range(length)[order]:
            results = body(*constants, *carry, *(array[index] for array in sliced))
            carry = tuple(results[:carried])
            stacked.append(results[carried:])
        return [*carry, *(np.stack(part) for part in zip(*stacked[order], strict=True))]

    return run

"""Pytrees that mix numbers with flags, as arguments of compiled code."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StaticTree:
    """A pytree whose arrays and floats are traced, while its other leaves are static.

    Flags, names and Python integers can then choose branches and shapes, and new numbers compile
    nothing.
    """

    numbers: list[Any]
    static: tuple[Any, tuple[Any, ...]] = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any) -> "StaticTree":
        leaves, structure = jax.tree.flatten(tree)
        numbers = [np.asarray(leaf) for leaf in leaves if _is_number(leaf)]
        others = tuple(None if _is_number(leaf) else leaf for leaf in leaves)
        return cls(numbers, (structure, others))

    @property
    def tree(self) -> Any:
        (structure, others), numbers = self.static, iter(self.numbers)
        return structure.unflatten([next(numbers) if leaf is None else leaf for leaf in others])


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, float | np.number | np.ndarray | jax.Array)

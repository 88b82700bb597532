"""Many mixtures at once, with the components of all of them end to end along one axis.

Nothing is padded, so mixtures with different K share each NumPy call. What the components of one
mixture have in common is repeated for each of them.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

# From this many values for each component, `reduceat` is slower than a loop over the sizes.
_WIDE = 250


class Batch:
    """The place of each mixture along the axis. It is fastest with equal sizes side by side."""

    def __init__(self, sizes: Any) -> None:
        self.sizes = np.asarray(sizes, dtype=np.intp)
        self.ends = self.sizes.cumsum()
        self.firsts = self.ends - self.sizes

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def k(self) -> np.ndarray:
        """The size of each component's mixture."""
        return self.each(self.sizes)

    @cached_property
    def places(self) -> np.ndarray:
        """The number of each component within its mixture."""
        return np.arange(self.ends[-1]) - self.each(self.firsts)

    @cached_property
    def groups(self) -> list[tuple[slice, slice, int]]:
        """The mixtures, the components and the size of each stretch of equal sizes."""
        found, mixture, component = [], 0, 0
        for k, equal in groupby(self.sizes.tolist()):
            count = len(list(equal))
            found.append(
                (slice(mixture, mixture + count), slice(component, component + count * k), k)
            )
            mixture, component = mixture + count, component + count * k
        return found

    def each(self, values: np.ndarray) -> np.ndarray:
        """Give each component the value of its mixture."""
        return values.repeat(self.sizes, axis=0)

    def total(self, values: np.ndarray) -> np.ndarray:
        """Sum over the components of each mixture."""
        if values[0].size < _WIDE:
            return np.add.reduceat(values, self.firsts)
        shape = values.shape[1:]
        return np.concatenate(
            [values[own].reshape(-1, k, *shape).sum(1) for _, own, k in self.groups]
        )

    def pooled(self, values: np.ndarray) -> np.ndarray:
        """Give each component the sum over its mixture."""
        return self.each(self.total(values))

    def any(self, flags: np.ndarray) -> np.ndarray:
        return np.logical_or.reduceat(flags, self.firsts)

    def components(self, mixtures: slice) -> slice:
        return slice(self.firsts[mixtures.start], self.ends[mixtures.stop - 1])


def stretches(costs: Sequence[float], budget: float) -> Iterator[slice]:
    """Cut a sequence into stretches that each stay within the budget, or hold a single item."""
    start, spent = 0, 0.0
    for at, cost in enumerate(costs):
        if spent + cost > budget and at > start:
            yield slice(start, at)
            start, spent = at, 0.0
        spent += cost
    if len(costs):
        yield slice(start, len(costs))


def taken(tree: T, index: Any) -> T:
    """Index the first axis of each array in nested named tuples. Other fields stay as they are."""
    if isinstance(tree, np.ndarray):
        return tree[index]
    if isinstance(tree, tuple):
        return tuple.__new__(type(tree), [taken(field, index) for field in tree])
    return tree


def chosen(flags: np.ndarray, tree: T, other: T) -> T:
    """Take the flagged entries of each array in a named tuple, and the rest from ``other``."""
    if tree is None or flags.all():
        return tree
    if isinstance(tree, np.ndarray):
        return np.where(flags.reshape(-1, *[1] * (tree.ndim - 1)), tree, other)  # type: ignore[return-value,call-overload]
    return type(tree)(*(chosen(flags, *pair) for pair in zip(tree, other, strict=True)))  # type: ignore[call-overload]


def joined(trees: Sequence[T]) -> T:
    """Concatenate the arrays of nested named tuples that have the same fields."""
    first = trees[0]
    if isinstance(first, np.ndarray):
        return np.concatenate(trees)  # type: ignore[return-value,arg-type]
    if isinstance(first, tuple):
        return tuple.__new__(type(first), [joined(fields) for fields in zip(*trees, strict=True)])
    return first

"""The packing of a pytree of small arrays into one vector.

Each array that enters or leaves compiled code costs about as much as an EM iteration on a small
table, and a table of candidates makes hundreds of calls.
"""

import math
from functools import lru_cache
from types import ModuleType
from typing import Any

import jax
import numpy as np


class Layout:
    """The place of each leaf of a pytree in a float64 vector, which holds flags and counts exactly.

    Equal layouts are one object, so that they are cheap as static arguments.
    """

    def __init__(self, structure: Any, leaves: tuple[tuple[tuple[int, ...], Any], ...]) -> None:
        self.structure, self.size, self._places = structure, 0, []
        for shape, dtype in leaves:
            start, self.size = self.size, self.size + math.prod(shape)
            self._places.append((slice(start, self.size), shape, dtype))

    @staticmethod
    def of(tree: Any) -> "Layout":
        """Return the layout of a tree of arrays, or of their shapes and dtypes."""
        leaves, structure = jax.tree.flatten(tree)
        return _layout(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))

    def unpacked(self, vectors: Any) -> Any:
        """Return the tree, with any leading axes of ``vectors``.

        For a NumPy array, every leaf is a float view of it.
        """
        batch, is_view = vectors.shape[:-1], isinstance(vectors, np.ndarray)
        leaves = []
        for place, shape, dtype in self._places:
            leaf = vectors[..., place].reshape(batch + shape)
            leaves.append(leaf if is_view else leaf.astype(dtype))
        return self.structure.unflatten(leaves)


_layout = lru_cache(maxsize=None)(Layout)


def packed(tree: Any, library: ModuleType = np) -> Any:
    """Return a tree's leaves as one float vector, built by ``library``: NumPy or ``jax.numpy``."""
    return library.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)], dtype=float)

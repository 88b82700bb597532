"""Work on only those slots of padded arrays that are in use."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")


def each(function: Callable[[jax.Array, Any], T], mask: jax.Array, arrays: Any, others: T) -> T:
    """Return ``function(slot, arrays)`` in each slot that the mask marks, and elsewhere ``others``.

    The function sees one slot at a time, and it and its result keep a first axis of length 1.
    """
    places = true_indices(mask)

    def fill(index: jax.Array, found: T) -> T:
        at = places[index]
        own = jax.tree.map(lambda values: jax.lax.dynamic_slice_in_dim(values, at, 1), arrays)
        return jax.tree.map(
            lambda whole, new: jax.lax.dynamic_update_slice_in_dim(whole, new, at, 0),
            found,
            function(at, own),
        )

    return jax.lax.fori_loop(0, mask.sum(), fill, others)


def running_count(mask: jax.Array) -> jax.Array:
    """Return the cumulative sum of a short mask, in one kernel where ``cumsum`` takes several."""
    places = jnp.arange(len(mask))
    return (mask & (places <= places[:, None])).sum(axis=-1)


def true_indices(mask: jax.Array) -> jax.Array:
    """Return the indices of the true entries in order, padded by repeating the first."""
    found = (running_count(mask) <= jnp.arange(len(mask))[:, None]).sum(axis=-1)
    return jnp.where(found < len(mask), found, jnp.argmax(mask))

"""Positions in a short mask, each found by one kernel where a cumsum or a sort takes several."""

import jax
import jax.numpy as jnp


def running_count(mask: jax.Array) -> jax.Array:
    places = jnp.arange(len(mask))
    return (mask & (places <= places[:, None])).sum(axis=-1)


def true_indices(mask: jax.Array) -> jax.Array:
    """Return the indices of the true entries in order, padded by repeating the first."""
    found = (running_count(mask) <= jnp.arange(len(mask))[:, None]).sum(axis=-1)
    return jnp.where(found < len(mask), found, jnp.argmax(mask))

"""The step in the axes, each of which faces a scatter of its own."""

from typing import Any

import jax
import jax.numpy as jnp

from mixpyro._numerics import algebra


def best_turn(scatters: jax.Array) -> jax.Array:
    """One sweep of exact plane rotations from the identity that lowers ``sum_m q_m' S_m q_m``.

    The S_m are (slots, d, d, d), and the q_m come back as the rows of (slots, d, d). A pair needs
    only its own two scatters, so these stay put. Turning them all along, as
    ``algebra.rotate_axes`` does, would be most of an iteration from about ten columns on.
    """
    d = scatters.shape[-1]
    identity = jnp.broadcast_to(jnp.eye(d), scatters.shape[:-1])
    if d == 1:
        return identity

    def turn(own: jax.Array, partner: Any) -> tuple[jax.Array, None]:
        other = own[:, partner]
        of_own, of_other = jnp.unstack(jnp.stack([own, other], axis=2) @ scatters, axis=2)
        excess = (of_own * own - of_other * other).sum(axis=-1)
        cross = (of_own * other).sum(axis=-1)
        side = jnp.sign(partner - jnp.arange(d))  # 0 for an axis that sits this round out
        excess = jnp.abs(side) * (excess + excess[:, partner]) / 2
        cos, sin = algebra.best_rotation(excess, cross - cross[:, partner], side)
        return own * cos[..., None] + other * sin[..., None], None

    return jax.lax.scan(turn, identity, algebra.tournament(d))[0]

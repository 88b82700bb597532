"""The update of a multiple-scale component's axes, each of which has its own scatter matrix."""

from typing import Any

import jax
import jax.numpy as jnp

from mixpyro.numerics.compiled import rotations


def best_turn(scatters: jax.Array) -> jax.Array:
    """Return axes q_m that lower ``sum_m q_m' S_m q_m``, by one sweep of exact plane rotations.

    The sweep starts from the identity. The S_m are (slots, d, d, d), and the q_m are the rows of
    the result, (slots, d, d). A pair of axes needs only its own two scatters, whereas
    ``rotations.rotate_axes`` would carry every axis's image under all of them.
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
        side = jnp.sign(partner - jnp.arange(d))  # 0 for an axis with no partner in this round
        excess = jnp.abs(side) * (excess + excess[:, partner]) / 2
        cos, sin = rotations.best_rotation(excess, cross - cross[:, partner], side)
        return own * cos[..., None] + other * sin[..., None], None

    return jax.lax.scan(turn, identity, rotations.tournament(d))[0]

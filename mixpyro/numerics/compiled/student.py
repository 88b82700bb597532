"""The Student density in JAX. Its tail weight is half its degrees of freedom."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_SHIFT = 8
# Stirling's series in odd powers of 1 / t, highest first. From t = 8 up it errs by 3e-14.
_SERIES = (691 / 180224, -31 / 18432, 17 / 14336, -1 / 640, 1 / 192, -1 / 8)


def log_peak(tails: Any, d: int = 1) -> jax.Array:
    """Return log(Gamma(t + d/2) / (Gamma(t) t^(d/2))) for tail weights t.

    This is the log ratio of a Student density to the normal one at their centre. A difference of
    log gammas loses the digits that decide a light tail, where the value is near d (d - 2) / (8 t).
    This form keeps them, and its derivatives are cheap to compile.
    """
    if d == 1:
        return _log_peak_of_one_axis(tails)
    pairs, tails = d // 2, jnp.asarray(tails)
    whole_steps = jnp.log1p(np.arange(pairs) / tails[..., None]).sum(axis=-1)
    if d % 2 == 0:
        return whole_steps
    return whole_steps + _log_peak_of_one_axis(tails + pairs) + jnp.log1p(pairs / tails) / 2


def _log_peak_of_one_axis(tails: Any) -> jax.Array:
    """Return ``log_peak`` for d = 1, from Stirling's series at a shifted argument."""
    far = tails + _SHIFT
    series: Any = 0.0
    for coefficient in _SERIES:
        series = series / far**2 + coefficient
    # The recurrence undoes the shift. It keeps prod(1 + 1 / (2 (t + j))) as its excess over 1.
    excess: Any = 0.0
    for step in range(_SHIFT):
        excess = excess + (1 + excess) / (2 * (tails + step))
    return series / far + jnp.log1p(_SHIFT / tails) / 2 - jnp.log1p(excess)


def log_density(squares: Any, scales: Any, tails: Any) -> jax.Array:
    """Return the log density of one axis at squared distances from its centre."""
    constant = log_peak(tails) - jnp.log(scales) - np.log(2 * np.pi) / 2
    return constant - (tails + 0.5) * jnp.log1p(squares / (2 * tails * scales**2))

"""The gamma and error functions, in arithmetic that XLA can fuse."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# The coefficients of Stirling's series, B_2m / (2m (2m - 1)).
_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
_SHIFT = 8
_FRACTION_FROM, _FRACTION_TERMS = 8.0, 10  # below which erfc is a normal float32


def gammaln(x: Any) -> jax.Array:
    """Return the log of the gamma function for x >= 0, to 1e-14 of it or of 1.

    This is Stirling's series, at x + 8 if x is small. JAX's own compiles sooner, but calls a
    library, which would keep a sampler's loop from becoming one kernel.
    """
    x = jnp.asarray(x, dtype=float)
    small = jnp.minimum(x, _SHIFT)
    skipped = jnp.where(x < _SHIFT, math.prod(small + step for step in range(_SHIFT)), 1.0)
    z = jnp.where(x < _SHIFT, x + _SHIFT, x)
    series = _polynomial(_STIRLING, 1 / z**2) / z
    return (
        (z - 0.5) * (jnp.log(z) - 1) + (math.log(2 * math.pi) - 1) / 2 + series - jnp.log(skipped)
    )


def multigammaln(x: Any, d: int) -> jax.Array:
    """Return the log of the d-variate gamma function."""
    terms = gammaln(jnp.asarray(x)[..., None] - np.arange(d) / 2)
    return terms.sum(axis=-1) + d * (d - 1) / 4 * math.log(math.pi)


@jax.custom_jvp
def erfcx(x: Any) -> jax.Array:
    """Return exp(x^2) erfc(x), by Laplace's continued fraction if x is large.

    JAX's own is a little more accurate, and much slower to compile.
    """
    near, far = jnp.minimum(x, _FRACTION_FROM), jnp.maximum(x, _FRACTION_FROM)
    fraction = far
    for term in range(_FRACTION_TERMS, 0, -1):
        fraction = far + term / 2 / fraction
    direct = jnp.exp(near * near) * jax.scipy.special.erfc(near)
    return jnp.where(x < _FRACTION_FROM, direct, 1 / (math.sqrt(math.pi) * fraction))


erfcx.defjvps(lambda dot, value, x: dot * 2 * (x * value - 1 / math.sqrt(math.pi)))


def _polynomial(coefficients: list[Any], x: jax.Array) -> jax.Array:
    """Evaluate a polynomial, given its coefficients from the constant up, by Estrin's scheme.

    Its products need not wait for one another as those of Horner's scheme do.
    """
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = [
        low + high * x for low, high in zip(coefficients[::2], coefficients[1::2], strict=False)
    ]
    return _polynomial(pairs + coefficients[2 * len(pairs) :], x * x)

"""Covariance matrices in a factored form, which stays accurate whatever the columns' units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mixpyro.numerics.compiled import algebra


class Covariance(NamedTuple):
    """The matrix ``basis diag(exp(2 log_scales)) basis'``, where the basis has determinant 1 or -1.

    Leading axes broadcast, so a factor that the components share needs no copies.
    """

    basis: Any  # (..., d, d), triangular or orthogonal
    dual: Any  # (..., d, d), the inverse of the basis, transposed
    log_scales: Any  # (..., d)

    @classmethod
    def from_matrix(cls, matrix: Any, *, is_inverse: bool = False) -> "Covariance":
        """Factor a covariance or, with ``is_inverse``, a precision."""
        factor = jnp.linalg.cholesky(matrix)
        roots = algebra.diagonal(factor)
        lower = factor / roots[..., None, :]
        identity = jnp.broadcast_to(jnp.eye(lower.shape[-1]), lower.shape)
        upper = jax.scipy.linalg.solve_triangular(lower, identity, lower=True).mT
        if is_inverse:
            return cls(upper, lower, -jnp.log(roots))
        return cls(lower, upper, jnp.log(roots))

    @classmethod
    def from_variances(cls, variances: Any, *, is_inverse: bool = False) -> "Covariance":
        """Build a diagonal covariance from variances or, with ``is_inverse``, precisions."""
        identity = jnp.eye(jnp.shape(variances)[-1])
        return cls(identity, identity, jnp.log(variances) * (-0.5 if is_inverse else 0.5))

    @classmethod
    def from_axes(cls, axes: Any, scales: Any) -> "Covariance":
        """Build the covariance with standard deviations ``scales`` along orthogonal ``axes``."""
        return cls(jnp.asarray(axes), jnp.asarray(axes), jnp.log(scales))

    def __truediv__(self, divisor: Any) -> "Covariance":
        return self._replace(log_scales=self.log_scales - jnp.log(divisor)[..., None] / 2)

    def with_volume(self, volume: Any) -> "Covariance":
        """Keep the shape, and set the d-th root of the determinant to ``volume``."""
        shift = jnp.log(volume) / 2 - self.log_scales.mean(axis=-1)
        return self._replace(log_scales=self.log_scales + shift[..., None])

    def stretched(self, factors: Any) -> "Covariance":
        """Multiply each column's standard deviation by its factor, if the basis is triangular."""
        ratios = factors[..., None] / factors[..., None, :]
        logs = self.log_scales + jnp.log(factors)
        return Covariance(self.basis * ratios, self.dual / ratios, logs)

    def rotated(self, axes: Any) -> "Covariance":
        """Turn a diagonal covariance onto orthogonal ``axes``."""
        return self._replace(basis=axes, dual=axes)

    @property
    def scales(self) -> jax.Array:
        return jnp.exp(self.log_scales)

    @property
    def matrix(self) -> jax.Array:
        return algebra.from_axes(self.scales**2, self.basis)

    @property
    def whitening(self) -> jax.Array:
        """The matrix W for which W W' is the precision."""
        return self.dual / self.scales[..., None, :]

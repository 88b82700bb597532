"""The Wishart distribution and its inverse, accurate whatever the units of the columns."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist
from numpyro.distributions import constraints, transforms

from mixpyro.numerics.compiled import algebra


class _PositiveDefinite(constraints.ParameterFreeConstraint):
    """The constraint of positive definiteness, checked by a Cholesky factorisation.

    NumPyro's own constraint uses eigenvalues, which are inaccurate for columns of mixed size.
    """

    event_dim = 2

    def __call__(self, x: Any) -> Any:
        return jnp.isfinite(jnp.linalg.cholesky(x)).all(axis=(-2, -1))

    def feasible_like(self, prototype: Any) -> Any:
        return jnp.broadcast_to(jnp.eye(prototype.shape[-1]), prototype.shape)


positive_definite = _PositiveDefinite()


class FromPivots(transforms.ParameterFreeTransform):
    """The transform to L D L' from the entries of a unit lower triangular L and the logs of D.

    Rescaling the matrix is a straight line in these coordinates. In those of a Cholesky factor it
    is a curve, along which a shape's free scale would trap a sampler.
    """

    domain = constraints.real_vector
    codomain = positive_definite

    def __call__(self, x: Any) -> Any:
        d = _side(x.shape[-1])
        places = np.zeros((d, d), dtype=int)
        places[np.tril_indices(d, -1)] = np.arange(x.shape[-1] - d)
        lower = jnp.where(np.tri(d, k=-1, dtype=bool), x[..., places], jnp.eye(d))
        factor = lower * jnp.exp(x[..., None, -d:] / 2)
        return algebra.product(factor, factor.mT)

    def _inverse(self, y: Any) -> Any:
        factor = jnp.linalg.cholesky(y)
        roots = algebra.diagonal(factor)
        below = (factor / roots[..., None, :])[(..., *np.tril_indices(y.shape[-1], -1))]
        return jnp.concatenate([below, 2 * jnp.log(roots)], axis=-1)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        d = y.shape[-1]
        return (x[..., -d:] * np.arange(d, 0, -1)).sum(axis=-1)

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], _side(shape[-1]), _side(shape[-1]))

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-2], shape[-1] * (shape[-1] + 1) // 2)


@transforms.biject_to.register(positive_definite)
def _to_positive_definite(constraint: _PositiveDefinite) -> FromPivots:
    return FromPivots()


class Wishart(dist.Wishart):
    support = positive_definite


class InverseWishart(dist.InverseWishart):
    support = positive_definite


def _side(entries: int) -> int:
    """Return the d for which a triangle has d (d + 1) / 2 entries."""
    return int(np.sqrt(2 * entries))

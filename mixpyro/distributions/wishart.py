"""NumPyro distributions for Gaussian components, accurate whatever the units of the columns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist
from numpyro.distributions import constraints, transforms

from mixpyro._numerics import algebra


class _PositiveDefinite(constraints.ParameterFreeConstraint):
    """NumPyro's own constraint asks for eigenvalues, which columns of mixed size defeat."""

    event_dim = 2

    def __call__(self, x: Any) -> Any:
        return jnp.isfinite(jnp.linalg.cholesky(x)).all(axis=(-2, -1))

    def feasible_like(self, prototype: Any) -> Any:
        return jnp.broadcast_to(jnp.eye(prototype.shape[-1]), prototype.shape)


positive_definite = _PositiveDefinite()


class FromPivots(transforms.ParameterFreeTransform):
    """To L D L', from the entries of a unit lower triangular L and the logarithms of D.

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


class WhitenedNormal(dist.Distribution):
    """The normal distribution under which ``(x - loc) @ whitening`` is standard.

    Any square root of the precision will do, so axes and scales need not be multiplied out.
    ``log_determinant`` is that of ``whitening``.
    """

    support = constraints.real_vector
    pytree_data_fields = ("loc", "whitening", "log_determinant")

    def __init__(self, loc: Any, whitening: Any, log_determinant: Any) -> None:
        self.loc, self.whitening, self.log_determinant = loc, whitening, log_determinant
        batch_shape = jnp.broadcast_shapes(loc.shape[:-1], whitening.shape[:-2])
        super().__init__(batch_shape, loc.shape[-1:])

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        standard = jax.random.normal(key, self.shape(sample_shape))
        return self.loc + (standard[..., None] * jnp.linalg.inv(self.whitening)).sum(axis=-2)

    def log_prob(self, value: Any) -> jax.Array:
        return self.log_prob_of_columns(jnp.asarray(value)[..., None])[..., 0]

    def log_prob_of_columns(self, values: Any) -> jax.Array:
        """For values of shape (..., d, n): the layout in which many rows run fastest."""
        standard = self.whitening.mT @ (values - self.loc[..., None])
        constant = self.log_determinant - self.event_shape[0] * np.log(2 * np.pi) / 2
        return constant[..., None] - (standard**2).sum(axis=-2) / 2

    @property
    def mean(self) -> jax.Array:
        return jnp.broadcast_to(self.loc, self.shape())

    @property
    def variance(self) -> jax.Array:
        return jnp.broadcast_to((jnp.linalg.inv(self.whitening) ** 2).sum(axis=-2), self.shape())


def _side(entries: int) -> int:
    """The d for which a triangle has d (d + 1) / 2 entries."""
    return int(np.sqrt(2 * entries))

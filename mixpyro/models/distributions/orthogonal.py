"""The uniform distribution on orthogonal matrices, in a form that gradient methods can use.

No smooth chart covers the orthogonal group, so its unconstrained form is a whole d x d matrix
X = QR. Under any density of X that depends on R alone, Q is uniform and independent of R. That
density takes the place of the transform's log Jacobian. Samplers and variational guides add the
term and so see the Haar measure, while optimisers leave it out and see nothing.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, Normal, constraints, transforms
from numpyro.distributions.util import validate_sample
from scipy.special import multigammaln

from mixpyro import _arguments as arguments

# How far R strays from the identity. Wider, and the scale of an angle varies with R, as in a
# funnel. Narrower, and an axis that the data do not fix takes many steps to turn.
_SPREAD = 0.1


class _Orthogonal(constraints.ParameterFreeConstraint):
    event_dim = 2

    def __call__(self, x: Any) -> Any:
        x = jnp.asarray(x, dtype=float)
        # The tolerance is loose enough for a matrix that was rounded to float32 on its way here.
        return (jnp.abs(x.mT @ x - jnp.eye(x.shape[-1])) < 1e-4).all(axis=(-2, -1))

    def feasible_like(self, prototype: Any) -> Any:
        return jnp.broadcast_to(jnp.eye(prototype.shape[-1]), prototype.shape)


orthogonal = _Orthogonal()


class GramSchmidt(transforms.ParameterFreeTransform):
    """The transform from X = QR to Q. Its inverse takes R = I."""

    domain = constraints.real_matrix
    codomain = orthogonal

    def __call__(self, x: Any) -> Any:
        return orthonormalised(_off_zero(x)[0])

    def _inverse(self, y: Any) -> Any:
        return y

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        """Return the log density of X, whose R is log-normal on the diagonal and normal above."""
        d = x.shape[-1]
        x, log_stretch = _off_zero(x)
        r = y.mT @ x
        log_lengths = jnp.log((y * x).sum(axis=-2))
        entries = jnp.where(np.eye(d, dtype=bool), log_lengths[..., None], r)
        log_density = jnp.triu(Normal(0.0, _SPREAD, validate_args=False).log_prob(entries))
        # dX = prod_j R_jj^(d - j) dR dQ for j = 1..d, and the logarithm adds one to each power.
        log_volume = (log_lengths * np.arange(d, 0, -1)).sum(axis=-1) + _log_group_volume(d)
        return log_density.sum(axis=(-2, -1)) - log_volume + log_stretch


def _off_zero(x: Any) -> tuple[jax.Array, jax.Array]:
    """Move 0 to I / 4 by a smooth bijection, and return its log Jacobian too.

    NumPyro's ``init_to_feasible`` starts at 0, which has no QR factors. Matrices near the
    orthogonal ones stay as they are, since a shift would round away their tiny entries.
    """
    d = x.shape[-1]
    nearness = jnp.maximum(1 - 2 * jnp.square(x).sum(axis=(-2, -1)) / d, 0)
    # The stretch is at least 0.39, so the map does not fold.
    stretch = 1 - 3 * nearness**2 * jnp.trace(x, axis1=-2, axis2=-1) / d
    return x + nearness[..., None, None] ** 3 / 4 * jnp.eye(d), jnp.log(stretch)


@transforms.biject_to.register(orthogonal)
def _to_orthogonal(constraint: _Orthogonal) -> GramSchmidt:
    return GramSchmidt()


class UniformOrthogonal(Distribution):
    """The uniform (Haar) distribution on d x d orthogonal matrices, for NumPyro models.

    Its log density is 0, since it is taken with respect to the Haar probability measure. A site
    with this distribution works under NUTS, under automatic guides and under optimisation.

    Parameters
    ----------
    dimension : int
        The number of rows and columns.

    Examples
    --------
    >>> import jax, mixpyro
    >>> axes = mixpyro.UniformOrthogonal(3).sample(jax.random.key(0))
    >>> bool(abs(axes.T @ axes - jax.numpy.eye(3)).max() < 1e-5)
    True
    """

    support = orthogonal

    def __init__(self, dimension: int, *, validate_args: bool | None = None) -> None:
        d = arguments.integer("dimension", dimension)
        super().__init__(event_shape=(d, d), validate_args=validate_args)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return orthonormalised(jax.random.normal(key, self.shape(sample_shape)))

    @validate_sample
    def log_prob(self, value: Any) -> jax.Array:
        return jnp.zeros(jnp.shape(value)[:-2])


def orthonormalised(matrices: Any) -> jax.Array:
    """Return the Q of X = QR, where R has a positive diagonal, for matrices (..., d, d)."""
    matrices = jnp.asarray(matrices, dtype=float)
    d = matrices.shape[-1]

    def add_column(done: jax.Array, step: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        column, place = step
        # The second projection gives tiny entries their relative accuracy, which matters when
        # the data's columns differ hugely in size.
        for _ in range(2):
            overlaps = (done * column[..., None]).sum(axis=-2, keepdims=True)
            column = column - (done * overlaps).sum(axis=-1)
        column = column / jnp.linalg.norm(column, axis=-1, keepdims=True)
        return done + column[..., None] * place, None

    steps = (jnp.moveaxis(matrices, -1, 0), jnp.eye(d, dtype=matrices.dtype))
    return jax.lax.scan(add_column, jnp.zeros_like(matrices), steps, unroll=d <= 3)[0]


def _log_group_volume(d: int) -> float:
    """Return the log volume of the group of d x d orthogonal matrices."""
    return float(d * np.log(2) + d * d / 2 * np.log(np.pi) - multigammaln(d / 2, d))

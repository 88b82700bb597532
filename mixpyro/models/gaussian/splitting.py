"""The moment-matching split of a component with a full covariance.

With one column it is the split of Richardson and Green (1997) and Zhang et al. (2004). The means
separate along one direction, which takes step step' from the parent's covariance. What is left, M
M', is cut into M B M' and M (I - B) M' by a matrix beta draw B. Arrays of three entries hold the
two children and then their parent.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.models.common import moment_matching
from mixpyro.models.common.moment_matching import averaged, step_between
from mixpyro.numerics.compiled import triangular as wishart
from mixpyro.numerics.compiled.algebra import product
from mixpyro.numerics.compiled.special import multigammaln
from mixpyro.numerics.compiled.stream import Stream

# A uniform B seldom suits every entry of a covariance at once, so it is drawn nearer to share * I.
_FIRMNESS = 6


def draw_offset(stream: Stream, d: int) -> jax.Array:
    """Draw a point of the unit ball, with a uniform direction and a Beta(2, 2) length."""
    direction = stream.normal((d,))
    return moment_matching.draw_sizes(stream, ()) * direction / jnp.linalg.norm(direction)


def draw_cut(stream: Stream, share: Any, d: int) -> jax.Array:
    """Draw B, (d, d), as the first of two Wishart draws in coordinates where they add up to I."""
    factors = wishart.bartlett_factors(stream, 2 * _cut_shapes(share, d), d)
    parts = product(factors.mT, factors)
    root = wishart.solve(wishart.cholesky(parts[0] + parts[1]), factors[0].T)
    return product(root, root.T)


def split(mean: Any, factor: Any, share: Any, offset: Any, cut: Any) -> tuple[Any, Any]:
    """Return the children's means and covariances, given a factor of the parent's covariance."""
    # With u the offset, `within` is the factor times the symmetric root of I - u u'.
    step = (factor * offset).sum(axis=-1)
    within = factor - step[:, None] * offset / (1 + jnp.sqrt(1 - offset @ offset))
    cuts = jnp.array([cut / share, (jnp.eye(len(mean)) - cut) / (1 - share)])
    return moment_matching.child_means(mean, step, share), product(product(within, cuts), within.T)


def combine(means: jax.Array, covariances: jax.Array, share: Any) -> tuple[Any, Any]:
    """Return the parent's mean and covariance, which are those of the children's mixture."""
    step = step_between(means, share)
    return averaged(means, share), averaged(covariances, share) + step[:, None] * step


def log_jacobian(log_determinants: jax.Array, size: Any, share: Any, d: int) -> jax.Array:
    """Return the log Jacobian determinant of :func:`split` at a fixed share.

    ``log_determinants`` are those of the three covariances, and ``size`` is the offset's length.
    """
    log_balance, log_within = jnp.log(share * (1 - share)), _log_within(log_determinants, size)
    of_means = (log_determinants[2] - d * log_balance) / 2
    return of_means + (d + 1) / 2 * (log_within - d * log_balance)


def log_split_density(log_determinants: jax.Array, size: Any, share: Any, d: int) -> jax.Array:
    """Return the log proposal density of the offset and the cut that give these children."""
    log_sphere = np.log(2) + d / 2 * np.log(np.pi) - math.lgamma(d / 2) + (d - 1) * jnp.log(size)
    shapes = _cut_shapes(share, d)
    log_cuts = d * jnp.log(jnp.array([share, 1 - share])) + log_determinants[:2]
    log_cuts -= _log_within(log_determinants, size)
    gammas = multigammaln(jnp.append(shapes, shapes.sum()), d)
    of_cut = (shapes - (d + 1) / 2) @ log_cuts + gammas[2] - gammas[0] - gammas[1]
    return moment_matching.log_size_density(size) - log_sphere + of_cut


def _log_within(log_determinants: jax.Array, size: Any) -> jax.Array:
    """Return log |M M'|, where M M' is what the step leaves of the parent's covariance."""
    return log_determinants[2] + jnp.log1p(-(size**2))


def _cut_shapes(share: Any, d: int) -> jax.Array:
    """Return the two shape parameters of the matrix beta distribution of B."""
    return (d + 1) / 2 + _FIRMNESS * (d - 1) * jnp.array([share, 1 - share])

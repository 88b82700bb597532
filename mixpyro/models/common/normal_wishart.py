"""The conjugate update of a normal mean and its covariance, which EM, CAVI and Gibbs all use."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mixpyro.numerics.compiled.algebra import outer
from mixpyro.numerics.statistics import SufficientStatistics


class Update(NamedTuple):
    """The posterior of each mean given its covariance, and what the rows add to the scale."""

    means: jax.Array  # (K, d)
    shrinkages: jax.Array  # (K,), how many rows each mean is worth
    scatters: jax.Array  # of the same shape as the statistics' own


def update(mean: Any, shrinkage: Any, statistics: SufficientStatistics) -> Update:
    """Combine a normal-Wishart prior with groups of rows (Bishop 2006).

    The scatters may be matrices, (K, d, d), or their diagonals, (K, d). A ``shrinkage`` of 0 gives
    the likelihood's own estimates. Where rows have latent weights, the statistics are weighted by
    them, counts included.
    """
    counts, means, scatters = statistics
    shrinkages, gaps = shrinkage + counts, means - mean
    pull = jnp.where(shrinkage > 0, shrinkage / shrinkages, 0.0)
    if scatters.ndim == 2:
        added = (counts * pull)[:, None] * gaps**2
    else:
        added = (counts * pull)[:, None, None] * outer(gaps)
    return Update(means - pull[:, None] * gaps, shrinkages, scatters + added)

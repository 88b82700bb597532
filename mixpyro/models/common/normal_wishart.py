"""The conjugate update of a normal mean and its covariance, and the size factors on its prior.

EM, variational EM and Gibbs all use them, so each formula works on NumPy or JAX arrays.

Each covariance may have a size factor c ~ Gamma(a, a). As a function of c, the prior density of a
component is c^power exp(-c penalty), where the penalty is the exponent of the normal-Wishart
density at c = 1. So c is gamma given the component, and integrates out in closed form.
"""

from typing import Any, NamedTuple

import numpy as np

from mixpyro.numerics.arrays import SufficientStatistics, gammaln, namespace, outer

# The prior's scale is multiplied by c plus this. Without it, rows that are equal or lie exactly on
# a line would make the posterior improper. It moves the normalising constant by about as little.
LEAST_SIZE = 1e-8
# A start updates the factors this often before its first E-step, which would otherwise see narrow
# groups as wide, and merge them.
FIRST_PASSES = 20


class Update(NamedTuple):
    """The posterior of each mean given its covariance, and what the rows add to the scale."""

    means: Any  # (K, d)
    shrinkages: Any  # (K,), how many rows each mean is worth
    scatters: Any  # of the same shape as the statistics' own


def update(mean: Any, shrinkage: Any, statistics: SufficientStatistics) -> Update:
    """Combine a normal-Wishart prior with groups of rows (Bishop 2006).

    The scatters may be matrices, (K, d, d), or their diagonals, (K, d). Where rows have latent
    weights, the statistics are weighted by them, counts included.
    """
    counts, means, scatters = statistics
    shrinkages, gaps = shrinkage + counts, means - mean
    pull = shrinkage / shrinkages
    if scatters.ndim == 2:
        added = (counts * pull)[:, None] * gaps**2
    else:
        added = (counts * pull)[:, None, None] * outer(gaps)
    return Update(means - pull[:, None] * gaps, shrinkages, scatters + added)


def log_gamma_mixture(shape: Any, rate: Any, power: Any, penalty: Any) -> Any:
    """Return log E[c^power exp(-c penalty)] for c ~ Gamma(shape, rate)."""
    xp = namespace(shape, rate, power, penalty)
    ratio = gammaln(shape + power, xp) - gammaln(shape, xp) - power * xp.log(rate)
    return ratio - (shape + power) * xp.log1p(penalty / rate)


class Penalties(NamedTuple):
    """The two terms of each component's penalty, or their expectations under a posterior."""

    of_scale: Any  # such as tr(scale precision) / 2
    of_mean: Any  # shrinkage x the squared Mahalanobis distance from the prior mean / 2


class Sizes(NamedTuple):
    """The prior of the size factors. In a sampler ``is_free`` is data, so both priors share it."""

    is_free: Any = False  # otherwise every factor is 1
    shape: Any = 1.0
    scale_power: Any = 0.0
    mean_power: Any = 0.0

    def conditional(self, penalties: Penalties) -> tuple[Any, Any]:
        """Return the shape and the rates of the factors' gamma conditional."""
        rates = self.shape + penalties.of_scale + penalties.of_mean
        return self.shape + self.scale_power + self.mean_power, rates

    def expected(self, penalties: Penalties) -> tuple[Any, Any]:
        """Return the expected factors on the prior's scale and on its shrinkage."""
        shape, rates = self.conditional(penalties)
        return self.factors(shape / rates)

    def factors(self, sizes: Any) -> tuple[Any, Any]:
        """Return the factors on the prior's scale and on its shrinkage, given the sizes."""
        sizes = namespace(sizes).where(self.is_free, sizes, 1.0)
        return sizes + self.is_free * LEAST_SIZE, sizes

    def log_kernel(self, penalties: Penalties) -> Any:
        """Return what takes the place of minus each component's penalty in the log prior."""
        power, penalty = self.scale_power + self.mean_power, penalties.of_scale + penalties.of_mean
        if (xp := namespace(penalty)) is np and not self.is_free:
            return -penalty
        mixed = log_gamma_mixture(self.shape, self.shape, power, penalty)
        return xp.where(self.is_free, mixed - LEAST_SIZE * penalties.of_scale, -penalty)

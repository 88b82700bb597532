"""The algebra of a prior in which each covariance has a size factor c ~ Gamma(a, a).

As a function of c, the prior density of a component is c^power exp(-c penalty). The penalty is the
exponent of the normal-Wishart density at c = 1, so c is gamma given the component, and integrates
out in closed form.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mixpyro.numerics.compiled.special import gammaln

# The prior's scale is multiplied by c plus this. Without it, rows that are equal or lie exactly on
# a line would make the posterior improper. It moves the normalising constant by about as little.
LEAST_SIZE = 1e-8
# A start updates the factors this often before its first E-step, which would otherwise see narrow
# groups as wide, and merge them.
FIRST_PASSES = 20


def log_gamma_mixture(shape: Any, rate: Any, power: Any, penalty: Any) -> jax.Array:
    """Return log E[c^power exp(-c penalty)] for c ~ Gamma(shape, rate)."""
    ratio = gammaln(shape + power) - gammaln(shape) - power * jnp.log(rate)
    return ratio - (shape + power) * jnp.log1p(penalty / rate)


class Penalties(NamedTuple):
    """The two terms of each slot's penalty, or their expectations under a variational posterior."""

    of_scale: Any  # such as tr(scale precision) / 2
    of_mean: Any  # shrinkage x the squared Mahalanobis distance from the prior mean / 2


class Sizes(NamedTuple):
    """The prior of the size factors, as data, so that one compiled program serves either prior."""

    is_free: Any = False  # otherwise every factor is 1
    shape: Any = 1.0
    scale_power: Any = 0.0
    mean_power: Any = 0.0

    def conditional(self, penalties: Penalties) -> tuple[Any, Any]:
        """Return the shape and the rates, (slots,), of the factors' gamma conditional."""
        return self.shape + self.scale_power + self.mean_power, self.shape + sum(penalties)

    def expected(self, penalties: Penalties, used: Any = True) -> tuple[jax.Array, jax.Array]:
        """Return the expected factors on the prior's scale and on its shrinkage, each (slots,)."""
        shape, rates = self.conditional(penalties)
        return self.factors(jnp.where(used, shape / rates, 1.0))

    def factors(self, sizes: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the factors on the prior's scale and on its shrinkage, given the sizes."""
        sizes = jnp.where(self.is_free, sizes, 1.0)
        return sizes + self.is_free * LEAST_SIZE, sizes

    def log_kernel(self, penalties: Penalties) -> jax.Array:
        """Return what takes the place of minus each slot's penalty in the log prior."""
        power, penalty = self.scale_power + self.mean_power, sum(penalties)
        mixed = log_gamma_mixture(self.shape, self.shape, power, penalty)
        return jnp.where(self.is_free, mixed - LEAST_SIZE * penalties.of_scale, -penalty)

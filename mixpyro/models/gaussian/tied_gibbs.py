"""Full conditionals of Gaussians that share one covariance: EII, EEI, EEE and E."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.models.common import moment_matching, normal_wishart
from mixpyro.models.gaussian.normal import NormalConditionals
from mixpyro.models.parameters import Parameters
from mixpyro.numerics.arrays import SufficientStatistics
from mixpyro.numerics.compiled.stream import Stream
from mixpyro.numerics.compiled.triangular import cholesky, solve

# A split's step is normal with this many of the components' standard deviations.
_STEP = 0.5


@dataclass(frozen=True)
class Tied(NormalConditionals):
    """Conjugate conditionals in which every slot holds the same covariance.

    Its posterior is that of one component with the pooled scatter. A data-driven jump integrates it
    out: while one cluster's covariance spans two groups, no split at that covariance gains.
    """

    conjugate: Any

    is_coupled = True

    @property
    def needs_cross_products(self) -> bool:
        return self.conjugate.needs_cross_products

    def view_rounding(self, shared: Any, sums: jax.Array) -> jax.Array:
        return self.conjugate.view_rounding(shared, sums)

    def log_densities(
        self, hyper: Any, shared: Any, components: Any, x: jax.Array, rounding: jax.Array
    ) -> jax.Array:
        return self.conjugate.log_densities(hyper, shared, components, x, rounding)

    def log_peaks(self, components: Any) -> jax.Array:
        return self.conjugate.log_peaks(components)

    def distances(self, shared: Any, components: Any, x: jax.Array, rounding: jax.Array) -> Any:
        return self.conjugate.distances(shared, components, x, rounding)

    def log_prior(self, hyper: Any, shared: Any, components: Any) -> jax.Array:
        """Return the log prior of each mean, given the covariance."""
        narrowing = len(hyper.origin) * jnp.log(hyper.prior.shrinkage) / 2
        penalties = self.conjugate.penalties(hyper, shared, components)
        return self.log_peaks(components) + narrowing - penalties.of_mean

    def log_hyperprior(self, hyper: Any, shared: Any, components: Any, active: Any) -> jax.Array:
        arguments = hyper, shared, components
        return (self.conjugate.log_prior(*arguments) - self.log_prior(*arguments))[active.argmax()]

    def match_moments(
        self, stream: Stream, hyper: Any, shared: Any, pair: Any, share: Any, splits: Any
    ) -> tuple[Any, jax.Array]:
        """Split a mean in two or combine two, and keep the covariance."""
        d, trio = len(hyper.origin), _repeated(pair, 3)
        factor = _STEP * cholesky(self.parameters(hyper, shared, pair)["covariances"][0])
        means = moment_matching.trio(
            splits,
            pair.means,
            children=moment_matching.child_means(
                pair.means[0], factor @ stream.normal((d,)), share
            ),
            parent=moment_matching.averaged(pair.means, share),
        )
        step = solve(factor, moment_matching.step_between(means, share)[:, None])[:, 0]
        log_density = self.log_peaks(pair)[0] - d * np.log(_STEP) - step @ step / 2
        return trio._replace(means=means), -d / 2 * jnp.log(share * (1 - share)) - log_density

    def estimate(self, hyper: Any, shared: Any, statistics: SufficientStatistics) -> Any:
        pooled = self._pooled(hyper, shared, statistics, statistics.counts)
        common = self.conjugate.estimate(hyper, shared, pooled)
        return _repeated(common, len(statistics.counts))._replace(means=statistics.means)

    def evidence(
        self,
        stream: Stream,
        hyper: Any,
        shared: Any,
        statistics: SufficientStatistics,
        components: Any,
        new: jax.Array,
    ) -> tuple[Any, jax.Array]:
        """Return the components unchanged, and shares of the whole log marginal likelihood."""
        counts, d = statistics.counts, len(hyper.origin)
        pooled = self._pooled(hyper, shared, statistics, counts)
        _, whole = self.conjugate.evidence(
            stream, hyper, shared, pooled, _repeated(components, 1), jnp.ones(1, dtype=bool)
        )

        def cost_of_mean(rows: jax.Array) -> jax.Array:
            return d / 2 * jnp.log1p(rows / hyper.prior.shrinkage)

        shares = counts / jnp.where(pooled.counts > 0, pooled.counts, 1.0)
        return components, shares * (whole + cost_of_mean(pooled.counts)) - cost_of_mean(counts)

    def posterior_draw(
        self,
        stream: Stream,
        hyper: Any,
        shared: Any,
        statistics: SufficientStatistics,
        components: Any,
        members: jax.Array,
    ) -> Any:
        pooled = self._pooled(hyper, shared, statistics, members)
        common = self.conjugate.posterior_draw(
            stream, hyper, shared, pooled, _repeated(components, 1), pooled.counts
        )
        components = _repeated(common, len(members))
        return self.conjugate.with_new_means(stream, hyper, shared, statistics, components)

    def parameters(self, hyper: Any, shared: Any, components: Any) -> Parameters:
        return self.conjugate.parameters(hyper, shared, components)

    def _pooled(
        self, hyper: Any, shared: Any, statistics: SufficientStatistics, members: jax.Array
    ) -> SufficientStatistics:
        """Return one group at the prior's mean that says as much of the covariance as all do."""
        mean = self.conjugate.prior_mean(hyper, shared)
        scatters = normal_wishart.update(mean, hyper.prior.shrinkage, statistics).scatters
        return SufficientStatistics(members.sum()[None], mean[None], scatters.sum(axis=0)[None])


def _repeated(components: Any, slots: int) -> Any:
    """Return the first component in each of so many slots."""
    return jax.tree.map(lambda values: jnp.repeat(values[:1], slots, axis=0), components)

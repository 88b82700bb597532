"""What the conditionals of Gaussian components offer to those that are built on them."""

from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp

from mixpyro.models.conditionals import Conditionals, where_new
from mixpyro.models.parameters import Parameters
from mixpyro.numerics.arrays import SufficientStatistics
from mixpyro.numerics.compiled.stream import Stream

# A logistic with this many standard deviations as its scale is a little wider than the normal.
LOGISTIC_SCALE = 0.6


class NormalConditionals(Conditionals, Protocol):
    """The conditionals of Gaussians whose prior is conjugate, given any size factors."""

    def log_peaks(self, components: Any) -> jax.Array:
        """Return each component's log density at its own mean, (slots,)."""

    def distances(self, shared: Any, components: Any, x: jax.Array, rounding: jax.Array) -> Any:
        """Return the squared Mahalanobis distances, (slots, n), with what rounding adds."""

    def posterior_draw(
        self,
        stream: Stream,
        hyper: Any,
        shared: Any,
        statistics: SufficientStatistics,
        components: Any,
        members: jax.Array,
    ) -> Any:
        """Draw the means and the covariances from their joint conditional.

        ``members`` counts each group's rows. It differs from the statistics' counts where those add
        up latent weights.
        """

    def proposed(
        self, stream: Stream, hyper: Any, shared: Any, statistics: Any, components: Any, new: Any
    ) -> tuple[Any, jax.Array]:
        """As ``evidence``, but the ``new`` components are also drawn from their posterior."""
        found, evidence = self.evidence(stream, hyper, shared, statistics, components, new)
        drawn = self.posterior_draw(stream, hyper, shared, statistics, found, statistics.counts)
        return where_new(new, drawn, components), evidence

    def with_new_hyperparameters(
        self, stream: Stream, hyper: Any, shared: Any, components: Any
    ) -> Any:
        """Draw each component's own hyperparameters from their conditional, if it has any."""
        return components

    def draw(
        self, stream: Stream, hyper: Any, shared: Any, statistics: Any, components: Any, active: Any
    ) -> tuple[Any, Any]:
        drawn = self.posterior_draw(
            stream, hyper, shared, statistics, components, statistics.counts
        )
        return shared, self.with_new_hyperparameters(stream, hyper, shared, drawn)


@dataclass(frozen=True)
class WithFactors(NormalConditionals):
    """Conjugate conditionals under a prior with factors. All else sits in a field ``conjugate``."""

    conjugate: Any

    @property
    def needs_cross_products(self) -> bool:
        return self.conjugate.needs_cross_products

    def view(self, shared: Any, rows: jax.Array) -> jax.Array:
        return self.conjugate.view(shared, rows)

    def view_rounding(self, shared: Any, sums: jax.Array) -> jax.Array:
        return self.conjugate.view_rounding(shared, sums)

    def log_densities(
        self, hyper: Any, shared: Any, components: Any, x: jax.Array, rounding: jax.Array
    ) -> jax.Array:
        return self.conjugate.log_densities(
            hyper.conjugate, shared, components.conjugate, x, rounding
        )

    def log_peaks(self, components: Any) -> jax.Array:
        return self.conjugate.log_peaks(components.conjugate)

    def distances(self, shared: Any, components: Any, x: jax.Array, rounding: jax.Array) -> Any:
        return self.conjugate.distances(shared, components.conjugate, x, rounding)

    def log_hyperprior(self, hyper: Any, shared: Any, components: Any, active: Any) -> jax.Array:
        return jnp.zeros(())

    def parameters(self, hyper: Any, shared: Any, components: Any) -> Parameters:
        return self.conjugate.parameters(hyper.conjugate, shared, components.conjugate)

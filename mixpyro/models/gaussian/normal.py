"""What the conditionals of Gaussian components offer to those that are built on them."""

from typing import Any, Protocol

import jax

from mixpyro.models.conditionals import Conditionals
from mixpyro.numerics.arrays import SufficientStatistics
from mixpyro.numerics.compiled.stream import Stream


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

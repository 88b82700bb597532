"""Full conditionals of Gaussian components that are diagonal in a common set of axes.

Along each axis such a component is a univariate normal whose mean, given its variance, has a normal
prior. Subclasses supply that prior's variance and the prior of the precision.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.models.common import moment_matching
from mixpyro.models.common.gamma import log_gamma_density
from mixpyro.models.conditionals import Conditionals
from mixpyro.models.data import Data
from mixpyro.models.parameters import Parameters
from mixpyro.numerics.arrays import SufficientStatistics
from mixpyro.numerics.compiled.algebra import diagonal, from_axes
from mixpyro.numerics.compiled.stream import Stream

LOG_TWO_PI = np.log(2 * np.pi)
_LONGEST_WRITTEN_OUT = 12


class AxisComponents(NamedTuple):
    """The components' own parameters, in the coordinates of the common axes."""

    means: Any  # (slots, d), along the axes
    variances: Any  # (slots, d), or (slots, 1) if spherical
    shrinkages: Any  # (slots, 1): how many rows the prior mean is worth, where the prior has this


class AxisFrame(NamedTuple):
    """The common axes, and the quantities along them that all components share."""

    axes: Any  # (d, d)
    centre: Any  # (d,) the prior mean of the means, along the axes
    rates: Any  # (d,) the rates of the precisions' gamma prior, if the components share them


class AxisHyper(NamedTuple):
    """The values that stay fixed while the sampler runs."""

    origin: Any  # (d,) the point that was subtracted from the rows
    prior: Any  # the hyperparameters of the subclass's prior


def first_frame(data: Data, axes: np.ndarray, mean: np.ndarray, rates: Any) -> AxisFrame:
    """Return the initial frame. ``mean`` is the prior mean of the means, in the table's units."""
    centre = (mean - data.median) @ axes
    return AxisFrame(axes, centre, rates)


def squared_lengths(z: jax.Array) -> jax.Array:
    """Return the squared length of each column of ``z``, (..., d, n), with shape (..., n)."""
    return _column_sums(z**2)


def rounding_distances(precisions: jax.Array, rounding: jax.Array) -> jax.Array:
    """Return what rounding adds to each squared distance, given the precisions' diagonals."""
    return _column_sums(precisions[..., None] * rounding)


def _column_sums(terms: jax.Array) -> jax.Array:
    # A short sum is written out, so that XLA fuses it with the code that computes the terms.
    if terms.shape[-2] > _LONGEST_WRITTEN_OUT:
        return terms.sum(axis=-2)
    return sum((terms[..., j, :] for j in range(1, terms.shape[-2])), terms[..., 0, :])


def log_normal_density(gaps: Any, variances: Any) -> jax.Array:
    return -(gaps**2 / variances + jnp.log(variances) + LOG_TWO_PI) / 2


@dataclass(frozen=True)
class AlongAxes(Conditionals):
    """The methods of :class:`Conditionals` that are alike for all priors."""

    @property
    def needs_cross_products(self) -> bool:
        return False

    def view_rounding(self, frame: AxisFrame, sums: jax.Array) -> jax.Array:
        if self.needs_cross_products:
            return from_axes(sums, frame.axes.T)
        return (sums[..., None] * frame.axes**2).sum(axis=-2)

    @abstractmethod
    def mean_variances(self, hyper: AxisHyper, components: AxisComponents) -> jax.Array:
        """Return the prior variance of each mean about the frame's centre."""

    @abstractmethod
    def log_precision_prior(self, hyper: AxisHyper, frame: AxisFrame, precisions: Any) -> jax.Array:
        """Return the log prior density of each entry of ``precisions``."""

    @abstractmethod
    def precision_fit(
        self, hyper: AxisHyper, frame: AxisFrame, statistics: SufficientStatistics
    ) -> tuple[Any, Any]:
        """Return the shapes and rates of gammas that approximate the precisions' posterior.

        They do not depend on the current means of the components.
        """

    def new_shrinkages(self, stream: Stream, hyper: AxisHyper, slots: int) -> jax.Array:
        """Draw the shrinkages, (slots, 1), from their prior. Without one they are all 1."""
        return jnp.ones((slots, 1))

    def log_densities(
        self,
        hyper: AxisHyper,
        frame: AxisFrame,
        components: AxisComponents,
        x: jax.Array,
        rounding: jax.Array,
    ) -> jax.Array:
        distances = self.distances(frame, components, x, rounding)
        return self.log_peaks(components)[..., None] - distances / 2

    def log_peaks(self, components: AxisComponents) -> jax.Array:
        terms = jnp.log(components.variances) + LOG_TWO_PI
        return -jnp.broadcast_to(terms, components.means.shape).sum(axis=-1) / 2

    def distances(
        self, frame: AxisFrame, components: AxisComponents, x: jax.Array, rounding: jax.Array
    ) -> jax.Array:
        means, variances = components.means, components.variances
        precisions = (frame.axes**2 / variances[:, None, :]).sum(axis=-1)
        squares = squared_lengths((x - means[..., None]) * jax.lax.rsqrt(variances)[..., None])
        return squares + rounding_distances(precisions, rounding)

    def log_prior(
        self, hyper: AxisHyper, frame: AxisFrame, components: AxisComponents
    ) -> jax.Array:
        spreads = self.mean_variances(hyper, components)
        of_means = log_normal_density(components.means - frame.centre, spreads)
        of_precisions = self.log_precision_prior(hyper, frame, 1 / components.variances)
        return of_means.sum(axis=-1) + of_precisions.sum(axis=-1)

    def match_moments(
        self,
        stream: Stream,
        hyper: AxisHyper,
        frame: AxisFrame,
        pair: AxisComponents,
        share: Any,
        splits: Any,
    ) -> tuple[AxisComponents, jax.Array]:
        """Split one component or combine two, keeping the mean and the variances along the axes.

        The first child keeps its parent's shrinkage, and the second draws one from the prior.
        """
        means, variances, shrinkages = pair
        d = means.shape[-1]
        offsets = moment_matching.draw_sizes(stream, (d,)) * jnp.sign(stream.uniform((d,)) - 0.5)
        cuts = stream.uniform(variances[0].shape)
        means, variances = moment_matching.trio(
            splits,
            (means, variances),
            children=moment_matching.split(means[0], variances[0], share, offsets, cuts),
            parent=moment_matching.combine(means, variances, share),
        )
        second = jnp.where(splits, self.new_shrinkages(stream, hyper, 1)[0], shrinkages[1])
        to_precisions = -2 * jnp.log(variances[0] * variances[1] / variances[2]).sum()
        return (
            AxisComponents(means, variances, jnp.array([shrinkages[0], second, shrinkages[0]])),
            moment_matching.log_jacobian(variances, share, d)
            + to_precisions
            - moment_matching.log_split_density(means, variances, share),
        )

    def estimate(
        self, hyper: AxisHyper, frame: AxisFrame, statistics: SufficientStatistics
    ) -> AxisComponents:
        shapes, rates = self.precision_fit(hyper, frame, statistics)
        return AxisComponents(statistics.means, rates / shapes, jnp.ones((len(rates), 1)))

    def evidence(
        self,
        stream: Stream,
        hyper: AxisHyper,
        frame: AxisFrame,
        statistics: SufficientStatistics,
        components: AxisComponents,
        new: jax.Array,
    ) -> tuple[AxisComponents, jax.Array]:
        """Propose the ``new`` components, and return all components with their log weights.

        The means are integrated out, and the precisions are proposed from ``precision_fit``.
        """
        shapes, rates = self.precision_fit(hyper, frame, statistics)
        variances = jnp.where(new[:, None], 1 / stream.gamma(shapes, rates), components.variances)
        shrinkages = self.new_shrinkages(stream, hyper, len(new))
        shrinkages = jnp.where(new[:, None], shrinkages, components.shrinkages)
        components = AxisComponents(components.means, variances, shrinkages)

        counts = statistics.counts[:, None]
        of_total = counts * self.mean_variances(hyper, components) + variances
        deviance = (
            counts * (LOG_TWO_PI + jnp.log(variances))
            + self.squares(statistics) / variances
            + jnp.log(of_total / variances)
            + counts * (statistics.means - frame.centre) ** 2 / of_total
        )
        prior = self.log_precision_prior(hyper, frame, 1 / variances)
        proposal = log_gamma_density(1 / variances, shapes, rates)
        return components, (prior - proposal).sum(axis=-1) - deviance.sum(axis=-1) / 2

    def squares(self, statistics: SufficientStatistics) -> jax.Array:
        """Return each group's sum of squares about its own mean, (slots, d)."""
        return diagonal(statistics.scatters) if self.needs_cross_products else statistics.scatters

    def with_new_means(
        self,
        stream: Stream,
        hyper: AxisHyper,
        frame: AxisFrame,
        statistics: SufficientStatistics,
        components: AxisComponents,
    ) -> AxisComponents:
        """Return the components with their means drawn from the full conditional."""
        from_prior = 1 / self.mean_variances(hyper, components)
        precisions = from_prior + statistics.counts[:, None] / components.variances
        expected = statistics.means + (frame.centre - statistics.means) * from_prior / precisions
        noise = stream.normal(expected.shape)
        return components._replace(means=expected + noise / jnp.sqrt(precisions))

    def parameters(
        self, hyper: AxisHyper, frame: AxisFrame, components: AxisComponents
    ) -> Parameters:
        variances = jnp.broadcast_to(components.variances, components.means.shape)
        return {
            "means": hyper.origin + components.means @ frame.axes.T,
            "covariances": from_axes(variances, frame.axes),
        }

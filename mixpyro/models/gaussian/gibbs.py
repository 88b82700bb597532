"""Full conditionals of Gaussian components under a normal-Wishart prior."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.models.common import normal_wishart
from mixpyro.models.common.along_axes import (
    LOG_TWO_PI,
    AlongAxes,
    AxisComponents,
    AxisFrame,
    AxisHyper,
    first_frame,
    rounding_distances,
    squared_lengths,
)
from mixpyro.models.common.gamma import log_gamma_density
from mixpyro.models.common.moment_matching import step_between, trio
from mixpyro.models.common.normal_wishart import Penalties
from mixpyro.models.conditionals import Conditioned, Groups, statistics_of
from mixpyro.models.data import Data
from mixpyro.models.gaussian import splitting
from mixpyro.models.gaussian.column_gibbs import with_columns
from mixpyro.models.gaussian.normal import NormalConditionals
from mixpyro.models.gaussian.priors import Hyperparameters
from mixpyro.models.gaussian.sized_gibbs import with_sizes
from mixpyro.models.gaussian.tied_gibbs import Tied
from mixpyro.models.parameters import Parameters
from mixpyro.numerics.arrays import SufficientStatistics
from mixpyro.numerics.compiled.algebra import in_axes, product, times_rows
from mixpyro.numerics.compiled.rotations import eigenvalues
from mixpyro.numerics.compiled.special import gammaln, multigammaln
from mixpyro.numerics.compiled.stream import Stream
from mixpyro.numerics.compiled.triangular import (
    bartlett_factors,
    cholesky,
    inverse,
    log_determinant,
    solve,
)


def gibbs_updates(data: Data, prior: Hyperparameters) -> Conditioned:
    conjugate = _conjugate(data, prior)
    if prior.structure.volume == "E":
        return conjugate._replace(conditionals=Tied(conjugate.conditionals))
    if prior.column_shape is not None:
        return with_columns(conjugate, prior)
    return conjugate if prior.sizes is None else with_sizes(conjugate, prior.sizes)


def _conjugate(data: Data, prior: Hyperparameters) -> Conditioned:
    d, (rows, rounding) = data.d, data.cells()
    variances = np.diag(prior.scale) / prior.dof
    if prior.structure.form == "full":
        values = NormalWishart(prior.mean - data.median, prior.shrinkage, prior.dof, prior.scale)
        hyper = FullHyper(data.median, values)
        first = FullComponents(np.zeros(d), np.diag(variances**-0.5))
        return Conditioned(Full(), hyper, (), first, rows, rounding, np.sqrt(variances))
    kept = 1 if prior.structure.form == "spherical" else d
    return Conditioned(
        Diagonal(),
        AxisHyper(data.median, NormalGamma(prior.shrinkage, prior.dof / 2)),
        first_frame(data, np.eye(d), prior.mean, np.diag(prior.scale)[:kept] / 2),
        AxisComponents(np.zeros(d), variances[:kept], np.ones(1)),
        rows,
        rounding,
        np.sqrt(variances),
    )


class NormalGamma(NamedTuple):
    shrinkage: Any
    shape: Any


@dataclass(frozen=True)
class Diagonal(AlongAxes, NormalConditionals):
    """The conditionals of the structure VVI, or of VII when the frame holds a single rate."""

    def mean_variances(self, hyper: AxisHyper, components: AxisComponents) -> jax.Array:
        return components.variances / hyper.prior.shrinkage[..., None]

    def log_precision_prior(self, hyper: AxisHyper, frame: AxisFrame, precisions: Any) -> jax.Array:
        return log_gamma_density(precisions, hyper.prior.shape, frame.rates)

    def log_hyperprior(self, hyper: Any, frame: Any, components: Any, active: Any) -> jax.Array:
        return jnp.zeros(())

    def precision_fit(
        self,
        hyper: AxisHyper,
        frame: AxisFrame,
        statistics: SufficientStatistics,
        members: Any = None,
    ) -> tuple[Any, Any]:
        """Return the shapes and rates of the precisions' exact gamma posterior."""
        counts = (statistics.counts if members is None else members)[:, None]
        squares = normal_wishart.update(frame.centre, hyper.prior.shrinkage, statistics).scatters
        by_variance = squares.reshape(len(squares), frame.rates.shape[-1], -1)
        shapes = hyper.prior.shape + counts * by_variance.shape[-1] / 2
        return shapes, frame.rates + by_variance.sum(axis=-1) / 2

    def posterior_draw(
        self,
        stream: Stream,
        hyper: Any,
        frame: Any,
        statistics: SufficientStatistics,
        components: Any,
        members: jax.Array,
    ) -> AxisComponents:
        precisions = stream.gamma(*self.precision_fit(hyper, frame, statistics, members))
        components = components._replace(variances=1 / precisions)
        return self.with_new_means(stream, hyper, frame, statistics, components)

    def prior_mean(self, hyper: AxisHyper, frame: AxisFrame) -> jax.Array:
        return frame.centre

    def resized(
        self, hyper: AxisHyper, frame: AxisFrame, of_scale: jax.Array, of_shrinkage: jax.Array
    ) -> tuple[AxisHyper, AxisFrame]:
        """Give each slot a prior of its own, by these factors on the scale and the shrinkage."""
        prior = hyper.prior._replace(shrinkage=of_shrinkage * hyper.prior.shrinkage)
        return hyper._replace(prior=prior), frame._replace(rates=of_scale * frame.rates)

    def precisions(self, components: AxisComponents) -> jax.Array:
        return 1 / components.variances

    def penalties(
        self, hyper: AxisHyper, frame: AxisFrame, components: AxisComponents
    ) -> Penalties:
        squares = (components.means - frame.centre) ** 2 / self.mean_variances(hyper, components)
        return Penalties(
            (frame.rates / components.variances).sum(axis=-1), squares.sum(axis=-1) / 2
        )

    def relative_scatters(
        self, hyper: AxisHyper, frame: AxisFrame, statistics: SufficientStatistics
    ) -> tuple[jax.Array, jax.Array]:
        """Return each group's posterior degrees of freedom, and its scatters over the prior's."""
        by_variance = statistics.scatters.reshape(len(statistics.counts), len(frame.rates), -1)
        dofs = 2 * hyper.prior.shape + statistics.counts * by_variance.shape[-1]
        return dofs, by_variance.sum(axis=-1) / (2 * frame.rates)


class NormalWishart(NamedTuple):
    """The parameters of a normal-Wishart prior or, with a leading axis over slots, of posteriors.

    ``scale`` is the scale matrix of the inverse Wishart distribution of the covariance.
    """

    mean: Any
    shrinkage: Any
    dof: Any
    scale: Any

    def log_normaliser(self) -> jax.Array:
        """Return the log of the integral of the unnormalised density."""
        d = self.scale.shape[-1]
        log_size = 2 * log_determinant(cholesky(self.scale))
        of_wishart = multigammaln(self.dof / 2, d) + self.dof / 2 * (d * np.log(2) - log_size)
        return of_wishart + d / 2 * (LOG_TWO_PI - jnp.log(self.shrinkage))


class FullHyper(NamedTuple):
    origin: Any  # (d,) the point that was subtracted from the rows
    prior: NormalWishart


class FullComponents(NamedTuple):
    means: Any  # (slots, d)
    whiteners: Any  # (slots, d, d), lower triangular; the precision is W'W


@dataclass(frozen=True)
class Full(NormalConditionals):
    """The conditionals of the structure VVV, whose components share no parameters."""

    needs_cross_products = True

    def view_rounding(self, shared: Any, sums: jax.Array) -> jax.Array:
        return sums[:, None, :] * jnp.eye(sums.shape[-1])

    def log_densities(
        self,
        hyper: FullHyper,
        shared: Any,
        components: FullComponents,
        x: jax.Array,
        rounding: jax.Array,
    ) -> jax.Array:
        distances = self.distances(shared, components, x, rounding)
        return self.log_peaks(components)[..., None] - distances / 2

    def log_peaks(self, components: FullComponents) -> jax.Array:
        return log_determinant(components.whiteners) - components.means.shape[-1] * LOG_TWO_PI / 2

    def distances(
        self, shared: Any, components: FullComponents, x: jax.Array, rounding: jax.Array
    ) -> jax.Array:
        means, whiteners = components
        squares = squared_lengths(times_rows(whiteners, x - means[..., None]))
        return squares + rounding_distances((whiteners**2).sum(axis=-2), rounding)

    def log_prior(self, hyper: FullHyper, shared: Any, components: FullComponents) -> jax.Array:
        powers = (hyper.prior.dof - len(hyper.origin)) * log_determinant(components.whiteners)
        return (
            powers - sum(self.penalties(hyper, shared, components)) - hyper.prior.log_normaliser()
        )

    def log_hyperprior(self, hyper: Any, shared: Any, components: Any, active: Any) -> jax.Array:
        return jnp.zeros(())

    def match_moments(
        self, stream: Stream, hyper: Any, shared: Any, pair: FullComponents, share: Any, splits: Any
    ) -> tuple[FullComponents, jax.Array]:
        d, factors = pair.means.shape[-1], inverse(pair.whiteners)
        first_two = pair.means, product(factors, factors.mT)
        numbers = splitting.draw_offset(stream, d), splitting.draw_cut(stream, share, d)
        means, covariances = trio(
            splits,
            first_two,
            children=splitting.split(pair.means[0], factors[0], share, *numbers),
            parent=splitting.combine(*first_two, share),
        )
        whiteners = inverse(cholesky(covariances))
        log_sizes = -2 * log_determinant(whiteners)
        offset = jnp.linalg.norm((whiteners[2] * step_between(means, share)).sum(axis=-1))
        to_precisions = -(d + 1) * (log_sizes[0] + log_sizes[1] - log_sizes[2])
        return (
            FullComponents(means, whiteners),
            splitting.log_jacobian(log_sizes, offset, share, d)
            + to_precisions
            - splitting.log_split_density(log_sizes, offset, share, d),
        )

    def estimate(
        self, hyper: FullHyper, shared: Any, statistics: SufficientStatistics
    ) -> FullComponents:
        posterior = _posterior(hyper, statistics)
        covariances = posterior.scale / posterior.dof[:, None, None]
        return FullComponents(posterior.mean, inverse(cholesky(covariances)))

    def predictive(self, hyper: FullHyper, shared: Any, groups: Groups) -> jax.Array:
        """Return the Student predictive densities, which are exact but for the rounding.

        In many columns a row pulls its own covariance towards itself, so it must be left out.
        """
        mean, shrinkage, dof, scale = _posterior(hyper, statistics_of(self, shared, groups))
        d, whiteners = len(groups.x), inverse(cholesky(scale))
        squares = squared_lengths(whiteners @ (groups.x - mean[..., None]))
        hidden = rounding_distances((whiteners**2).sum(axis=-2), groups.rounding)

        def log_densities(step: int) -> jax.Array:
            """Compare the evidence of each group with that after it gains or loses a row."""
            larger, ratio = dof + (step > 0), shrinkage / (shrinkage + step)
            constant = gammaln(larger / 2) - gammaln((larger - d) / 2) + log_determinant(whiteners)
            constant += d / 2 * (step * jnp.log(ratio) - np.log(np.pi))
            growth = jnp.maximum(1 + step * (ratio[:, None] * squares + hidden), 1e-12)
            return constant[:, None] - step * (dof[:, None] + step) / 2 * jnp.log(growth)

        return jnp.where(groups.weights > 0, log_densities(-1), log_densities(1))

    def evidence(
        self,
        stream: Stream,
        hyper: Any,
        shared: Any,
        statistics: SufficientStatistics,
        components: Any,
        new: Any,
    ) -> tuple[FullComponents, jax.Array]:
        """Return the components unchanged, and each group's log marginal likelihood."""
        gain = _posterior(hyper, statistics).log_normaliser() - hyper.prior.log_normaliser()
        return components, gain - statistics.counts * len(hyper.origin) * LOG_TWO_PI / 2

    def posterior_draw(
        self,
        stream: Stream,
        hyper: Any,
        shared: Any,
        statistics: SufficientStatistics,
        components: Any,
        members: jax.Array,
    ) -> FullComponents:
        factors = bartlett_factors(stream, hyper.prior.dof + members, len(hyper.origin))
        whiteners = product(factors, inverse(cholesky(_posterior(hyper, statistics).scale)))
        components = components._replace(whiteners=whiteners)
        return self.with_new_means(stream, hyper, shared, statistics, components)

    def with_new_means(
        self,
        stream: Stream,
        hyper: FullHyper,
        shared: Any,
        statistics: SufficientStatistics,
        components: FullComponents,
    ) -> FullComponents:
        mean, shrinkage = _posterior(hyper, statistics)[:2]
        normals = stream.normal((*mean.shape, 1))
        steps = solve(components.whiteners, normals)[..., 0]
        return components._replace(means=mean + steps / jnp.sqrt(shrinkage)[:, None])

    def prior_mean(self, hyper: FullHyper, shared: Any) -> jax.Array:
        return hyper.prior.mean

    def parameters(self, hyper: FullHyper, shared: Any, components: FullComponents) -> Parameters:
        factors = inverse(components.whiteners)
        return {
            "means": hyper.origin + components.means,
            "covariances": product(factors, factors.mT),
        }

    def resized(
        self, hyper: FullHyper, shared: Any, of_scale: jax.Array, of_shrinkage: jax.Array
    ) -> tuple[FullHyper, Any]:
        """Give each slot a prior of its own, by these factors on the scale and the shrinkage."""
        mean, shrinkage, dof, scale = hyper.prior
        own = NormalWishart(mean, of_shrinkage * shrinkage, dof, of_scale * scale)
        return hyper._replace(prior=own), shared

    def precisions(self, components: FullComponents) -> jax.Array:
        return product(components.whiteners.mT, components.whiteners)

    def penalties(self, hyper: FullHyper, shared: Any, components: FullComponents) -> Penalties:
        prior, (means, whiteners) = hyper.prior, components
        gaps = (whiteners * (means - prior.mean)[:, None, :]).sum(axis=-1)
        traces = (product(whiteners, prior.scale) * whiteners).sum(axis=(-2, -1))
        return Penalties(traces / 2, prior.shrinkage * (gaps**2).sum(axis=-1) / 2)

    def relative_scatters(
        self, hyper: FullHyper, shared: Any, statistics: SufficientStatistics
    ) -> tuple[jax.Array, jax.Array]:
        """Return each group's posterior dof, and its scatter's eigenvalues over the scale's."""
        relative = in_axes(statistics.scatters, inverse(cholesky(hyper.prior.scale)).T)
        return hyper.prior.dof + statistics.counts, eigenvalues(relative)


def _posterior(hyper: FullHyper, statistics: SufficientStatistics) -> NormalWishart:
    prior = hyper.prior
    means, shrinkages, scatters = normal_wishart.update(prior.mean, prior.shrinkage, statistics)
    return NormalWishart(means, shrinkages, prior.dof + statistics.counts, prior.scale + scatters)

"""The variational posterior of the six conjugate Gaussian structures (after Bishop 2006).

Each precision is Wishart, or gamma along the diagonal, and given it the mean is normal. By
Bartlett's decomposition the full, diagonal and spherical forms differ only in their degrees of
freedom. Each size factor has the gamma posterior that is best given the rest. Under column
factors the prior of a mean is not conjugate, so its posterior is a normal of its own.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import digamma, gammaln

from mixpyro.models.common import normal_wishart
from mixpyro.models.common.gamma import is_lost, unit_gammas
from mixpyro.models.common.normal_wishart import FIRST_PASSES, Penalties, Sizes
from mixpyro.models.common.quadratic import Quadratics, can_expand
from mixpyro.models.data import Data
from mixpyro.models.gaussian.columns import ColumnFactors
from mixpyro.models.gaussian.priors import Hyperparameters
from mixpyro.models.parameters import Parameters
from mixpyro.models.partition import Start
from mixpyro.models.updates import Expectation, PosteriorUpdates
from mixpyro.numerics import matrices
from mixpyro.numerics.arrays import SufficientStatistics
from mixpyro.numerics.batch import Batch, joined
from mixpyro.numerics.matrices import diagonal, inner, inverted, like


class NormalWishartState(NamedTuple):
    means: np.ndarray  # less the table's centre
    shrinkages: np.ndarray  # how many rows each mean is worth
    dofs: np.ndarray
    scales: np.ndarray  # (components, d, d) under the full form, and otherwise the diagonals
    log_determinants: np.ndarray  # of `scales`
    precisions: np.ndarray  # the expected ones, shaped as `scales`


class GaussianPosterior(PosteriorUpdates):
    def __init__(self, data: Data, prior: Hyperparameters) -> None:
        self.prior, self.sizes, self.d = prior, prior.sizes or Sizes(), data.d
        self.centre, self.rounding_variance = data.median, data.rounding_variance
        self.is_full, self.is_shared = prior.structure.form == "full", prior.structure.volume == "E"
        self.columns_tied = self.d if prior.structure.form == "spherical" else 1
        self.mean = prior.mean - self.centre
        self.scale = prior.packed_scale
        self.dof_lost = np.arange(self.d) * self.is_full  # by each of Bartlett's pivots
        self.expands = can_expand(data, is_diagonal=not self.is_full)
        self.width, self.has_factors = 1 if self.expands else self.d, self.sizes.is_free

    def start(self, starts: Sequence[Start], batch: Batch, is_exact: bool) -> NormalWishartState:
        statistics = joined([start.moments for start in starts])
        statistics = statistics.rounded(self.rounding_variance, diagonal=not self.is_full)
        state = self.maximised(None, batch, statistics, statistics.counts)
        for _ in range(FIRST_PASSES * self.has_factors):
            state = self.maximised(state, batch, statistics, statistics.counts)
        return state

    def kernels(self, state: NormalWishartState, log_weights: np.ndarray) -> Quadratics:
        return self.quadratics(state, log_weights + self.log_peaks(state))

    def log_peaks(self, state: NormalWishartState) -> np.ndarray:
        of_pivots = digamma(self._pivot_shapes(state)).sum(axis=1)
        return (of_pivots - state.log_determinants - self.d * np.log(np.pi)) / 2

    def quadratics(self, state: NormalWishartState, constants: np.ndarray) -> Quadratics:
        # The mean's uncertainty adds d / shrinkage to each expected squared distance.
        constants = constants - self.d / (2 * state.shrinkages)
        return Quadratics.of(constants, state.means, state.precisions, self.expands)

    def update(self, state: Any, batch: Batch, expectation: Expectation) -> NormalWishartState:
        statistics = expectation.kernels.statistics(expectation.sums)  # type: ignore[attr-defined]
        return self.maximised(state, batch, statistics, expectation.counts)

    def maximised(
        self, state: Any, batch: Batch, statistics: SufficientStatistics, counts: np.ndarray
    ) -> NormalWishartState:
        """Pool the conjugate update over the columns and components that share a precision."""
        of_scale = of_shrinkage = np.ones(len(counts))
        if state is not None and self.sizes.is_free:
            of_scale, of_shrinkage = self.sizes.expected(self._penalties(state, batch))
        means, shrinkages, scatters = normal_wishart.update(
            self.mean, of_shrinkage * self.prior.shrinkage, statistics
        )
        if self.columns_tied > 1:
            scatters = scatters.sum(axis=1, keepdims=True)
        if self.is_shared:
            scatters, counts, of_scale = batch.total(scatters), batch.total(counts), np.ones(1)
        dofs = self.prior.dof + self.columns_tied * counts
        scales = scatters + like(of_scale, scatters) * self.scale
        inverses, log_determinants = inverted(scales)
        wishart: Any = dofs, scales, log_determinants, like(dofs, inverses) * inverses
        return NormalWishartState(
            means, shrinkages, *(map(batch.each, wishart) if self.is_shared else wishart)
        )

    def log_prior(self, state: NormalWishartState, batch: Batch) -> np.ndarray:
        prior, d = self.prior, self.d
        shapes, prior_shapes = self._pivot_shapes(state), (prior.dof - self.dof_lost) / 2
        of_pivots = (shapes - prior_shapes) * digamma(shapes) - gammaln(shapes)
        of_precisions = (
            (of_pivots + gammaln(prior_shapes)).sum(axis=1)
            + prior.dof * (state.log_determinants - d * np.log(prior.volume_scale)) / 2
            - d * state.dofs / 2
        )
        terms = self._with_means(state, batch) - of_precisions / self._copies(batch)
        if self.is_full:
            variances = diagonal(state.scales) / state.dofs[:, None]
            terms[is_lost(diagonal(state.precisions), variances)] = np.nan
        return batch.total(terms)

    def point_values(self, k: int) -> int:
        return 0

    def parameters(self, state: NormalWishartState) -> Parameters:
        return self._components(
            state.means, self._matrices(state.scales) / state.dofs[:, None, None]
        )

    def draws(self, state: NormalWishartState, count: int, rng: np.random.Generator) -> Parameters:
        k, d, own = len(state.means), self.d, slice(1 if self.is_shared else None)
        # A precision is C^-T A A' C^-1, with C C' the scale and A lower triangular (Bartlett).
        shapes = self._pivot_shapes(state)[own, : d // self.columns_tied]
        pivots = np.sqrt(2 * shapes * unit_gammas(shapes, (count, *shapes.shape), rng))
        below = np.tril(rng.standard_normal((count, len(shapes), d, d)), -1) * self.is_full
        lower = below + pivots[..., None] * np.eye(d)
        roots = np.linalg.cholesky(self._matrices(state.scales)[own]) @ np.linalg.inv(lower).mT
        roots = np.broadcast_to(roots, (count, k, d, d))
        errors = self._mean_factors(state, roots) @ rng.standard_normal((count, k, d, 1))
        return self._components(state.means + errors[..., 0], roots @ roots.mT)

    def _with_means(self, state: NormalWishartState, batch: Batch) -> np.ndarray:
        """Return the penalties' part of the log prior, less the rest of the means' divergence."""
        of_means = self.d * (np.log(state.shrinkages / self.prior.shrinkage) - 1) / 2
        return self.sizes.log_kernel(self._penalties(state, batch)) - of_means

    def _mean_factors(self, state: NormalWishartState, factors: np.ndarray) -> np.ndarray:
        """Return square roots of the means' covariances, given those of the components'."""
        return factors / np.sqrt(state.shrinkages[:, None, None])

    def _matrices(self, packed: np.ndarray) -> np.ndarray:
        return packed if self.is_full else packed[:, None] * np.eye(self.d)

    def _components(self, means: np.ndarray, covariances: np.ndarray) -> Parameters:
        return {"means": means + self.centre, "covariances": (covariances + covariances.mT) / 2}

    def _copies(self, batch: Batch) -> Any:
        """Count the columns and components that share a precision, whose prior counts only once."""
        return self.columns_tied * (batch.k if self.is_shared else 1)

    def _penalties(self, state: NormalWishartState, batch: Batch) -> Penalties:
        of_scale = inner(state.precisions, self.scale[None]) / self._copies(batch)
        gaps = state.means - self.mean
        squares = np.vecdot(gaps, matrices.times(state.precisions, gaps))
        return Penalties(
            of_scale / 2, self.prior.shrinkage * (squares + self.d / state.shrinkages) / 2
        )

    def _pivot_shapes(self, state: NormalWishartState) -> np.ndarray:
        """Return the gamma shapes of the squared pivots in Bartlett's decomposition."""
        return (state.dofs[:, None] - self.dof_lost) / 2


class StretchedState(NamedTuple):
    """The fields of a ``NormalWishartState``, but each mean is normal whatever its precision."""

    means: np.ndarray
    spreads: np.ndarray  # the covariances of the means, shaped as `scales`
    log_spreads: np.ndarray  # their log determinants
    dofs: np.ndarray
    scales: np.ndarray
    log_determinants: np.ndarray
    precisions: np.ndarray
    roots: np.ndarray


class StretchedPosterior(GaussianPosterior):
    def __init__(self, data: Data, prior: Hyperparameters) -> None:
        super().__init__(data, prior)
        self.columns, self.has_factors = ColumnFactors.variational(prior), True

    def quadratics(self, state: Any, constants: np.ndarray) -> Quadratics:
        constants = constants - inner(state.precisions, state.spreads) / 2
        return Quadratics.of(constants, state.means, state.precisions, self.expands)

    def maximised(
        self, state: Any, batch: Batch, statistics: SufficientStatistics, counts: np.ndarray
    ) -> Any:
        columns = self.columns
        if state is None:
            precisions = super().maximised(None, batch, statistics, counts).precisions
            roots = np.ones_like(statistics.means)
        else:
            precisions = state.precisions
            roots = columns.raised(state.roots, precisions, self._gap_squares(*state[:2]))
        means, spreads, logs = columns.fitted_means(roots, precisions, self.mean, statistics)
        scales = (
            columns.scatters_about(means, statistics) + like(statistics.counts, spreads) * spreads
        )
        scales += columns.prior_scatters(roots, self._gap_squares(means, spreads))
        dofs, (inverses, log_determinants) = self.prior.dof + 1 + counts, inverted(scales)
        precisions = like(dofs, inverses) * inverses
        return StretchedState(
            means, spreads, logs, dofs, scales, log_determinants, precisions, roots
        )

    def _with_means(self, state: Any, batch: Batch) -> np.ndarray:
        scatters = self.columns.prior_scatters(state.roots, self._gap_squares(*state[:2]))
        entropies = (state.log_spreads + self.d * (1 + np.log(2 * np.pi))) / 2
        of_means = self.log_peaks(state) + self.d / 2 * np.log(self.prior.shrinkage) + entropies
        penalties = inner(state.precisions, scatters) / 2
        return of_means + self.columns.log_prior(state.roots) - penalties

    def _mean_factors(self, state: Any, factors: np.ndarray) -> np.ndarray:
        return np.linalg.cholesky(self._matrices(state.spreads))

    def _gap_squares(self, means: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        return self.columns.squares(means - self.mean) + spreads

"""EM and variational EM for components with column factors.

The prior of a mean is then not conjugate, so roots, means and precisions are updated in turn.
"""

from typing import Any, NamedTuple

import numpy as np

from mixpyro.models.common.normal_wishart import Penalties
from mixpyro.models.common.quadratic import Quadratics
from mixpyro.models.data import Data
from mixpyro.models.gaussian.columns import ColumnFactors
from mixpyro.models.gaussian.em import GaussianState, GaussianUpdates, exact_terms
from mixpyro.models.gaussian.priors import Hyperparameters
from mixpyro.models.gaussian.variational import GaussianPosterior
from mixpyro.models.parameters import Parameters
from mixpyro.numerics.arrays import SufficientStatistics
from mixpyro.numerics.batch import Batch
from mixpyro.numerics.matrices import inner, inverted, like


class StretchedUpdates(GaussianUpdates):
    def __init__(self, data: Data, priors: Any) -> None:
        prior = priors[min(priors)]
        super().__init__(data, prior.structure, exact_terms(data, priors))
        self.columns, self.has_factors = ColumnFactors.at_mode(prior), True

    def maximised(
        self,
        state: GaussianState,
        batch: Batch,
        statistics: SufficientStatistics,
        counts: np.ndarray,
        is_first: bool = False,
    ) -> GaussianState:
        if is_first:
            first = super().maximised(state, batch, statistics, counts, is_first)
            return first._replace(roots=np.ones_like(first.means))
        columns, terms, precisions = self.columns, self.terms, state.precisions
        roots = columns.raised(state.roots, precisions, columns.squares(state.means - terms.mean))
        means = columns.fitted_means(roots, precisions, terms.mean, statistics)[0]
        scatters = _about(means, statistics, columns)
        scatters += columns.prior_scatters(roots, columns.squares(means - terms.mean))
        shapes, inverses, sizes = self._normalised(scatters)
        volumes = sizes / (counts + terms.mean_count + terms.volume_counts[batch.k] / self.d)
        return GaussianState(means, volumes, shapes, inverses, None, None, None, roots)

    def log_prior(self, state: GaussianState, batch: Batch) -> np.ndarray:
        return super().log_prior(state, batch) + batch.total(self.columns.log_prior(state.roots))

    def state(self, parameters: Parameters) -> GaussianState:
        state = super().state(parameters)
        roots = self.columns.given(state.precisions, state.means - self.terms.mean)
        return state._replace(roots=roots)

    def _completed(self, means: Any, volumes: Any, shapes: Any, inverses: Any, *_: Any) -> Any:
        return GaussianState(means, volumes, shapes, inverses, None, None, None)

    def _penalties(self, state: GaussianState, batch: Batch, factors: np.ndarray) -> Penalties:
        gap_squares = self.columns.squares(state.means - self.terms.mean)
        scatters = self.columns.prior_scatters(state.roots, gap_squares)
        return Penalties(inner(state.precisions, scatters) / 2, 0.0)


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
        scales = _about(means, statistics, columns) + like(statistics.counts, spreads) * spreads
        scales += columns.prior_scatters(roots, self._gap_squares(means, spreads))
        dofs, (inverses, log_determinants) = self.prior.dof + 1 + counts, inverted(scales)
        precisions = like(dofs, inverses) * inverses
        return StretchedState(
            means, spreads, logs, dofs, scales, log_determinants, precisions, roots
        )

    def _with_means(self, state: Any, batch: Batch) -> np.ndarray:
        scatters = self.columns.prior_scatters(state.roots, self._gap_squares(*state[:2]))
        entropies = (state.log_spreads + self.d * np.log(2 * np.pi * np.e)) / 2
        of_means = self.log_peaks(state) + self.d / 2 * np.log(self.prior.shrinkage) + entropies
        penalties = inner(state.precisions, scatters) / 2
        return of_means + self.columns.log_prior(state.roots) - penalties

    def _mean_factors(self, state: Any, factors: np.ndarray) -> np.ndarray:
        return np.linalg.cholesky(self._matrices(state.spreads))

    def _gap_squares(self, means: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        return self.columns.squares(means - self.mean) + spreads


def _about(means: np.ndarray, statistics: SufficientStatistics, columns: ColumnFactors) -> Any:
    """Return the rows' scatters about these means."""
    counts, centres, scatters = statistics
    return scatters + like(counts, scatters) * columns.squares(centres - means)

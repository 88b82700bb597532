"""The M-step of components with column factors.

The prior of a mean is then not conjugate, so roots, means and precisions are updated in turn.
"""

from typing import Any

import numpy as np

from mixpyro.models.common.normal_wishart import Penalties
from mixpyro.models.data import Data
from mixpyro.models.gaussian.columns import ColumnFactors
from mixpyro.models.gaussian.em import GaussianState, GaussianUpdates, exact_terms
from mixpyro.models.parameters import Parameters
from mixpyro.numerics.arrays import SufficientStatistics
from mixpyro.numerics.batch import Batch
from mixpyro.numerics.matrices import inner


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
        scatters = columns.scatters_about(means, statistics)
        scatters += columns.prior_scatters(roots, columns.squares(means - terms.mean))
        shapes, inverses, sizes = self._normalised(scatters)
        volumes = sizes / (counts + terms.mean_count + terms.volume_counts[batch.k] / self.d)
        return GaussianState(means, volumes, shapes, inverses, None, roots=roots)

    def log_prior(self, state: GaussianState, batch: Batch) -> np.ndarray:
        return super().log_prior(state, batch) + batch.total(self.columns.log_prior(state.roots))

    def state(self, parameters: Parameters) -> GaussianState:
        state = super().state(parameters)
        roots = self.columns.given(state.precisions, state.means - self.terms.mean)
        return state._replace(roots=roots)

    def _completed(self, means: Any, volumes: Any, shapes: Any, inverses: Any, *_: Any) -> Any:
        return GaussianState(means, volumes, shapes, inverses, None)

    def _penalties(self, state: GaussianState, batch: Batch, factors: np.ndarray) -> Penalties:
        gap_squares = self.columns.squares(state.means - self.terms.mean)
        scatters = self.columns.prior_scatters(state.roots, gap_squares)
        return Penalties(inner(state.precisions, scatters) / 2, 0.0)

"""The variational posterior of multiple-scale components (Arnaud et al. 2019).

Centres and precisions are normal-gamma along each axis. Axes and tail weights are point estimates.
"""

import copy
from typing import Any

import numpy as np
from scipy.special import digamma, gammaln

from mixpyro.models.common.gamma import log_gap, unit_gammas
from mixpyro.models.common.tails import TAIL_BOUNDS, RidgePrior, plain_step
from mixpyro.models.multi_scale.em import AxisUpdates, Kernels, MultiScaleState
from mixpyro.models.multi_scale.penalty import angle_costs, likeliest_log_prior, tail_costs
from mixpyro.models.parameters import Parameters
from mixpyro.models.updates import Expectation, PosteriorUpdates
from mixpyro.numerics.batch import Batch


class MultiScalePosterior(AxisUpdates, PosteriorUpdates):
    is_point = False
    has_plain_step = False
    has_default_prior = False

    def with_plain_tail_step(self) -> "MultiScalePosterior":
        plain = copy.copy(self)
        plain.has_plain_step = True
        return plain

    def update(self, state: MultiScaleState, batch: Batch, expectation: Expectation) -> Any:
        if not self.has_plain_step:
            return super().update(state, batch, expectation)
        # The paper's iteration keeps the E-step's latent weights while the tail weights move.
        counts, factors = expectation.counts, (state.tails + 0.5) / self.latent_rates(state.tails)
        sums = factors[:, :, None] * expectation.again(Kernels.axis_sums, np.ones_like(factors))
        tails = plain_step(state.tails, counts[:, None], expectation.sums, self.has_unit_rate)
        return self.fitted(state._replace(tails=tails), counts, sums)

    def log_prior(self, state: MultiScaleState, batch: Batch) -> np.ndarray:
        prior = self.prior
        # The rate's term and the centre's are the penalties, which the size factors multiply.
        divergences = (
            (state.shapes - prior.shape) * digamma(state.shapes)
            - gammaln(state.shapes)
            + gammaln(prior.shape)
            + prior.shape * np.log(state.shapes / state.precisions / prior.rate)
            - state.shapes
            - (np.log(prior.shrinkage * state.spreads) + 1) / 2
        )
        return batch.total(prior.sizes.log_kernel(self.penalties(state)) - divergences.sum(axis=1))

    def log_precisions(self, state: MultiScaleState) -> np.ndarray:
        return np.log(state.precisions) + log_gap(state.shapes)

    def ridge_prior(self, state: MultiScaleState) -> tuple[RidgePrior, tuple[float, float]]:
        return self.precision_prior(state, self.prior.shape + 0.5), TAIL_BOUNDS

    def point_values(self, k: int) -> int:
        d = len(self.centre)
        return k * d * (d + 1) // 2

    def point_cost(self, state: MultiScaleState, counts: np.ndarray, rows: float) -> float:
        variances = self.latent_rates(state.tails) / state.tails / state.precisions
        of_tails = tail_costs(counts, state.tails, self.prior.tail_shape, self.prior.tail_rate)
        cost = (angle_costs(counts, variances, state.tails) + of_tails).sum()
        return cost + self._of_vagueness(state) if self.has_default_prior else cost

    def _of_vagueness(self, state: MultiScaleState) -> float:
        """Return the log ratio of the prior to the one of its kind that best suits the components.

        The default is vague so as to widen nothing, which is no reason to join like clusters.
        """
        prior, logs, penalties = self.prior, self.log_precisions(state), self.penalties(state)
        own = prior.shape * (np.log(prior.rate) + logs) - gammaln(prior.shape)
        declared = (own + np.log(prior.shrinkage) / 2).sum() + prior.sizes.log_kernel(
            penalties
        ).sum()
        squares = 2 * penalties.of_mean.sum() / prior.shrinkage
        return declared - likeliest_log_prior(state.precisions, logs, squares)

    def draws(self, state: MultiScaleState, count: int, rng: np.random.Generator) -> Parameters:
        state, shape = self.in_stated_order(state), (count, *state.means.shape)
        precisions = state.precisions * unit_gammas(state.shapes, shape, rng)
        along = rng.standard_normal(shape) * np.sqrt(state.spreads / precisions)
        means = state.means + (state.axes @ along[..., None])[..., 0]
        axes, tails = (np.repeat(points[None], count, 0) for points in (state.axes, state.tails))
        return self.components(means, axes, precisions, tails)

"""The variational posterior of multiple-scale components (Arnaud et al. 2019).

Centres and precisions are normal-gamma along each axis. Axes and tail weights are point estimates.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma, gammaln

from mixpyro.models.common.tails import EMPTY, TAIL_BOUNDS, plain_step, ridge_step
from mixpyro.models.common.variational import Posterior, log_gap, unit_gammas
from mixpyro.models.data import Data
from mixpyro.models.multi_scale import axis_pass as passes
from mixpyro.models.multi_scale import states
from mixpyro.models.multi_scale.em import AxisUpdates, penalties
from mixpyro.models.multi_scale.priors import Hyperparameters
from mixpyro.models.multi_scale.states import Hyper, MultiScaleState
from mixpyro.models.parameters import Parameters
from mixpyro.numerics.rows import Rows
from mixpyro.numerics.statistics import Expectation, TailSums


@dataclass(frozen=True)
class RidgeUpdates(AxisUpdates):
    """The steps of variational EM that update the tail weights by a ridge step."""

    _is_point = False

    def kl_divergence(self, hyper: Hyper, state: MultiScaleState, active: jax.Array) -> jax.Array:
        prior = hyper.prior
        # The rate's term and the centre's are the penalties, which the size factors multiply.
        of_precisions = (
            (state.shapes - prior.shape) * digamma(state.shapes)
            - gammaln(state.shapes)
            + gammaln(prior.shape)
            + prior.shape * jnp.log(state.shapes / state.precisions / prior.rate)
            - state.shapes
        )
        terms = of_precisions - (jnp.log(prior.shrinkage * state.spreads) + 1) / 2
        of_penalties = prior.sizes.log_kernel(penalties(hyper, state)).sum(where=active)
        return terms.sum(where=active[:, None]) - of_penalties

    def _log_precisions(self, state: MultiScaleState) -> jax.Array:
        return jnp.log(state.precisions) + log_gap(state.shapes)

    def _moved_tails(
        self, hyper: Hyper, state: MultiScaleState, counts: jax.Array, sums: TailSums
    ) -> jax.Array:
        ridge = self._precision_prior(hyper, state, hyper.prior.shape + 0.5)
        return ridge_step(state.tails, counts, sums, ridge, TAIL_BOUNDS)


@dataclass(frozen=True)
class PlainUpdates(RidgeUpdates):
    """The iteration of Arnaud et al. (2019), which updates the tail weights at constant q(w).

    It keeps the E-step's latent weights, so an iteration needs only one pass over the rows.
    """

    def expect(
        self, hyper: Hyper, state: MultiScaleState, log_weights: jax.Array, rows: Rows
    ) -> Expectation:
        arguments = self._kernels(state, log_weights), self._latent(state.tails, 1.0)
        log_normaliser, counts, *sums = rows.total(passes.all_sums, arguments)
        return Expectation(log_normaliser, counts, sums)

    def update(
        self,
        hyper: Hyper,
        state: MultiScaleState,
        log_weights: jax.Array,
        expectation: Expectation,
        rows: Rows,
        active: jax.Array,
    ) -> MultiScaleState:
        counts, (tail_sums, axis_sums) = expectation.counts, expectation.statistics
        tails = plain_step(state.tails, counts[:, None], tail_sums, self.has_unit_rate, TAIL_BOUNDS)
        tails = jnp.where(counts[:, None] > EMPTY, tails, state.tails)
        return self._fitted(hyper, state._replace(tails=tails), counts, axis_sums)


class MultiScalePosterior(Posterior):
    def __init__(self, data: Data, prior: Hyperparameters, has_unit_rate: bool) -> None:
        self.centre, self.has_unit_rate = data.median, has_unit_rate
        self.hyper = states.hyper_of(data, prior)
        self.updates = RidgeUpdates(has_unit_rate)
        self.plain_updates = PlainUpdates(has_unit_rate)

    def point_values(self, k: int) -> int:
        d = len(self.centre)
        return k * d * (d + 1) // 2

    def parameters(self, state: MultiScaleState, kept: np.ndarray) -> Parameters:
        return states.parameters_of(state, kept, self.centre, self.has_unit_rate)

    def draws(
        self, state: MultiScaleState, kept: np.ndarray, count: int, rng: np.random.Generator
    ) -> Parameters:
        state = states.in_stated_order(state, kept, self.has_unit_rate)
        shape = (count, *state.means.shape)
        precisions = state.precisions * unit_gammas(state.shapes, shape, rng)
        along = rng.standard_normal(shape) * np.sqrt(state.spreads / precisions)
        means = self.centre + state.means + (state.axes @ along[..., None])[..., 0]
        axes, tails = (np.repeat(points[None], count, 0) for points in (state.axes, state.tails))
        return states.components(means, axes, precisions, tails, self.has_unit_rate)

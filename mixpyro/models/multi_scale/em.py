"""Coordinate updates of multiple-scale components, for EM and for variational EM.

An iteration updates the tail weights, rotates the axes, and then sets centres and precisions by the
normal-gamma formulas (after Arnaud et al. 2019). No step lowers the objective.

Along an axis, a row's density is proportional to (1 + v)^-(alpha + 1/2), where alpha is the tail
weight and v is the squared distance in scale units over 2 alpha. q(w) is the posterior of the
latent weights.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from mixpyro.models.common.sizes import FIRST_PASSES, Penalties
from mixpyro.models.common.tails import EMPTY, RidgePrior, ridge_step, tail_bounds
from mixpyro.models.common.variational import log_gamma_density
from mixpyro.models.data import Data
from mixpyro.models.multi_scale import axis_pass as passes
from mixpyro.models.multi_scale.axis_pass import AxisSums, Kernels, LatentWeights
from mixpyro.models.multi_scale.priors import Hyperparameters
from mixpyro.models.multi_scale.rotation import best_turn
from mixpyro.models.multi_scale.states import (
    Hyper,
    MultiScaleState,
    hyper_of,
    parameters_of,
    squared_scales,
    state_of,
)
from mixpyro.models.updates import EMUpdates
from mixpyro.numerics.compiled import algebra
from mixpyro.numerics.compiled.student import log_peak
from mixpyro.numerics.rows import Rows
from mixpyro.numerics.statistics import Expectation, Scores, SufficientStatistics, TailSums

_TINY = 1e-100


@dataclass(frozen=True)
class AxisUpdates(ABC):
    """The steps that EM and variational EM share for multiple-scale components."""

    has_unit_rate: bool

    _is_point: ClassVar[bool]

    def start(
        self, hyper: Hyper, statistics: SufficientStatistics, active: jax.Array, tol: Any
    ) -> MultiScaleState:
        """Return a first state in each scatter's own axes, with tail and latent weights of 1."""
        axes = algebra.principal_axes(statistics.scatters)
        counts, means, scatters = statistics.rounded(hyper.rounding_variance)
        ones = jnp.ones_like(means)
        squares = algebra.diagonal(algebra.in_axes(scatters, axes))
        state = MultiScaleState(means, axes, ones, ones, ones, ones)
        sums = counts, counts[:, None] * ones, 0 * ones, squares

        def refined(_: Any, last: MultiScaleState) -> MultiScaleState:
            return self._conjugate(_sized(hyper, last), state, *sums)

        passes = hyper.prior.sizes.is_free * FIRST_PASSES
        return jax.lax.fori_loop(0, passes, refined, self._conjugate(hyper, state, *sums))

    def expect(
        self, hyper: Hyper, state: MultiScaleState, log_weights: jax.Array, rows: Rows
    ) -> Expectation:
        return Expectation(*rows.total(passes.tail_sums, self._kernels(state, log_weights)))

    def update(
        self,
        hyper: Hyper,
        state: MultiScaleState,
        log_weights: jax.Array,
        expectation: Expectation,
        rows: Rows,
        active: jax.Array,
    ) -> MultiScaleState:
        counts = expectation.counts
        kernels = self._kernels(state, log_weights)
        tails = self._moved_tails(hyper, state, counts[:, None], expectation.statistics)
        tails = jnp.where(counts[:, None] > EMPTY, tails, state.tails)
        # At constant scale, v falls as the tail weight grows. So does the paper's precision.
        fall = state.tails / tails
        precisions = state.precisions * fall if self.has_unit_rate else state.precisions
        sums = rows.total(passes.axis_sums, (kernels, self._latent(tails, fall)))
        return self._fitted(hyper, state._replace(tails=tails, precisions=precisions), counts, sums)

    @abstractmethod
    def _moved_tails(
        self, hyper: Hyper, state: MultiScaleState, counts: jax.Array, sums: TailSums
    ) -> jax.Array:
        """Return the tail weights, (slots, d), after a ridge step."""

    @abstractmethod
    def _log_precisions(self, state: MultiScaleState) -> jax.Array:
        """Return the expected logarithms of the precisions, (slots, d)."""

    def _rates(self, tails: jax.Array) -> jax.Array:
        """Return the rate of each latent weight's gamma prior."""
        return jnp.ones_like(tails) if self.has_unit_rate else tails

    def _latent(self, tails: jax.Array, fall: Any) -> LatentWeights:
        """Return the best q(w) for these tail weights, once each v is multiplied by ``fall``."""
        intercepts = self._rates(tails) / (tails + 0.5)
        return LatentWeights(intercepts, fall * intercepts)

    def _kernels(self, state: MultiScaleState, log_weights: jax.Array) -> Kernels:
        """Return the terms of each component's weighted log density, for a pass over the rows."""
        rates = self._rates(state.tails)
        peaks = self._log_precisions(state) + jnp.log(state.tails / rates / (2 * np.pi))
        return Kernels(
            constants=log_weights + (peaks / 2 + log_peak(state.tails)).sum(axis=1),
            means=state.means,
            axes=state.axes,
            slopes=state.precisions / (2 * rates),
            offsets=state.spreads / (2 * rates),
            powers=state.tails + 0.5,
        )

    def _fitted(
        self, hyper: Hyper, state: MultiScaleState, counts: jax.Array, sums: AxisSums
    ) -> MultiScaleState:
        """Rotate the axes by one sweep of exact plane rotations, then make the conjugate update."""
        hyper, gaps = _sized(hyper, state), prior_gaps(hyper, state)
        squares = sums.second + algebra.from_axes(sums.rounding, state.axes.mT[:, None])
        pull = hyper.prior.shrinkage[..., None] * algebra.outer(gaps)
        scatters = squares + pull[:, None]
        precisions = jnp.where(counts[:, None] > EMPTY, state.precisions, 0.0)
        own = best_turn(scatters * precisions[..., None, None])
        first = (own * sums.first).sum(axis=-1)
        second = (own[..., :, None] * squares * own[..., None, :]).sum(axis=(-2, -1))
        turned = state._replace(axes=algebra.product(state.axes, own.mT))
        return self._conjugate(hyper, turned, counts, sums.mass, first, second)

    def _conjugate(
        self, hyper: Hyper, state: MultiScaleState, counts: Any, mass: Any, first: Any, second: Any
    ) -> MultiScaleState:
        """Make the normal-gamma update of the centres and the precisions.

        ``mass``, ``first`` and ``second``, each (slots, d), are the weighted sums of 1, x and
        E[x^2], where x is a row's coordinate along an axis, measured from the state's centre.
        """
        prior, gaps = hyper.prior, prior_gaps(hyper, state)
        strength = jnp.maximum(prior.shrinkage + mass, _TINY)
        shifts = (first - prior.shrinkage * gaps) / strength
        scatter = (
            jnp.maximum(second - shifts * (2 * first - shifts * mass), 0.0)
            + prior.shrinkage * (gaps + shifts) ** 2
        )
        shapes = prior.shape + counts[:, None] / 2
        numerator = jnp.maximum(shapes - 0.5, _TINY) if self._is_point else shapes
        variances = jnp.maximum((prior.rate + scatter / 2) / numerator, hyper.least_variance)
        return state._replace(
            means=state.means + (state.axes * shifts[:, None, :]).sum(axis=-1),
            precisions=1 / variances,
            spreads=jnp.zeros_like(mass) if self._is_point else 1 / strength,
            shapes=shapes,
        )

    def _precision_prior(self, hyper: Hyper, state: MultiScaleState, power: Any) -> RidgePrior:
        """Return the normal-gamma prior's terms in a ridge step.

        They vanish in the Student form, since the step changes only the paper's form of precision.
        """
        if not self.has_unit_rate:
            return RidgePrior(0.0, 0.0, 0.0)
        squares = state.spreads + state.precisions * prior_gaps(hyper, state) ** 2
        fall = hyper.prior.rate * state.precisions + hyper.prior.shrinkage * squares / 2
        return RidgePrior(-power, 0.0, fall)


@dataclass(frozen=True)
class ModeUpdates(AxisUpdates):
    """The steps of EM towards the NumPyro program's posterior mode, or for maximum likelihood."""

    _is_point = True

    def log_prior(self, hyper: Hyper, state: MultiScaleState, active: jax.Array) -> jax.Array:
        prior, precisions = hyper.prior, state.precisions
        terms = (
            prior.shape * jnp.log(prior.rate * precisions)
            - gammaln(prior.shape)
            + jnp.log(prior.shrinkage / (2 * np.pi * precisions)) / 2
            + log_gamma_density(state.tails, prior.tail_shape, prior.tail_rate)
        )
        of_penalties = prior.sizes.log_kernel(penalties(hyper, state)).sum(where=active)
        return jnp.where(hyper.has_prior, terms.sum(where=active[:, None]) + of_penalties, 0.0)

    def is_singular(
        self, hyper: Hyper, state: MultiScaleState, counts: jax.Array, active: jax.Array
    ) -> jax.Array:
        on_floor = (state.precisions * hyper.least_variance > 1 - 1e-9).any(axis=1)
        too_few = counts < len(hyper.rounding_variance) + 1
        # Under a shape below 1/2, a precision with too few rows has its mode at 0.
        has_no_mode = hyper.prior.shape.min() + counts / 2 < 0.5
        return (active & jnp.where(hyper.has_prior, has_no_mode, on_floor | too_few)).any()

    def score(
        self, hyper: Hyper, state: MultiScaleState, log_weights: jax.Array, rows: Rows
    ) -> Scores:
        return rows.total(passes.block_scores, self._kernels(state, log_weights))

    def statistics(self, state: MultiScaleState, counts: jax.Array) -> SufficientStatistics:
        squares = squared_scales(state.precisions, state.tails, self.has_unit_rate)
        return SufficientStatistics(
            counts, state.means, algebra.from_axes(counts[:, None] * squares, state.axes)
        )

    def _log_precisions(self, state: MultiScaleState) -> jax.Array:
        return jnp.log(state.precisions)

    def _moved_tails(
        self, hyper: Hyper, state: MultiScaleState, counts: jax.Array, sums: TailSums
    ) -> jax.Array:
        prior = hyper.prior
        power, _, fall, _ = self._precision_prior(hyper, state, prior.shape - 0.5)
        ridge = RidgePrior(power + prior.tail_shape - 1, prior.tail_rate * state.tails, fall)
        return ridge_step(state.tails, counts, sums, ridge, tail_bounds(hyper.has_prior))


def em_updates(data: Data, prior: Hyperparameters | None, k: int, has_unit_rate: bool) -> EMUpdates:
    read = partial(
        parameters_of, kept=np.arange(k), centre=data.median, has_unit_rate=has_unit_rate
    )
    state = partial(state_of, centre=data.median, has_unit_rate=has_unit_rate)
    return EMUpdates(ModeUpdates(has_unit_rate), hyper_of(data, prior), read, state)


def prior_gaps(hyper: Hyper, state: MultiScaleState) -> jax.Array:
    """Return each centre less the prior mean, along the component's axes, (slots, d)."""
    return ((state.means - hyper.prior.mean)[:, :, None] * state.axes).sum(axis=1)


def penalties(hyper: Hyper, state: MultiScaleState) -> Penalties:
    squares = state.spreads + state.precisions * prior_gaps(hyper, state) ** 2
    of_means = hyper.prior.shrinkage * squares.sum(axis=1) / 2
    return Penalties(hyper.prior.rate * state.precisions.sum(axis=1), of_means)


def _sized(hyper: Hyper, state: MultiScaleState) -> Hyper:
    """Return each slot's own prior, at the size factor that is expected given the state."""
    prior = hyper.prior
    of_rate, of_shrinkage = prior.sizes.expected(penalties(hyper, state))
    rate, shrinkage = of_rate[:, None] * prior.rate, of_shrinkage[:, None] * prior.shrinkage
    return hyper._replace(prior=prior._replace(rate=rate, shrinkage=shrinkage))

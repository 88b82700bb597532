"""Variational posteriors of components that share their axes, under either prior.

Every level of the prior is normal or gamma given the others, so each factor has a closed form.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.models.common.passes import quadratic_pass
from mixpyro.models.common.variational import (
    Posterior,
    gamma_kl_divergence,
    log_gap,
    normal_kl_divergence,
    unit_gammas,
    unless_lost,
)
from mixpyro.models.data import Data
from mixpyro.models.parameters import Parameters
from mixpyro.models.shared_axes import em as updates
from mixpyro.models.shared_axes.em import (
    Hyper,
    Projection,
    SharedAxesState,
    SharedUpdates,
    along_axes,
)
from mixpyro.models.shared_axes.priors import Hyperparameters, ZhangValues
from mixpyro.numerics.compiled.algebra import outer


class Gamma(NamedTuple):
    """A gamma factor of the variational posterior, given by its shape and its mean."""

    shape: Any
    mean: Any

    def kl_divergence(self, prior_shape: Any, prior_rate: Any) -> jax.Array:
        return gamma_kl_divergence(self.shape, self.shape / self.mean, prior_shape, prior_rate)


class ZhangLevels(NamedTuple):
    """The variational factors of the upper levels of the prior of Zhang et al. (2004).

    Along each axis a component's mean and its centre are jointly normal.
    """

    rates: Gamma  # (slots, d)
    shrinkages: Gamma  # (slots, 1)
    offsets: Any  # (slots, d), each mean less its centre, in the columns
    offset_spreads: Any  # (slots, d), variances along the axes
    centre_spreads: Any
    determinants: Any  # (slots, d), of the pair's precision matrix


@dataclass(frozen=True)
class _GammaPrecisions(SharedUpdates):
    """The variational steps that both priors share, in which each precision has a gamma factor."""

    def kl_divergence(self, hyper: Hyper, state: SharedAxesState, active: jax.Array) -> jax.Array:
        loadings = state.axes.T**2
        precisions = along_axes(state.precisions, loadings)
        variances = along_axes(1 / state.precisions, loadings)
        return unless_lost(self._kl_divergence(hyper, state, active), precisions, variances, active)

    @abstractmethod
    def _kl_divergence(self, hyper: Hyper, state: SharedAxesState, active: jax.Array) -> jax.Array:
        """Return the KL divergence of the state from the prior, summed over all its levels."""

    def _log_precisions(self, state: SharedAxesState) -> jax.Array:
        return jnp.log(state.precisions) + log_gap(state.shapes)

    def _precision_kl_divergence(
        self, state: SharedAxesState, shape: Any, rates: Gamma
    ) -> jax.Array:
        """Return the precisions' expected KL divergence from a gamma prior of uncertain rate."""
        at_mean_rate = Gamma(state.shapes, state.precisions).kl_divergence(shape, rates.mean)
        return at_mean_rate - shape * log_gap(rates.shape)


@dataclass(frozen=True)
class RichardsonGreenUpdates(_GammaPrecisions):
    """The steps of variational EM under the prior of Richardson and Green (1997).

    The state's ``upper`` is the gamma factor of the rates that the components share.
    """

    def _kl_divergence(self, hyper: Hyper, state: SharedAxesState, active: jax.Array) -> jax.Array:
        prior, rates = hyper.prior, state.upper
        gaps = along_axes(state.means - prior.mean, state.axes) / prior.spread
        terms = normal_kl_divergence(state.spreads / prior.spread**2, gaps**2)
        terms += self._precision_kl_divergence(state, prior.shape, rates)
        of_rates = rates.kl_divergence(prior.rate_shape, prior.rate_rate)
        return terms.sum(where=active[:, None]) + of_rates.sum()

    def _first_upper(self, hyper: Hyper, state: SharedAxesState) -> Gamma:
        return Gamma(None, hyper.prior.shape / state.precisions[0])

    def _conjugate(
        self, hyper: Hyper, state: SharedAxesState, along: Projection, active: jax.Array
    ) -> SharedAxesState:
        prior = hyper.prior
        means, spreads, scatters = updates.shrunk_means(state, along, prior.spread**-2)
        shapes = prior.shape + along.counts / 2
        scatters += along.counts * spreads
        precisions = updates.bounded_precisions(hyper, shapes, state.upper.mean + scatters / 2)
        shape = updates.rate_shape(prior, active)
        rates = Gamma(shape, shape / updates.rate_rates(prior, precisions, active))
        return SharedAxesState(means, state.axes, precisions, shapes, spreads, rates)


@dataclass(frozen=True)
class ZhangUpdates(_GammaPrecisions):
    """The steps of variational EM under the prior of Zhang et al. (2004).

    The state's ``upper`` is a :class:`ZhangLevels`.
    """

    def _kl_divergence(self, hyper: Hyper, state: SharedAxesState, active: jax.Array) -> jax.Array:
        prior, levels = hyper.prior, state.upper
        rates, shrinkages, variance = levels.rates, levels.shrinkages, prior.spread**2
        centres = along_axes(state.means - levels.offsets - prior.mean, state.axes)
        offsets = along_axes(levels.offsets, state.axes)
        of_pairs = (
            jnp.log(levels.determinants * variance / shrinkages.mean)
            - log_gap(shrinkages.shape)
            - self._log_precisions(state)
            + shrinkages.mean * state.precisions * (offsets**2 + levels.offset_spreads)
            + (centres**2 + levels.centre_spreads) / variance
        ) / 2 - 1
        of_axes = (
            of_pairs
            + self._precision_kl_divergence(state, prior.dof / 2, rates)
            + rates.kl_divergence(0.5, prior.variances)
        )
        of_shrinkages = shrinkages.kl_divergence(0.5, 0.5 / variance)
        return (of_axes.sum(axis=1) + of_shrinkages[:, 0]).sum(where=active)

    def _first_upper(self, hyper: Hyper, state: SharedAxesState) -> ZhangLevels:
        rates = self._rates(hyper.prior, state.precisions)
        # This shrinkage is weak enough to leave each mean near its own rows.
        shrinkages = Gamma(None, 1 / (hyper.prior.spread**2 * state.precisions.max()))
        return ZhangLevels(rates, shrinkages, None, None, None, None)

    def _conjugate(
        self, hyper: Hyper, state: SharedAxesState, along: Projection, active: jax.Array
    ) -> SharedAxesState:
        prior, levels, d = hyper.prior, state.upper, len(hyper.rounding_variance)
        # Three precisions form a chain: `of_rows` joins the rows to the mean, `link` the mean to
        # its centre, and `anchor` the centre to the prior mean.
        of_rows, link = along.counts * state.precisions, levels.shrinkages.mean * state.precisions
        anchor = prior.spread**-2
        means, spreads, scatters = updates.shrunk_means(state, along, 1 / (1 / link + 1 / anchor))
        determinants = of_rows * (link + anchor) + link * anchor
        offsets = along.gaps * of_rows * anchor / determinants
        offset_spreads = (of_rows + anchor) / determinants
        squares = offsets**2 + offset_spreads

        scatters += along.counts * spreads + levels.shrinkages.mean * squares
        shapes = (prior.dof + 1 + along.counts) / 2
        precisions = updates.bounded_precisions(hyper, shapes, levels.rates.mean + scatters / 2)
        stretch = anchor + (precisions * squares).sum(axis=1, keepdims=True)
        levels = ZhangLevels(
            rates=self._rates(prior, precisions),
            shrinkages=Gamma(jnp.full_like(stretch, (1 + d) / 2), (1 + d) / stretch),
            offsets=along_axes(offsets, state.axes.T),
            offset_spreads=offset_spreads,
            centre_spreads=(of_rows + link) / determinants,
            determinants=determinants,
        )
        return SharedAxesState(means, state.axes, precisions, shapes, spreads, levels)

    def _prior_scatters(self, state: SharedAxesState) -> jax.Array:
        return state.upper.shrinkages.mean[..., None] * outer(state.upper.offsets)

    def _rates(self, prior: ZhangValues, precisions: jax.Array) -> Gamma:
        shape = (1 + prior.dof) / 2
        return Gamma(shape, shape / (prior.variances + precisions))


class SharedAxesPosterior(Posterior):
    def __init__(self, data: Data, prior: Hyperparameters, axes: np.ndarray) -> None:
        self.centre, self.learns_axes = data.median, prior.axes is None
        self.hyper = updates.hyper_of(data, prior, axes)
        kind = ZhangUpdates if isinstance(self.hyper.prior, ZhangValues) else RichardsonGreenUpdates
        self.updates = kind(quadratic_pass(data._table), self.learns_axes)

    def is_singular(self, state: SharedAxesState, kept: np.ndarray) -> bool:
        """Return whether the variance of every kept component has collapsed along some axis.

        A single collapsed component merely holds repeated rows, but if all of them collapse the
        axis has no scale.
        """
        return bool(updates.is_collapsed(self.hyper, state)[kept].all(axis=0).any())

    def point_values(self, k: int) -> int:
        d = len(self.centre)
        return d * (d - 1) // 2 if self.learns_axes else 0

    def parameters(self, state: SharedAxesState, kept: np.ndarray) -> Parameters:
        return updates.parameters_of(state, kept, self.centre, self.learns_axes)

    def draws(
        self, state: SharedAxesState, kept: np.ndarray, count: int, rng: np.random.Generator
    ) -> Parameters:
        state = updates.in_stated_order(state, kept, self.learns_axes)
        shape = (count, *state.means.shape)
        precisions = state.precisions * unit_gammas(state.shapes, shape, rng)
        errors = rng.standard_normal(shape) * np.sqrt(state.spreads)
        means = self.centre + state.means + errors @ state.axes.T
        return updates.components(means, state.axes, precisions)

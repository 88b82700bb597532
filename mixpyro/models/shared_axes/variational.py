"""Variational posteriors of components that share their axes, under either prior.

Every level of the prior is normal or gamma given the others, so each factor has a closed form.
"""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from mixpyro.models.common.gamma import gamma_kl_divergence, is_lost, log_gap, unit_gammas
from mixpyro.models.parameters import Parameters
from mixpyro.models.shared_axes.em import Projection, SharedAxesState, SharedUpdates
from mixpyro.models.updates import PosteriorUpdates
from mixpyro.numerics.arrays import outer
from mixpyro.numerics.batch import Batch
from mixpyro.numerics.matrices import times


class Gamma(NamedTuple):
    """A gamma factor of the variational posterior, given by its shape and its mean."""

    shape: Any
    mean: Any

    def kl_divergence(self, prior_shape: Any, prior_rate: Any) -> np.ndarray:
        return gamma_kl_divergence(self.shape, self.shape / self.mean, prior_shape, prior_rate)


class ZhangLevels(NamedTuple):
    """The variational factors of the upper levels of the prior of Zhang et al. (2004).

    Along each axis a component's mean and its centre are jointly normal.
    """

    rates: Gamma  # (components, d)
    shrinkages: Gamma  # (components, 1)
    offsets: Any = None  # each mean less its centre, in the columns
    offset_spreads: Any = None  # variances along the axes
    centre_spreads: Any = None
    determinants: Any = None  # of the pair's precision matrix


class _SharedAxesPosterior(SharedUpdates, PosteriorUpdates):
    """The steps that both priors share, in which each precision has a gamma factor."""

    def log_prior(self, state: SharedAxesState, batch: Batch) -> np.ndarray:
        loadings, terms = state.axes**2, -self.kl_divergences(state, batch)
        terms[is_lost(times(loadings, state.precisions), times(loadings, 1 / state.precisions))] = (
            np.nan
        )
        return batch.total(terms)

    @abstractmethod
    def kl_divergences(self, state: SharedAxesState, batch: Batch) -> np.ndarray:
        """Return each component's share of the divergence from all levels of the prior."""

    def log_precisions(self, state: SharedAxesState) -> np.ndarray:
        return np.log(state.precisions) + log_gap(state.shapes)

    def has_collapsed(self, state: SharedAxesState) -> bool:
        # A single collapsed component merely holds repeated rows.
        return bool(self.is_on_floor(state).all(axis=0).any())

    def point_values(self, k: int) -> int:
        d = len(self.centre)
        return d * (d - 1) // 2 if self.axes is None else 0

    def draws(self, state: SharedAxesState, count: int, rng: np.random.Generator) -> Parameters:
        state, shape = self.in_stated_order(state), (count, *state.means.shape)
        precisions = state.precisions * unit_gammas(state.shapes, shape, rng)
        errors = rng.standard_normal(shape) * np.sqrt(state.spreads)
        return self.components(state.means + errors @ state.axes[0].T, state.axes, precisions)


def _precision_kl_divergence(state: SharedAxesState, shape: Any, rates: Gamma) -> np.ndarray:
    """Return the precisions' expected divergence from a gamma prior of uncertain rate."""
    at_mean_rate = Gamma(state.shapes, state.precisions).kl_divergence(shape, rates.mean)
    return at_mean_rate - shape * log_gap(rates.shape)


class RichardsonGreenPosterior(_SharedAxesPosterior):
    """The state's ``upper`` is the gamma factor of the rates that the components share."""

    def kl_divergences(self, state: SharedAxesState, batch: Batch) -> np.ndarray:
        prior, rates = self.prior, state.upper
        gaps = state.along(state.means - prior.mean) / prior.spread
        ratios = state.spreads / prior.spread**2
        terms = (ratios - 1 - np.log(ratios) + gaps**2) / 2
        terms += _precision_kl_divergence(state, prior.shape, rates)
        terms += rates.kl_divergence(prior.rate_shape, prior.rate_rate) / batch.k[:, None]
        return terms.sum(axis=1)

    def first_upper(self, precisions: np.ndarray) -> Gamma:
        return Gamma(None, self.prior.shape / precisions)

    def conjugate(self, state: SharedAxesState, batch: Batch, along: Projection) -> SharedAxesState:
        means, spreads, scatters = self.shrunk_means(state, along, self.prior.spread**-2)
        shapes = self.prior.shape + along.counts / 2
        scatters += along.counts * spreads
        precisions = self.bounded_precisions(shapes, state.upper.mean + scatters / 2)
        shape, rates = self.rates_given(precisions, batch)
        return SharedAxesState(
            means, state.axes, precisions, shapes, spreads, Gamma(shape, shape / rates)
        )


class ZhangPosterior(_SharedAxesPosterior):
    """The state's ``upper`` is a :class:`ZhangLevels`."""

    def kl_divergences(self, state: SharedAxesState, batch: Batch) -> np.ndarray:
        prior, levels = self.prior, state.upper
        rates, shrinkages, variance = levels.rates, levels.shrinkages, prior.spread**2
        centres = state.along(state.means - levels.offsets - prior.mean)
        squares = state.along(levels.offsets) ** 2 + levels.offset_spreads
        of_pairs = (
            np.log(levels.determinants * variance / shrinkages.mean)
            - log_gap(shrinkages.shape)
            - self.log_precisions(state)
            + shrinkages.mean * state.precisions * squares
            + (centres**2 + levels.centre_spreads) / variance
        ) / 2 - 1
        of_axes = of_pairs + _precision_kl_divergence(state, prior.dof / 2, rates)
        of_axes += rates.kl_divergence(0.5, prior.variances)
        return of_axes.sum(axis=1) + shrinkages.kl_divergence(0.5, 0.5 / variance)[:, 0]

    def first_upper(self, precisions: np.ndarray) -> ZhangLevels:
        # This shrinkage is weak enough to leave each mean near its own rows.
        shrinkage = 1 / (self.prior.spread**2 * precisions.max())
        return ZhangLevels(self._rates(precisions), Gamma(None, shrinkage))

    def conjugate(self, state: SharedAxesState, batch: Batch, along: Projection) -> SharedAxesState:
        prior, levels, d = self.prior, state.upper, len(self.centre)
        # Three precisions form a chain: `of_rows` joins the rows to the mean, `link` the mean to
        # its centre, and `anchor` the centre to the prior mean.
        of_rows, link = along.counts * state.precisions, levels.shrinkages.mean * state.precisions
        anchor = prior.spread**-2
        means, spreads, scatters = self.shrunk_means(state, along, 1 / (1 / link + 1 / anchor))
        determinants = of_rows * (link + anchor) + link * anchor
        offsets = along.gaps * of_rows * anchor / determinants
        offset_spreads = (of_rows + anchor) / determinants

        squares = offsets**2 + offset_spreads
        scatters += along.counts * spreads + levels.shrinkages.mean * squares
        shapes = (prior.dof + 1 + along.counts) / 2
        precisions = self.bounded_precisions(shapes, levels.rates.mean + scatters / 2)
        stretch = anchor + (precisions * squares).sum(axis=1, keepdims=True)
        levels = ZhangLevels(
            rates=self._rates(precisions),
            shrinkages=Gamma((1 + d) / 2, (1 + d) / stretch),
            offsets=times(state.axes, offsets),
            offset_spreads=offset_spreads,
            centre_spreads=(of_rows + link) / determinants,
            determinants=determinants,
        )
        return SharedAxesState(means, state.axes, precisions, shapes, spreads, levels)

    def prior_scatters(self, state: SharedAxesState) -> np.ndarray:
        return state.upper.shrinkages.mean[..., None] * outer(state.upper.offsets)

    def _rates(self, precisions: np.ndarray) -> Gamma:
        shape = (1 + self.prior.dof) / 2
        return Gamma(shape, shape / (self.prior.variances + precisions))

"""Coordinate updates for components that share their axes.

An iteration first turns the axes if they are learned. Along them every other update is univariate.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mixpyro.models.common.gamma import log_gamma_density
from mixpyro.models.common.normal_wishart import FIRST_PASSES
from mixpyro.models.common.quadratic import Quadratics, can_expand
from mixpyro.models.data import Data
from mixpyro.models.parameters import Parameters
from mixpyro.models.partition import Start
from mixpyro.models.shared_axes.priors import Hyperparameters, RichardsonGreenValues
from mixpyro.models.updates import Expectation, ModeUpdates, Updates
from mixpyro.numerics import matrices
from mixpyro.numerics.arrays import SufficientStatistics, outer
from mixpyro.numerics.batch import Batch, joined

# A variance below this fraction of a typical cluster's least variance has collapsed. A prior keeps
# a few close rows from collapsing, so under it a true group may be far narrower.
_SINGULAR, _SINGULAR_WITH_PRIOR = 1e-6, 1e-10
_TINY = 1e-100
# A start widens a group of this many rows if its variance is this many times theirs.
_GROUP_ROWS, _WIDENED = 10, 2.0


class SharedAxesState(NamedTuple):
    """A point estimate, or a variational posterior with a point estimate of the axes.

    In a posterior each precision is gamma with mean ``precisions`` and shape ``shapes``, and each
    mean is normal with variance ``spreads`` along the axes.
    """

    means: np.ndarray  # (components, d), less the table's centre
    axes: np.ndarray  # (components, d, d), one per column
    precisions: np.ndarray  # (components, d)
    shapes: Any  # (components, 1)
    spreads: Any  # (components, d)
    upper: Any  # the unknown hyperparameters, which are the upper levels of the prior

    def along(self, vectors: np.ndarray) -> np.ndarray:
        return matrices.times(self.axes.mT, vectors)


class Projection(NamedTuple):
    """The sufficient statistics of the components, projected onto the shared axes."""

    counts: np.ndarray  # (components, 1)
    means: np.ndarray  # still in the columns
    gaps: np.ndarray  # the means less the prior mean, along the axes
    scatters: np.ndarray  # along the axes


class SharedUpdates(Updates):
    """The steps that EM and variational EM share. ``axes`` is None if they are learned."""

    def __init__(self, data: Data, declared: Hyperparameters | None, axes: Any) -> None:
        d, self.has_prior, self.axes = data.d, declared is not None, axes
        self.centre, self.rounding_variance = data.median, data.rounding_variance
        # These values make every term of the prior vanish.
        self.prior: Any = RichardsonGreenValues(
            np.zeros(d), np.full(d, np.inf), 1.0, 1.0, np.ones(d)
        )
        if declared is not None:
            self.prior = declared.values._replace(mean=declared.values.mean - self.centre)
        # The least eigenvalue comes from the inverse, whose largest is accurate in any units.
        narrowest = 1 / np.linalg.eigvalsh(np.linalg.inv(data.cluster_covariance))[-1]
        self.least_variance = (_SINGULAR_WITH_PRIOR if self.has_prior else _SINGULAR) * narrowest
        self.expands = can_expand(data)
        self.width = 1 if self.expands else d

    def start(self, starts: Sequence[Start], batch: Batch, is_exact: bool) -> SharedAxesState:
        return joined(
            [self._first(start.moments.rounded(self.rounding_variance)) for start in starts]
        )

    def kernels(self, state: SharedAxesState, log_weights: np.ndarray) -> Quadratics:
        precisions = matrices.from_axes(state.precisions, state.axes)
        peaks = self.log_precisions(state) - np.log(2 * np.pi) - state.precisions * state.spreads
        return Quadratics.of(
            log_weights + peaks.sum(axis=1) / 2, state.means, precisions, self.expands
        )

    def update(self, state: SharedAxesState, batch: Batch, expectation: Expectation) -> Any:
        statistics = expectation.kernels.statistics(expectation.sums)  # type: ignore[attr-defined]
        if self.axes is None:
            # With learned axes the prior on the means is spherical, so it does not depend on them.
            scatters = statistics.scatters + self.prior_scatters(state)
            scatters += statistics.counts[:, None, None] * outer(statistics.means - state.means)
            axes = matrices.turned_together(state.axes, scatters, state.precisions, batch)
            state = state._replace(axes=axes)
        return self.conjugate(state, batch, self._projected(statistics, state.axes))

    def parameters(self, state: SharedAxesState) -> Parameters:
        state = self.in_stated_order(state)
        return self.components(state.means, state.axes, state.precisions)

    @abstractmethod
    def first_upper(self, precisions: np.ndarray) -> Any:
        """Return values of the prior's upper levels that suit one mixture's first precisions."""

    @abstractmethod
    def conjugate(self, state: SharedAxesState, batch: Batch, along: Projection) -> SharedAxesState:
        """Update the means, then the precisions, and then the prior's upper levels."""

    @abstractmethod
    def log_precisions(self, state: SharedAxesState) -> np.ndarray:
        """Return the expected logarithms of the precisions."""

    def prior_scatters(self, state: SharedAxesState) -> Any:
        """Return what the prior adds to the scatters in the update of the axes."""
        return 0.0

    def shrunk_means(self, state: SharedAxesState, along: Projection, precision: Any) -> tuple:
        """Update the means under a normal prior of this precision.

        The results are the means, their posterior variances along the axes, and the rows' sums of
        squares about them.
        """
        spreads = 1 / np.maximum(along.counts * state.precisions + precision, _TINY**2)
        pulls = along.gaps * precision * spreads
        means = along.means - matrices.times(state.axes, pulls)
        return means, spreads, along.scatters + along.counts * pulls**2

    def bounded_precisions(self, shapes: np.ndarray, rates: np.ndarray) -> np.ndarray:
        return 1 / np.maximum(rates / np.maximum(shapes, _TINY), self.least_variance)

    def is_on_floor(self, state: SharedAxesState) -> np.ndarray:
        return state.precisions * self.least_variance > 1 - 1e-9

    def rates_given(self, precisions: np.ndarray, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """Return the shape and the rates of the shared rates' gamma conditional."""
        shapes = self.prior.rate_shape + self.prior.shape * batch.k[:, None]
        return shapes, self.prior.rate_rate + batch.pooled(precisions)

    def in_stated_order(self, state: SharedAxesState) -> SharedAxesState:
        """Put learned axes in order of falling scale, with each one's largest entry positive."""
        if self.axes is not None:
            return state
        order, axes = np.argsort(np.log(state.precisions).sum(axis=0), kind="stable"), state.axes[0]
        signs = np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(len(axes))])
        precisions, spreads = state.precisions[:, order], state.spreads[:, order]
        axes = (state.axes * signs)[..., order]
        return state._replace(axes=axes, precisions=precisions, spreads=spreads)

    def components(self, means: np.ndarray, axes: np.ndarray, precisions: np.ndarray) -> Parameters:
        """Return the declared parameters. Means and precisions may have an axis over draws."""
        return {
            "means": means + self.centre,
            "covariances": matrices.from_axes(1 / precisions, axes),
            "axes": np.broadcast_to(axes, (*means.shape, len(self.centre))).copy(),
            "scales": precisions**-0.5,
        }

    def _first(self, statistics: SufficientStatistics) -> SharedAxesState:
        """Return one mixture's first state, by an update from components with pooled variances.

        The prior's rates begin at those too. While they widen a narrow group the update is
        repeated, or the first E-step would merge that group with its neighbours.
        """
        batch, total = Batch([len(statistics.counts)]), statistics.scatters.sum(axis=0)[None]
        axes = batch.each(matrices.principal_axes(total) if self.axes is None else self.axes[None])
        along = self._projected(statistics, axes)
        pooled = along.scatters.sum(axis=0) / statistics.counts.sum()
        pooled = np.where(pooled > self.least_variance, pooled, self.least_variance / _SINGULAR)
        precisions = batch.each(1 / pooled[None])
        upper = self.first_upper(precisions)
        state = SharedAxesState(statistics.means, axes, precisions, None, None, upper)
        for _ in range(FIRST_PASSES):
            state = self.conjugate(state, batch, along)
            is_wide = along.counts > _WIDENED * along.scatters * state.precisions
            if not (is_wide & (along.counts >= _GROUP_ROWS)).any():
                break
        return state

    def _projected(self, statistics: SufficientStatistics, axes: np.ndarray) -> Projection:
        scatters = np.maximum(matrices.along_axes(statistics.scatters, axes), 0.0)
        gaps = matrices.times(axes.mT, statistics.means - self.prior.mean)
        return Projection(statistics.counts[:, None], statistics.means, gaps, scatters)


class SharedAxesUpdates(SharedUpdates, ModeUpdates):
    """EM under the prior of Richardson and Green (1997), or for maximum likelihood.

    The state's ``upper`` holds the rates of the precisions' gamma prior.
    """

    def log_prior(self, state: SharedAxesState, batch: Batch) -> np.ndarray:
        if not self.has_prior:
            return np.zeros(len(batch))
        prior, gaps = self.prior, state.along(state.means - self.prior.mean)
        terms = log_gamma_density(state.precisions, prior.shape, state.upper)
        terms -= ((gaps / prior.spread) ** 2 + np.log(2 * np.pi * prior.spread**2)) / 2
        of_rates = log_gamma_density(state.upper[batch.firsts], prior.rate_shape, prior.rate_rate)
        return (batch.total(terms) + of_rates).sum(axis=1)

    def is_singular(self, state: SharedAxesState, batch: Batch, counts: np.ndarray) -> np.ndarray:
        # A gamma density with a shape below 1 has no mode.
        has_no_mode = self.prior.shape + counts / 2 < 1
        has_no_mode |= self.prior.rate_shape + self.prior.shape * batch.k <= 1
        return batch.any(self.is_on_floor(state).any(axis=1) | (self.has_prior & has_no_mode))

    def state(self, parameters: Parameters) -> SharedAxesState:
        means, precisions = parameters["means"] - self.centre, parameters["scales"] ** -2
        rates = self._rates_at_mode(precisions, Batch([len(means)]))
        return SharedAxesState(means, parameters["axes"], precisions, None, 0 * means, rates)

    def first_upper(self, precisions: np.ndarray) -> np.ndarray:
        return self.has_prior * self.prior.shape / precisions

    def conjugate(self, state: SharedAxesState, batch: Batch, along: Projection) -> SharedAxesState:
        means, _, scatters = self.shrunk_means(state, along, self.prior.spread**-2)
        shapes = self.prior.shape + along.counts / 2
        precisions = self.bounded_precisions(shapes - 1, state.upper + scatters / 2)
        rates = self._rates_at_mode(precisions, batch)
        return SharedAxesState(means, state.axes, precisions, None, np.zeros_like(means), rates)

    def log_precisions(self, state: SharedAxesState) -> np.ndarray:
        return np.log(state.precisions)

    def _rates_at_mode(self, precisions: np.ndarray, batch: Batch) -> np.ndarray:
        shapes, rates = self.rates_given(precisions, batch)
        return self.has_prior * (shapes - 1) / rates

"""Coordinate updates for components that share their axes.

An iteration first rotates the axes if they are learned. Along them every other update is
univariate.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.models.common.passes import quadratic_pass
from mixpyro.models.common.pilot import cluster_covariance
from mixpyro.models.common.quadratic_pass import QuadraticPass, Quadratics
from mixpyro.models.common.sizes import FIRST_PASSES
from mixpyro.models.common.variational import log_gamma_density
from mixpyro.models.data import Data
from mixpyro.models.parameters import Parameters
from mixpyro.models.shared_axes.priors import Hyperparameters, RichardsonGreenValues
from mixpyro.models.updates import EMUpdates
from mixpyro.numerics.compiled import algebra
from mixpyro.numerics.compiled.rotations import rotate_axes
from mixpyro.numerics.rows import Rows
from mixpyro.numerics.statistics import Expectation, Scores, SufficientStatistics

# A variance below this fraction of a typical cluster's least variance has collapsed. A prior keeps
# a few close rows from collapsing, so under it a true group may be far narrower.
_SINGULAR, _SINGULAR_WITH_PRIOR = 1e-6, 1e-10
_TINY = 1e-100
# A start widens a group of this many rows if its variance is this many times theirs.
_GROUP_ROWS, _WIDENED = 10, 2.0


class Hyper(NamedTuple):
    prior: Any  # RichardsonGreenValues or ZhangValues, its mean less the table's centre
    has_prior: Any  # without one, `prior` holds the values that make every term vanish
    axes: Any  # (d, d), if they are fixed
    rounding_variance: Any  # (d,) of a typical cell, for the start
    least_variance: Any


class SharedAxesState(NamedTuple):
    """A point estimate, or a variational posterior with a point estimate of the axes.

    In a posterior each precision is gamma with mean ``precisions`` and shape ``shapes``, and each
    mean is normal with variance ``spreads`` along the axes.
    """

    means: Any  # (slots, d), less the table's centre
    axes: Any  # (d, d), one per column
    precisions: Any  # (slots, d)
    shapes: Any  # (slots, 1)
    spreads: Any  # (slots, d)
    upper: Any  # the unknown hyperparameters, which are the upper levels of the prior


class Projection(NamedTuple):
    """The sufficient statistics of the components, projected onto the shared axes."""

    counts: jax.Array  # (slots, 1)
    means: jax.Array  # (slots, d), still in the columns
    gaps: jax.Array  # (slots, d), the means less the prior mean, along the axes
    scatters: jax.Array  # (slots, d), with the correction for ties


@dataclass(frozen=True)
class SharedUpdates(ABC):
    """The steps that EM and variational EM share for components with shared axes."""

    row_pass: QuadraticPass
    learns_axes: bool

    def start(
        self, hyper: Hyper, statistics: SufficientStatistics, active: jax.Array, tol: Any
    ) -> SharedAxesState:
        """Return the first state, by an update from components with the pooled variances.

        The prior's rates begin at those too. While they widen a narrow group the update is
        repeated, or the first E-step would merge that group with its neighbours.
        """
        statistics = statistics.rounded(hyper.rounding_variance)
        total = statistics.scatters.sum(axis=0)
        axes = algebra.principal_axes(total) if self.learns_axes else hyper.axes
        along = _projected(hyper, statistics, axes)
        pooled = along.scatters.sum(axis=0) / statistics.counts.sum()
        pooled = jnp.where(pooled > hyper.least_variance, pooled, hyper.least_variance / _SINGULAR)
        precisions = jnp.broadcast_to(1 / pooled, statistics.means.shape)
        state = SharedAxesState(statistics.means, axes, precisions, None, None, None)
        state = state._replace(upper=self._first_upper(hyper, state))

        def is_widened(carry: tuple[Any, SharedAxesState]) -> jax.Array:
            passes, state = carry
            is_group = active[:, None] & (along.counts >= _GROUP_ROWS)
            is_wide = is_group & (along.counts > _WIDENED * along.scatters * state.precisions)
            return (passes < FIRST_PASSES) & is_wide.any()

        def refined(carry: tuple[Any, SharedAxesState]) -> tuple[Any, SharedAxesState]:
            return carry[0] + 1, self._conjugate(hyper, carry[1], along, active)

        return jax.lax.while_loop(is_widened, refined, refined((0, state)))[1]

    def expect(
        self, hyper: Hyper, state: SharedAxesState, log_weights: jax.Array, rows: Rows
    ) -> Expectation:
        return self.row_pass.expect(self._quadratics(state, log_weights), rows)

    def update(
        self,
        hyper: Hyper,
        state: SharedAxesState,
        log_weights: jax.Array,
        expectation: Expectation,
        rows: Rows,
        active: jax.Array,
    ) -> SharedAxesState:
        statistics = expectation.statistics
        if self.learns_axes:
            # With learned axes the prior on the means is spherical, so it does not depend on them.
            scatters = statistics.scatters + self._prior_scatters(state)
            scatters += statistics.counts[:, None, None] * algebra.outer(
                statistics.means - state.means
            )
            pulls = jnp.where(active[:, None], state.precisions, 0.0)
            state = state._replace(axes=rotate_axes(state.axes, scatters, pulls))
        return self._conjugate(hyper, state, _projected(hyper, statistics, state.axes), active)

    @abstractmethod
    def _first_upper(self, hyper: Hyper, state: SharedAxesState) -> Any:
        """Return initial values of the prior's upper levels that suit the state's precisions."""

    @abstractmethod
    def _conjugate(
        self, hyper: Hyper, state: SharedAxesState, along: Projection, active: jax.Array
    ) -> SharedAxesState:
        """Update the means, then the precisions, and then the prior's upper levels."""

    @abstractmethod
    def _log_precisions(self, state: SharedAxesState) -> jax.Array:
        """Return the expected logarithms of the precisions, (slots, d)."""

    def _prior_scatters(self, state: SharedAxesState) -> Any:
        """Return what the prior adds to the scatters in the update of the axes."""
        return 0.0

    def _quadratics(self, state: SharedAxesState, log_weights: jax.Array) -> Quadratics:
        precisions = algebra.from_axes(state.precisions, state.axes)
        peaks = self._log_precisions(state) - np.log(2 * np.pi) - state.precisions * state.spreads
        return Quadratics(log_weights + peaks.sum(axis=1) / 2, state.means, precisions)


@dataclass(frozen=True)
class ModeUpdates(SharedUpdates):
    """The steps of EM under the prior of Richardson and Green (1997), or for maximum likelihood.

    The state's ``upper`` holds the rates of the precisions' gamma prior, (d,).
    """

    def log_prior(self, hyper: Hyper, state: SharedAxesState, active: jax.Array) -> jax.Array:
        prior = hyper.prior
        gaps = along_axes(state.means - prior.mean, state.axes)
        terms = log_gamma_density(state.precisions, prior.shape, state.upper)
        terms += jax.scipy.stats.norm.logpdf(gaps, scale=prior.spread)
        of_rates = log_gamma_density(state.upper, prior.rate_shape, prior.rate_rate).sum()
        return jnp.where(hyper.has_prior, of_rates + terms.sum(where=active[:, None]), 0.0)

    def is_singular(
        self, hyper: Hyper, state: SharedAxesState, counts: jax.Array, active: jax.Array
    ) -> jax.Array:
        prior = hyper.prior
        # A gamma density with a shape below 1 has no mode.
        has_no_mode = (prior.shape + counts / 2 < 1) | (rate_shape(prior, active) <= 1)
        fails = is_collapsed(hyper, state).any(axis=1) | (hyper.has_prior & has_no_mode)
        return (active & fails).any()

    def score(
        self, hyper: Hyper, state: SharedAxesState, log_weights: jax.Array, rows: Rows
    ) -> Scores:
        return self.row_pass.score(self._quadratics(state, log_weights), rows)

    def statistics(self, state: SharedAxesState, counts: jax.Array) -> SufficientStatistics:
        scatters = algebra.from_axes(counts[:, None] / state.precisions, state.axes)
        return SufficientStatistics(counts, state.means, scatters)

    def _first_upper(self, hyper: Hyper, state: SharedAxesState) -> jax.Array:
        return jnp.where(hyper.has_prior, hyper.prior.shape / state.precisions[0], 0.0)

    def _conjugate(
        self, hyper: Hyper, state: SharedAxesState, along: Projection, active: jax.Array
    ) -> SharedAxesState:
        prior = hyper.prior
        means, _, scatters = shrunk_means(state, along, prior.spread**-2)
        shapes = prior.shape + along.counts / 2
        precisions = bounded_precisions(hyper, shapes - 1, state.upper + scatters / 2)
        rates = _rates_at_mode(hyper, precisions, active)
        return SharedAxesState(means, state.axes, precisions, shapes, jnp.zeros_like(means), rates)

    def _log_precisions(self, state: SharedAxesState) -> jax.Array:
        return jnp.log(state.precisions)


def em_updates(
    data: Data, prior: Hyperparameters | None, k: int, axes: np.ndarray, learns_axes: bool
) -> EMUpdates:
    """Return the EM updates for a table. Learned axes take ``axes`` only as a first guess."""
    steps = ModeUpdates(quadratic_pass(data._table), learns_axes)
    read = partial(parameters_of, kept=np.arange(k), centre=data.median, learns_axes=learns_axes)
    hyper = hyper_of(data, prior, axes)
    return EMUpdates(steps, hyper, read, partial(_state_of, hyper, data.median))


def _state_of(hyper: Hyper, centre: np.ndarray, parameters: Parameters) -> SharedAxesState:
    means, precisions = parameters["means"] - centre, parameters["scales"] ** -2
    rates = _rates_at_mode(hyper, precisions, np.ones(len(means), dtype=bool))
    shapes = np.ones((len(means), 1))
    return SharedAxesState(means, parameters["axes"][0], precisions, shapes, 0 * means, rates)


def _rates_at_mode(hyper: Hyper, precisions: Any, active: Any) -> jax.Array:
    rates = (rate_shape(hyper.prior, active) - 1) / rate_rates(hyper.prior, precisions, active)
    return jnp.where(hyper.has_prior, rates, 0.0)


def parameters_of(
    state: SharedAxesState, kept: np.ndarray, centre: np.ndarray, learns_axes: bool
) -> Parameters:
    state = in_stated_order(state, kept, learns_axes)
    return components(centre + state.means, state.axes, state.precisions)


def in_stated_order(state: SharedAxesState, kept: np.ndarray, learns_axes: bool) -> SharedAxesState:
    """Return the kept slots, with learned axes by falling scale and largest entries positive."""
    axes, order = np.asarray(state.axes), np.arange(len(state.axes))
    means, precisions, shapes, spreads = (
        np.asarray(field)[kept]
        for field in (state.means, state.precisions, state.shapes, state.spreads)
    )
    if learns_axes:
        order = np.argsort(np.log(precisions).sum(axis=0), kind="stable")
        axes = axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(len(axes))])
    return SharedAxesState(
        means, axes[:, order], precisions[:, order], shapes, spreads[:, order], None
    )


def components(means: np.ndarray, axes: np.ndarray, precisions: np.ndarray) -> Parameters:
    """Return the declared parameters. Means and precisions may have a leading axis over draws."""
    return {
        "means": means,
        "covariances": (axes / precisions[..., None, :]) @ axes.T,
        "axes": np.broadcast_to(axes, (*means.shape, len(axes))).copy(),
        "scales": precisions**-0.5,
    }


def hyper_of(data: Data, declared: Hyperparameters | None, axes: np.ndarray) -> Hyper:
    table, rounding_variance, d, has_prior = (
        data._table,
        data.rounding_variance,
        data.d,
        declared is not None,
    )
    prior: Any = RichardsonGreenValues(np.zeros(d), np.full(d, np.inf), 1.0, 1.0, np.ones(d))
    if declared is not None:
        prior = declared.values._replace(mean=declared.values.mean - table.centre)
    pilot = cluster_covariance(table, rounding_variance)
    # The least eigenvalue comes from the inverse, whose largest is accurate in any units.
    narrowest = 1 / np.linalg.eigvalsh(np.linalg.inv(pilot))[-1]
    least = _SINGULAR_WITH_PRIOR if has_prior else _SINGULAR
    prior = type(prior)(*(np.asarray(value, dtype=float) for value in prior))
    return Hyper(prior, np.bool_(has_prior), axes, rounding_variance, least * narrowest)


def shrunk_means(
    state: SharedAxesState, along: Projection, prior_precision: Any
) -> tuple[jax.Array, ...]:
    """Update the means under a normal prior.

    The results, each (slots, d), are the means, their posterior variances along the axes, and the
    rows' sums of squares about them.
    """
    spreads = 1 / jnp.maximum(along.counts * state.precisions + prior_precision, _TINY**2)
    pulls = along.gaps * prior_precision * spreads
    means = along.means - along_axes(pulls, state.axes.T)
    return means, spreads, along.scatters + along.counts * pulls**2


def bounded_precisions(hyper: Hyper, shapes: jax.Array, rates: jax.Array) -> jax.Array:
    """Return shapes / rates, limited so that no variance falls below ``least_variance``."""
    return 1 / jnp.maximum(rates / jnp.maximum(shapes, _TINY), hyper.least_variance)


def is_collapsed(hyper: Hyper, state: SharedAxesState) -> Any:
    """Return which variances are at their lower limit, (slots, d)."""
    return state.precisions * hyper.least_variance > 1 - 1e-9


def rate_rates(prior: RichardsonGreenValues, precisions: jax.Array, active: jax.Array) -> jax.Array:
    """Return the rate of each shared rate's gamma distribution given the precisions, (d,)."""
    return prior.rate_rate + precisions.sum(axis=0, where=active[:, None])


def along_axes(vectors: jax.Array, axes: jax.Array) -> jax.Array:
    return (vectors[:, :, None] * axes).sum(axis=1)


def rate_shape(prior: RichardsonGreenValues, active: jax.Array) -> jax.Array:
    """Return the shape of each shared rate's gamma distribution given the precisions."""
    return prior.rate_shape + prior.shape * active.sum()


def _projected(hyper: Hyper, statistics: SufficientStatistics, axes: jax.Array) -> Projection:
    scatters = algebra.diagonal(algebra.in_axes(statistics.scatters, axes))
    gaps = along_axes(statistics.means - hyper.prior.mean, axes)
    return Projection(
        statistics.counts[:, None], statistics.means, gaps, jnp.maximum(scatters, 0.0)
    )

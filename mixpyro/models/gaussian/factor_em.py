"""The M-step of the factor structures.

The factors' scores are latent, as in Ghahramani and Hinton (1996). The step also frees their
covariance and folds it back into the loadings (Liu, Rubin and Wu 1998), without which strong
factors take hundreds of iterations. No part lowers the objective, or inverts a d x d matrix.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mixpyro.models.common.low_rank import LowRank, thin, thin_outer
from mixpyro.models.common.normal_wishart import Penalties, Sizes
from mixpyro.models.common.quadratic import can_expand
from mixpyro.models.common.structures import Factors
from mixpyro.models.data import Data
from mixpyro.models.gaussian.factor_priors import FactorHyperparameters, with_covariances
from mixpyro.models.parameters import Parameters
from mixpyro.models.partition import Start
from mixpyro.models.updates import Expectation, ModeUpdates
from mixpyro.numerics.arrays import SufficientStatistics
from mixpyro.numerics.batch import Batch, joined
from mixpyro.numerics.matrices import diagonal, eigenpairs, like, times

# With more columns for each factor than this, the low rank makes an E-step faster.
_COLUMNS_PER_FACTOR, _FEWEST_COLUMNS = 4, 16
_FIRST_STEPS, _EXACT_STEPS = 3, 100
_FACTORS_PER_STEP, _MOST_STEPS = 4, 4
_LEAST_STRENGTH = 0.05  # a factor that starts at 0 would stay there
_LOST_IN_ROUNDING = 1e10


class FactorState(NamedTuple):
    """The loadings L are in the rotation that has L' U^-1 L diagonal, with these ``strengths``."""

    means: np.ndarray  # less the table's centre
    loadings: np.ndarray  # (components, d, q)
    unique: np.ndarray
    strengths: np.ndarray  # (components, q), in falling order
    directions: np.ndarray  # W, for which the precision is U^-1 - W W'


class FactorUpdates(ModeUpdates):
    def __init__(
        self, data: Data, factors: Factors, priors: Mapping[int, FactorHyperparameters | None]
    ) -> None:
        self.factors, self.prior, self.d = factors, priors[min(priors)], data.d
        self.centre, self.rounding_variance = data.median, data.rounding_variance
        self.column_variances = data.robust_scales**2
        is_wide = data.d > _FEWEST_COLUMNS + _COLUMNS_PER_FACTOR * factors.q
        self.is_thin = is_wide and can_expand(data, is_diagonal=True)
        self.expands = can_expand(data)
        self.width = factors.q if self.is_thin else 1 if self.expands else data.d
        self.sizes, self.scales = Sizes(), np.zeros((max(priors) + 1, data.d))  # by K
        self.mean, self.shrinkage, self.mean_count, self.unique_count = 0.0, 0.0, 0.0, 0.0
        self.pulls = np.zeros((data.d, 1))  # the precision of each column's loadings
        if (prior := self.prior) is not None:
            self.sizes, self.pulls = prior.sizes or Sizes(), prior.loading_scales[:, None] ** -2.0
            self.scales[list(priors)] = [own.scale for own in priors.values() if own]
            self.mean, self.shrinkage, self.mean_count = (
                prior.mean - self.centre,
                prior.shrinkage,
                1,
            )
            self.unique_count = prior.dof + (-2 if prior.on_precision else 2)

    def start(self, starts: Sequence[Start], batch: Batch, is_exact: bool) -> FactorState:
        """Take the leading principal axes of each partition's correlations, and refine them."""
        statistics = joined([start.moments for start in starts])
        statistics = statistics.rounded(self.rounding_variance, diagonal=False)
        counts, q = statistics.counts, self.factors.q
        values, axes = joined([one.derived(_spectrum, self.factors.is_shared) for one in starts])
        squares = self._owned(diagonal(statistics.scatters), batch) + self._scales(batch)
        variances = squares / (self._owned(counts, batch) + self.mean_count)[:, None]
        rest = np.maximum(values[:, q:].mean(axis=1, keepdims=True), _LEAST_STRENGTH)
        lengths = np.sqrt(np.maximum(values[:, :q] - rest, _LEAST_STRENGTH * rest))
        loadings = np.sqrt(variances)[..., None] * axes[..., :q] * lengths[:, None]
        state = self._completed(statistics.means, loadings, variances * rest, batch)
        for _ in range(_EXACT_STEPS if is_exact else _FIRST_STEPS):
            state = self._stepped(state, batch, statistics, counts)
        return state

    def kernels(self, state: FactorState, log_weights: np.ndarray) -> Any:
        return self.quadratics(state, log_weights + self.log_peaks(state))

    def log_peaks(self, state: FactorState) -> np.ndarray:
        logs = np.log(2 * np.pi * state.unique).sum(axis=1) + np.log1p(state.strengths).sum(axis=1)
        return -logs / 2

    def quadratics(self, state: FactorState, constants: np.ndarray) -> Any:
        found = LowRank(constants, state.means, 1 / state.unique, state.directions)
        return found if self.is_thin else found.dense(self.expands)

    def update(self, state: FactorState, batch: Batch, expectation: Expectation) -> FactorState:
        statistics = expectation.kernels.statistics(expectation.sums)  # type: ignore[attr-defined]
        return self.maximised(state, batch, statistics, expectation.counts)

    def maximised(
        self, state: FactorState, batch: Batch, statistics: SufficientStatistics, counts: np.ndarray
    ) -> FactorState:
        """Many factors settle slowly, so a whole scatter serves for several steps."""
        for _ in range(
            1 if self.is_thin else min(1 + self.factors.q // _FACTORS_PER_STEP, _MOST_STEPS)
        ):
            state = self._stepped(state, batch, statistics, counts)
        return state

    def _stepped(
        self, state: FactorState, batch: Batch, statistics: SufficientStatistics, counts: np.ndarray
    ) -> FactorState:
        """Update the means, the loadings, the unique variances and the scores' covariance."""
        scales, shrinkage = self._scales(batch), self.shrinkage
        means, scatters = statistics.means, thin(statistics.scatters, state.directions)
        if self.sizes.is_free:
            of_scale, of_shrinkage = self.sizes.expected(self._penalties(state, batch))
            scales, shrinkage = of_scale[:, None] * scales, of_shrinkage * shrinkage
        if self.prior is not None:
            gaps, pull = means - self.mean, shrinkage / (shrinkage + statistics.counts)
            means, added = means - pull[:, None] * gaps, thin_outer(gaps, state.directions)
            scatters = scatters + like(statistics.counts * pull, added) * added

        own = batch.firsts if self.factors.is_shared else slice(None)
        rows, scatters = self._owned(counts + self.mean_count, batch), self._owned(scatters, batch)
        rows, shares = rows[:, None], (1 + state.strengths[own, None]) ** -0.5
        # These are the sums of the rows times their scores, and of the scores' own products.
        across = scatters[..., 1:] * shares
        products = (state.directions[own] * shares).mT @ across
        products += rows[..., None] * shares**2 * np.eye(self.factors.q)
        squares, turn = eigenpairs(products)
        across, squares = across @ turn, squares[:, None]
        loadings = across / (squares + state.unique[own, :, None] * self.pulls)
        residuals = scatters[..., 0] - np.vecdot(loadings, 2 * across - loadings * squares)
        unique = (residuals + scales) / (rows + self.unique_count)

        loadings *= np.sqrt(squares / rows[..., None])
        if self.prior is not None:
            costs, turn = eigenpairs((loadings * self.pulls).mT @ loadings)
            loadings = loadings @ turn * np.sqrt(2 / (1 + np.sqrt(1 + 4 * costs / rows)))[:, None]
        return self._completed(means, loadings, unique, batch)

    def log_prior(self, state: FactorState, batch: Batch) -> np.ndarray:
        if (prior := self.prior) is None:
            return np.where(batch.any(self._has_collapsed(state)), np.nan, 0.0)
        half, copies = prior.dof / 2, batch.k if self.factors.is_shared else 1
        of_unique = half * np.log(self.scales[batch.k] / 2) - math.lgamma(half)
        of_unique -= self.unique_count / 2 * np.log(state.unique)
        of_loadings = -(np.log(2 * np.pi) + state.loadings**2 * self.pulls).sum(axis=(1, 2)) / 2
        of_means = self.log_peaks(state) + self.d / 2 * math.log(self.shrinkage)
        penalties = self._penalties(state, batch)
        of_penalties = self.sizes.log_kernel(
            penalties._replace(of_scale=penalties.of_scale / copies)
        )
        return batch.total((of_unique.sum(axis=1) + of_loadings) / copies + of_means + of_penalties)

    def parameters(self, state: FactorState) -> Parameters:
        found = with_covariances(canonical(state.loadings, state.unique), state.unique)
        return {"means": state.means + self.centre} | found

    def state(self, parameters: Parameters) -> FactorState:
        means, batch = parameters["means"] - self.centre, Batch([len(parameters["means"])])
        own = slice(1 if self.factors.is_shared else None)
        loadings, unique = parameters["loadings"][own], parameters["unique_variances"][own]
        return self._completed(means, loadings, unique, batch)

    def _owned(self, values: np.ndarray, batch: Batch) -> np.ndarray:
        """Sum the components' values for each covariance."""
        return batch.total(values) if self.factors.is_shared else values

    def _scales(self, batch: Batch) -> np.ndarray:
        return self.scales[batch.sizes if self.factors.is_shared else batch.k]

    def _completed(self, means: Any, loadings: Any, unique: Any, batch: Batch) -> FactorState:
        strengths, turn = eigenpairs((loadings / unique[..., None]).mT @ loadings)
        loadings = loadings @ turn
        directions = loadings / (unique[..., None] * np.sqrt(1 + strengths[:, None]))
        own = loadings, unique, strengths, directions
        return FactorState(means, *(map(batch.each, own) if self.factors.is_shared else own))

    def _penalties(self, state: FactorState, batch: Batch) -> Penalties:
        gaps = state.means - self.mean
        scores = times(state.directions.mT, gaps)
        distances = np.vecdot(gaps, gaps / state.unique) - np.vecdot(scores, scores)
        of_scale = (self.scales[batch.k] / state.unique).sum(axis=1)
        return Penalties(of_scale / 2, self.shrinkage / 2 * distances)

    def _has_collapsed(self, state: FactorState) -> np.ndarray:
        terms = (state.loadings**2).sum(axis=2) + self.column_variances / 1000
        terms += state.means**2 * (self.is_thin or self.expands)
        return ~(_LOST_IN_ROUNDING * state.unique > terms).all(axis=1)


def canonical(loadings: np.ndarray, unique: np.ndarray) -> np.ndarray:
    """Rotate loadings as Lawley and Maxwell (1971) do, with a positive sum in the unique units."""
    standard = loadings / np.sqrt(unique)[..., None]
    turn = eigenpairs(standard.mT @ standard)[1]
    turn = np.where((standard @ turn).sum(axis=-2, keepdims=True) < 0, -turn, turn)
    return loadings @ turn


class _Spectrum(NamedTuple):
    values: np.ndarray
    axes: np.ndarray


def _spectrum(start: Start, is_pooled: bool) -> _Spectrum:
    """Return the eigenpairs of the groups' correlations, from which all rungs start."""
    scatters = start.moments.scatters
    scatters = scatters.sum(axis=0, keepdims=True) if is_pooled else scatters
    # A column that is constant in a group holds only rounding error there.
    least = 1e-20 * np.square(start.values).mean(axis=0) * start.weights.sum()
    units = np.sqrt(diagonal(scatters) + least + 1e-300)
    return _Spectrum(*eigenpairs(scatters / units[:, None] / units[..., None]))

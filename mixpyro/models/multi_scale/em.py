"""Coordinate updates of multiple-scale components, for EM and for variational EM.

An iteration updates the tail weights, rotates the axes, and then sets centres and precisions by the
normal-gamma formulas (after Arnaud et al. 2019). No step lowers the objective.

Along an axis, a row's density is proportional to (1 + v)^-(alpha + 1/2), where alpha is the tail
weight and v is the squared distance in scale units over 2 alpha. Sums are taken in each component's
own axes and about its own centre, so neither a distant cluster nor an outlier costs any digits.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import gammaln

from mixpyro.data.observations import Block
from mixpyro.models.common import tails as tail_steps
from mixpyro.models.common.gamma import log_gamma_density
from mixpyro.models.common.normal_wishart import FIRST_PASSES, Penalties, Sizes
from mixpyro.models.common.quadratic import features_of, unpacked
from mixpyro.models.common.tails import RidgePrior
from mixpyro.models.data import Data
from mixpyro.models.intervals.completions import COMPLETIONS
from mixpyro.models.intervals.form import Form
from mixpyro.models.multi_scale.priors import Hyperparameters, cluster_variances
from mixpyro.models.parameters import Parameters
from mixpyro.models.partition import Start
from mixpyro.models.updates import Expectation, ModeUpdates, Updates
from mixpyro.numerics import matrices
from mixpyro.numerics.arrays import log_sum_exp, outer
from mixpyro.numerics.batch import Batch, joined

_TINY = 1e-100
# The first tail weight of a lone component in variational EM.
_LIGHT_START = 20.0
# Under maximum likelihood, a squared scale below this fraction of a typical cluster's variance has
# collapsed.
_SINGULAR = 1e-6


class MultiScaleState(NamedTuple):
    """A point estimate, or a variational posterior with point estimates of axes and tail weights.

    In a posterior each precision a is gamma with mean ``precisions`` and shape ``shapes``, and
    given a the centre is normal along that axis with variance ``spreads`` / a. In a point estimate
    ``spreads`` is 0.
    """

    means: np.ndarray  # (components, d), less the table's centre
    axes: np.ndarray  # (components, d, d), one per column
    precisions: np.ndarray  # (components, d), and so are the rest
    tails: np.ndarray
    spreads: np.ndarray
    shapes: np.ndarray


class Kernels(NamedTuple):
    """log rho = constants - sum_m powers_m log(1 + v_m), with v = slopes E[x^2] + offsets.

    Here x is a row's coordinate along an axis, and the expectation is over its rounding.
    """

    constants: np.ndarray
    means: np.ndarray
    axes: np.ndarray
    slopes: np.ndarray  # (components, d), and so are the rest
    offsets: np.ndarray
    powers: np.ndarray

    @property
    def nodes(self) -> int:
        return COMPLETIONS

    def log_densities(self, block: Block) -> tuple[np.ndarray, Any]:
        if block.hidden is None:
            return self._along(block, self.axes.mT @ (block.x - self.means[:, :, None]))
        # Each row stands for its completions, which share its membership.
        roots, powers = np.sqrt(self.slopes), self.powers.T[:, :, None]
        rows = Form(self.means, self.axes * roots[:, None], None).completer(block.x, block.hidden)
        found = rows.reweighted(lambda along: 2 * powers / (1 + along**2)).at_nodes(powers - 0.5)
        along = found.along.transpose(2, 0, 1, 3).reshape(*roots.shape, -1) / roots[:, :, None]
        rounding = None if block.rounding is None else np.tile(block.rounding, COMPLETIONS)
        log_rho, work = self._along(completed := Block(along[0], None, rounding), along)
        joint = log_rho.reshape(len(roots), COMPLETIONS, -1) + found.log_weights.swapaxes(0, 1)
        total = log_sum_exp(joint, axis=1)
        return total + block.log_units, (completed, np.exp(joint - total[:, None]), work)

    def _along(self, block: Block, along: np.ndarray) -> tuple[np.ndarray, Any]:
        v, offsets = along * along, self.offsets[:, :, None]
        v *= self.slopes[:, :, None]
        if block.rounding is not None:
            offsets = offsets + (self.axes.mT**2 * self.slopes[:, :, None]) @ block.rounding
        v += offsets
        above = 1 + v
        logs = np.log(above)
        log_rho = self.constants[:, None] - (self.powers[:, None] @ logs)[:, 0]
        return log_rho, (along, v, above, logs)

    def sums(self, block: Block, resp: np.ndarray, work: Any) -> np.ndarray:
        _, resp, (_, v, above, logs) = _completed(block, resp, work)
        return tail_steps.tail_sums(resp[:, None], logs, v, 1 / above)

    def axis_sums(self, rises: np.ndarray, block: Block, resp: np.ndarray, work: Any) -> np.ndarray:
        """For each axis, sum the features of x, and last the rounding.

        The weights are r / (rises + v), which is in proportion to the latent weights once the tail
        weights are ``rises`` times what they were.
        """
        block, resp, work = _completed(block, resp, work)
        mass = work[1] + rises[:, :, None]
        np.divide(resp[:, None], mass, out=mass)
        hidden = np.zeros_like(self.axes) if block.rounding is None else block.rounding_sums(mass)
        return np.concatenate([mass @ features_of(work[0]).mT, hidden], axis=-1)


def _completed(block: Block, resp: np.ndarray, work: Any) -> tuple[Block, np.ndarray, Any]:
    if block.hidden is None:
        return block, resp, work
    completed, shares, work = work
    return completed, (resp[:, None] * shares).reshape(len(resp), -1), work


class AxisUpdates(Updates):
    """The steps that EM and variational EM share."""

    sums_twice = True
    is_point: ClassVar[bool]

    def __init__(self, data: Data, prior: Hyperparameters | None, has_unit_rate: bool) -> None:
        self.centre, self.rounding_variance = data.median, data.rounding_variance
        self.has_unit_rate, self.has_prior, self.width = has_unit_rate, prior is not None, data.d
        self.least_variance = 0.0 if self.has_prior else _SINGULAR * cluster_variances(data).min()
        if prior is None:  # these values make every term of the prior vanish
            prior = Hyperparameters(self.centre, 0.0, np.full(data.d, 0.5), 0.0, 1.0, 0.0)
        self.prior = prior._replace(mean=prior.mean - self.centre, sizes=prior.sizes or Sizes())

    def start(self, starts: Sequence[Start], batch: Batch, is_exact: bool) -> MultiScaleState:
        """Return a first state in each scatter's own axes, with tail and latent weights of 1."""
        statistics = joined([start.moments for start in starts])
        axes = matrices.principal_axes(statistics.scatters)
        counts, means, scatters = statistics.rounded(self.rounding_variance)
        ones = np.ones_like(means)
        first = MultiScaleState(means, axes, ones, ones, ones, ones)
        if not (self.is_point or self.has_unit_rate):
            # Heavy tails let axes turn until a few rows lie exactly across each. With nothing to
            # compete for rows, a lone component can begin light and so avoid that trap.
            first = first._replace(tails=ones * np.where(batch.k == 1, _LIGHT_START, 1.0)[:, None])
        sums = counts, counts[:, None] * ones, 0 * ones, matrices.along_axes(scatters, axes)
        state = self._conjugate(first, self.prior.rate, self.prior.shrinkage, *sums)
        for _ in range(FIRST_PASSES * self.prior.sizes.is_free):
            state = self._conjugate(first, *self._sized(state), *sums)
        return state

    def kernels(self, state: MultiScaleState, log_weights: np.ndarray) -> Kernels:
        rates = 2 * self.latent_rates(state.tails)
        peaks = self.log_precisions(state) + np.log(state.tails / rates / np.pi)
        constants = log_weights + (peaks / 2 + tail_steps.log_peak(state.tails)).sum(axis=1)
        slopes, offsets = state.precisions / rates, state.spreads / rates
        return Kernels(constants, state.means, state.axes, slopes, offsets, state.tails + 0.5)

    def update(self, state: MultiScaleState, batch: Batch, expectation: Expectation) -> Any:
        counts = expectation.counts
        tails = tail_steps.ridge_step(
            state.tails, counts[:, None], expectation.sums, *self.ridge_prior(state)
        )
        # At constant scale, v falls as the tail weight grows. So does the paper's precision.
        rises = tails / state.tails
        precisions = state.precisions / rises if self.has_unit_rate else state.precisions
        factors = rises * (tails + 0.5) / self.latent_rates(tails)
        sums = factors[:, :, None] * expectation.again(Kernels.axis_sums, rises)
        return self.fitted(state._replace(tails=tails, precisions=precisions), counts, sums)

    def parameters(self, state: MultiScaleState) -> Parameters:
        means, axes, precisions, tails, *_ = self.in_stated_order(state)
        return self.components(means, axes, precisions, tails)

    @abstractmethod
    def ridge_prior(self, state: MultiScaleState) -> tuple[RidgePrior, tuple[float, float]]:
        """Return the prior along a ridge step, and the bounds of the tail weights."""

    @abstractmethod
    def log_precisions(self, state: MultiScaleState) -> np.ndarray:
        """Return the expected logarithms of the precisions."""

    def latent_rates(self, tails: np.ndarray) -> Any:
        """Return the rate of each latent weight's gamma prior."""
        return 1.0 if self.has_unit_rate else tails

    def fitted(self, state: MultiScaleState, counts: np.ndarray, sums: np.ndarray) -> Any:
        """Turn the axes, each of which has a scatter of its own, then make the conjugate update."""
        d, (rate, shrinkage) = len(self.centre), self._sized(state)
        mass, first, squares = (
            sums[..., 0],
            sums[..., 1 : d + 1],
            unpacked(sums[..., d + 1 : -d], d),
        )
        if sums[..., -d:].any():
            squares += matrices.from_axes(sums[..., -d:], state.axes.mT[:, None])
        gaps = self._prior_gaps(state) * np.sqrt(shrinkage)
        pulls = np.where(counts[:, None] > tail_steps.EMPTY, state.precisions, 0.0)

        def along_own(rotations: np.ndarray) -> np.ndarray:
            return np.einsum("cmj,cjm->cm", (squares @ rotations.mT[..., None])[..., 0], rotations)

        def cost(rotations: np.ndarray) -> np.ndarray:
            return np.vecdot(pulls, along_own(rotations) + matrices.times(rotations.mT, gaps) ** 2)

        along = matrices.diagonal(squares) + gaps[:, None] ** 2
        across = np.einsum("cmmj->cmj", squares) + outer(gaps)
        turn = matrices.descending_rotation(
            along * pulls[..., None], across * pulls[..., None], cost
        )
        sums = counts, mass, np.vecdot(first, turn.mT), along_own(turn)  # type: ignore[assignment]
        return self._conjugate(state._replace(axes=state.axes @ turn), rate, shrinkage, *sums)

    def penalties(self, state: MultiScaleState) -> Penalties:
        squares = state.spreads + state.precisions * self._prior_gaps(state) ** 2
        of_means = self.prior.shrinkage * squares.sum(axis=1) / 2
        return Penalties(self.prior.rate * state.precisions.sum(axis=1), of_means)

    def precision_prior(self, state: MultiScaleState, power: Any) -> RidgePrior:
        """Return the normal-gamma prior's terms in a ridge step.

        They vanish in the Student form, since the step changes only the paper's form of precision.
        """
        if not self.has_unit_rate:
            return RidgePrior()
        squares = state.spreads + state.precisions * self._prior_gaps(state) ** 2
        fall = self.prior.rate * state.precisions + self.prior.shrinkage * squares / 2
        return RidgePrior(-power, 0.0, fall)

    def in_stated_order(self, state: MultiScaleState) -> MultiScaleState:
        """Put the axes in order of falling scale, with each one's largest entry positive."""
        means, axes, *along = state
        # The paper's prior tells the axes apart by their position, so under it they keep it.
        if not self.has_unit_rate:
            order = np.argsort(state.precisions, axis=1, kind="stable")
            along = [np.take_along_axis(field, order, axis=1) for field in along]
            axes = np.take_along_axis(axes, order[:, None, :], axis=2)
        largest = np.take_along_axis(axes, np.abs(axes).argmax(axis=1)[:, None, :], axis=1)
        return MultiScaleState(means, axes * np.sign(largest), *along)

    def components(self, means: Any, axes: Any, precisions: Any, tails: Any) -> Parameters:
        """Return the declared parameters, from arrays with any leading axes."""
        squares = 1 / (precisions * tails if self.has_unit_rate else precisions)
        return {
            "means": means + self.centre,
            "covariances": matrices.from_axes(squares, axes),
            "axes": axes,
            "scales": squares**0.5,
            "tail_weights": tails,
        }

    def _conjugate(
        self, state: MultiScaleState, rate: Any, shrinkage: Any, *sums: np.ndarray
    ) -> MultiScaleState:
        """Make the normal-gamma update of the centres and the precisions.

        ``sums`` holds the counts, and for each axis the weighted sums of 1, x and E[x^2].
        """
        (counts, mass, first, second), gaps = sums, self._prior_gaps(state)
        strength = np.maximum(shrinkage + mass, _TINY)
        shifts = (first - shrinkage * gaps) / strength
        scatter = np.maximum(second - shifts * (2 * first - shifts * mass), 0.0)
        scatter += shrinkage * (gaps + shifts) ** 2
        shapes = self.prior.shape + counts[:, None] / 2
        numerator = np.maximum(shapes - 0.5, _TINY) if self.is_point else shapes
        return state._replace(
            means=state.means + matrices.times(state.axes, shifts),
            precisions=1 / np.maximum((rate + scatter / 2) / numerator, self.least_variance),
            spreads=np.zeros_like(mass) if self.is_point else 1 / strength,
            shapes=shapes,
        )

    def _prior_gaps(self, state: MultiScaleState) -> np.ndarray:
        """Return each centre less the prior mean, along the component's axes."""
        return matrices.times(state.axes.mT, state.means - self.prior.mean)

    def _sized(self, state: MultiScaleState) -> tuple[np.ndarray, np.ndarray]:
        """Return each component's prior rate and shrinkage, at its expected size factor."""
        of_rate, of_shrinkage = self.prior.sizes.expected(self.penalties(state))
        return of_rate[:, None] * self.prior.rate, of_shrinkage[:, None] * self.prior.shrinkage


class MultiScaleUpdates(AxisUpdates, ModeUpdates):
    is_point = True

    def log_prior(self, state: MultiScaleState, batch: Batch) -> np.ndarray:
        prior, precisions = self.prior, state.precisions
        if not self.has_prior:
            return np.zeros(len(batch))
        terms = (
            prior.shape * np.log(prior.rate * precisions)
            - gammaln(prior.shape)
            + np.log(prior.shrinkage / (2 * np.pi * precisions)) / 2
            + log_gamma_density(state.tails, prior.tail_shape, prior.tail_rate)
        )
        return batch.total(terms.sum(axis=1) + prior.sizes.log_kernel(self.penalties(state)))

    def is_singular(self, state: MultiScaleState, batch: Batch, counts: np.ndarray) -> np.ndarray:
        if self.has_prior:
            # Under a shape below 1/2, a precision with too few rows has its mode at 0.
            return batch.any(self.prior.shape.min() + counts / 2 < 0.5)
        on_floor = (state.precisions * self.least_variance > 1 - 1e-9).any(axis=1)
        return batch.any(on_floor | (counts < len(self.centre) + 1))

    def state(self, parameters: Parameters) -> MultiScaleState:
        means, tails = parameters["means"] - self.centre, parameters["tail_weights"]
        precisions = parameters["scales"] ** -2 / (tails if self.has_unit_rate else 1.0)
        return MultiScaleState(
            means, parameters["axes"], precisions, tails, 0 * means, 1 + 0 * means
        )

    def log_precisions(self, state: MultiScaleState) -> np.ndarray:
        return np.log(state.precisions)

    def ridge_prior(self, state: MultiScaleState) -> tuple[RidgePrior, tuple[float, float]]:
        prior = self.prior
        power, _, fall, _ = self.precision_prior(state, prior.shape - 0.5)
        ridge = RidgePrior(power + prior.tail_shape - 1, prior.tail_rate * state.tails, fall)
        return (
            ridge,
            tail_steps.TAIL_BOUNDS_UNDER_PRIOR if self.has_prior else tail_steps.TAIL_BOUNDS,
        )

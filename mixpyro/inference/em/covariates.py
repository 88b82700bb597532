"""EM with covariates, whose M-step of the weights is a Newton step on a multinomial logit."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mixpyro.data.observations import Block, Sums
from mixpyro.models import logit
from mixpyro.models.bound import BoundModel
from mixpyro.models.parameters import Parameters
from mixpyro.models.partition import Start
from mixpyro.models.updates import Expectation, ModeUpdates, softmax
from mixpyro.numerics.batch import Batch, stretches

# Without a prior a step can be endless, where a covariate parts the classes.
_LONGEST_STEP, _MOST_HALVINGS = 4.0, 20
_RIDGE, _ROUNDING = 1e-10, 1e-13
_CHUNK_CELLS = 2**17


class _State(NamedTuple):
    components: Any
    slopes: np.ndarray  # (components, 1 + terms) on the standardised terms, the intercept first


class Regressed(ModeUpdates):
    """A family's updates, with the logit's beside them."""

    def __init__(self, inner: ModeUpdates, bound: BoundModel) -> None:
        self.inner, self.weights, self.has_noise = inner, bound.weights, bound.has_noise
        self.predictors: Any = bound.table.predictors
        self.precision = 0.0 if bound.model.prior is None else logit.SLOPE_SD**-2
        self.width, self.sums_twice = inner.width, inner.sums_twice
        self.divides_itself = inner.divides_itself

    def slopes(self, state: _State) -> np.ndarray:
        return state.slopes

    def start(self, starts: Sequence[Start], batch: Batch, is_exact: bool) -> _State:
        slopes = np.zeros((batch.ends[-1], 1 + len(self.predictors.centre)))
        odds = [(one.counts + 0.01) / (one.noise_count + 0.01) for one in starts]
        slopes[:, 0] = np.log(np.concatenate(odds))
        return _State(self.inner.start(starts, batch, is_exact), slopes)

    def kernels(self, state: _State, log_weights: np.ndarray) -> Any:
        return self.inner.kernels(state.components, log_weights)

    def update(self, state: _State, batch: Batch, expectation: Expectation) -> _State:
        components = self.inner.update(state.components, batch, expectation)
        return _State(components, self._stepped(state.slopes, batch, expectation))

    def log_prior(self, state: _State, batch: Batch) -> np.ndarray:
        return self.inner.log_prior(state.components, batch) + self._log_prior(state.slopes, batch)

    def parameters(self, state: _State) -> Parameters:
        own = logit.in_given_units(self.predictors, logit.centred(state.slopes, self.has_noise))
        return self.inner.parameters(state.components) | {logit.COEFFICIENTS: own}

    def state(self, parameters: Parameters) -> _State:
        return _State(self.inner.state(parameters), logit.standardised(self.predictors, parameters))

    def is_singular(self, state: _State, batch: Batch, counts: np.ndarray) -> Any:
        return self.inner.is_singular(state.components, batch, counts)

    def is_stalled(self, state: _State) -> bool:
        return self.inner.is_stalled(state.components)

    def _log_prior(self, slopes: np.ndarray, batch: Batch) -> np.ndarray:
        weights = self.weights.of_batch(batch)
        logits = weights.with_noise(slopes[:, 0], np.zeros(len(batch)))
        logs = logits - weights.slots.each(np.logaddexp.reduceat(logits, weights.slots.firsts))
        found = weights.constants + weights.slots.total(weights.powers * logs)
        if not self.precision:
            return found
        each = math.log(self.precision / (2 * math.pi)) - self.precision * slopes[:, 1:] ** 2
        return found + batch.total(each.sum(axis=1)) / 2

    def _stepped(self, slopes: np.ndarray, batch: Batch, expectation: Expectation) -> np.ndarray:
        """Take a Newton step in each mixture, halved until its objective does not fall."""
        over = partial(_totals, batch, self.has_noise, expectation.weightings)

        def objective(at: np.ndarray, normalisers: np.ndarray) -> np.ndarray:
            fits = batch.total(np.vecdot(expectation.term_sums, at))
            return fits - normalisers + self._log_prior(at, batch)

        normalisers, expected, *curvatures = expectation.rows.total(partial(over, slopes, True))
        pulls, steps = expectation.term_sums - expected, np.empty_like(slopes)
        for (_, own, k), curvature in zip(batch.groups, curvatures, strict=True):
            stacks = (one[own].reshape(len(curvature), k, -1) for one in (slopes, pulls))
            steps[own] = self._newton(curvature, *stacks).reshape(-1, slopes.shape[1])
        before = objective(slopes, normalisers)
        least = before - _ROUNDING * (np.abs(before) + np.abs(normalisers))
        for _ in range(_MOST_HALVINGS):
            (normalisers,) = expectation.rows.total(partial(over, slopes + steps, False))
            if not (falls := objective(slopes + steps, normalisers) < least).any():
                break
            steps[batch.each(falls)] /= 2
        return slopes + steps * ~batch.each(falls)[:, None]

    def _newton(self, curvature: np.ndarray, slopes: np.ndarray, pulls: np.ndarray) -> np.ndarray:
        """Add the priors for mixtures of one K. That of the weights is worth some central rows."""
        (count, k, size), powers = slopes.shape, self.weights.powers(slopes.shape[1])
        central, precisions = np.eye(size, 1), np.append(0.0, [self.precision] * (size - 1))
        weights = softmax(slopes @ central, self.has_noise)[0]
        pulls = (
            pulls + (powers[:k, None] - powers.sum() * weights) * central.T - precisions * slopes
        )
        curvature = curvature + _curvature(weights, central, powers.sum())
        ridge = _RIDGE * (1 + curvature.max(axis=(1, 2), keepdims=True))
        curvature += np.eye(k * size) * (np.tile(precisions, k) + ridge)
        steps = np.linalg.solve(curvature, pulls.reshape(count, -1, 1))
        return steps / np.maximum(np.abs(steps).max(axis=1, keepdims=True) / _LONGEST_STEP, 1.0)


def _totals(
    batch: Batch, has_noise: bool, weightings: Any, slopes: np.ndarray, derives: bool, block: Block
) -> Sums:
    """Sum each mixture's log normaliser over the rows.

    If it ``derives``, add the gradient, and the curvatures of each stretch of equal K.
    """
    terms, normalisers, expected = block.covariates, np.empty(len(batch)), np.empty_like(slopes)
    mass = terms[:1] if block.weight is None else terms[:1] * block.weight
    mass = mass[weightings] if len(mass) > 1 else np.broadcast_to(mass, (len(batch), len(block)))
    curvatures = []
    for among, own, k in batch.groups:
        stack, found = slopes[own].reshape(-1, k, len(terms)), []
        for some in stretches([k * terms.size] * len(stack), _CHUNK_CELLS):
            weights, logs = softmax(stack[some] @ terms, has_noise)
            rows = mass[among][some]
            normalisers[among][some] = np.vecdot(logs, rows)
            if derives:
                expected[own].reshape(stack.shape)[some] = (weights * rows[:, None]) @ terms.T
                found.append(_curvature(weights, terms, rows[:, None]))
        curvatures += [np.concatenate(found)] if derives else []
    return (normalisers, expected, *curvatures) if derives else (normalisers,)


def _curvature(weights: np.ndarray, terms: np.ndarray, mass: Any) -> np.ndarray:
    """Return the logit's information, (mixtures, K x terms, K x terms)."""
    (count, k, _), size = weights.shape, len(terms)
    spread = (weights[:, :, None] * terms).reshape(count, k * size, -1)
    weighted = spread * mass
    found = -(weighted @ spread.mT).reshape(count, k, size, k, size)
    own = (weighted @ terms.T).reshape(count, k, size, size)
    found[:, np.arange(k), :, np.arange(k)] += own.swapaxes(0, 1)
    return found.reshape(count, k * size, k * size)

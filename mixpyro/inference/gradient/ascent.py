"""Stochastic gradient ascent on the free energy, which is the evidence lower bound (ELBO).

The steps come in rounds. A round is level if the free energy has not clearly risen since the round
before and no setting of the guide still drifts.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import optim

from mixpyro.inference import progress
from mixpyro.inference.gradient.guides import Guide
from mixpyro.inference.gradient.modes import Objective
from mixpyro.inference.gradient.target import Density, Target
from mixpyro.numerics.compiled.xla import Jitted

ROUND = 250
# Each level round divides the learning rate by `_COOLING`, and `_LEVEL_ROUNDS` of them end the
# ascent.
_COOLING = 3
_LEVEL_ROUNDS = 4
# A setting still drifts if its mean gradient is this many standard errors from 0.
_DRIFT = 4.5


class Minibatches(NamedTuple):
    """An unbiased estimate of the log density from rows drawn in proportion to their weights.

    A batch's error is nearly linear across the posterior, which gives a control variate:
    subtracting the batch's tangent at a nearby ``anchor``, and adding that of all rows, removes
    most of the noise.
    """

    density: Density
    ones: Any  # (batch_size,)
    cumulative_weight: Any
    anchor: Any
    objective: Any  # on all rows, at the anchor
    gradient: Any

    def estimate(self, point: jax.Array, key: jax.Array) -> jax.Array:
        total = self.cumulative_weight[-1]
        places = total * jax.random.uniform(key, self.ones.shape)
        at = jnp.searchsorted(self.cumulative_weight, places)
        batch = self.density.on_rows(at, self.ones * total / len(at))
        objective, gradient = jax.value_and_grad(batch.unconstrained)(self.anchor)
        error = objective - self.objective + (gradient - self.gradient) @ (point - self.anchor)
        return batch.unconstrained(point) - error


class Round(NamedTuple):
    """The record of one round of steps.

    A step whose free energy or gradient was not finite changed nothing, and its free energy is NaN.
    """

    free_energies: np.ndarray  # a one-draw estimate at each step
    points: np.ndarray  # (steps, size), the draws
    mean_settings: Any
    drift: float  # the largest mean gradient, in standard errors

    @property
    def finite(self) -> np.ndarray:
        return np.isfinite(self.free_energies)


class Ascent:
    """The optimisation of one guide by Adam. ``trace`` holds each step's free energy estimate."""

    def __init__(
        self,
        target: Target,
        guide: Guide,
        anchor: np.ndarray,
        batch_size: int | None,
        rng: np.random.Generator,
    ) -> None:
        self._target, self._propose, self._anchor, self._rng = target, guide.propose, anchor, rng
        self._settings, self._batch_size = guide.settings, batch_size
        if batch_size is not None:
            self._cumulative_weight = jnp.cumsum(target.density.sample_weight)
        self.trace = np.empty(0)

    def maximise(self, rate: float, most_steps: int) -> bool:
        """Step until the free energy levels off at ever smaller rates. Return whether it did."""
        state, previous, level_rounds = _first_state(self._settings), None, 0
        while level_rounds < _LEVEL_ROUNDS and (count := min(ROUND, most_steps - len(self.trace))):
            progress.report(level_rounds / _LEVEL_ROUNDS)
            state, latest = self._round(state, rate / _COOLING**level_rounds, count)
            self.trace = np.append(self.trace, latest.free_energies)
            if not latest.finite.any():
                break
            # The mean over a round is much closer to the optimum than its last step is.
            self._settings = latest.mean_settings
            self._anchor = latest.points[latest.finite].mean(axis=0)
            level_rounds += previous is not None and count == ROUND and _is_level(previous, latest)
            previous = latest
        return level_rounds == _LEVEL_ROUNDS

    def draws(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return draws from the guide, (count, size), and log(target / guide) at each, (count,)."""
        state = _first_state(self._settings)
        sizes = (min(ROUND, count - done) for done in range(0, count, ROUND))
        rounds = [self._round(state, 0.0, size)[1] for size in sizes]
        points = np.concatenate([one.points for one in rounds])
        return points, np.concatenate([one.free_energies for one in rounds])

    def _round(self, state: Any, rate: float, count: int) -> tuple[Any, Round]:
        data: Density | Minibatches = self._target.density
        if self._batch_size is not None:
            objective, gradient = Objective(self._target.density)(self._anchor)
            rows = np.ones(self._batch_size), self._cumulative_weight
            data = Minibatches(self._target.density, *rows, self._anchor, objective, gradient)
        key = jax.random.key(self._rng.integers(2**63))
        state, found = _steps(self._propose, data, state, key, rate, count)
        free_energies, points, mean_settings, drift = jax.device_get(found)
        return state, Round(free_energies[:count], points[:count], mean_settings, float(drift))


def _is_level(previous: Round, latest: Round) -> bool:
    before, after = (one.free_energies[one.finite] for one in (previous, latest))
    error = np.sqrt(before.var() / len(before) + after.var() / len(after))
    return bool(after.mean() - before.mean() <= 2 * error and latest.drift < _DRIFT)


@Jitted
def _first_state(settings: Any) -> Any:
    step, moments = optim.Adam(0.0).init(settings)
    return step.astype(int), moments


@Jitted
def _steps(
    propose: Any, data: Density | Minibatches, state: Any, key: Any, rate: Any, count: Any
) -> tuple[Any, tuple]:
    """Take ``count`` Adam steps, and return the new state and the fields of a ``Round``."""
    # Squared gradients are remembered only briefly, so that the large ones of a poor start fade.
    optimiser = optim.Adam(lambda _: rate, b2=0.99)

    def loss(settings: Any, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        guide_key, batch_key = jax.random.split(key)
        point, log_q = propose(settings, guide_key)
        if isinstance(data, Minibatches):
            return log_q - data.estimate(point, batch_key), point
        return log_q - data.unconstrained(point), point

    def step(at: jax.Array, carry: tuple) -> tuple:
        state, values, points, sums = carry
        settings = optimiser.get_params(state)
        (value, point), slope = jax.value_and_grad(loss, has_aux=True)(
            settings, jax.random.fold_in(key, at)
        )
        is_finite = jnp.isfinite(value + sum(leaf.sum() for leaf in jax.tree.leaves(slope)))
        slope = jax.tree.map(lambda leaf: jnp.where(is_finite, leaf, 0.0), slope)
        moved = optimiser.update(slope, state)
        state = jax.tree.map(lambda new, old: jnp.where(is_finite, new, old), moved, state)
        sums = jax.tree.map(jnp.add, sums, (settings, slope, jax.tree.map(jnp.square, slope)))
        values = values.at[at].set(jnp.where(is_finite, -value, jnp.nan))
        return state, values, points.at[at].set(point), sums

    zeros = jax.tree.map(jnp.zeros_like, optimiser.get_params(state))
    size = jax.eval_shape(propose, zeros, key)[0].size
    blank = jnp.zeros(ROUND), jnp.zeros((ROUND, size)), (zeros,) * 3
    state, values, points, sums = jax.lax.fori_loop(0, count, step, (state, *blank))
    settings, slopes, squares = sums
    drifts = jax.tree.map(lambda s, q: jnp.max(jnp.abs(s) / jnp.sqrt(q + 1e-300)), slopes, squares)
    mean_settings = jax.tree.map(lambda total: total / count, settings)
    return state, (values, points, mean_settings, jnp.stack(jax.tree.leaves(drifts)).max())

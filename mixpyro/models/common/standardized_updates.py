"""A family's EM and variational updates in standardised columns, behind the table's own units."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.models.common.variational import Posterior
from mixpyro.models.parameters import Parameters, in_table_units, rescaled
from mixpyro.models.updates import EMUpdates
from mixpyro.numerics.remote import BlockFunction, comparable
from mixpyro.numerics.rows import Block, Rows
from mixpyro.numerics.statistics import Expectation, Scores, SufficientStatistics


class Hyper(NamedTuple):
    inner: Any
    scales: Any  # (d,), by which the columns are divided

    @property
    def log_jacobian(self) -> jax.Array:
        """What a log density over the columns gains in the table's units."""
        return -jnp.log(self.scales).sum()


@dataclass(frozen=True)
class StandardizedUpdates:
    """Updates whose state is standardised. The Jacobian of the rows joins the log weights."""

    inner: Any

    def start(
        self, hyper: Hyper, statistics: SufficientStatistics, active: jax.Array, tol: Any
    ) -> Any:
        state = self.inner.start(hyper.inner, _rescaled(statistics, 1 / hyper.scales), active, tol)
        return state, hyper.scales

    def expect(self, hyper: Hyper, state: Any, log_weights: jax.Array, rows: Rows) -> Expectation:
        log_weights, rows = log_weights + hyper.log_jacobian, _DividedRows(rows, hyper.scales)
        return self.inner.expect(hyper.inner, state[0], log_weights, rows)

    def update(
        self,
        hyper: Hyper,
        state: Any,
        log_weights: jax.Array,
        expectation: Expectation,
        rows: Rows,
        active: jax.Array,
    ) -> Any:
        log_weights, rows = log_weights + hyper.log_jacobian, _DividedRows(rows, hyper.scales)
        moved = self.inner.update(hyper.inner, state[0], log_weights, expectation, rows, active)
        return moved, hyper.scales

    def log_prior(self, hyper: Hyper, state: Any, active: jax.Array) -> jax.Array:
        # The site of the means is in the table's units.
        of_means = hyper.inner.has_prior * active.sum() * hyper.log_jacobian
        return self.inner.log_prior(hyper.inner, state[0], active) + of_means

    def kl_divergence(self, hyper: Hyper, state: Any, active: jax.Array) -> jax.Array:
        return self.inner.kl_divergence(hyper.inner, state[0], active)

    def is_singular(
        self, hyper: Hyper, state: Any, counts: jax.Array, active: jax.Array
    ) -> jax.Array:
        return self.inner.is_singular(hyper.inner, state[0], counts, active)

    def score(self, hyper: Hyper, state: Any, log_weights: jax.Array, rows: Rows) -> Scores:
        log_weights, rows = log_weights + hyper.log_jacobian, _DividedRows(rows, hyper.scales)
        return self.inner.score(hyper.inner, state[0], log_weights, rows)

    def statistics(self, state: Any, counts: jax.Array) -> SufficientStatistics:
        return _rescaled(self.inner.statistics(state[0], counts), state[1])


def em_updates(inner: EMUpdates, scales: np.ndarray) -> EMUpdates:
    def parameters(state: Any) -> Parameters:
        return in_table_units(inner.parameters(state[0]), scales)

    def state(parameters: Parameters) -> Any:
        return inner.state(rescaled(parameters, 1 / scales)), scales

    hyper = Hyper(inner.hyper, scales)
    return EMUpdates(StandardizedUpdates(inner.steps), hyper, parameters, state)


class StandardizedPosterior(Posterior):
    def __init__(self, inner: Posterior, scales: np.ndarray) -> None:
        self.inner, self.hyper = inner, Hyper(inner.hyper, scales)
        self.updates = StandardizedUpdates(inner.updates)
        if inner.plain_updates is not None:
            self.plain_updates = StandardizedUpdates(inner.plain_updates)

    def is_singular(self, state: Any, kept: np.ndarray) -> bool:
        return self.inner.is_singular(state[0], kept)

    def point_values(self, k: int) -> int:
        return self.inner.point_values(k)

    def parameters(self, state: Any, kept: np.ndarray) -> Parameters:
        return in_table_units(self.inner.parameters(state[0], kept), self.hyper.scales)

    def draws(
        self, state: Any, kept: np.ndarray, count: int, rng: np.random.Generator
    ) -> Parameters:
        return in_table_units(self.inner.draws(state[0], kept, count, rng), self.hyper.scales)


def _rescaled(statistics: SufficientStatistics, factors: jax.Array) -> SufficientStatistics:
    counts, means, scatters = statistics
    return SufficientStatistics(counts, means * factors, scatters * factors[:, None] * factors)


class _DividedRows(NamedTuple):
    rows: Rows
    scales: jax.Array

    def total(self, function: BlockFunction, arguments: Any) -> Any:
        return self.rows.total(_OnDivided(comparable(function)), (self.scales, arguments))


@dataclass(frozen=True)
class _OnDivided:
    parts: tuple

    def __call__(self, arguments: tuple[jax.Array, Any], block: Block) -> Any:
        (function, *owner), scales = self.parts, arguments[0][:, None]
        divided = block._replace(x=block.x / scales, rounding=block.rounding / scales**2)
        return function(*owner, arguments[1], divided)

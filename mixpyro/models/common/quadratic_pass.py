"""One pass over the rows for components whose log density is quadratic.

The pass returns the log normaliser and the sufficient statistics under the responsibilities. It
serves EM and variational EM for every family that is Gaussian given its parameters.
"""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.numerics.compiled.algebra import diagonal, outer
from mixpyro.numerics.compiled.special import exp_of_negative, log1p_of_positive
from mixpyro.numerics.rows import Block, Rows, given_classes
from mixpyro.numerics.statistics import Expectation, Scores, SufficientStatistics

_SMALLEST_COUNT = 1e-200


class Quadratics(NamedTuple):
    """The components' log densities, as quadratic forms.

    The log of a row's unnormalised responsibility is log rho_k(x) = constants_k - (x - means_k)'
    precisions_k (x - means_k) / 2. The E-step takes its expectation over the rounding of x, so the
    scatters that it returns include the cells' rounding variances. ``score`` does not.
    """

    constants: jax.Array  # (slots,), with the log weight; -inf for an unused slot
    means: jax.Array  # (slots, d), less the table's centre
    precisions: jax.Array  # (slots, d, d)


def responsibilities(log_rho: jax.Array, block: Block) -> tuple[jax.Array, jax.Array]:
    """Return the weighted responsibilities, (slots, rows), and the weighted log normaliser."""
    log_rho, weight = given_classes(log_rho, block.known), block.weight
    top = log_rho.max(axis=0)
    rho = jax.lax.optimization_barrier(exp_of_negative(log_rho - top))
    total = rho.sum(axis=0)
    return rho * (weight / total), ((top + log1p_of_positive(total - 1)) * weight).sum()


def scores(log_rho: jax.Array, block: Block) -> Scores:
    resp, log_likelihood = responsibilities(log_rho, block)
    top = given_classes(log_rho, block.known).max(axis=0)
    log_certainty = (top * block.weight).sum() - log_likelihood
    shortfall = jnp.where(resp > 0, resp * (top - log_rho), 0.0).sum()
    return Scores(log_likelihood, log_certainty, shortfall - log_certainty)


@dataclass(frozen=True)
class QuadraticPass:
    """A pass over the rows, by one of three kinds of arithmetic.

    "expanded" writes each row as features (1, x, x^2, the products of pairs), so that the E-step
    is one matrix product and the statistics are another. "diagonal" does so with (1, x, x^2).
    "centred" subtracts each mean first: slower, but exact for a tight cluster far away.
    """

    kind: Literal["expanded", "diagonal", "centred"]

    @property
    def expands_squares(self) -> bool:
        return self.kind != "centred"

    def expect(self, quadratics: Quadratics, rows: Rows) -> Expectation:
        """Make the E-step, whose ``statistics`` are :class:`SufficientStatistics`."""
        if self.kind == "centred":
            log_normaliser, *sums = rows.total(_centred_sums, quadratics)
        else:
            log_normaliser, sums = rows.total(self._feature_sums, self._coefficients(quadratics))
        statistics = self._statistics(quadratics, sums)
        return Expectation(log_normaliser, statistics.counts, statistics)

    def score(self, quadratics: Quadratics, rows: Rows) -> Scores:
        if self.kind == "centred":
            return rows.total(_centred_scores, quadratics)
        return rows.total(self._feature_scores, self._coefficients(quadratics))

    def _statistics(self, quadratics: Quadratics, sums: Any) -> SufficientStatistics:
        """Return sufficient statistics from the features' totals, or from sums about each mean."""
        if self.kind == "centred":
            return statistics_of(*sums, origin=quadratics.means)
        slots, d = quadratics.means.shape
        totals = sums[:, :slots]
        squares = self._unpacked(totals[d + 1 :].T, d)
        statistics = statistics_of(totals[0], totals[1 : d + 1].T, squares, origin=jnp.zeros(d))
        if self.kind == "diagonal":
            return statistics._replace(scatters=statistics.scatters * jnp.eye(d))
        return statistics

    def _pairs(self, d: int) -> tuple[np.ndarray, ...]:
        """Return the two columns of each quadratic feature, with the d squares first."""
        if self.kind == "diagonal":
            return np.diag_indices(d)
        return tuple(np.hstack([np.diag_indices(d), np.triu_indices(d, 1)]))

    def _coefficients(self, quadratics: Quadratics) -> jax.Array:
        """Return the coefficients of log rho on the features, (slots, features)."""
        constants, means, precisions = quadratics
        first, second = self._pairs(means.shape[1])
        linear = (precisions * means[:, None, :]).sum(axis=-1)
        constants = jnp.maximum(constants, -1e300) - (linear * means).sum(axis=-1) / 2
        square = precisions[:, first, second] * np.where(first == second, -0.5, -1.0)
        return jnp.concatenate([constants[:, None], linear, square], axis=1)

    def _features(self, block: Block) -> jax.Array:
        """Return 1, x and the expected products of pairs of columns, (features, rows)."""
        x, rounding = block.x, block.rounding
        if self.kind == "diagonal":
            return jnp.concatenate([jnp.ones_like(x[:1]), x, x * x + rounding])
        d, (first, second) = len(x), self._pairs(len(x))
        # With a row of ones in front, every feature is a product of two rows: one fused loop.
        x = jax.lax.optimization_barrier(jnp.concatenate([jnp.ones_like(x[:1]), x]))
        products = x[np.r_[[0] * (d + 1), first + 1]] * x[np.r_[: d + 1, second + 1]]
        return products + jnp.pad(rounding, [(d + 1, len(first) - d), (0, 0)])

    def _unpacked(self, squares: jax.Array, d: int) -> jax.Array:
        first, second = self._pairs(d)
        position = np.zeros((d, d), dtype=int)
        position[first, second] = position[second, first] = np.arange(len(first))
        return squares[:, position]

    def _feature_sums(self, coefficients: jax.Array, block: Block) -> tuple[jax.Array, jax.Array]:
        features = self._features(block)
        resp, log_normaliser = responsibilities(coefficients @ features, block)
        return log_normaliser, weighted_sums(features, resp)

    def _feature_scores(self, coefficients: jax.Array, block: Block) -> Scores:
        return scores(coefficients @ self._features(block.unrounded()), block)


def weighted_sums(features: jax.Array, mass: jax.Array) -> jax.Array:
    """Return ``features @ mass.T``, with columns of zeros after the last slot's."""
    # The product is fastest with the small factor transposed first, in whole vectors of four.
    return features @ jax.lax.optimization_barrier(jnp.pad(mass.T, [(0, 0), (0, -len(mass) % 4)]))


def statistics_of(
    counts: Any, sums: Any, squares: Any, *, origin: jax.Array
) -> SufficientStatistics:
    """Return the sufficient statistics from sums of 1, of x - origin and of its outer product."""
    shifts = sums / jnp.maximum(counts, _SMALLEST_COUNT)[:, None]
    scatters = squares - counts[:, None, None] * outer(shifts)
    return SufficientStatistics(counts, origin + shifts, scatters)


def centred(quadratics: Quadratics, block: Block) -> tuple[jax.Array, jax.Array]:
    """Return the gaps from each mean, (slots, d, rows), and log rho, (slots, rows)."""
    gaps = block.x - quadratics.means[:, :, None]
    distances = (gaps * (quadratics.precisions @ gaps)).sum(axis=1)
    distances += diagonal(quadratics.precisions) @ block.rounding
    return gaps, quadratics.constants[:, None] - distances / 2


def sums_about_means(gaps: jax.Array, mass: jax.Array, block: Block) -> tuple[jax.Array, ...]:
    """Sum 1, the gaps and their expected outer products, with weights (slots, rows)."""
    weighted = gaps * mass[:, None, :]
    hidden = block.rounding_sums(mass)[:, None, :] * jnp.eye(len(block.x))
    return mass.sum(axis=1), weighted.sum(axis=2), weighted @ gaps.mT + hidden


def _centred_sums(quadratics: Quadratics, block: Block) -> tuple[jax.Array, ...]:
    gaps, log_rho = centred(quadratics, block)
    resp, log_normaliser = responsibilities(log_rho, block)
    return log_normaliser, *sums_about_means(gaps, resp, block)


def _centred_scores(quadratics: Quadratics, block: Block) -> Scores:
    return scores(centred(quadratics, block.unrounded())[1], block)

"""Conditionals of components with column factors, which every jump must propose.

The prior of a mean is not conjugate. So components are proposed from the conjugate posterior under
a weaker prior, with the least factor in every column, and are weighted by the ratio of the two.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.models.common.gamma import log_gamma_density
from mixpyro.models.common.normal_wishart import LEAST_SIZE
from mixpyro.models.conditionals import Conditioned, Groups, statistics_of, where_new
from mixpyro.models.gaussian.columns import log_root_covariance, squares
from mixpyro.models.gaussian.normal import LOGISTIC_SCALE, WithFactors
from mixpyro.models.gaussian.priors import Hyperparameters
from mixpyro.numerics.arrays import SufficientStatistics, outer
from mixpyro.numerics.compiled.algebra import diagonal, product
from mixpyro.numerics.compiled.stream import Stream
from mixpyro.numerics.compiled.triangular import cholesky, inverse, log_determinant

_NEWTON_STEPS, _LONGEST_STEP = 2, 1.0


class StretchedHyper(NamedTuple):
    conjugate: Any
    shape: Any
    mean: Any  # less the table's centre
    shrinkage: Any
    dof: Any
    scale: Any  # (d, d), or its diagonal
    step: Any  # (d, d), a Cholesky factor of the covariance of a child's log roots about its twin's


class StretchedComponents(NamedTuple):
    conjugate: Any
    roots: Any  # (slots, d)


def with_columns(conjugate: Conditioned, prior: Hyperparameters) -> Conditioned:
    step = np.linalg.cholesky(2 * log_root_covariance(prior))
    values = prior.mean - conjugate.hyper.origin, prior.shrinkage, prior.dof, prior.packed_scale
    return conjugate._replace(
        conditionals=Stretched(conjugate.conditionals),
        hyper=StretchedHyper(conjugate.hyper, prior.column_shape, *values, step),
        component=StretchedComponents(conjugate.component, np.ones(len(step))),
    )


@dataclass(frozen=True)
class Stretched(WithFactors):
    """The conjugate conditionals must also offer ``resized`` and ``precisions``."""

    def log_prior(self, hyper: StretchedHyper, shared: Any, components: Any) -> jax.Array:
        """Return the log prior of each mean and precision, with that of their factors."""
        roots, resized = components.roots, self._resized(hyper, shared, components.roots)
        of_rest = self.conjugate.log_prior(*resized, components.conjugate)
        return of_rest + _log_factor_prior(hyper, roots) + self._log_weight(hyper, components)

    def match_moments(
        self, stream: Stream, hyper: Any, shared: Any, pair: Any, share: Any, splits: Any
    ) -> tuple[StretchedComponents, jax.Array]:
        """The first child has its parent's factors, and the second takes a step away."""
        trio, log_stretch = self.conjugate.match_moments(
            stream, hyper.conjugate, shared, pair.conjugate, share, splits
        )
        (first, second), step = pair.roots, hyper.step
        drawn = first * jnp.exp((step * stream.normal(first.shape)).sum(axis=-1))
        second = jnp.where(splits, drawn, second)
        z = (inverse(step) * jnp.log(second / first)).sum(axis=-1)
        proposal = (jax.scipy.stats.norm.logpdf(z) - jnp.log(2 * second**2)).sum()
        found = StretchedComponents(trio, jnp.array([first, second, first]))
        return found, log_stretch - proposal + log_determinant(step)

    def estimate(self, hyper: StretchedHyper, shared: Any, statistics: SufficientStatistics) -> Any:
        roots = _rough(hyper, statistics)
        found = self.conjugate.estimate(*self._resized(hyper, shared, roots), statistics)
        return StretchedComponents(found, roots)

    def predictive(self, hyper: StretchedHyper, shared: Any, groups: Groups) -> jax.Array:
        roots = _rough(hyper, statistics_of(self, shared, groups))
        return self.conjugate.predictive(*self._resized(hyper, shared, roots), groups)

    def evidence(
        self, stream: Stream, hyper: Any, shared: Any, statistics: Any, components: Any, new: Any
    ) -> tuple[StretchedComponents, jax.Array]:
        """Propose the logs of the ``new`` roots from logistics that fit their posterior."""
        centres, factors, whiteners = _fitted(hyper, statistics)
        z = LOGISTIC_SCALE * jax.scipy.special.logit(stream.uniform(centres.shape))
        roots = where_new(new, jnp.exp(centres + _rows_times(z, whiteners)), components.roots)
        z = _rows_times(jnp.log(roots) - centres, factors)
        proposal = jax.scipy.stats.logistic.logpdf(z, 0, LOGISTIC_SCALE) - jnp.log(2 * roots**2)
        drawn, evidence = self.conjugate.proposed(
            stream, *self._resized(hyper, shared, roots), statistics, components.conjugate, new
        )
        found = StretchedComponents(drawn, roots)
        evidence += _log_factor_prior(hyper, roots) + self._log_weight(hyper, found)
        return found, evidence - proposal.sum(axis=-1) - _log_determinant(factors)

    proposed = evidence

    def posterior_draw(
        self,
        stream: Stream,
        hyper: StretchedHyper,
        shared: Any,
        statistics: SufficientStatistics,
        components: StretchedComponents,
        members: jax.Array,
    ) -> StretchedComponents:
        """Take a Metropolis step, or for a component without rows draw from the prior."""
        is_empty, (present, roots) = members == 0, components
        from_prior = jnp.sqrt(stream.gamma(hyper.shape, jnp.full_like(roots, hyper.shape)))
        roots = where_new(is_empty, from_prior, roots)
        drawn = self.conjugate.posterior_draw(
            stream, *self._resized(hyper, shared, roots), statistics, present, members
        )
        narrowed = (drawn.means - hyper.mean) * roots.min(axis=-1, keepdims=True) / roots
        drawn = drawn._replace(means=where_new(is_empty, hyper.mean + narrowed, drawn.means))
        found = StretchedComponents(drawn, roots)
        gains = self._log_weight(hyper, found) - self._log_weight(hyper, components)
        stays = ~is_empty & (jnp.log(stream.uniform(gains.shape)) > gains)
        return where_new(stays, components, found)

    def with_new_hyperparameters(
        self, stream: Stream, hyper: StretchedHyper, shared: Any, components: StretchedComponents
    ) -> StretchedComponents:
        own, power = components.conjugate, 2 * hyper.shape + hyper.dof + 1
        pulls = self.conjugate.precisions(own) * _with_gaps(hyper, own.means)
        if pulls.ndim == 2:
            roots = jnp.sqrt(stream.gamma(power / 2, hyper.shape + pulls / 2))
        else:
            pulls += 2 * hyper.shape * np.eye(pulls.shape[-1])
            roots = _swept(stream, components.roots, pulls, power)
        return components._replace(roots=roots)

    def _resized(self, hyper: StretchedHyper, shared: Any, roots: jax.Array) -> tuple[Any, Any]:
        of_scale, least = squares(roots, hyper.scale) + LEAST_SIZE, roots.min(axis=-1)
        return self.conjugate.resized(hyper.conjugate, shared, of_scale, least**2)

    def _log_weight(self, hyper: StretchedHyper, components: StretchedComponents) -> jax.Array:
        """Return the log ratio of each mean's prior to the conjugate one."""
        own, roots = components
        gaps, least = own.means - hyper.mean, roots.min(axis=-1, keepdims=True)
        excess = squares(roots * gaps, hyper.scale) - squares(least * gaps, hyper.scale)
        penalties = (self.conjugate.precisions(own) * excess).reshape(len(gaps), -1).sum(axis=-1)
        return jnp.log(roots / least).sum(axis=-1) - hyper.shrinkage * penalties / 2


def _log_factor_prior(hyper: StretchedHyper, roots: jax.Array) -> jax.Array:
    """Return it less what the least size adds to the normaliser of the conjugate prior."""
    own = (squares(roots, hyper.scale) + LEAST_SIZE) * hyper.scale
    excess = _log_determinant(_root(own)) - _log_determinant(_root(hyper.scale[None]))
    terms = log_gamma_density(roots**2, hyper.shape, hyper.shape) + hyper.dof * jnp.log(roots)
    return terms.sum(axis=-1) - hyper.dof * excess


def _with_gaps(hyper: StretchedHyper, means: jax.Array) -> jax.Array:
    return hyper.scale + hyper.shrinkage * squares(means - hyper.mean, hyper.scale)


def _swept(stream: Stream, roots: jax.Array, pulls: jax.Array, power: Any) -> jax.Array:
    """Give each log root a Metropolis step about its mode, and draw their common scale."""
    slots, d = roots.shape
    steps, chances = jax.scipy.special.logit(stream.uniform((d, slots))), stream.uniform((d, slots))

    def visit(j: jax.Array, roots: jax.Array) -> jax.Array:
        is_own, row, old = jnp.arange(d) == j, pulls[:, j], roots[:, j]
        q, b = row[:, j], jnp.where(is_own, 0.0, row * roots).sum(axis=-1)
        mode = (jnp.sqrt(b * b + 4 * power * q) - b) / (2 * q)
        scale = LOGISTIC_SCALE * jax.lax.rsqrt(power + q * mode**2)

        def log_weight(root: jax.Array) -> jax.Array:
            proposal = jax.scipy.stats.logistic.logpdf(jnp.log(root / mode) / scale)
            return power * jnp.log(root) - root * (q * root / 2 + b) - proposal

        new = mode * jnp.exp(scale * steps[j])
        is_taken = jnp.log(chances[j]) < log_weight(new) - log_weight(old)
        return jnp.where(is_own & is_taken[:, None], new[:, None], roots)

    roots = jax.lax.fori_loop(0, d, visit, roots)
    rates = (pulls * outer(roots)).sum(axis=(-2, -1)) / 2
    return roots * jnp.sqrt(stream.gamma(power * d / 2, rates))[:, None]


def _rough(hyper: StretchedHyper, statistics: SufficientStatistics) -> jax.Array:
    """Return roots that fit the prior to each group's spreads, as far as its rows can tell."""
    counts, scatters, scale = statistics.counts[:, None], statistics.scatters, hyper.scale
    if scale.ndim == 2:
        scatters, scale = diagonal(scatters), diagonal(scale)
    ratios = hyper.dof * scatters / scale / jnp.maximum(counts - 1, 1.0)
    ratios = jnp.maximum(ratios, LEAST_SIZE) ** jnp.clip((counts - 2) / (len(scale) + 4), 0.0, 1.0)
    return jnp.sqrt((2 * hyper.shape + hyper.dof + 1) / (2 * hyper.shape + hyper.dof / ratios))


def _fitted(hyper: StretchedHyper, statistics: SufficientStatistics) -> tuple[Any, Any, Any]:
    """Return each group's likeliest log roots, a factor of their precision, and its inverse.

    With M the stretched scale and W the scatter, summing the component out leaves the term
    -(dof + n) log|M + W| / 2. Newton's method uses a positive stand-in for its curvature.
    """
    counts, means, scatters = statistics
    dofs, scales = (hyper.dof + counts)[:, None], _with_gaps(hyper, means)

    def step(_: Any, carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        roots = jnp.exp(carry[0])
        own, of_prior = squares(roots, hyper.scale) * scales, 2 * hyper.shape * roots**2
        total = own + scatters + LEAST_SIZE * hyper.scale
        if own.ndim == 2:
            shares = own / total
            factors = jnp.sqrt(2 * dofs * shares * (1 - shares) + 2 * of_prior)
            whiteners = 1 / factors
        else:
            inverses = product((halves := inverse(cholesky(total))).mT, halves)
            ratios = product(own, inverses)
            shares, cross = diagonal(ratios), dofs[..., None] * product(ratios, scatters) * inverses
            ridge = jnp.abs(cross.sum(axis=-1)) + 2 * of_prior
            whiteners = inverse(factors := cholesky(cross + ridge[..., None] * np.eye(len(own.T))))
        slopes = 2 * hyper.shape + hyper.dof + 1 - of_prior - dofs * shares
        steps = _rows_times(slopes, whiteners if own.ndim == 2 else whiteners.mT)
        steps = _rows_times(steps, whiteners)
        steps /= jnp.maximum(jnp.abs(steps).max(axis=-1, keepdims=True) / _LONGEST_STEP, 1.0)
        return carry[0] + steps, factors, whiteners

    first = jnp.log(_rough(hyper, statistics)), scatters, scatters
    return jax.lax.fori_loop(0, _NEWTON_STEPS, step, first)


def _root(matrices: jax.Array) -> jax.Array:
    return jnp.sqrt(matrices) if matrices.ndim == 2 else cholesky(matrices)


def _log_determinant(factors: jax.Array) -> jax.Array:
    return jnp.log(factors).sum(axis=-1) if factors.ndim == 2 else log_determinant(factors)


def _rows_times(rows: jax.Array, matrices: jax.Array) -> jax.Array:
    return rows * matrices if matrices.ndim == 2 else (rows[..., None] * matrices).sum(axis=-2)

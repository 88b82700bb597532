"""The M-step of every covariance structure, as one program.

A structure reaches the compiled code as data (the :class:`Rule`), so the fourteen share one
compilation. Each step chooses the axes, then the shape, then the volume, and none of the three can
lower the objective.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro._numerics import algebra
from mixpyro._numerics.arrays import principal_axes_and_scales
from mixpyro._numerics.incomplete_pass import IncompletePass
from mixpyro._numerics.quadratic_pass import QuadraticPass, Quadratics, rounding_distance
from mixpyro._numerics.rows import Rows
from mixpyro._numerics.statistics import Expectation, Moments
from mixpyro.models.data import Data
from mixpyro.models.parameters import Parameters
from mixpyro.models.structures import Structure
from mixpyro.updates import normal_wishart
from mixpyro.updates.em import EMUpdates
from mixpyro.updates.gaussian.rule import Rule
from mixpyro.updates.passes import quadratic_pass

_FIRST_STEP_PASSES = 200
_FIRST_STEP_TOL = 1e-8
# A variance this far below the terms that it was computed from is rounding error.
_LOST_IN_ROUNDING = 1e11
# From this n d^2 on, the pass for diagonal structures repays its own compilation.
_DIAGONAL_PASS_WORK = 1_000_000


class State(NamedTuple):
    """Covariance k is volumes_k axes_k shapes_k axes_k', and a shape has determinant 1."""

    means: jax.Array  # (slots, d), less the table's centre
    volumes: jax.Array  # (slots,)
    shapes: jax.Array  # (slots, d, d)
    inverse_shapes: jax.Array
    axes: jax.Array  # the identity unless the form is rotated
    precisions: jax.Array


@dataclass(frozen=True)
class GaussianUpdates:
    row_pass: QuadraticPass | IncompletePass

    def start(self, rule: Rule, moments: Moments, active: jax.Array) -> State:
        """A complete M-step. Later ones make a single pass, from the state before."""
        means, scatters, counts = _shrunk(rule, moments, moments.counts)
        identity = jnp.broadcast_to(jnp.eye(means.shape[1]), scatters.shape)
        axes = jax.lax.cond(
            rule.is_rotated,
            lambda: algebra.principal_axes(_pooled(rule.shares_axes, scatters)),
            lambda: identity,
        )
        # Volumes of the right size, since the prior on the shape is weighed against them.
        sizes = algebra.diagonal(scatters.sum(axis=0) + rule.scale) / counts.sum()
        volumes = jnp.full_like(counts, jnp.exp(jnp.log(sizes).mean()))
        first = State(means, volumes, identity, identity, axes, identity)

        def unsettled(carry: tuple) -> jax.Array:
            passes, change, _ = carry
            return (passes < _FIRST_STEP_PASSES) & (change > _FIRST_STEP_TOL)

        def refine(carry: tuple) -> tuple:
            passes, _, state = carry
            refined = _covariance_step(rule, state, scatters, counts, turns=passes > 0)
            sizes = jnp.sqrt(algebra.diagonal(refined.precisions))
            change = (refined.precisions - state.precisions) / sizes[:, None] / sizes[..., None]
            return passes + 1, jnp.where(passes == 0, jnp.inf, jnp.abs(change).max()), refined

        return jax.lax.while_loop(unsettled, refine, (0, jnp.inf, first))[2]

    def expect(self, rule: Rule, state: State, log_weights: jax.Array, rows: Rows) -> Expectation:
        corrected = log_weights - self.offsets(rule, state) / 2
        return self.row_pass.expect(self.quadratics(rule, state, corrected), rows)

    def update(
        self,
        rule: Rule,
        state: State,
        log_weights: jax.Array,
        expectation: Expectation,
        rows: Rows,
        active: jax.Array,
    ) -> State:
        means, scatters, counts = _shrunk(rule, expectation.statistics, expectation.counts)
        return _covariance_step(rule, state._replace(means=means), scatters, counts)

    def log_prior(self, rule: Rule, state: State, active: jax.Array) -> jax.Array:
        d = state.means.shape[1]
        gaps = state.means - rule.mean
        spread = rule.shrinkage * gaps[:, :, None] * gaps[:, None, :] + rule.extra_scatter
        log_volumes = jnp.log(state.volumes)
        per_component = rule.mean_count * d * log_volumes + algebra.inner(spread, state.precisions)
        per_volume = rule.volume_count * log_volumes + _volume_scale(rule, state) / state.volumes
        per_shape = rule.shape_count * d * jnp.log(_shape_fit(rule, state))
        # A shared volume or shape has one prior term, not one for each component.
        k = rule.is_component.sum()
        terms = (
            per_component
            + per_volume / jnp.where(rule.shares_volume, k, 1)
            + per_shape / jnp.where(rule.shares_shape, k, 1)
        )
        return rule.log_constant - jnp.where(rule.is_component, terms, 0.0).sum() / 2

    def is_singular(
        self, rule: Rule, state: State, counts: jax.Array, active: jax.Array
    ) -> jax.Array:
        precisions = algebra.diagonal(state.precisions)
        variances = state.volumes[:, None] * (
            state.axes**2 * algebra.diagonal(state.shapes)[:, None, :]
        ).sum(axis=-1)
        cancelled = 1.0 if self.row_pass.expands_squares else 1e-14
        terms = variances + cancelled * (state.means**2 + rule.column_variances / 1000)
        is_sound = (precisions > 0) & (rule.has_prior | (precisions * terms < _LOST_IN_ROUNDING))
        return (rule.is_component[:, None] & ~is_sound).any()

    def score(
        self, rule: Rule, state: State, log_weights: jax.Array, rows: Rows
    ) -> tuple[jax.Array, jax.Array]:
        return self.row_pass.score(self.quadratics(rule, state, log_weights), rows)

    def moments(self, state: State, counts: jax.Array) -> Moments:
        shapes = algebra.in_axes(state.shapes, state.axes.mT)
        return Moments(counts, state.means, (counts * state.volumes)[:, None, None] * shapes)

    def quadratics(self, rule: Rule, state: State, log_weights: jax.Array) -> Quadratics:
        """Return the weighted log densities, without the correction for ties."""
        d = state.means.shape[1]
        peaks = -d / 2 * jnp.log(2 * jnp.pi * state.volumes)
        return Quadratics(
            constants=log_weights + jnp.where(rule.is_component, peaks, rule.noise_log_density),
            means=state.means,
            precisions=jnp.where(rule.is_component[:, None, None], state.precisions, 0.0),
        )

    def offsets(self, rule: Rule, state: State) -> jax.Array:
        """Return what the rounding of a row adds to its expected squared distance, (slots,)."""
        return rule.is_component * rounding_distance(state.precisions, rule.ties)


def em_updates(data: Data, structure: Structure, rule: Rule) -> EMUpdates:
    table, box = data._table, data._noise
    row_pass: QuadraticPass | IncompletePass
    if table.profile.has_missing:
        row_pass = IncompletePass(
            None if box is None else tuple(np.log(box.high - box.low).tolist())
        )
    else:
        is_large = table.n * table.d**2 >= _DIAGONAL_PASS_WORK
        row_pass = quadratic_pass(table, is_diagonal=structure.orientation == "I" and is_large)
    read = partial(_parameters, table.centre, structure, rule)
    return EMUpdates(GaussianUpdates(row_pass), rule, read)


def _parameters(centre: np.ndarray, structure: Structure, rule: Rule, state: State) -> Parameters:
    means, volumes, shapes, _, axes, _ = (np.asarray(array)[rule.is_component] for array in state)
    in_axes = volumes[:, None, None] * shapes
    covariances = axes @ in_axes @ axes.mT
    found = {"means": means + centre, "covariances": (covariances + covariances.mT) / 2}
    if structure.form != "rotated":
        return found
    if not rule.is_rotated:  # a lone component that was fitted as a free matrix
        return found | principal_axes_and_scales(covariances)
    return found | {"axes": axes, "scales": np.sqrt(np.diagonal(in_axes, axis1=1, axis2=2))}


def _shrunk(rule: Rule, statistics: Moments, counts: jax.Array) -> tuple[jax.Array, ...]:
    """Return the means at their mode, and the scatters and counts that the covariances face."""
    means, _, scatters = normal_wishart.update(rule.mean, rule.shrinkage, statistics, rule.ties)
    return (
        jnp.where(rule.is_component[:, None], means, 0.0),
        jnp.where(rule.is_component[:, None, None], scatters + rule.extra_scatter, 0.0),
        jnp.where(rule.is_component, counts + rule.mean_count, 0.0),
    )


def _covariance_step(
    rule: Rule, state: State, scatters: jax.Array, counts: jax.Array, turns: Any = True
) -> State:
    d = scatters.shape[-1]
    identity = jnp.eye(d)

    def rotated() -> tuple[jax.Array, jax.Array]:
        pulls = algebra.diagonal(state.inverse_shapes) / state.volumes[:, None]
        return algebra.rotate_each(state.axes, scatters, pulls * turns, rule.shares_axes)

    axes, scatters = jax.lax.cond(rule.is_rotated, rotated, lambda: (state.axes, scatters))
    scatters = scatters * rule.pattern

    # The prior of a shape on its own is not conjugate. Its tangent at the old shape is.
    per_volume = jnp.where(rule.separates_volume, 1 / state.volumes, 1.0)[:, None, None]
    tangent = jnp.where(rule.separates_volume, rule.shape_count * d / _shape_fit(rule, state), 1.0)
    target = _pooled(rule.shares_shape, scatters * per_volume) + tangent[:, None, None] * rule.scale
    target = jnp.where((rule.is_component & ~rule.is_spherical)[:, None, None], target, identity)
    inverse, pivots = algebra.invert(target)
    size = jnp.exp(jnp.log(pivots).mean(axis=-1))[:, None, None]
    state = state._replace(axes=axes, shapes=target / size, inverse_shapes=inverse * size)

    spread = _pooled(rule.shares_volume, algebra.inner(scatters, state.inverse_shapes))
    volumes = (spread + _volume_scale(rule, state)) / (
        d * _pooled(rule.shares_volume, counts) + rule.volume_count
    )
    volumes = jnp.where(rule.is_component, volumes, 1.0)
    in_axes = state.inverse_shapes / volumes[:, None, None]
    precisions = jax.lax.cond(
        rule.is_rotated, lambda: algebra.from_axes(algebra.diagonal(in_axes), axes), lambda: in_axes
    )
    return state._replace(volumes=volumes, precisions=precisions)


def _pooled(is_shared: jax.Array, values: jax.Array) -> jax.Array:
    return jnp.where(is_shared, values.sum(axis=0), values)


def _shape_fit(rule: Rule, state: State) -> jax.Array:
    """tr(scale shape^-1), or 1 where there is no prior scale."""
    fit = algebra.inner(rule.scale, state.inverse_shapes)
    return jnp.where(fit > 0, fit, 1.0)


def _volume_scale(rule: Rule, state: State) -> jax.Array:
    """The prior's scale for a volume, which involves the shape when the two are drawn together."""
    is_apart = rule.separates_volume | rule.is_spherical
    return jnp.where(is_apart, rule.volume_scale, algebra.inner(rule.scale, state.inverse_shapes))

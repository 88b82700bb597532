"""The EM updates of all fourteen Gaussian covariance structures, as one compiled program.

A structure reaches the compiled code as data, in a :class:`Hyper`, so the fourteen share one
compilation. Each M-step updates the axes, then the shape, then the volume, which are the factors of
Celeux and Govaert (1995). Size factors are latent like the labels, and enter through their
expectations. None of these updates can lower the objective.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.models.common import normal_wishart
from mixpyro.models.common.incomplete_pass import IncompletePass
from mixpyro.models.common.passes import quadratic_pass
from mixpyro.models.common.quadratic_pass import QuadraticPass, Quadratics
from mixpyro.models.common.sizes import Penalties
from mixpyro.models.common.structures import Structure
from mixpyro.models.data import Data
from mixpyro.models.gaussian.prior_terms import Hyper
from mixpyro.models.parameters import Parameters
from mixpyro.models.updates import EXACT_START, EMUpdates
from mixpyro.numerics.arrays import principal_axes_and_scales, scaled_inverse
from mixpyro.numerics.compiled import algebra
from mixpyro.numerics.compiled.rotations import rotate_each
from mixpyro.numerics.rows import Rows
from mixpyro.numerics.statistics import Expectation, Scores, SufficientStatistics

_FIRST_STEP_PASSES = 200
# A rough start leaves the rest to the iterations, whose passes see better memberships.
_ROUGH_PASSES = 4
# A variance this far below the terms that it was computed from is rounding error.
_LOST_IN_ROUNDING = 1e11
# Once n d^2 is this large, the pass for diagonal structures saves more time than it takes to
# compile.
_DIAGONAL_PASS_WORK = 1_000_000


class GaussianState(NamedTuple):
    """The means and the factored covariances of the components.

    Covariance k is volumes_k axes_k shapes_k axes_k', and each shape has determinant 1.
    """

    means: jax.Array  # (slots, d), less the table's centre
    volumes: jax.Array  # (slots,)
    shapes: jax.Array  # (slots, d, d)
    inverse_shapes: jax.Array
    axes: jax.Array  # the identity unless the form is rotated
    precisions: jax.Array


@dataclass(frozen=True)
class GaussianUpdates:
    """The steps of EM for Gaussian components, under a prior or by maximum likelihood."""

    row_pass: QuadraticPass | IncompletePass

    def start(
        self, hyper: Hyper, statistics: SufficientStatistics, active: jax.Array, tol: Any
    ) -> GaussianState:
        """Return the first state, by iterating the M-step until the covariances settle.

        Later M-steps make a single cycle of updates, starting from the previous state.
        """
        statistics = statistics.rounded(hyper.rounding_variance)
        means, scatters, counts = _shrunk(hyper, statistics, statistics.counts)
        identity = jnp.broadcast_to(jnp.eye(means.shape[1]), scatters.shape)
        axes = jax.lax.cond(
            hyper.is_rotated,
            lambda: algebra.principal_axes(_pooled(hyper.shares_axes, scatters)),
            lambda: identity,
        )
        # The volumes must start at the right size, since they balance the scatters against the
        # prior on the shape.
        sizes = algebra.diagonal(scatters.sum(axis=0) + hyper.scale) / counts.sum()
        volumes = jnp.full_like(counts, jnp.exp(jnp.log(sizes).mean()))
        first = GaussianState(means, volumes, identity, identity, axes, identity)

        most = jnp.where(tol > EXACT_START, _ROUGH_PASSES, _FIRST_STEP_PASSES)

        def unsettled(carry: tuple) -> jax.Array:
            passes, change, _ = carry
            return (passes < most) & (change > tol)

        def refine(carry: tuple) -> tuple:
            passes, _, state = carry
            sized = _sized(hyper, state, adapts=passes > 0)
            refined = _maximised(sized, state, statistics, statistics.counts, turns=passes > 0)
            sizes = jnp.sqrt(algebra.diagonal(refined.precisions))
            change = (refined.precisions - state.precisions) / sizes[:, None] / sizes[..., None]
            return passes + 1, jnp.where(passes == 0, jnp.inf, jnp.abs(change).max()), refined

        return jax.lax.while_loop(unsettled, refine, (0, jnp.inf, first))[2]

    def expect(
        self, hyper: Hyper, state: GaussianState, log_weights: jax.Array, rows: Rows
    ) -> Expectation:
        return self.row_pass.expect(self.quadratics(hyper, state, log_weights), rows)

    def update(
        self,
        hyper: Hyper,
        state: GaussianState,
        log_weights: jax.Array,
        expectation: Expectation,
        rows: Rows,
        active: jax.Array,
    ) -> GaussianState:
        return _maximised(_sized(hyper, state), state, expectation.statistics, expectation.counts)

    def log_prior(self, hyper: Hyper, state: GaussianState, active: jax.Array) -> jax.Array:
        d = state.means.shape[1]
        log_volumes = jnp.log(state.volumes)
        per_component = hyper.mean_count * d * log_volumes + algebra.inner(
            hyper.extra_scatter, state.precisions
        )
        per_volume = hyper.volume_count * log_volumes
        per_shape = hyper.shape_count * d * jnp.log(_shape_fit(hyper, state))
        # A shared volume or shape has one prior term, not one for each component.
        k = hyper.is_component.sum()
        terms = (
            per_component
            + per_volume / jnp.where(hyper.shares_volume, k, 1)
            + per_shape / jnp.where(hyper.shares_shape, k, 1)
        )
        of_penalties = hyper.sizes.log_kernel(_penalties(hyper, state))
        return hyper.log_constant + (of_penalties - terms / 2).sum(where=hyper.is_component)

    def is_singular(
        self, hyper: Hyper, state: GaussianState, counts: jax.Array, active: jax.Array
    ) -> jax.Array:
        precisions = algebra.diagonal(state.precisions)
        variances = state.volumes[:, None] * (
            state.axes**2 * algebra.diagonal(state.shapes)[:, None, :]
        ).sum(axis=-1)
        cancelled = 1.0 if self.row_pass.expands_squares else 1e-14
        terms = variances + cancelled * (state.means**2 + hyper.column_variances / 1000)
        is_sound = (precisions > 0) & (hyper.has_prior | (precisions * terms < _LOST_IN_ROUNDING))
        return (hyper.is_component[:, None] & ~is_sound).any()

    def score(
        self, hyper: Hyper, state: GaussianState, log_weights: jax.Array, rows: Rows
    ) -> Scores:
        return self.row_pass.score(self.quadratics(hyper, state, log_weights), rows)

    def statistics(self, state: GaussianState, counts: jax.Array) -> SufficientStatistics:
        shapes = algebra.in_axes(state.shapes, state.axes.mT)
        return SufficientStatistics(
            counts, state.means, (counts * state.volumes)[:, None, None] * shapes
        )

    def quadratics(self, hyper: Hyper, state: GaussianState, log_weights: jax.Array) -> Quadratics:
        """Return the weighted log densities as quadratic forms."""
        d = state.means.shape[1]
        peaks = -d / 2 * jnp.log(2 * jnp.pi * state.volumes)
        return Quadratics(
            constants=log_weights + jnp.where(hyper.is_component, peaks, hyper.noise_log_density),
            means=state.means,
            precisions=jnp.where(hyper.is_component[:, None, None], state.precisions, 0.0),
        )

    def offsets(self, hyper: Hyper, state: GaussianState) -> jax.Array:
        """Return what a mean's uncertainty adds to a squared distance, which at a mode is 0."""
        return jnp.zeros_like(state.volumes)


def em_updates(data: Data, structure: Structure, hyper: Hyper) -> EMUpdates:
    table, box = data._table, data.noise
    row_pass: QuadraticPass | IncompletePass
    if table.profile.has_missing:
        row_pass = IncompletePass(
            None if box is None else tuple(np.log(box.high - box.low).tolist())
        )
    else:
        is_large = table.n * table.d**2 >= _DIAGONAL_PASS_WORK
        row_pass = quadratic_pass(table, is_diagonal=structure.orientation == "I" and is_large)
    read = partial(_parameters, table.centre, structure, hyper)
    return EMUpdates(GaussianUpdates(row_pass), hyper, read, partial(_state, table.centre, hyper))


def _parameters(
    centre: np.ndarray, structure: Structure, hyper: Hyper, state: GaussianState
) -> Parameters:
    k = np.count_nonzero(hyper.is_component)
    means, volumes, shapes, _, axes, _ = (np.asarray(array)[:k] for array in state)
    in_axes = volumes[:, None, None] * shapes
    covariances = axes @ in_axes @ axes.mT
    found = {"means": means + centre, "covariances": (covariances + covariances.mT) / 2}
    if structure.form != "rotated":
        return found
    if not hyper.is_rotated:  # a lone component that was fitted as a free matrix
        return found | principal_axes_and_scales(covariances)
    return found | {"axes": axes, "scales": np.sqrt(np.diagonal(in_axes, axis1=1, axis2=2))}


def _state(centre: np.ndarray, hyper: Hyper, parameters: Parameters) -> GaussianState:
    in_axes: Any = parameters["covariances"]
    axes: Any = np.broadcast_to(np.eye(len(centre)), in_axes.shape)
    if hyper.is_rotated:
        axes, in_axes = parameters["axes"], parameters["scales"][:, None] ** 2 * axes
    volumes = np.exp(np.linalg.slogdet(in_axes)[1] / len(centre))
    shapes = in_axes / volumes[:, None, None]
    inverses: Any = scaled_inverse(shapes)
    precisions = axes @ inverses @ axes.mT / volumes[:, None, None]
    return GaussianState(parameters["means"] - centre, volumes, shapes, inverses, axes, precisions)


def _shrunk(
    hyper: Hyper, statistics: SufficientStatistics, counts: jax.Array
) -> tuple[jax.Array, ...]:
    """Return the means at their mode, and the scatters and counts for the covariance update."""
    means, _, scatters = normal_wishart.update(hyper.mean, hyper.shrinkage, statistics)
    return (
        jnp.where(hyper.is_component[:, None], means, 0.0),
        jnp.where(hyper.is_component[:, None, None], scatters + hyper.extra_scatter, 0.0),
        jnp.where(hyper.is_component, counts + hyper.mean_count, 0.0),
    )


def _penalties(hyper: Hyper, state: GaussianState) -> Penalties:
    squares = algebra.inner(algebra.outer(state.means - hyper.mean), state.precisions)
    copies = jnp.where(hyper.shares_volume, hyper.is_component.sum(), 1)
    return Penalties(
        _volume_scale(hyper, state) / state.volumes / (2 * copies), hyper.shrinkage * squares / 2
    )


def _sized(hyper: Hyper, state: GaussianState, adapts: Any = True) -> Hyper:
    """Return each slot's own prior, at the size factor that is expected given the state."""
    of_scale, of_shrinkage = hyper.sizes.expected(
        _penalties(hyper, state), hyper.is_component & adapts
    )
    return hyper._replace(
        scale=of_scale[:, None, None] * hyper.scale,
        volume_scale=of_scale * hyper.volume_scale,
        shrinkage=of_shrinkage * hyper.shrinkage,
    )


def _maximised(
    hyper: Hyper,
    state: GaussianState,
    statistics: SufficientStatistics,
    counts: jax.Array,
    turns: Any = True,
) -> GaussianState:
    """Update the means, axes, shapes and volumes once each. The axes move only if ``turns``."""
    means, scatters, counts = _shrunk(hyper, statistics, counts)
    d = scatters.shape[-1]
    identity = jnp.eye(d)

    def rotated() -> tuple[jax.Array, jax.Array]:
        pulls = algebra.diagonal(state.inverse_shapes) / state.volumes[:, None]
        axes, along = rotate_each(state.axes, scatters, pulls * turns, hyper.shares_axes)
        return axes, along[..., None] * identity

    axes, scatters = jax.lax.cond(hyper.is_rotated, rotated, lambda: (state.axes, scatters))
    scatters = scatters * hyper.pattern

    # The prior of a separately drawn shape is not conjugate, but its tangent at the old shape is.
    per_volume = jnp.where(hyper.separates_volume, 1 / state.volumes, 1.0)[:, None, None]
    tangent = jnp.where(
        hyper.separates_volume, hyper.shape_count * d / _shape_fit(hyper, state), 1.0
    )
    target = (
        _pooled(hyper.shares_shape, scatters * per_volume) + tangent[:, None, None] * hyper.scale
    )
    target = jnp.where((hyper.is_component & ~hyper.is_spherical)[:, None, None], target, identity)
    inverse, pivots = algebra.invert(target)
    size = jnp.exp(jnp.log(pivots).mean(axis=-1))[:, None, None]
    state = state._replace(
        means=means, axes=axes, shapes=target / size, inverse_shapes=inverse * size
    )

    spread = _pooled(hyper.shares_volume, algebra.inner(scatters, state.inverse_shapes))
    volumes = (spread + _volume_scale(hyper, state)) / (
        d * _pooled(hyper.shares_volume, counts) + hyper.volume_count
    )
    volumes = jnp.where(hyper.is_component, volumes, 1.0)
    in_axes = state.inverse_shapes / volumes[:, None, None]
    precisions = jax.lax.cond(
        hyper.is_rotated,
        lambda: algebra.from_axes(algebra.diagonal(in_axes), axes),
        lambda: in_axes,
    )
    return state._replace(volumes=volumes, precisions=precisions)


def _pooled(is_shared: jax.Array, values: jax.Array) -> jax.Array:
    return jnp.where(is_shared, values.sum(axis=0), values)


def _shape_fit(hyper: Hyper, state: GaussianState) -> jax.Array:
    """Return tr(scale shape^-1) for each slot, or 1 if there is no prior scale."""
    fit = algebra.inner(hyper.scale, state.inverse_shapes)
    return jnp.where(fit > 0, fit, 1.0)


def _volume_scale(hyper: Hyper, state: GaussianState) -> jax.Array:
    """Return the prior's scale for each volume. It involves the shape if both are one draw."""
    is_apart = hyper.separates_volume | hyper.is_spherical
    return jnp.where(is_apart, hyper.volume_scale, algebra.inner(hyper.scale, state.inverse_shapes))

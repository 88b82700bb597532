"""The variational posterior of the six conjugate Gaussian structures (after Bishop 2006).

Each precision is Wishart, or gamma along the diagonal, and given it the mean is normal. By
Bartlett's decomposition the full, diagonal and spherical forms differ only in a few arrays, so they
share one compiled program. Each size factor has the gamma posterior that is best given the rest.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma, gammaln

from mixpyro.models.common import normal_wishart
from mixpyro.models.common.passes import quadratic_pass
from mixpyro.models.common.quadratic_pass import QuadraticPass, Quadratics
from mixpyro.models.common.sizes import FIRST_PASSES, Penalties, Sizes
from mixpyro.models.common.structures import NAMES, Structure
from mixpyro.models.common.variational import Posterior, unit_gammas, unless_lost
from mixpyro.models.data import Data
from mixpyro.models.gaussian.priors import Hyperparameters
from mixpyro.models.parameters import Parameters
from mixpyro.numerics.compiled import algebra
from mixpyro.numerics.rows import Rows
from mixpyro.numerics.statistics import Expectation, SufficientStatistics


class Hyper(NamedTuple):
    mean: Any  # (d,), less the table's centre
    shrinkage: Any
    dof: Any
    scale: Any  # (d, d)
    log_determinant: Any  # of `scale`
    rounding_variance: Any  # (d,) of a typical cell, for the start
    pattern: Any  # (d, d), 1 where a covariance may be other than 0
    dof_lost: Any  # (d,) the degrees of freedom that each pivot loses: 0..d-1 if Wishart, or 0
    is_spherical: Any
    is_shared: Any
    is_component: Any  # (slots,), false for the noise
    noise_log_density: Any
    sizes: Sizes


class NormalWishartState(NamedTuple):
    """The normal-Wishart posterior of each component. A shared precision repeats in every slot."""

    means: Any  # (slots, d), less the table's centre
    shrinkages: Any  # (slots,) how many rows each mean is worth
    dofs: Any  # (slots,)
    scales: Any  # (slots, d, d)
    log_determinants: Any  # (slots,) of `scales`
    precisions: Any  # (slots, d, d), the expected precisions


@dataclass(frozen=True)
class ConjugateUpdates:
    """The steps of variational EM for Gaussian components under a conjugate prior."""

    row_pass: QuadraticPass

    def start(
        self, hyper: Hyper, statistics: SufficientStatistics, active: jax.Array, tol: Any
    ) -> NormalWishartState:
        statistics = statistics.rounded(hyper.rounding_variance)
        ones = jnp.ones_like(statistics.counts)

        def refined(_: Any, state: NormalWishartState) -> NormalWishartState:
            factors = _factors(hyper, state, active)
            return _posterior(hyper, statistics, statistics.counts, active, *factors)

        first = _posterior(hyper, statistics, statistics.counts, active, ones, ones)
        return jax.lax.fori_loop(0, hyper.sizes.is_free * FIRST_PASSES, refined, first)

    def expect(
        self, hyper: Hyper, state: NormalWishartState, log_weights: jax.Array, rows: Rows
    ) -> Expectation:
        corrected = log_weights - self.offsets(hyper, state) / 2
        return self.row_pass.expect(self.quadratics(hyper, state, corrected), rows)

    def update(
        self,
        hyper: Hyper,
        state: NormalWishartState,
        log_weights: jax.Array,
        expectation: Expectation,
        rows: Rows,
        active: jax.Array,
    ) -> NormalWishartState:
        factors = _factors(hyper, state, active)
        return _posterior(hyper, expectation.statistics, expectation.counts, active, *factors)

    def kl_divergence(
        self, hyper: Hyper, state: NormalWishartState, active: jax.Array
    ) -> jax.Array:
        d, used = len(hyper.mean), active & hyper.is_component
        shapes, prior_shapes = _pivot_shapes(hyper, state), (hyper.dof - hyper.dof_lost) / 2
        of_pivots = (shapes - prior_shapes) * digamma(shapes) - gammaln(shapes)
        of_precisions = (
            (of_pivots + gammaln(prior_shapes)).sum(axis=-1)
            + hyper.dof * (state.log_determinants - hyper.log_determinant) / 2
            - d * state.dofs / 2
        )
        of_means = d * (jnp.log(state.shrinkages / hyper.shrinkage) - 1) / 2
        of_penalties = hyper.sizes.log_kernel(_penalties(hyper, state, used))
        total = (of_precisions / _copies(hyper, used) + of_means - of_penalties).sum(where=used)
        variances = algebra.diagonal(state.scales) / state.dofs[:, None]
        return unless_lost(total, algebra.diagonal(state.precisions), variances, used)

    def quadratics(
        self, hyper: Hyper, state: NormalWishartState, log_weights: jax.Array
    ) -> Quadratics:
        """Return the expected weighted log densities, without the ``offsets``."""
        peaks = digamma(_pivot_shapes(hyper, state)).sum(axis=-1) - state.log_determinants
        peaks = (peaks - len(hyper.mean) * np.log(np.pi)) / 2
        return Quadratics(
            constants=log_weights + jnp.where(hyper.is_component, peaks, hyper.noise_log_density),
            means=state.means,
            precisions=jnp.where(hyper.is_component[:, None, None], state.precisions, 0.0),
        )

    def offsets(self, hyper: Hyper, state: NormalWishartState) -> jax.Array:
        """Return what the mean's uncertainty adds to an expected squared distance."""
        return jnp.where(hyper.is_component, len(hyper.mean) / state.shrinkages, 0.0)


class GaussianPosterior(Posterior):
    updates: ConjugateUpdates

    def __init__(self, data: Data, prior: Hyperparameters, slots: int) -> None:
        d, form, box = data.d, prior.structure.form, data.noise
        is_diagonal = form != "full" and d > 1
        self.centre = data.median
        self.updates = ConjugateUpdates(quadratic_pass(data._table, is_diagonal=is_diagonal))
        self.hyper = Hyper(
            mean=prior.mean - self.centre,
            shrinkage=np.float64(prior.shrinkage),
            dof=np.float64(prior.dof),
            scale=prior.scale,
            log_determinant=d * np.log(prior.volume_scale),
            rounding_variance=data.rounding_variance,
            pattern=np.eye(d) if is_diagonal else np.ones((d, d)),
            dof_lost=np.zeros(d) if is_diagonal else np.arange(d, dtype=float),
            is_spherical=np.bool_(form == "spherical"),
            is_shared=np.bool_(prior.structure.volume == "E"),
            is_component=np.arange(slots) < slots - (box is not None),
            noise_log_density=np.float64(0 if box is None else box.log_density),
            sizes=jax.tree.map(np.asarray, prior.sizes or Sizes()),
        )

    def point_values(self, k: int) -> int:
        return 0

    def parameters(self, state: NormalWishartState, kept: np.ndarray) -> Parameters:
        covariances = state.scales[kept] / state.dofs[kept, None, None]
        return self._components(state.means[kept], covariances)

    def draws(
        self, state: NormalWishartState, kept: np.ndarray, count: int, rng: np.random.Generator
    ) -> Parameters:
        hyper, d = self.hyper, len(self.centre)
        own = kept[:1] if hyper.is_shared else kept
        # A precision is C^-T A A' C^-1, with C C' the scale and A lower triangular (Bartlett).
        shapes = _pivot_shapes(hyper, state)[own, : 1 if hyper.is_spherical else d]
        pivots = np.sqrt(2 * shapes * unit_gammas(shapes, (count, *shapes.shape), rng))
        below = rng.standard_normal((count, len(own), d, d)) * np.tril(hyper.pattern, -1)
        lower = below + pivots[..., None] * np.eye(d)
        roots = np.linalg.cholesky(state.scales[own]) @ np.linalg.inv(lower).mT
        roots = np.broadcast_to(roots, (count, len(kept), d, d))
        errors = (roots @ rng.standard_normal((count, len(kept), d, 1)))[..., 0]
        means = state.means[kept] + errors / np.sqrt(state.shrinkages[kept, None])
        return self._components(means, roots @ roots.mT)

    def _components(self, means: Any, covariances: Any) -> Parameters:
        return {"means": means + self.centre, "covariances": (covariances + covariances.mT) / 2}


def variational_updates(data: Data, prior: Hyperparameters, slots: int) -> GaussianPosterior | str:
    if not prior.structure.is_conjugate:
        names = ", ".join(name for name in NAMES if Structure.named(name).is_conjugate)
        return f"{''.join(prior.structure)} has no conjugate prior, unlike {names}"
    return GaussianPosterior(data, prior, slots)


def _copies(hyper: Hyper, used: jax.Array) -> jax.Array:
    """Count the columns and components that share a precision, whose prior counts only once."""
    return jnp.where(hyper.is_spherical, len(hyper.mean), 1) * jnp.where(
        hyper.is_shared, used.sum(), 1
    )


def _factors(hyper: Hyper, state: NormalWishartState, active: jax.Array) -> tuple[jax.Array, ...]:
    used = active & hyper.is_component
    return hyper.sizes.expected(_penalties(hyper, state, used), used)


def _penalties(hyper: Hyper, state: NormalWishartState, used: jax.Array) -> Penalties:
    d, of_scale = (
        len(hyper.mean),
        algebra.inner(hyper.scale, state.precisions) / _copies(hyper, used),
    )
    squares = algebra.inner(algebra.outer(state.means - hyper.mean), state.precisions)
    return Penalties(of_scale / 2, hyper.shrinkage * (squares + d / state.shrinkages) / 2)


def _posterior(
    hyper: Hyper,
    statistics: SufficientStatistics,
    counts: jax.Array,
    active: jax.Array,
    of_scale: jax.Array,
    of_shrinkage: jax.Array,
) -> NormalWishartState:
    """Pool the conjugate update over the columns and components that share a precision.

    The last two arguments are each slot's factors on the prior's scale and on its shrinkage.
    """
    used, identity = active & hyper.is_component, jnp.eye(len(hyper.mean))
    statistics = statistics._replace(counts=jnp.where(used, statistics.counts, 0.0))
    means, shrinkages, scatters = normal_wishart.update(
        hyper.mean, of_shrinkage * hyper.shrinkage, statistics
    )
    scatters = jnp.where(used[:, None, None], scatters, 0.0)
    traces = algebra.diagonal(scatters).sum(axis=-1)[:, None, None]
    scatters = jnp.where(hyper.is_spherical, traces * identity, scatters * hyper.pattern)
    seen = jnp.where(used, counts, 0.0) * jnp.where(hyper.is_spherical, len(identity), 1)
    dofs = hyper.dof + jnp.where(hyper.is_shared, seen.sum(), seen)
    scales = of_scale[:, None, None] * hyper.scale + jnp.where(
        hyper.is_shared, scatters.sum(axis=0), scatters
    )
    inverses, pivots = algebra.invert(scales)
    log_determinants = jnp.log(pivots).sum(axis=-1)
    return NormalWishartState(
        means, shrinkages, dofs, scales, log_determinants, dofs[:, None, None] * inverses
    )


def _pivot_shapes(hyper: Hyper, state: NormalWishartState) -> Any:
    """Return the gamma shapes of the squared pivots in Bartlett's decomposition, (slots, d)."""
    return (state.dofs[:, None] - hyper.dof_lost) / 2

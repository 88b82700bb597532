"""The variational posterior of the six conjugate Gaussian structures.

Each precision is Wishart, or gamma along the diagonal, and given it the mean is normal. By
Bartlett's decomposition the three forms differ only in a few arrays, so they share one program.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma, gammaln

from mixpyro._numerics import algebra
from mixpyro._numerics.quadratic_pass import QuadraticPass, Quadratics, tie_penalty
from mixpyro._numerics.rows import Rows
from mixpyro._numerics.statistics import Expectation, Moments
from mixpyro.models.base import Parameters
from mixpyro.models.structures import NAMES, Structure
from mixpyro.updates.variational import Posterior, normal_divergence, unit_gammas, unless_lost

if TYPE_CHECKING:
    from mixpyro.families.gaussian.family import GaussianFamily


class Hyper(NamedTuple):
    mean: Any  # (d,), less the table's centre
    shrinkage: Any
    dof: Any
    scale: Any  # (d, d)
    log_determinant: Any  # of `scale`
    ties: Any  # (d,)
    pattern: Any  # (d, d), 1 where a covariance may be other than 0
    dof_lost: Any  # (d,) by each pivot of a precision: 0..d-1 for a Wishart, and otherwise none
    is_spherical: Any
    is_shared: Any
    is_component: Any  # (slots,), false for the noise
    noise_log_density: Any


class State(NamedTuple):
    """A shared precision is repeated in every slot."""

    means: Any  # (slots, d), less the table's centre
    strengths: Any  # (slots,) how many rows each mean is worth
    dofs: Any  # (slots,)
    scales: Any  # (slots, d, d)
    log_determinants: Any  # (slots,) of `scales`
    precisions: Any  # (slots, d, d), their expectations


@dataclass(frozen=True)
class ConjugateUpdates:
    row_pass: QuadraticPass

    def start(self, hyper: Hyper, moments: Moments, active: jax.Array) -> State:
        used, identity = active & hyper.is_component, jnp.eye(len(hyper.mean))
        counts = jnp.where(used, moments.counts, 0.0)
        strengths, gaps = hyper.shrinkage + counts, moments.means - hyper.mean
        pull = hyper.shrinkage / strengths
        scatters = jnp.where(used[:, None, None], moments.scatters, 0.0) + counts[:, None, None] * (
            pull[:, None, None] * gaps[:, :, None] * gaps[:, None, :] + hyper.ties * identity
        )
        traces = algebra.diagonal(scatters).sum(axis=-1)[:, None, None]
        scatters = jnp.where(hyper.is_spherical, traces * identity, scatters * hyper.pattern)
        seen = counts * jnp.where(hyper.is_spherical, len(identity), 1)
        dofs = hyper.dof + jnp.where(hyper.is_shared, seen.sum(), seen)
        scales = hyper.scale + jnp.where(hyper.is_shared, scatters.sum(axis=0), scatters)
        inverses, pivots = algebra.invert(scales)
        return State(
            means=moments.means - pull[:, None] * gaps,
            strengths=strengths,
            dofs=dofs,
            scales=scales,
            log_determinants=jnp.log(pivots).sum(axis=-1),
            precisions=dofs[:, None, None] * inverses,
        )

    def expect(self, hyper: Hyper, state: State, log_weights: jax.Array, rows: Rows) -> Expectation:
        d = len(hyper.mean)
        peaks = digamma(_pivot_shapes(hyper, state)).sum(axis=-1) - state.log_determinants
        peaks = (peaks - d * np.log(np.pi) - d / state.strengths) / 2
        peaks -= tie_penalty(state.precisions, hyper.ties)
        quadratics = Quadratics(
            constants=log_weights + jnp.where(hyper.is_component, peaks, hyper.noise_log_density),
            means=state.means,
            precisions=jnp.where(hyper.is_component[:, None, None], state.precisions, 0.0),
        )
        return self.row_pass.expect(quadratics, rows)

    def update(
        self,
        hyper: Hyper,
        state: State,
        log_weights: jax.Array,
        expectation: Expectation,
        rows: Rows,
        active: jax.Array,
    ) -> State:
        return self.start(hyper, expectation.statistics, active)

    def divergence(self, hyper: Hyper, state: State, active: jax.Array) -> jax.Array:
        d, used = len(hyper.mean), active & hyper.is_component
        shapes, prior_shapes = _pivot_shapes(hyper, state), (hyper.dof - hyper.dof_lost) / 2
        of_pivots = (shapes - prior_shapes) * digamma(shapes) - gammaln(shapes)
        of_precisions = (
            (of_pivots + gammaln(prior_shapes)).sum(axis=-1)
            + hyper.dof * (state.log_determinants - hyper.log_determinant) / 2
            + ((hyper.scale * state.precisions).sum(axis=(1, 2)) - d * state.dofs) / 2
        )
        # A precision that the columns or the components share is paid for once.
        copies = jnp.where(hyper.is_spherical, d, 1) * jnp.where(hyper.is_shared, used.sum(), 1)
        gaps = state.means - hyper.mean
        squares = (gaps[:, :, None] * state.precisions * gaps[:, None, :]).sum(axis=(1, 2))
        of_means = d * normal_divergence(
            hyper.shrinkage / state.strengths, hyper.shrinkage * squares / d
        )
        total = (of_precisions / copies + of_means).sum(where=used)
        variances = algebra.diagonal(state.scales) / state.dofs[:, None]
        return unless_lost(total, algebra.diagonal(state.precisions), variances, used)


class GaussianPosterior(Posterior):
    def __init__(self, family: "GaussianFamily", slots: int) -> None:
        self.family = family
        table, form, d = family.table, family.parts.form, family.table.d
        prior = family.prior_values(slots - family.extra_slots)
        is_diagonal = form != "full" and d > 1
        self.updates = ConjugateUpdates(QuadraticPass.for_table(table, is_diagonal=is_diagonal))
        self.hyper = Hyper(
            mean=prior.mean - table.centre,
            shrinkage=np.float64(prior.shrinkage),
            dof=np.float64(prior.dof),
            scale=prior.scale,
            log_determinant=d * np.log(prior.volume_scale),
            ties=family.tie_variances,
            pattern=np.eye(d) if is_diagonal else np.ones((d, d)),
            dof_lost=np.zeros(d) if is_diagonal else np.arange(d, dtype=float),
            is_spherical=np.bool_(form == "spherical"),
            is_shared=np.bool_(family.parts.volume == "E"),
            is_component=np.arange(slots) < slots - family.extra_slots,
            noise_log_density=np.float64(family.noise_box.log_density if family.extra_slots else 0),
        )

    def point_values(self, k: int) -> int:
        return 0

    def parameters(self, state: State, kept: np.ndarray) -> Parameters:
        covariances = state.scales[kept] / state.dofs[kept, None, None]
        return self._with_noise(state.means[kept], covariances, ())

    def draws(
        self, state: State, kept: np.ndarray, count: int, rng: np.random.Generator
    ) -> Parameters:
        hyper, d = self.hyper, self.family.table.d
        own = kept[:1] if hyper.is_shared else kept
        # A precision is C^-T A A' C^-1, with C C' the scale and A lower triangular (Bartlett).
        shapes = _pivot_shapes(hyper, state)[own, : 1 if hyper.is_spherical else d]
        pivots = np.sqrt(2 * shapes * unit_gammas(shapes, (count, *shapes.shape), rng))
        below = rng.standard_normal((count, len(own), d, d)) * np.tril(hyper.pattern, -1)
        lower = below + pivots[..., None] * np.eye(d)
        roots = np.linalg.cholesky(state.scales[own]) @ np.linalg.inv(lower).mT
        roots = np.broadcast_to(roots, (count, len(kept), d, d))
        errors = (roots @ rng.standard_normal((count, len(kept), d, 1)))[..., 0]
        means = state.means[kept] + errors / np.sqrt(state.strengths[kept, None])
        return self._with_noise(means, roots @ roots.mT, (count,))

    def _with_noise(self, means: Any, covariances: Any, leading: tuple[int, ...]) -> Parameters:
        found = {
            "means": means + self.family.table.centre,
            "covariances": (covariances + covariances.mT) / 2,
        }
        if self.family.extra_slots:
            found["noise_log_density"] = np.full(leading, self.hyper.noise_log_density)
        return found


def updates_for(family: "GaussianFamily", slots: int) -> GaussianPosterior | str:
    if not family.parts.is_conjugate:
        names = ", ".join(name for name in NAMES if Structure.named(name).is_conjugate)
        return f"{family.structure} has no conjugate prior, unlike {names}"
    return GaussianPosterior(family, slots)


def _pivot_shapes(hyper: Hyper, state: State) -> Any:
    return (state.dofs[:, None] - hyper.dof_lost) / 2

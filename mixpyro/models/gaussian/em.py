"""The M-step of all fourteen covariance structures.

It updates the axes, then the shape, then the volume, which are the factors of Celeux and Govaert
(1995). Size factors are latent like the labels, and enter through their expectations. None of these
updates can lower the objective.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mixpyro.models.common import normal_wishart
from mixpyro.models.common.normal_wishart import Penalties, Sizes
from mixpyro.models.common.quadratic import Quadratics, can_expand
from mixpyro.models.common.structures import Structure
from mixpyro.models.data import Data
from mixpyro.models.gaussian.priors import Hyperparameters
from mixpyro.models.parameters import Parameters
from mixpyro.models.partition import Start
from mixpyro.models.updates import Expectation, ModeUpdates
from mixpyro.numerics import matrices
from mixpyro.numerics.arrays import SufficientStatistics
from mixpyro.numerics.batch import Batch, chosen, joined
from mixpyro.numerics.matrices import diagonal, inner, like

# Under their own prior, Fraley and Raftery (2005) fit these four structures by a heuristic.
HEURISTIC_STRUCTURES = ("VEI", "EVI", "EEV", "VEV")
_MOST_PASSES, _EXACT_CHANGE, _FALLING = 500, 1e-9, 2.0
# A variance this far below the terms that it was computed from is rounding error.
_LOST_IN_ROUNDING = 1e11
# LAPACK's error is a share of the largest eigenvalue, which must stay far below the smallest.
_WIDEST_SPECTRUM = 1e12


class PriorTerms(NamedTuple):
    """The coefficients of a structure's log prior. Without a prior all of them are 0.

    Up to a constant, minus twice the log prior is the sum of these terms:

    - for each component, mean_count log|Sigma| + tr((shrinkage g g' + extra_scatter) Sigma^-1),
      where g is its mean less ``mean``;
    - for each volume v, volume_count log v + s / v, where s is ``volume_scale``, or
      tr(scale C^-1) if the volume is drawn together with its shape C;
    - for each shape drawn on its own, shape_count d log tr(scale C^-1).

    If the volumes have size factors, ``sizes`` replaces the terms in ``shrinkage`` and s. The
    first three fields are indexed by K, and ``factors`` multiplies all three scales.
    """

    factors: np.ndarray
    volume_counts: np.ndarray
    constants: np.ndarray
    mean: Any = 0.0
    shrinkage: float = 0.0
    mean_count: float = 0.0
    shape_count: float = 0.0
    scale: Any = None  # (d, d) under the full form, and otherwise the diagonal
    volume_scale: float = 0.0
    extra_scatter: Any = None  # (d, d), or the diagonal if the axes are the columns
    sizes: Sizes = Sizes()


class GaussianState(NamedTuple):
    """Covariance k is volumes_k axes_k shapes_k axes_k', and each shape has determinant 1."""

    means: np.ndarray  # less the table's centre
    volumes: np.ndarray
    shapes: np.ndarray  # (components, d, d) under the full form, and otherwise the diagonals
    inverse_shapes: np.ndarray
    axes: Any  # None unless the form is rotated
    shape_fits: Any = None  # tr(scale shape^-1)
    distances: Any = None  # the squared Mahalanobis distance of the prior's mean
    roots: Any = None  # of any column factors

    @property
    def precisions(self) -> np.ndarray:
        own = self.inverse_shapes / like(self.volumes, self.inverse_shapes)
        return own if self.axes is None else matrices.from_axes(own, self.axes)


class GaussianUpdates(ModeUpdates):
    def __init__(self, data: Data, structure: Structure, terms: PriorTerms) -> None:
        self.structure, self.form, self.terms = structure, structure.form, terms
        self.centre, self.d, self.rounding_variance = data.median, data.d, data.rounding_variance
        self.is_upright, self.column_variances = structure.orientation == "I", data.robust_scales**2
        self.expands = can_expand(data, is_diagonal=self.is_upright)
        self.width, self.has_factors = 1 if self.expands else data.d, terms.sizes.is_free

    def start(self, starts: Sequence[Start], batch: Batch, is_exact: bool) -> GaussianState:
        """Repeat the M-step until the covariances settle. Later ones make a single cycle."""
        terms, statistics = self.terms, joined([start.moments for start in starts])
        statistics = statistics.rounded(self.rounding_variance, diagonal=self.is_upright)
        factors, counts = terms.factors[batch.k], statistics.counts
        means, scatters = self._shrunk(statistics, np.full(len(counts), terms.shrinkage), factors)

        # The volumes must start at the right size, since they balance the scatters against the
        # prior on the shape.
        spreads = batch.total(scatters if self.is_upright else diagonal(scatters))
        if terms.scale is not None:
            own = np.diag(terms.scale) if self.form == "full" else terms.scale
            spreads = spreads + terms.factors[batch.sizes, None] * own
        volumes = np.exp(np.log(spreads).mean(axis=1)) / batch.total(counts + terms.mean_count)
        shapes = (
            np.broadcast_to(np.eye(self.d), scatters.shape)
            if self.form == "full"
            else 1 + 0 * means
        )
        axes = None
        if self.structure.orientation == "V" and self.form == "rotated":
            axes = matrices.principal_axes(scatters)
        elif self.form == "rotated":
            axes = batch.each(matrices.principal_axes(batch.total(scatters)))
        state = self._completed(means, batch.each(volumes), shapes, shapes, axes)

        state = self.maximised(state, batch, statistics, counts, is_first=True)
        if self.structure.is_conjugate and not self.has_factors:
            return state
        goes_on = np.ones(len(batch), dtype=bool)
        for _ in range(_MOST_PASSES):
            before, after = state, self.maximised(state, batch, statistics, counts)
            state = chosen(batch.each(goes_on), after, before)
            # A factor takes some passes to fall, and until then a narrow group looks wide.
            is_falling = before.volumes > _FALLING * state.volumes
            if state.roots is not None:
                is_falling |= (before.roots**2 > _FALLING * state.roots**2).any(axis=1)
            goes_on = goes_on if is_exact else batch.any(is_falling)
            if not (self._change(before, state) > _EXACT_CHANGE if is_exact else goes_on.any()):
                break
        return state

    def kernels(self, state: GaussianState, log_weights: np.ndarray) -> Quadratics:
        return self.quadratics(state, log_weights + self.log_peaks(state))

    def log_peaks(self, state: GaussianState) -> np.ndarray:
        return -self.d / 2 * np.log(2 * np.pi * state.volumes)

    def quadratics(self, state: GaussianState, constants: np.ndarray) -> Quadratics:
        return Quadratics.of(constants, state.means, state.precisions, self.expands)

    def update(self, state: GaussianState, batch: Batch, expectation: Expectation) -> GaussianState:
        statistics = expectation.kernels.statistics(expectation.sums)  # type: ignore[attr-defined]
        return self.maximised(state, batch, statistics, expectation.counts)

    def log_prior(self, state: GaussianState, batch: Batch) -> np.ndarray:
        terms, structure = self.terms, self.structure
        if not terms.shrinkage:
            return np.where(batch.any(self._has_collapsed(state)), np.nan, 0.0)
        factors = terms.factors[batch.k]
        # A shared volume or shape has one prior term, not one for each component.
        per_volume = terms.volume_counts[batch.k] / (batch.k if structure.volume == "E" else 1)
        deviances = (terms.mean_count * self.d + per_volume) * np.log(state.volumes)
        if terms.shape_count:
            per_shape = terms.shape_count * self.d / (batch.k if structure.shape == "E" else 1)
            deviances += per_shape * np.log(factors * state.shape_fits)
        if terms.extra_scatter is not None:
            deviances += factors * inner(state.precisions, terms.extra_scatter[None])
        of_penalties = terms.sizes.log_kernel(self._penalties(state, batch, factors))
        return terms.constants[batch.sizes] + batch.total(of_penalties - deviances / 2)

    def parameters(self, state: GaussianState) -> Parameters:
        covariances = like(state.volumes, state.shapes) * state.shapes
        found = {"means": state.means + self.centre}
        if self.form == "rotated":
            found |= {"axes": state.axes, "scales": np.sqrt(covariances)}
            covariances = matrices.from_axes(covariances, state.axes)
        elif self.is_upright:
            covariances = covariances[:, None] * np.eye(self.d)
        return found | {"covariances": (covariances + covariances.mT) / 2}

    def state(self, parameters: Parameters) -> GaussianState:
        own = parameters["covariances"]
        own = parameters["scales"] ** 2 if self.form == "rotated" else own
        shapes, inverses, volumes = self._normalised(diagonal(own) if self.is_upright else own)
        means = parameters["means"] - self.centre
        return self._completed(means, volumes, shapes, inverses, parameters.get("axes"))

    def maximised(
        self,
        state: GaussianState,
        batch: Batch,
        statistics: SufficientStatistics,
        counts: np.ndarray,
        is_first: bool = False,
    ) -> GaussianState:
        """Update each factor once. The first time, the axes and the size factors stay.

        Where rows have latent weights, those weigh the ``statistics`` but not the ``counts``.
        """
        terms, structure, d = self.terms, self.structure, self.d
        of_scale = factors = terms.factors[batch.k]
        shrinkages = np.full(len(counts), terms.shrinkage)
        if terms.sizes.is_free and not is_first:
            of_scale, of_shrinkage = terms.sizes.expected(self._penalties(state, batch, factors))
            of_scale, shrinkages = of_scale * factors, of_shrinkage * shrinkages
        means, scatters = self._shrunk(statistics, shrinkages, factors)

        axes, shapes, inverses = state.axes, state.shapes, state.inverse_shapes
        if self.form == "rotated":
            axes = axes if is_first else self._turned(state, batch, scatters)
            scatters = matrices.along_axes(scatters, axes)
        if self.form != "spherical":
            target, pull = scatters, of_scale
            if structure.separates_volume:
                target = scatters / like(state.volumes, scatters)
                # This prior on the shape is not conjugate, but its tangent at the old shape is.
                pull = terms.shape_count * d / state.shape_fits
            if structure.shape == "E":
                target, pull = batch.total(target), pull[batch.firsts]
            if terms.scale is not None:
                target = target + like(pull, target) * terms.scale
            shapes, inverses, _ = self._normalised(target)
            if structure.shape == "E":
                shapes, inverses = batch.each(shapes), batch.each(inverses)

        fits = self._shape_fits(inverses)
        spreads, counts = inner(scatters, inverses), counts + terms.mean_count
        if structure.volume == "E":
            spreads, counts = batch.pooled(spreads), batch.pooled(counts)
        spreads += of_scale * (terms.volume_scale if structure.draws_volume_alone else fits)
        volumes = spreads / (d * counts + terms.volume_counts[batch.k])
        return self._completed(means, volumes, shapes, inverses, axes, fits)

    def _shrunk(
        self, statistics: SufficientStatistics, shrinkages: np.ndarray, factors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the means at their mode, and the scatters for the update of the covariances."""
        if not self.terms.shrinkage:
            return statistics.means, statistics.scatters
        means, _, scatters = normal_wishart.update(self.terms.mean, shrinkages, statistics)
        if self.terms.extra_scatter is not None:
            scatters += like(factors, scatters) * self.terms.extra_scatter
        return means, scatters

    def _turned(self, state: GaussianState, batch: Batch, scatters: np.ndarray) -> np.ndarray:
        """Return axes that lower the sum of the scatters along them over the variances."""
        pulls, axes = state.inverse_shapes / state.volumes[:, None], state.axes
        if self.structure.orientation == "E":
            return matrices.turned_together(axes, scatters, pulls, batch)
        # The best axes are the eigenvectors, with the largest eigenvalue on the weakest pull.
        ranks = pulls.argsort(axis=1).argsort(axis=1)
        best = np.take_along_axis(matrices.principal_axes(scatters), ranks[:, None], axis=2)
        if not (pulls.max(axis=1) > _WIDEST_SPECTRUM * pulls.min(axis=1)).any():
            return best
        costs = [np.vecdot(pulls, matrices.along_axes(scatters, own)) for own in (best, axes)]
        axes = np.where(like(costs[0] < costs[1], axes), best, axes)
        return matrices.turned_together(axes, scatters, pulls, Batch(np.ones(len(axes))))

    def _normalised(self, target: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return matrices scaled to determinant 1, their inverses, and the divisors."""
        inverses, log_determinants = matrices.inverted(target)
        sizes = np.exp(log_determinants / self.d)
        return target / like(sizes, target), inverses * like(sizes, target), sizes

    def _shape_fits(self, inverses: np.ndarray) -> np.ndarray:
        if self.terms.scale is None:
            return np.full(len(inverses), float(self.structure.draws_volume_alone))
        return inner(inverses, self.terms.scale[None])

    def _completed(
        self, means: Any, volumes: Any, shapes: Any, inverses: Any, axes: Any, fits: Any = None
    ) -> GaussianState:
        gaps = means - self.terms.mean
        gaps = gaps if axes is None else matrices.times(axes.mT, gaps)
        distances = np.vecdot(gaps, matrices.times(inverses, gaps)) / volumes
        fits = self._shape_fits(inverses) if fits is None else fits
        return GaussianState(means, volumes, shapes, inverses, axes, fits, distances)

    def _penalties(self, state: GaussianState, batch: Batch, factors: np.ndarray) -> Penalties:
        scales = self.terms.volume_scale if self.structure.draws_volume_alone else state.shape_fits
        copies = batch.k if self.structure.volume == "E" else 1
        of_scale = factors * scales / (2 * copies * state.volumes)
        return Penalties(of_scale, self.terms.shrinkage / 2 * state.distances)

    def _has_collapsed(self, state: GaussianState) -> np.ndarray:
        shapes, inverses = state.shapes, state.inverse_shapes
        if self.form == "full":
            shapes, inverses = diagonal(shapes), diagonal(inverses)
        elif self.form == "rotated":
            shapes, inverses = (matrices.times(state.axes**2, own) for own in (shapes, inverses))
        cancelled = (1.0 if self.expands else 1e-14) * (
            state.means**2 + self.column_variances / 1000
        )
        errors = inverses * (shapes + cancelled / state.volumes[:, None])
        return ~((errors > 0) & (errors < _LOST_IN_ROUNDING)).all(axis=1)

    def _change(self, before: GaussianState, after: GaussianState) -> float:
        """Return the largest change in a precision, in its own units, among the sound states."""
        old, new = before.precisions, after.precisions
        units = (
            new if self.is_upright else np.sqrt(diagonal(new)[:, None] * diagonal(new)[..., None])
        )
        return np.fmax.reduce(np.abs((new - old) / units), axis=None)


def exact_terms(data: Data, priors: Mapping[int, Hyperparameters | None]) -> PriorTerms:
    """Return the terms that make each update an exact conditional mode, given each K's prior."""
    terms = _without_prior(priors)
    if (prior := priors[min(priors)]) is None:
        return terms
    structure, d, is_full = prior.structure, data.d, prior.structure.form == "full"
    size = 1 if structure.draws_volume_alone else d
    count, log_gamma = _draw(prior.dof, size, is_full and size == d > 1, prior.on_precision)
    shape_count, shape_log_gamma = _draw(prior.dof, d, is_full, prior.draw_is_inverse)
    for k, own in priors.items():
        assert own is not None
        per_column, copies = prior.dof / 2 * math.log(own.volume_scale / 2), {"E": 1, "V": k}
        constant = k * d / 2 * math.log(prior.shrinkage / (2 * math.pi))
        constant += copies[structure.volume] * (size * per_column - log_gamma)
        if structure.separates_volume:
            # The likelihood ignores the size of the draw that gives a shape, so that size is set to
            # its own mode.
            at_mode = d * shape_count / 2 * (math.log(d * shape_count) - 1)
            constant += copies[structure.shape] * (d * per_column - shape_log_gamma + at_mode)
        terms.factors[k], terms.constants[k] = own.volume_scale / prior.volume_scale, constant
    return terms._replace(
        volume_counts=terms.volume_counts + size * count,
        mean=prior.mean - data.median,
        shrinkage=prior.shrinkage,
        mean_count=1.0,
        shape_count=shape_count * structure.separates_volume,
        scale=prior.packed_scale,
        volume_scale=prior.volume_scale,
        sizes=prior.sizes or Sizes(),
    )


def heuristic_terms(data: Data, name: str, priors: Mapping[int, Hyperparameters]) -> PriorTerms:
    """Return the terms of the heuristic M-step of Fraley and Raftery (2005).

    This is the maximum likelihood step with the prior's scale added to each scatter, and with
    mclust's divisors. ``priors`` are those of VVI or VVV, whose exact mode one component takes.
    """
    terms, prior, d = _without_prior(priors), priors[min(priors)], data.d
    dof, is_upright = prior.dof, name.endswith("I")
    counts = {"VEI": dof + 3, "EVI": d * (dof + 2), "EEV": d * (dof + d + 2), "VEV": 0.0}
    terms.volume_counts[:] = counts[name]
    terms.volume_counts[1] = d * (dof + (3 if is_upright else d + 2))
    terms.factors[list(priors)] = [own.volume_scale / prior.volume_scale for own in priors.values()]
    return terms._replace(
        mean=prior.mean - data.median,
        shrinkage=prior.shrinkage,
        extra_scatter=np.diag(prior.scale) if is_upright else prior.scale,
    )


def _without_prior(priors: Mapping[int, Any]) -> PriorTerms:
    return PriorTerms(np.ones(max(priors) + 1), *np.zeros((2, max(priors) + 1)))


def _draw(dof: float, d: int, is_full: bool, on_precision: bool) -> tuple[float, float]:
    """Return c and the log gamma in the normaliser of |Sigma|^(-c/2) exp(-tr(S Sigma^-1) / 2)."""
    offset = d + 1 if is_full else 2
    log_gamma = sum(math.lgamma((dof - is_full * j) / 2) for j in range(d))
    log_gamma += is_full * d * (d - 1) / 4 * math.log(math.pi)
    return dof - offset if on_precision else dof + offset, log_gamma

"""Priors on Gaussian components, and their values for one table and structure."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.data.scales import correlation, positive_definite
from mixpyro.models.base import Prior
from mixpyro.models.common import pilot
from mixpyro.models.common.normal_wishart import Sizes
from mixpyro.models.common.structures import Structure
from mixpyro.models.data import Data
from mixpyro.models.parameters import Parameters
from mixpyro.numerics.arrays import outer, scaled_inverse


class Hyperparameters(NamedTuple):
    """The prior of one structure, in the table's units.

    Given its covariance, a mean is normal about ``mean`` with that covariance / ``shrinkage``.
    Orientations are uniform. The rest is built from one *draw*: for the full form an
    inverse-Wishart(dof, scale) matrix, for the diagonal and rotated forms d independent
    inverse-gamma(dof / 2, scale[j, j] / 2) variances, and for the spherical form one of them.

    Where volume and shape are shared alike, the draw is the covariance (in its axes). Elsewhere
    the shape is a draw divided by its determinant^(1/d), and the volume is
    inverse-gamma(dof / 2, ``volume_scale`` / 2).

    A mode depends on its coordinates, so ``on_precision`` says whether the site of a volume holds
    its inverse, and ``draw_is_inverse`` says so for the draw. The two differ only for a draw that
    gives a shape, whose inverse has no mode when ``dof`` is small.
    """

    structure: Structure
    mean: Any  # (d,)
    shrinkage: Any
    dof: Any
    scale: Any  # (d, d), diagonal unless the form is full
    scale_root: Any  # under the full form, the Cholesky factor of the scale of the draw's site
    volume_scale: Any  # the d-th root of the determinant of `scale`
    on_precision: bool
    draw_is_inverse: bool
    sizes: Sizes | None = None  # the prior of the size factors, if the volumes have them
    column_shape: Any = None  # that of the gamma prior of column factors, in their place
    column_scales: Any = None  # (d,), if the rest refers to columns that are divided by these

    @property
    def packed_scale(self) -> Any:
        """The scale under the full form, and otherwise its diagonal."""
        return self.scale if self.structure.form == "full" else self.scale.diagonal()

    def varied(self, scale: float, shrinkage: float) -> "Hyperparameters":
        """Multiply the covariance that the prior expects, and the worth of its mean."""
        of_root = scale ** (-0.5 if self.draw_is_inverse else 0.5)
        return self._replace(
            shrinkage=shrinkage * self.shrinkage,
            scale=scale * self.scale,
            scale_root=None if self.scale_root is None else of_root * self.scale_root,
            volume_scale=scale * self.volume_scale,
        )

    def sample(self, k: int, rng: np.random.Generator) -> Parameters:
        """Draw K components, as ``model.prior`` does in NumPyro."""
        (volume, shape, orientation), d = self.structure, len(self.mean)
        copies, form = {"E": 1, "V": k, "I": 1}, self.structure.form
        count, axes = copies[volume if shape == "I" else shape], np.eye(d)
        if form == "full":  # Bartlett's decomposition of a Wishart matrix
            roots = np.tril(rng.normal(size=(count, d, d)), -1)
            roots += np.sqrt(rng.chisquare(self.dof - np.arange(d), (count, d)))[:, None] * axes
            factors = np.linalg.cholesky(self.scale) @ np.linalg.inv(roots).mT
            axes, scales, _ = np.linalg.svd(factors)
        else:
            squares = rng.chisquare(self.dof, (count, 1 if form == "spherical" else d))
            scales = np.sqrt(np.diag(self.scale) / squares)
        if form == "rotated":
            axes = np.linalg.svd(rng.normal(size=(copies[orientation], d, d)))[0]
        if self.structure.separates_volume:
            volumes = self.volume_scale / rng.chisquare(self.dof, (copies[volume], 1))
            scales = scales * np.sqrt(volumes) / np.exp(np.log(scales).mean(axis=1, keepdims=True))
        steps = axes @ (scales * rng.normal(size=(k, d)))[..., None] / np.sqrt(self.shrinkage)
        # A size factor is on the shrinkage too, so it leaves the means as they are.
        sizes = rng.gamma(self.sizes.shape, 1 / self.sizes.shape, k) if self.sizes else np.ones(k)
        axes, scales = np.broadcast_to(axes, (k, d, d)), scales * np.sqrt(sizes)[:, None]
        covariances = axes * scales[:, None] ** 2 @ axes.mT
        if self.column_shape is not None:
            roots = np.sqrt(rng.gamma(self.column_shape, 1 / self.column_shape, (k, d)))
            return {"means": self.mean + steps[..., 0], "covariances": covariances * outer(roots)}
        return {
            "means": self.mean + steps[..., 0],
            "covariances": covariances,
            "axes": axes,
            "scales": scales,
        }


@dataclass(frozen=True)
class _NormalInverseWishart(Prior):
    mean: Any = None
    shrinkage: float | None = None
    dof: float | None = None
    scale: Any = None

    scale_arguments = ("scale",)
    on_precision: ClassVar[bool]

    def __post_init__(self) -> None:
        for name, max_ndim in (("mean", 1), ("scale", 2)):
            if (value := getattr(self, name)) is not None:
                arguments.settle(self, **{name: arguments.frozen_array(name, value, max_ndim)})
        for name in ("shrinkage", "dof"):
            if (value := getattr(self, name)) is not None:
                arguments.settle(self, **{name: arguments.number(name, value)})

    def _defaults(self, data: Data, structure: Structure, k: int) -> pilot.Defaults:
        raise TypeError("Use priors.Hierarchical(), priors.Conjugate() or priors.FraleyRaftery().")

    def sizes(self, structure: Structure, dof: float, d: int) -> Sizes | None:
        return None

    def column_shape(self, structure: Structure) -> float | None:
        return None

    def resolved(self, data: Data, structure: Structure, k: int) -> tuple[Any, float, float, Any]:
        """Return the four arguments, with a default for each that was not given."""
        d, default = data.d, self._defaults(data, structure, k)
        return (
            data.mean if self.mean is None else arguments.per_column("mean", self.mean, d),
            default.shrinkage if self.shrinkage is None else self.shrinkage,
            default.dof if self.dof is None else self.dof,
            default.scale if self.scale is None else _scale_matrix(self.scale, d),
        )

    def values(self, data: Data, structure: Structure, k: int) -> Hyperparameters:
        mean, shrinkage, dof, scale = self.resolved(data, structure, k)
        if structure.form == "full" and dof <= data.d - 1:
            raise InputError(
                f"dof={dof:g} makes the inverse Wishart improper. With {data.d} columns it must be "
                f"above {data.d - 1}."
            )
        return self.from_reported(structure, mean, shrinkage, dof, _in_form(scale, structure))

    def from_reported(
        self, structure: Structure, mean: np.ndarray, shrinkage: float, dof: float, scale: Any
    ) -> Hyperparameters:
        """Complete the hyperparameters from the four that a fit reports."""
        d, root = len(mean), None
        is_inverse = self.on_precision and bool(dof > d + 1 or not structure.separates_volume)
        if structure.form == "full":
            root = np.linalg.cholesky(scaled_inverse(scale) if is_inverse else scale)
        return Hyperparameters(
            structure=structure,
            mean=mean,
            shrinkage=shrinkage,
            dof=dof,
            scale=scale,
            scale_root=root,
            volume_scale=float(np.exp(np.linalg.slogdet(scale)[1] / d)),
            on_precision=self.on_precision,
            draw_is_inverse=is_inverse,
            sizes=self.sizes(structure, dof, d),
            column_shape=self.column_shape(structure),
        )


@dataclass(frozen=True)
class Conjugate(_NormalInverseWishart):
    """The normal-inverse-Wishart prior, with one scale for all components.

    Its default scale is that of a cluster rather than of the whole table, column by column, and
    does not depend on K. It widens a component that is much narrower than that scale, which
    :class:`Hierarchical` does not. Modes are taken in the precision.

    Parameters
    ----------
    mean : float or array of shape (d,), optional
        The prior mean of the component means. By default the mean of the data.
    shrinkage : float, optional
        How many rows that mean is worth. By default 0.01, or less if clusters lie far apart.
    dof : float, optional
        Degrees of freedom of the inverse Wishart on a covariance. By default d + 2. Unless you give
        ``scale``, it is n / 10 under a factor structure, kept between 4 and d + 2, and 2d + 2 for
        Student components under EEE and VVV whose ``df`` is not fixed above 100.
    scale : float, array of shape (d,) or (d, d), optional
        Its scale matrix. By default ``dof`` times the covariance within k-means clusters.

    Notes
    -----
    The defaults follow the data, so shifting the columns, or scaling all alike, changes no fit.

    Every structure's prior is proper. A mean is normal with its component's covariance over
    ``shrinkage``, and an orientation is uniform. A variance is inverse gamma (dof / 2, s / 2),
    where s is the diagonal of ``scale``, its mean when spherical, or its eigenvalues when rotated.

    Where shape and volume are shared differently, the shape is such a covariance scaled to
    determinant 1. The volume is then inverse gamma too, with s = det(scale)^(1/d).

    Under a factor structure a unique variance is inverse gamma, with s the variance that ``scale``
    leaves a column given all others. A loading is normal about 0 with its column's variance, or
    with that of ``scale`` / ``dof`` if you give a scale.
    """

    is_guarded = True
    on_precision = True

    def _defaults(self, data: Data, structure: Structure, k: int) -> pilot.Defaults:
        return pilot.from_pilot(data, data.cluster_covariance, self.dof)


@dataclass(frozen=True)
class Hierarchical(_NormalInverseWishart):
    """The default prior of Gaussian and Student mixtures, in which each component has its own size.

    It is :class:`Conjugate`, with the same arguments, except that where volumes vary, each has a
    gamma factor of mean 1 on ``scale`` and ``shrinkage``. A component that has enough rows can
    therefore be far narrower than the others, while a few close rows cannot make a spike. The
    default ``scale`` is also narrowed across any clear gap that k-means misses.

    Parameters
    ----------
    mean, shrinkage, dof, scale
        As for :class:`Conjugate`.
    column_factors : bool
        Under VVI and VVV, give each component a factor for each column instead, so that it can be
        narrow in one column alone.

    Notes
    -----
    A factor is Gamma(a, a), and a sets how many rows it takes to shrink a component. A size factor
    has a = 3d / 2, or (d + 2) d / 2 under VEE and VEV, or (3 + q) d / 2 under UUU with q factors.
    A column factor has a = 2 under VVI and 1.5 under VVV. Student components have a larger a under
    VVV. ``fit.hyperparameters`` reports it as ``size_shape`` or ``column_shape``.

    The size factor is on ``shrinkage`` too, because the prior of the mean would otherwise widen a
    narrow cluster that lies far from the centre.
    """

    column_factors: bool = True

    is_guarded = True
    on_precision = True

    def __post_init__(self) -> None:
        super().__post_init__()
        arguments.settle(self, column_factors=arguments.flag("column_factors", self.column_factors))

    def column_shape(self, structure: Structure) -> float | None:
        is_free = self.column_factors and structure.volume == structure.shape == "V"
        return pilot.COLUMN_SHAPES.get(structure.form) if is_free else None

    def _defaults(self, data: Data, structure: Structure, k: int) -> pilot.Defaults:
        return pilot.from_pilot(data, data.derived(pilot.within_gaps), self.dof, pilot.ROOM)

    def sizes(self, structure: Structure, dof: float, d: int) -> Sizes | None:
        # Many components of a few rows each could shrink a common factor together.
        if structure.volume == "E" or self.column_shape(structure):
            return None
        # The scatter of d rows or fewer is singular. A Wishart prior resists that itself, but the
        # prior of a separate shape does not.
        can_flatten = structure.separates_volume and structure.orientation != "I"
        rows = pilot.SIZE_ROWS + can_flatten * (d - 1)
        gammas = 1 if structure.draws_volume_alone else d
        return Sizes(True, rows * d / 2, gammas * dof / 2, d / 2)


@dataclass(frozen=True)
class FraleyRaftery(_NormalInverseWishart):
    """The prior of Fraley and Raftery (2007), which is mclust's ``priorControl()``.

    The arguments are those of :class:`Conjugate`. The defaults are shrinkage 0.01, d + 2 degrees
    of freedom and the scale cov(x) / K^(2/d). Diagonal structures take the mean of its diagonal,
    and so depend on the columns' units. Modes are taken in the covariance, so with hyperparameters
    of your own this is also the algorithm of Gu (2015).
    """

    on_precision = False

    @property
    def depends_on_k(self) -> bool:
        return self.scale is None

    def _defaults(self, data: Data, structure: Structure, k: int) -> pilot.Defaults:
        d = data.d
        covariance = data.covariance * data.n / max(data.n - 1, 1)
        scale = positive_definite(covariance) / k ** (2 / d)
        if structure.form == "diagonal":
            scale = np.eye(d) * np.trace(scale) / d
        return pilot.Defaults(shrinkage=0.01, dof=d + 2.0, scale=scale)


def _scale_matrix(scale: Any, d: int) -> np.ndarray:
    matrix = np.asarray(scale, dtype=float)
    if matrix.ndim < 2:
        matrix = np.diag(arguments.per_column("scale", matrix, d))
    if matrix.shape != (d, d):
        raise InputError(f"scale has shape {matrix.shape}, but the data have {d} columns.")
    if (np.diag(matrix) > 0).all():
        scaled = correlation(matrix)
        if np.allclose(scaled, scaled.T) and np.linalg.eigvalsh(scaled)[0] > 0:
            return (matrix + matrix.T) / 2
    raise InputError("scale must be positive, or a symmetric positive definite matrix.")


def _in_form(scale: np.ndarray, structure: Structure) -> np.ndarray:
    """Reduce a scale matrix to the structure's form: spherical, diagonal, rotated or full."""
    match structure.form:
        case "spherical":
            return np.eye(len(scale)) * np.diag(scale).mean()
        case "diagonal":
            return np.diag(np.diag(scale))
        case "rotated":
            return np.diag(_eigenvalues(scale))
        case "full":
            return scale


def _eigenvalues(scale: np.ndarray) -> np.ndarray:
    """Return the eigenvalues in falling order, accurately even if the units differ hugely."""
    order = np.argsort(-np.diag(scale))
    factor = np.linalg.cholesky(scale[np.ix_(order, order)])
    return np.linalg.svd(factor, compute_uv=False) ** 2

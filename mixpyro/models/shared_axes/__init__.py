"""Gaussian mixtures whose components share their principal axes (Zhang et al. 2004)."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError, MixpyroWarning
from mixpyro.data.table import Table
from mixpyro.data.units import refuse_unlike_spreads
from mixpyro.models.base import Model
from mixpyro.models.common.elliptical import AXES_AND_SCALES, EllipticalFamily
from mixpyro.models.common.standardized import on_raw_units
from mixpyro.models.common.structures import Structure
from mixpyro.models.data import Data
from mixpyro.models.family import Assumptions, Family
from mixpyro.models.parameters import LOCATION_AND_SCALE, Parameter, Parameters
from mixpyro.models.partition import Partition
from mixpyro.models.shared_axes.priors import (
    Hyperparameters,
    RichardsonGreen,
    RichardsonGreenValues,
    Zhang,
    ZhangValues,
)

_AXES_IN_WORDS = {
    "learned": "shared axes, learned from the clusters",
    "sample": "shared axes, those of the sample covariance",
    "given": "shared axes, as given",
    "columns": "the columns serve as axes, since the rows are too few to find others",
}
# This tolerance is loose enough for a matrix that was typed to four decimals.
_ORTHOGONAL = 1e-3
# A rotation adds columns together, which magnifies a narrow column's rounding error by the ratio of
# their spreads.
_WIDEST_RATIO = 1e6
# A variance below this share of the terms that were summed to find it is rounding error.
_FLAT = 1e-15


@dataclass(frozen=True)
class SharedAxesMixture(Model):
    """A mixture of Gaussians with one set of principal axes, and variances of their own.

    Parameters
    ----------
    k : int, range, list, mapping or distribution
        The number of components: known, uniform on a set, or with the given prior probabilities.
        A frozen discrete distribution of SciPy is cut at 1, and where 0.1% of it is left.
    axes : "learned", "sample" or array of shape (d, d)
        ``"learned"`` gives the axes a uniform prior. ``"sample"`` fixes them at the eigenvectors
        of the sample covariance, as Zhang et al. (2004) do. A matrix holds one axis per column.
        With no more distinct rows than columns, the first two fall back to the columns.
    prior : priors.RichardsonGreen, priors.Zhang or None
        ``None`` means maximum likelihood.
    concentration : float, array of shape (K,) or None
        The parameter of the Dirichlet prior on the weights. ``None`` puts no prior on them.
    resolution : "auto", float or array of shape (d,)
        Each column's rounding step. A value stands for the interval of that width around it.
        ``"auto"`` detects one for each value, but means 0 under ``Zhang`` or no prior.
    standardize : "auto", bool or a divisor for each column
        Whether the axes live in columns that are divided by their robust spreads, which makes the
        fit free of the columns' units. ``"auto"`` means yes, unless you give axes, a scale of
        the prior, ``Zhang`` or no prior.
        Means, covariances and densities stay in those units, and so
        do ``resolution`` and the prior's ``mean``. Axes, scales and the prior's other arguments
        refer to the divided columns, and ``fit.parameters["column_scales"]`` holds the divisors.
    limits : "auto", None, (floor, ceiling) or mapping
        Where values are censored, in all columns or in those that a mapping names. A pair may hold
        ``None``. ``"auto"`` detects them, but means none where ``resolution`` means 0.

    Examples
    --------
    >>> import mixpyro
    >>> paper = mixpyro.SharedAxesMixture(axes="sample", prior=mixpyro.priors.Zhang())
    >>> paper.k
    range(1, 33)
    """

    k: Any = range(1, 33)
    axes: Any = "learned"
    prior: RichardsonGreen | Zhang | None = RichardsonGreen()
    concentration: Any = 1.0
    resolution: Any = "auto"
    standardize: Any = "auto"
    limits: Any = "auto"

    title = "Shared-axes mixture"
    has_right_angles = True
    prior_types = (RichardsonGreen, Zhang)

    def __post_init__(self) -> None:
        super().__post_init__()
        arguments.settle(self, axes=_checked_axes(self.axes))

    @property
    def gives_axes(self) -> bool:
        return self.axes != "learned"

    def notices(self, table: Table) -> Iterator[MixpyroWarning]:
        yield from super().notices(table)
        if not self.standardizes(table.d) and self.structures(table, False)[0] in (
            "learned",
            "sample",
        ):
            yield from on_raw_units(table)

    def structures(self, table: Table, search: bool) -> tuple[str, ...]:
        if not isinstance(self.axes, str):
            return ("given",)
        # With so few rows some direction has no spread at all, and an axis would settle on it.
        return ("columns" if len(table.distinct_rows.values) <= table.d else self.axes,)

    def plain_family(self, structure: str) -> Family:
        return SharedAxesFamily(structure, self.axes, self.prior)

    def structure_in_words(self, structure: str) -> str:
        return _AXES_IN_WORDS[structure]


@dataclass(frozen=True)
class SharedAxesFamily(EllipticalFamily):
    """Gaussian components with one set of principal axes."""

    source: str  # where the axes come from: "learned", "sample", "given" or "columns"
    declared_axes: Any = field(compare=False)
    declared_prior: Any = field(compare=False)

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        return LOCATION_AND_SCALE | AXES_AND_SCALES

    def hyperparameters(self, data: Data, k: int) -> Hyperparameters:
        axes, learned = self._axes(data), self._learns_axes(data.d)
        values = self.declared_prior.values(data, axes, learned)
        return Hyperparameters(values, None if learned else axes)

    def prior(self, hyper: Hyperparameters, components: Any) -> Parameters:
        from mixpyro.models.shared_axes.model import prior

        return prior(hyper, components)

    def distribution(self, parameters: Parameters) -> Any:
        from mixpyro.models.shared_axes.model import distribution

        return distribution(parameters)

    def init(self, hyper: Hyperparameters, partition: Partition) -> dict[str, Any]:
        axes = (
            _principal_axes(np.average(partition.covariances, 0, partition.counts))
            if hyper.axes is None
            else hyper.axes
        )
        scales = np.sqrt(np.diagonal(axes.T @ partition.covariances @ axes, axis1=1, axis2=2))
        return self.site_values(hyper, {"means": partition.means, "axes": [axes], "scales": scales})

    def n_parameters(self, k: int, d: int) -> int:
        # Axes taken from the sample are estimated too, if not by likelihood.
        return 2 * k * d + (self.source in ("learned", "sample")) * d * (d - 1) // 2

    def site_values(self, hyper: Hyperparameters, parameters: Parameters) -> dict[str, Any]:
        prior, means, precisions = hyper.values, parameters["means"], parameters["scales"] ** -2
        values = {"means": means, "precisions": precisions}
        if hyper.axes is None:
            values["shared_axes"] = parameters["axes"][0]
        if isinstance(prior, ZhangValues):
            # This prior has no mode. A typical value serves as a start.
            return values | {
                "rates": (prior.dof + 1) / 2 / (precisions + prior.variances),
                "centres": means,
                "shrinkages": np.full(len(means), prior.spread**2),
            }
        shape = prior.rate_shape + len(means) * prior.shape
        peak = shape - 1 if shape > 1 else shape
        return values | {"rates": peak / (prior.rate_rate + precisions.sum(axis=0))}

    def em_updates(self, data: Data, hypers: Mapping[int, Any]) -> Any:
        from mixpyro.models.shared_axes.em import SharedAxesUpdates

        return SharedAxesUpdates(data, hypers[min(hypers)], self._fixed_axes(data))

    def variational_updates(self, data: Data, hyper: Hyperparameters) -> Any:
        from mixpyro.models.shared_axes import variational

        is_zhang = isinstance(hyper.values, ZhangValues)
        kind = variational.ZhangPosterior if is_zhang else variational.RichardsonGreenPosterior
        return kind(data, hyper, hyper.axes)

    def gibbs_updates(self, data: Data, hyper: Hyperparameters) -> Any:
        from mixpyro.models.shared_axes.gibbs import gibbs_updates

        return gibbs_updates(data, hyper, self._axes(data))

    @property
    def assumes(self) -> Assumptions:
        return Assumptions(Structure.named("VVE"), is_normal=True)

    def reported_hyperparameters(self, hyper: Hyperparameters) -> dict[str, Any]:
        return hyper.values._asdict()

    def saved_hyperparameters(self, data: Data, saved: dict[str, Any]) -> Hyperparameters:
        kind = ZhangValues if isinstance(self.declared_prior, Zhang) else RichardsonGreenValues
        values = kind(*(saved[name] for name in kind._fields))
        return Hyperparameters(values, self._fixed_axes(data))

    def _learns_axes(self, d: int) -> bool:
        return self.source == "learned" and d > 1

    def _fixed_axes(self, data: Data) -> np.ndarray | None:
        axes = self._axes(data)  # which checks the table too
        return None if self._learns_axes(data.d) else axes

    def _axes(self, data: Data) -> np.ndarray:
        """Return the fixed axes as columns, (d, d), or the sample's if they are learned."""
        if self.source == "given":
            axes = _given_axes(self.declared_axes, data.d)
        elif self.source == "columns":
            axes = np.eye(data.d)
        else:
            refuse_unlike_spreads(data.columns, np.sqrt(np.diag(data.covariance)), _WIDEST_RATIO)
            axes = _principal_axes(data.covariance)
        if not self._learns_axes(data.d):
            _refuse_flat_axis(data, axes)
        return axes


def _checked_axes(axes: Any) -> Any:
    if axes is None or isinstance(axes, str):
        return arguments.choice("axes", axes, ("learned", "sample"))
    frozen = arguments.frozen_array('axes, if not "learned" or "sample",', axes, 2)
    matrix = np.asarray(frozen)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"axes must be a square matrix, but its shape is {matrix.shape}.")
    if np.abs(matrix.T @ matrix - np.eye(len(matrix))).max() > _ORTHOGONAL:
        raise InputError(
            "The columns of axes must have length 1 and stand at right angles. "
            "numpy.linalg.qr(axes).Q gives such a matrix."
        )
    return frozen


def _principal_axes(covariance: np.ndarray) -> np.ndarray:
    """Return the eigenvectors as columns by falling eigenvalue, with largest entries positive."""
    axes = np.linalg.eigh(covariance)[1][:, ::-1]
    return axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(len(axes))])


def _given_axes(declared: Any, d: int) -> np.ndarray:
    """Return the matrix nearest to the declared axes that is orthogonal to machine precision."""
    if len(declared) != d:
        raise InputError(f"axes is for {len(declared)} columns, but the data have {d}.")
    left, _, right = np.linalg.svd(declared)
    return left @ right


def _refuse_flat_axis(data: Data, axes: np.ndarray) -> None:
    variances = np.diag(axes.T @ data.covariance @ axes)
    terms = (np.sqrt(np.diag(data.covariance)) @ np.abs(axes)) ** 2
    if (flat := np.flatnonzero(variances <= _FLAT * terms)).size:
        raise InputError(
            f"The {data.n:,.0f} rows do not vary along axis {flat[0]} of {data.d}, so no variance "
            "can be fitted there. Drop a column, choose other axes, or use GaussianMixture."
        )

"""The declaration of a Gaussian mixture whose components share their axes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.data.table import Table
from mixpyro.families.gaussian import density
from mixpyro.models.base import Family, Model
from mixpyro.models.priors.shared_axes import RichardsonGreen, Zhang

_AXES_IN_WORDS = {
    "learned": "shared axes, learned from the clusters",
    "sample": "shared axes, those of the sample covariance",
    "given": "shared axes, as given",
    "columns": "the columns serve as axes, since the rows are too few to find others",
}
# Loose enough for a matrix that was typed to four decimals.
_ORTHOGONAL = 1e-3


@dataclass(frozen=True)
class SharedAxesMixture(Model):
    """A mixture of Gaussians with one set of principal axes, and variances of their own.

    Parameters
    ----------
    k : int, range, list or mapping
        The number of components: known, uniform on a set, or with the given prior probabilities.
    axes : "learned", "sample" or array of shape (d, d)
        ``"learned"`` gives the axes a uniform prior. ``"sample"`` fixes them at the eigenvectors
        of the sample covariance, as Zhang et al. (2004) do. A matrix holds one axis per column.
        With no more distinct rows than columns, the first two fall back to the columns.
    prior : priors.RichardsonGreen, priors.Zhang or None
        ``None`` means maximum likelihood.
    concentration : float, array of shape (K,) or None
        The parameter of the Dirichlet prior on the weights. ``None`` puts no prior on them.
    resolution : "auto", float or array of shape (d,)
        Each column's rounding step, which keeps tied values from attracting a component.
        ``"auto"`` detects it under ``RichardsonGreen`` and means 0 otherwise.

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

    _title = "Shared-axes mixture"
    _priors = (RichardsonGreen, Zhang)
    _log_densities = staticmethod(density.log_densities)
    _simulate = staticmethod(density.simulate)

    def __post_init__(self) -> None:
        super().__post_init__()
        arguments.settle(self, axes=_checked_axes(self.axes))

    def _families(self, table: Table, *, search: bool = False) -> tuple[Family, ...]:
        from mixpyro.families.shared_axes.family import SharedAxesFamily

        source = self.axes if isinstance(self.axes, str) else "given"
        if source != "given" and len(table.sketch.values) <= table.d:
            # Some direction has no spread at all, and an axis would settle on it.
            source = "columns"
        return (SharedAxesFamily(self, table, source),)

    def _structure_in_words(self, structure: str) -> str:
        return _AXES_IN_WORDS[structure]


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

"""The prior of Student t components: the Gaussians' prior, and a gamma on degrees of freedom."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mixpyro.data.distinct_rows import WeightedRows
from mixpyro.data.table import Table
from mixpyro.models.common import pilot
from mixpyro.models.data import Data
from mixpyro.numerics.kmeans import neighbour_gaps

# Above 4 columns the density at a component's centre grows without limit as its degrees of freedom
# fall to 0, and a component would settle on one row. So they stay above this floor, and their
# excess over it has the multiple-scale family's prior.
DF_FLOOR, DF_SHAPE, DF_RATE = 0.5, pilot.TAIL_SHAPE, pilot.TAIL_RATE / 2
# Learned degrees of freedom start so low that far rows get little weight in the first E-step.
FIRST_DF = 4.0
_FAR_SCALES = 10.0
_NEIGHBOUR, _MOST_PILOT_ROWS = 5, 2000


class Hyperparameters(NamedTuple):
    normal: Any  # those of the Gaussian family
    df: Any  # the fixed degrees of freedom, or None if they are learned
    df_shape: Any = DF_SHAPE
    df_rate: Any = DF_RATE
    column_scales: Any = None  # (d,), if the rest refers to columns that are divided by these

    def varied(self, scale: float, shrinkage: float) -> "Hyperparameters":
        return self._replace(normal=self.normal.varied(scale, shrinkage))


def heavy_tailed_values(normal: Any, data: Data, k: int) -> Any:
    """Return a Gaussian family's hyperparameters, with defaults that suit heavy tails."""
    data, prior = data.derived(_without_far_rows), normal.declared_prior
    values = normal.hyperparameters(data, k)
    is_default = values.on_precision and prior.dof is None and prior.scale is None
    if not (is_default and normal.name in ("EEE", "VVV")):
        return values
    # With d + 2 degrees of freedom, a Wishart has its mode at about d / 2 times the pilot
    # covariance. Gaussian rows outweigh that, but t rows say little about the size of their scale
    # matrix, and would inflate it as df fell. With d more, the mode is the pilot itself.
    dof = values.dof + data.d
    # Factors would move that mode up again, unless d^2 / 4 more rows hold them.
    if values.column_shape is not None:
        values = values._replace(column_shape=values.column_shape + data.d**2 / 8)
    if (sizes := prior.sizes(normal.structure, dof, data.d)) is not None:
        sizes = sizes._replace(shape=sizes.shape + data.d**3 / 8)
    return values._replace(dof=dof, sizes=sizes)


class _RobustTable(Table):
    @cached_property
    def pilot_rows(self) -> WeightedRows:
        """The rows for the pilot, among which an isolated one counts for less.

        Like a latent weight, a row's weight falls as the square of its distance from the others.
        """
        step = -(-self.n // _MOST_PILOT_ROWS)
        values, weights = (array[::step] for array in self.distinct_rows)
        if len(values) > 2 * _NEIGHBOUR:
            z = (values - self.centre) / self.robust_scales
            gaps = np.sqrt(neighbour_gaps(z, _NEIGHBOUR))
            typical = max(np.median(gaps), np.finfo(float).eps)
            weights = weights * (typical / np.maximum(gaps, typical)) ** 2
        return WeightedRows(values, weights * self.total / weights.sum())


def _without_far_rows(data: Data) -> Data:
    """Leave out each row that is far from the median in some column, if only a few are as far.

    One wild row would otherwise set the prior's mean and its reach. A distant cluster stays.
    """
    values, weights = data.distinct_rows
    limits = np.maximum(_FAR_SCALES * data.robust_scales, pilot.reach(data))
    is_near = (np.abs(values - data.median) <= limits).all(axis=1)
    if is_near.any() and np.ptp(values[is_near], axis=0).all():
        values, weights = values[is_near], weights[is_near]
    return Data(_RobustTable(values, data.columns, weights), data.rounding, data.is_coarse)

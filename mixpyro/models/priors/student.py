"""The prior of Student t components: the Gaussians' prior, and a gamma on degrees of freedom."""

from typing import Any, NamedTuple

import numpy as np

from mixpyro.data.table import Table
from mixpyro.models.priors import gaussian, pilot

# The degrees of freedom are twice a tail weight, and take the multiple-scale family's prior.
DF_SHAPE, DF_RATE = pilot.TAIL_SHAPE, pilot.TAIL_RATE / 2
# Learned degrees of freedom start so low that far rows get little weight in the first E-step.
FIRST_DF = 4.0
_FAR_SCALES = 10.0


class Hyperparameters(NamedTuple):
    normal: gaussian.Hyperparameters
    df: Any  # the fixed degrees of freedom, or None if they are learned
    df_shape: Any = DF_SHAPE
    df_rate: Any = DF_RATE


def without_far_rows(table: Table) -> Table:
    """Return the rows from which default hyperparameters are taken under heavy tails.

    One wild row would otherwise set the prior's scale. A row is left out if it is far from the
    median in some column, and if only a few rows are as far, so a distant cluster stays.
    """
    values, weights = table.distinct_rows
    limits = np.maximum(_FAR_SCALES * table.robust_scales, pilot.reach(table))
    is_near = (np.abs(values - table.centre) <= limits).all(axis=1)
    if is_near.all() or not is_near.any() or not np.ptp(values[is_near], axis=0).all():
        return table
    return Table(values[is_near], table.columns, weights[is_near])

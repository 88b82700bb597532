"""The choice of arithmetic for a pass over the rows of a table."""

import numpy as np

from mixpyro._numerics.quadratic_pass import QuadraticPass
from mixpyro.data.table import Table
from mixpyro.models.priors.pilot import cluster_covariance

# Expanding a square loses 1e-16 of the row's squared distance from the table's centre. It is done
# only if every row lies within this many cluster widths of that centre.
_FARTHEST_EXPANDED = 3e2


def quadratic_pass(table: Table, *, is_diagonal: bool = False) -> QuadraticPass:
    """Return the fastest pass over the rows that is accurate for this table."""
    if table.derived(_has_far_rows):
        return QuadraticPass("centred")
    return QuadraticPass("diagonal" if is_diagonal and table.d > 1 else "expanded")


def _has_far_rows(table: Table) -> bool:
    reach = np.maximum(table.profile.high - table.centre, table.centre - table.profile.low)
    pilot = cluster_covariance(table, np.zeros(table.d))
    width = np.minimum(np.sqrt(np.diag(pilot)), table.robust_scales)
    return bool((reach > _FARTHEST_EXPANDED * width).any())

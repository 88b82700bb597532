"""The choice of arithmetic for a pass over the rows of a table."""

import numpy as np

from mixpyro.data.frequencies import Frequencies, frequencies
from mixpyro.data.table import Table
from mixpyro.models.common.pilot import cluster_covariance
from mixpyro.models.common.quadratic_pass import QuadraticPass

# Expanding a square loses 1e-16 of the row's squared distance from the table's centre. It is done
# only if every row lies within this many cluster widths of that centre.
_FARTHEST_EXPANDED = 3e2
# With more columns, the products of their pairs outgrow the processor's cache.
_MOST_EXPANDED = 64
# A narrow component can be about as wide as the least interval that holds this share of the rows.
_NARROW_SHARE, _NARROW_ROWS, _WIDTHS_PER_INTERVAL = 0.01, 10, 10.0


def quadratic_pass(table: Table, *, is_diagonal: bool = False) -> QuadraticPass:
    """Return the fastest pass over the rows that is accurate for this table."""
    if (table.d > _MOST_EXPANDED and not is_diagonal) or table.derived(_has_far_rows):
        return QuadraticPass("centred")
    return QuadraticPass("diagonal" if is_diagonal and table.d > 1 else "expanded")


def _has_far_rows(table: Table) -> bool:
    reach = np.maximum(table.profile.high - table.centre, table.centre - table.profile.low)
    pilot = cluster_covariance(table, np.zeros(table.d))
    width = np.minimum(np.sqrt(np.diag(pilot)), table.robust_scales)
    intervals = np.array([_least_interval(column) for column in table.derived(frequencies)])
    width = np.minimum(width, _WIDTHS_PER_INTERVAL * intervals)
    return bool((reach > _FARTHEST_EXPANDED * width).any())


def _least_interval(column: Frequencies) -> float:
    """Return the least positive length of an interval that holds enough rows for a component."""
    values, reached = column.values, np.cumsum(column.counts)
    rows = max(_NARROW_SHARE * reached[-1], _NARROW_ROWS)
    last = np.maximum(
        np.searchsorted(reached, reached - column.counts + rows), np.arange(len(values)) + 1
    )
    is_inside = last < len(values)
    return (values[last[is_inside]] - values[is_inside]).min(initial=np.inf)

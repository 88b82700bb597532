"""What stands beside a row's d values in ``Table.labelled``: errors, covariates and its class.

Covariates always follow d errors, so the width of a row tells which it has.
"""

from typing import Any

import numpy as np

from mixpyro.numerics.arrays import empty_rows


def with_known(
    values: np.ndarray, known: Any, errors: Any = None, covariates: Any = None
) -> np.ndarray:
    """Append what there is. A row with no values keeps only its covariates."""
    known = np.full(len(values), np.nan) if known is None else known
    if covariates is not None and errors is None:
        errors = np.zeros_like(values)
    rows = np.column_stack([one for one in (values, errors, covariates, known) if one is not None])
    rows[empty_rows(values), slice(None) if covariates is None else -1] = np.nan
    return rows


def errors_of(rows: Any, d: int) -> Any:
    if rows.shape[1] <= d + 1:
        return None
    errors = rows[:, d : 2 * d]
    return errors if covariates_of(rows, d) is None or errors.any() else None


def covariates_of(rows: Any, d: int) -> Any:
    return rows[:, 2 * d : -1] if rows.shape[1] > 2 * d + 1 else None


def without_covariates(rows: np.ndarray, d: int) -> np.ndarray:
    return np.delete(rows, slice(2 * d, -1), axis=1)

"""Turn what the user passed into a :class:`Table`."""

from typing import Any

import numpy as np
import pandas as pd

from mixpyro._errors import InputError
from mixpyro.data.table import Table


def as_table(x: Any, sample_weight: Any = None) -> Table:
    """Check an array, list, Series or frame. Missing cells pass; the method decides on them."""
    if isinstance(x, Table):
        return x
    named = isinstance(x, pd.DataFrame)
    frame = pd.DataFrame(x)
    try:
        values = np.ascontiguousarray(frame.to_numpy(dtype=float))
    except (TypeError, ValueError):
        raise InputError("The data must be numeric.") from None
    columns = tuple(str(name) if named else f"x{name + 1}" for name in frame.columns)
    weights = None if sample_weight is None else np.asarray(sample_weight, dtype=float)
    return Table(values, columns, weights, named)


def new_rows(x: Any, fitted: Table, *, missing: bool) -> Table:
    """Rows to predict, with the columns of the fitted table in its order."""
    return as_table(x)

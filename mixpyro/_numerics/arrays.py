"""Small NumPy routines, which load no JAX."""

import numpy as np


def empty_rows(values: np.ndarray) -> np.ndarray:
    """The positions of the rows with no values."""
    gaps = np.flatnonzero(np.isnan(values[:, 0]))
    return gaps[np.isnan(values[gaps]).all(axis=1)]

"""Small NumPy routines, which load no JAX."""

import numpy as np


def empty_rows(values: np.ndarray) -> np.ndarray:
    """Return the positions of the rows in which every cell is missing."""
    gaps = np.flatnonzero(np.isnan(values[:, 0]))
    return gaps[np.isnan(values[gaps]).all(axis=1)]


def nearest_orthogonal(matrices: np.ndarray) -> np.ndarray:
    """Return the orthogonal polar factors, by Newton-Schulz steps.

    Unlike an SVD, these keep the relative accuracy of tiny entries.
    """
    for _ in range(40):
        matrices = matrices - matrices @ (matrices.mT @ matrices - np.eye(matrices.shape[-1])) / 2
    return matrices


def scaled_inverse(matrices: np.ndarray) -> np.ndarray:
    """Invert covariances through their correlations, so that the columns' units do not matter."""
    roots = np.sqrt(np.diagonal(matrices, axis1=-2, axis2=-1))
    units = roots[..., None] * roots[..., None, :]
    inverse = np.linalg.inv(matrices / units) / units
    return (inverse + inverse.mT) / 2


def principal_axes_and_scales(covariances: np.ndarray) -> dict[str, np.ndarray]:
    """Return each covariance's ``axes`` as columns, and its ``scales``, largest first."""
    axes, scales, _ = np.linalg.svd(np.linalg.cholesky(covariances))
    return {"axes": axes, "scales": scales}


def quasi_random(count: int, d: int) -> np.ndarray:
    """Return the same ``count`` Sobol points in the unit cube at every call."""
    from scipy.stats import qmc

    return qmc.Sobol(d, seed=0).random_base2((count - 1).bit_length())[:count]

"""Linear algebra on stacks of small matrices, in NumPy. A failure is NaN in that matrix alone."""

from collections.abc import Callable
from functools import cache

import numpy as np

from mixpyro.numerics.batch import Batch

# Above this size a call of LAPACK for each matrix beats NumPy's general inverse.
_LARGEST_STACKED = 16
_HALVINGS = 12


def diagonal(matrices: np.ndarray) -> np.ndarray:
    return matrices.diagonal(0, -2, -1)


def inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return tr(left' right) for stacks of matrices, or of their diagonals."""
    return np.vecdot(left.reshape(len(left), -1), right.reshape(len(right), -1))


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply each vector by its matrix, which may be given by its diagonal."""
    return matrices * vectors if matrices.ndim == 2 else np.vecdot(matrices, vectors[:, None])


def like(values: np.ndarray, stack: np.ndarray) -> np.ndarray:
    """Shape one value for each entry of a stack so that it broadcasts against the stack."""
    return values.reshape(-1, *[1] * (stack.ndim - 1))


def from_axes(values: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return D diag(values) D', where the columns of D are the axes."""
    return (axes * values[..., None, :]) @ axes.mT


def along_axes(matrices: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return the diagonal of D' M D."""
    return np.einsum("...ij,...ij->...j", matrices @ axes, axes)


def inverted(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the inverses and log determinants of positive definite matrices, or of diagonals."""
    if matrices.ndim == 2:
        return 1 / matrices, np.log(matrices).sum(axis=1)
    if matrices.shape[-1] > _LARGEST_STACKED:
        return _inverted_by_lapack(matrices)
    # The pivoting of a general inverse would otherwise depend on the columns' units.
    roots = diagonal(matrices) ** -0.5
    units = roots[:, :, None] * roots[:, None]
    correlations = matrices * units
    pivots = diagonal(_each(np.linalg.cholesky, correlations)) / roots
    return _each(np.linalg.inv, correlations) * units, 2 * np.log(pivots).sum(axis=1)


def _inverted_by_lapack(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.linalg import lapack

    factors = matrices.copy()
    for factor in factors:
        # LAPACK works in place on the transposes, which are in its own order.
        if (
            lapack.dpotrf(factor.T, overwrite_a=True)[1]
            or lapack.dtrtri(factor.T, overwrite_c=True)[1]
        ):
            factor[:] = np.nan
    return factors.mT @ factors, -2 * np.log(diagonal(factors)).sum(axis=1)


def principal_axes(matrices: np.ndarray) -> np.ndarray:
    """Return the eigenvectors as columns, in order of falling eigenvalue."""
    return _each(lambda stack: np.linalg.eigh(stack)[1], matrices)[..., ::-1].copy()


def eigenpairs(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues in falling order, and their eigenvectors as columns."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0], np.ones_like(matrices)
    is_finite = np.isfinite(matrices).all(axis=(-2, -1), keepdims=True)
    values, axes = np.linalg.eigh(np.where(is_finite, matrices, 0.0))
    return np.where(is_finite[..., 0], values[..., ::-1], np.nan), axes[..., ::-1].copy()


def _each(function: Callable[[np.ndarray], np.ndarray], matrices: np.ndarray) -> np.ndarray:
    """Apply a function of NumPy's, which would give up the whole stack for one matrix."""
    try:
        return function(matrices)
    except np.linalg.LinAlgError:
        if (half := len(matrices) // 2) == 0:
            return np.full_like(matrices, np.nan)
        return np.concatenate([_each(function, matrices[:half]), _each(function, matrices[half:])])


def turned_together(
    axes: np.ndarray, matrices: np.ndarray, pulls: np.ndarray, batch: Batch
) -> np.ndarray:
    """Turn each mixture's common axes d_m so as to lower sum_km pulls[k, m] d_m' M_k d_m."""
    turned = axes.mT @ matrices @ axes

    def cost(rotations: np.ndarray) -> np.ndarray:
        return batch.total(np.vecdot(pulls, along_axes(turned, batch.each(rotations))))

    along = batch.total(pulls[:, :, None] * diagonal(turned)[:, None])
    rotations = descending_rotation(along, batch.total(pulls[:, :, None] * turned), cost)
    return batch.each(axes[batch.firsts] @ rotations)


def descending_rotation(
    along: np.ndarray, across: np.ndarray, cost: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Return rotations, (N, d, d), with columns q_m that lower the ``cost`` sum_m q_m' S_m q_m.

    ``along[:, m, j]`` is S_m[j, j] and ``across[:, m, j]`` is S_m[m, j]. In the plane of axes m and
    j alone the cost is u cos 2e + v sin 2e plus a constant, so the best angle e is known. All
    planes turn at once by the Cayley transform. That is a direction of descent, so halving the
    angles while the cost rises ends at a lower one.
    """
    own, identity = diagonal(along), np.eye(along.shape[-1])
    u = (along + along.mT - own[:, :, None] - own[:, None]) / 2
    halves = np.tan(np.arctan2(across - across.mT, u) / 4) * _above_diagonal(len(identity))
    skew, limit = halves - halves.mT, own.sum(axis=1) * (1 + 1e-14)
    for _ in range(_HALVINGS):
        rotations = 2 * _each(np.linalg.inv, identity - skew) - identity
        if not (rises := cost(rotations) > limit).any():
            return rotations
        skew[rises] /= 2
    rotations[rises] = identity
    return rotations


@cache
def _above_diagonal(d: int) -> np.ndarray:
    return np.triu(np.ones((d, d)), 1)

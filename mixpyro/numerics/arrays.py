"""Small routines on arrays, which load no JAX."""

import math
from typing import Any, NamedTuple

import numpy as np


class SufficientStatistics(NamedTuple):
    """The counts, means and scatters of the groups of a hard or soft partition of the rows."""

    counts: Any  # (K,)
    means: Any  # (K, d), less the table's centre
    scatters: Any  # (K, d, d) the sums of outer products about the means, or their diagonals

    def rounded(self, variance: np.ndarray, *, diagonal: bool = False) -> "SufficientStatistics":
        """Add one rounding variance, (d,), for each row, and perhaps keep only the diagonals."""
        added = self.counts[:, None] * variance
        if diagonal:
            return self._replace(scatters=self.scatters.diagonal(0, 1, 2) + added)
        return self._replace(scatters=self.scatters + added[:, None] * np.eye(len(variance)))


def namespace(*values: Any) -> Any:
    """Return ``jax.numpy`` if any value is a JAX array, and otherwise NumPy."""
    for value in values:
        if not isinstance(value, np.ndarray | np.generic | float | int):
            return value.__array_namespace__()
    return np


def gammaln(x: Any, xp: Any = np) -> Any:
    """Return the log of the gamma function. A single number spares the import of SciPy."""
    if xp is not np:
        from mixpyro.numerics.compiled import special

        return special.gammaln(x)
    if np.ndim(x) == 0:
        return math.lgamma(x)
    import scipy.special

    return scipy.special.gammaln(x)


def erfcx(x: Any) -> Any:
    """Return exp(x^2) erfc(x), in NumPy or in JAX."""
    if namespace(x) is not np:
        from mixpyro.numerics.compiled import special

        return special.erfcx(x)
    import scipy.special

    return scipy.special.erfcx(x)


def log_sum_exp(values: Any, axis: int = -1) -> Any:
    """Reduce an axis. Importing SciPy for this would take a sixth of a default fit's time."""
    if namespace(values) is not np:
        import jax

        return jax.nn.logsumexp(values, axis)
    top = np.nan_to_num(values.max(axis=axis, keepdims=True), posinf=0.0, neginf=0.0)
    with np.errstate(divide="ignore"):
        return top.squeeze(axis) + np.log(np.exp(values - top).sum(axis=axis))


def outer(vectors: Any) -> Any:
    return vectors[..., :, None] * vectors[..., None, :]


def padded_size(size: int, least: int = 1) -> int:
    """Round ``max(size, least)`` up to one of 1, 2, 3, 4, 6, 8, 12, 16, 24 and so on.

    JAX compiles a program for each shape, so tables of similar sizes are padded to the same.
    """
    size = max(size, least)
    power = 1 << (size - 1).bit_length()
    return 3 * power // 4 if 4 * size <= 3 * power else power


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


def quasi_random(count: int, d: int, *, scrambled: bool = True) -> np.ndarray:
    """Return the same ``count`` Sobol points in the unit cube at every call."""
    from scipy.stats import qmc

    return qmc.Sobol(d, scramble=scrambled, seed=0).random_base2((count - 1).bit_length())[:count]

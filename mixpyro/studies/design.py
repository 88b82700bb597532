"""A known mixture, and tables drawn from it."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.data.limits import check_memory

_OUTLIER_REACH = 6.0


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """Clusters of fixed sizes, each with independent coordinates along its own axes.

    The arguments come back as read-only arrays of their full shape. Like a model, a design is
    varied with :func:`dataclasses.replace`.

    Parameters
    ----------
    sizes : list of int
        The number of rows in each of the K clusters.
    means : array of shape (K, d), or (K,) for one column
        The centres.
    scales : float, or array of shape (d,) or (K, d)
        The scale along each axis. For a Gaussian it is the standard deviation.
    axes : array of shape (d, d) or (K, d, d), optional
        Orthogonal matrices with the axes as columns. By default the table's own columns.
    df : float, or array of shape (d,) or (K, d)
        Student degrees of freedom along each axis. ``inf`` is Gaussian.
    outliers : int
        Further rows, labelled -1, uniform over the box that reaches six scales beyond every centre.
    rounding : float or array of shape (d,)
        Each column's rounding step, or 0 for none.

    Examples
    --------
    >>> design = Design([80, 20], [[0, 0], [5, 5]], scales=[1, 0.5], outliers=5)
    >>> x, labels = design.sample(seed=0)
    >>> x.shape, np.bincount(labels + 1)
    ((105, 2), array([ 5, 80, 20]))
    """

    sizes: Any
    means: Any
    scales: Any = 1.0
    _: KW_ONLY
    axes: Any = None
    df: Any = np.inf
    outliers: int = 0
    rounding: Any = 0.0

    def __post_init__(self) -> None:
        sizes, means = _sizes_and_means(self.sizes, self.means)
        k, d = means.shape
        arrays = {
            "sizes": sizes,
            "means": means,
            "scales": _filled("scales", self.scales, (k, d)),
            "axes": _filled("axes", np.eye(d) if self.axes is None else self.axes, (k, d, d)),
            "df": _filled("df", self.df, (k, d), infinite=True),
            "rounding": _filled("rounding", self.rounding, (d,)),
        }
        for array in arrays.values():
            array.flags.writeable = False
        arguments.settle(self, outliers=arguments.integer("outliers", self.outliers, 0), **arrays)
        if (self.scales <= 0).any() or (self.df <= 0).any() or (self.rounding < 0).any():
            raise InputError("scales and df must be positive, and rounding at least 0.")
        if not np.allclose(self.axes.mT @ self.axes, np.eye(d), atol=1e-6):
            raise InputError(
                "axes must be orthogonal matrices. For covariances, use Design.from_covariances."
            )

    @classmethod
    def from_covariances(cls, sizes: Any, means: Any, covariances: Any, **options: Any) -> Self:
        """Build a design from one (d, d) covariance matrix or K of them.

        The options may include ``outliers`` and ``rounding``.
        """
        k, d = _sizes_and_means(sizes, means)[1].shape
        matrices = _filled("covariances", covariances, (k, d, d))
        try:
            factors = np.linalg.cholesky(matrices)
        except np.linalg.LinAlgError:
            factors = np.zeros_like(matrices)
        if not factors.any() or not np.allclose(matrices, matrices.mT, atol=0):
            raise InputError("covariances must be symmetric positive definite matrices.")
        # The factor's condition number is the square root of the matrix's, which matters when the
        # columns have unlike units.
        axes, scales, _ = np.linalg.svd(factors)
        return cls(sizes, means, scales, axes=axes, **options)

    @property
    def k(self) -> int:
        """The number of clusters."""
        return len(self.sizes)

    @property
    def d(self) -> int:
        """The number of columns."""
        return self.means.shape[1]

    @property
    def n(self) -> int:
        """The number of rows, outliers included."""
        return int(self.sizes.sum()) + self.outliers

    @property
    def covariances(self) -> np.ndarray:
        """The covariances, (K, d, d), which for heavy tails are scale matrices."""
        factors = self.axes * self.scales[:, None, :]
        return factors @ factors.mT

    def sample(self, seed: Any = None, *, n: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Draw a table, (n, d), in random order, and return it with each row's cluster, (n,).

        Parameters
        ----------
        seed : int or numpy.random.Generator, optional
        n : int, optional
            Another number of rows, shared among the clusters and outliers in proportion.
        """
        is_ready = seed is None or isinstance(seed, np.random.Generator)
        rng = np.random.default_rng(seed if is_ready else arguments.integer("seed", seed, 0))
        n = self.n if n is None else arguments.integer("n", n)
        check_memory(32 * n * (self.d + 1), f"Drawing {n:,} rows", "Ask for fewer.")
        counts = _apportioned(n, np.append(self.sizes, self.outliers))
        parts = [self._cluster(at, count, rng) for at, count in enumerate(counts[:-1])]
        x = np.concatenate([*parts, self._outliers(counts[-1], rng)])
        for column in np.flatnonzero(self.rounding):
            x[:, column] = np.round(x[:, column] / self.rounding[column]) * self.rounding[column]
        order = rng.permutation(n)
        return x[order], np.repeat([*range(self.k), -1], counts)[order]

    def __repr__(self) -> str:
        return f"<Design: K = {self.k}, n = {self.n}, d = {self.d}>"

    def _cluster(self, at: int, count: int, rng: np.random.Generator) -> np.ndarray:
        along = [
            rng.standard_normal(count) if np.isinf(df) else rng.standard_t(df, count)
            for df in self.df[at]
        ]
        return self.means[at] + (np.column_stack(along) * self.scales[at]) @ self.axes[at].T

    def _outliers(self, count: int, rng: np.random.Generator) -> np.ndarray:
        reach = _OUTLIER_REACH * np.sqrt(np.diagonal(self.covariances, axis1=1, axis2=2))
        low, high = (self.means - reach).min(axis=0), (self.means + reach).max(axis=0)
        return rng.uniform(low, high, (count, self.d))


def checked_sizes(sizes: Any) -> np.ndarray:
    if np.ndim(sizes) != 1 or len(sizes) == 0:
        raise InputError(f"sizes must list the rows in each cluster, as [50, 50], not {sizes!r}.")
    return np.array([arguments.integer("A cluster's size", size) for size in sizes])


def _sizes_and_means(sizes: Any, means: Any) -> tuple[np.ndarray, np.ndarray]:
    counts, centres = checked_sizes(sizes), np.array(arguments.frozen_array("means", means, 2))
    if centres.shape[:1] != counts.shape:
        raise InputError(
            f"means has shape {centres.shape}, but sizes has length {len(counts)}. "
            "Give one row of means for each cluster."
        )
    return counts, centres.reshape(len(counts), -1)


def _filled(name: str, value: Any, shape: tuple[int, ...], infinite: bool = False) -> np.ndarray:
    try:
        array = np.broadcast_to(np.asarray(value, dtype=float), shape).copy()
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers that broadcast to shape {shape}.") from None
    if np.isnan(array).any() or (np.isinf(array).any() and not infinite):
        raise InputError(f"{name} must not hold NaN{'' if infinite else ' or inf'}.")
    return array


def _apportioned(n: int, sizes: np.ndarray) -> np.ndarray:
    """Split n into whole numbers in proportion to ``sizes``, each within 1 of its share."""
    return np.diff(np.round(n * (np.cumsum(sizes) / sizes.sum())).astype(int), prepend=0)

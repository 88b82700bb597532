"""Densities, draws and axes of fitted components with elliptical contours, in NumPy."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mixpyro.models.family import Family
from mixpyro.models.parameters import Parameter, Parameters
from mixpyro.numerics.arrays import nearest_orthogonal

# These are not monitored. The data do not determine them in a round cluster, and the covariances
# show any disagreement that matters.
AXES_AND_SCALES = {
    "axes": Parameter("column", "axis", monitored=False),
    "scales": Parameter("axis", monitored=False),
}


class EllipticalFamily(Family):
    """The base of families with a location and a scale matrix. Components are normal by default."""

    integrates_missing = True
    site_values_are_exact = True

    @property
    def reports_moments(self) -> bool:
        return True

    def log_densities(self, parameters: Parameters, x: np.ndarray) -> np.ndarray:
        result = np.zeros((*parameters["means"].shape[:-1], len(x)))
        for rows, z, log_scales in whitened(parameters, x):
            result[..., rows] = self._standard_log_density(parameters, z) - log_scales[..., None]
        return result.mT

    def simulate(
        self, parameters: Parameters, labels: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        rows = self._standard_rows(parameters, labels, rng)
        order = np.argsort(labels, kind="stable")
        present, first = np.unique(labels[order], return_index=True)
        if "axes" in parameters:  # whose covariance may be too thin to factor
            factors = parameters["axes"][present] * parameters["scales"][present, None]
        else:
            factors = np.linalg.cholesky(parameters["covariances"][present])
        for factor, members in zip(factors, np.split(order, first[1:]), strict=False):
            rows[members] = rows[members] @ factor.T
        return rows + parameters["means"][labels]

    def marginal(self, parameters: Parameters, column: int) -> Any:
        from scipy import stats

        variances = parameters["covariances"][:, column, column]
        return stats.norm(parameters["means"][:, column], np.sqrt(variances))

    def average(self, draws: Parameters) -> Parameters:
        return super().average(draws) | (mean_axes(draws) if "axes" in self.parameters else {})

    def _standard_log_density(self, parameters: Parameters, z: np.ndarray) -> np.ndarray:
        """Return the log density, (..., K, n), of whitened rows, (..., K, n, observed columns)."""
        return -(np.einsum("...j,...j->...", z, z) + z.shape[-1] * np.log(2 * np.pi)) / 2

    def _standard_rows(
        self, parameters: Parameters, labels: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw a row for each label with location 0 and the identity as scale matrix, (n, d)."""
        return rng.standard_normal((len(labels), parameters["means"].shape[-1]))


def whitened(parameters: Parameters, x: np.ndarray) -> Iterator[tuple[Any, np.ndarray, np.ndarray]]:
    """Whiten the rows under each component, for one pattern of observed cells at a time.

    Each item holds the indices of the pattern's m rows, their whitened cells, (..., K, m, observed
    columns), and the sum of the log scales, (..., K).
    """
    means, covariances = parameters["means"], parameters["covariances"]
    for rows, seen in _patterns(x):
        if seen.all() and "axes" in parameters:
            # Axes and scales keep accuracy that their product, the covariance, may have lost.
            scales = parameters["scales"]
            whiten = parameters["axes"] / scales[..., None, :]
        else:
            factor = np.linalg.cholesky(covariances[..., seen, :][..., seen])
            scales = np.diagonal(factor, axis1=-2, axis2=-1)
            whiten = np.linalg.inv(factor / scales[..., None]).mT / scales[..., None]
        z = (x[rows][:, seen] - means[..., None, seen]) @ whiten
        yield rows, z, np.log(scales).sum(axis=-1)


def _patterns(x: np.ndarray) -> Iterator[tuple[np.ndarray | slice, np.ndarray]]:
    """Yield the rows of each pattern of observed cells, with that pattern as a mask, (d,)."""
    seen = ~np.isnan(x)
    if seen.all():
        yield slice(None), np.ones(x.shape[1], dtype=bool)
        return
    patterns, which = np.unique(seen, axis=0, return_inverse=True)
    for index, pattern in enumerate(patterns):
        yield np.flatnonzero(which == index), pattern


def mean_axes(draws: Parameters) -> Parameters:
    """Return the orthogonal matrices nearest to the mean axes, and root mean squared scales."""
    axes = nearest_orthogonal(draws["axes"].mean(axis=0))
    variances = (draws["scales"] ** 2).mean(axis=0)
    covariances = axes * variances[:, None, :] @ axes.mT
    return {"axes": axes, "scales": np.sqrt(variances), "covariances": covariances}

"""The column factors of ``priors.Hierarchical``, by which a component can be narrow in one column.

A component is D^-1 Sigma D^-1 in the eyes of the conjugate prior, where the diagonal D holds the
*roots* of Gamma(a, a) factors, in the spirit of Huang and Wand (2013). So its precision L has the
scale D S D, and its mean the precision kappa D L D. Given both, the roots have the log density
p sum log D - D' (Q + 2a I) D / 2. The *pulls* Q are L times S + kappa g g', cell by cell, where g
is the mean less the prior's. Diagonal matrices are held as their diagonals.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mixpyro.models.common.normal_wishart import LEAST_SIZE
from mixpyro.numerics.arrays import SufficientStatistics, outer
from mixpyro.numerics.matrices import diagonal, inner, inverted, like, times

_MOST_PASSES, _SETTLED = 1000, 1e-13


class ColumnFactors(NamedTuple):
    """Their prior, with the terms that the objective of a mode or of a posterior has for them."""

    shape: float
    scale: np.ndarray
    shrinkage: float
    power: float
    constant: float
    products: Any = 1.0  # the expected products of the roots, over those of a state's roots

    @classmethod
    def at_mode(cls, prior: Any) -> "ColumnFactors":
        shape, scale = prior.column_shape, prior.packed_scale
        constant = len(scale) * (shape * math.log(shape) - math.lgamma(shape))
        return cls(shape, scale, prior.shrinkage, 2 * shape - 1 + prior.dof, constant)

    @classmethod
    def variational(cls, prior: Any) -> "ColumnFactors":
        """The log roots are normal with a fixed covariance, and a state holds sqrt(E[factor])."""
        mode, spread = cls.at_mode(prior), log_root_covariance(prior)
        own, power = np.diag(spread), mode.power + 2
        entropy = np.linalg.slogdet(2 * np.pi * math.e * spread)[1] / 2
        return mode._replace(
            power=power,
            constant=mode.constant + len(own) * math.log(2) + entropy - power * own.sum(),
            products=np.exp(spread - (own + own[:, None]) / 2) if mode.scale.ndim == 2 else 1.0,
        )

    def squares(self, vectors: Any) -> Any:
        return squares(vectors, self.scale)

    def stretches(self, roots: np.ndarray) -> np.ndarray:
        return self.squares(roots) * self.products

    def prior_scatters(self, roots: np.ndarray, gap_squares: np.ndarray) -> np.ndarray:
        """Return what the priors of a precision and of its mean add to the scatter."""
        own = self.stretches(roots) * (self.scale + self.shrinkage * gap_squares)
        return own + LEAST_SIZE * self.scale

    def scatters_about(self, means: np.ndarray, statistics: SufficientStatistics) -> np.ndarray:
        counts, centres, scatters = statistics
        return scatters + like(counts, scatters) * self.squares(centres - means)

    def log_prior(self, roots: np.ndarray) -> np.ndarray:
        """Return each component's terms that do not involve its precision."""
        return self.constant + (self.power * np.log(roots) - self.shape * roots**2).sum(axis=1)

    def fitted_means(
        self, roots: np.ndarray, precisions: np.ndarray, mean: Any, statistics: SufficientStatistics
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the means' normal conditional: centres, covariances and log determinants."""
        of_prior = self.shrinkage * self.stretches(roots) * precisions
        spreads, logs = inverted(of_prior + like(statistics.counts, precisions) * precisions)
        steps = times(spreads, times(of_prior, mean - statistics.means))
        return statistics.means + steps, spreads, -logs

    def raised(self, roots: np.ndarray, precisions: np.ndarray, gap_squares: Any) -> np.ndarray:
        """Put each root at its mode given the others, and then all of them together."""
        pulls = precisions * self.products * (self.scale + self.shrinkage * gap_squares)
        if pulls.ndim == 2:
            return np.sqrt(self.power / (pulls + 2 * self.shape))
        roots, own = roots.copy(), diagonal(pulls) + 2 * self.shape
        others = pulls * (1 - np.eye(roots.shape[1]))
        halves, bases = others / (2 * own[..., None]), self.power / own
        for j in range(roots.shape[1]):
            b = np.vecdot(halves[:, j], roots)
            roots[:, j] = np.sqrt(b * b + bases[:, j]) - b
        # Where columns are strongly correlated, no root can go far alone.
        total = inner(others, outer(roots)) + np.vecdot(own, roots**2)
        return roots * np.sqrt(self.power * roots.shape[1] / total)[:, None]

    def given(self, precisions: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """Return the roots at their mode given the components."""
        roots, gap_squares = np.ones_like(gaps), self.squares(gaps)
        for _ in range(_MOST_PASSES):
            before, roots = roots, self.raised(roots, precisions, gap_squares)
            if not (np.abs(roots / before - 1) > _SETTLED).any():
                break
        return roots


def squares(vectors: Any, scale: Any) -> Any:
    """Return each vector's outer product, in the form of the scale."""
    return vectors**2 if scale.ndim == 1 else outer(vectors)


def log_root_covariance(prior: Any) -> np.ndarray:
    """Return the covariance of the log roots given a component that is shaped like the scale."""
    unit = np.sqrt(np.diag(prior.scale))
    correlations = prior.scale / unit / unit[:, None]
    pulls = prior.dof * correlations * np.linalg.inv(correlations)
    return np.linalg.inv(pulls + (4 * prior.column_shape + prior.dof + 2) * np.eye(len(unit)))

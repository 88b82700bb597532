"""The E-step of components whose precision is a diagonal less a few outer products.

A row then costs d q and not d^2. A scatter S is summed only as far as a factor step reads it: its
diagonal, and beside that S times the ``directions``.
"""

from typing import Any, NamedTuple

import numpy as np

from mixpyro.data.observations import Block
from mixpyro.models.common.quadratic import Conditional, Quadratics, unpacked
from mixpyro.numerics.arrays import SufficientStatistics
from mixpyro.numerics.matrices import diagonal, times

_SMALLEST_COUNT = 1e-200


class LowRank(NamedTuple):
    """As ``Quadratics`` on expanded rows, with the precisions diag(diagonals) - W W'."""

    constants: np.ndarray
    means: np.ndarray
    diagonals: np.ndarray  # (components, d)
    directions: np.ndarray  # (components, d, q), which is W

    @property
    def nodes(self) -> int:
        return 1

    @property
    def precisions(self) -> np.ndarray:
        found = -self.directions @ self.directions.mT
        found.reshape(len(found), -1)[:, :: found.shape[-1] + 1] += self.diagonals
        return found

    def dense(self, expands: bool = True) -> Quadratics:
        return Quadratics.of(self.constants, self.means, self.precisions, expands)

    def log_densities(self, block: Block) -> tuple[np.ndarray, Any]:
        if block.hidden is not None:
            return self.dense().log_densities(block)
        log_rho, features = self._upright.log_densities(block)
        (count, d, q), across = self.directions.shape, self.directions.mT
        scores = (across.reshape(-1, d) @ block.x).reshape(count, q, -1)
        gaps = scores - times(across, self.means)[..., None]
        log_rho += np.einsum("cqn,cqn->cn", gaps, gaps) / 2
        if block.rounding is not None:
            log_rho += np.vecdot(self.directions, self.directions) @ block.rounding / 2
        return log_rho, (features, scores)

    def sums(self, block: Block, resp: np.ndarray, work: Any) -> np.ndarray:
        if block.hidden is not None:
            return self._thinned(self.dense().sums(block, resp, work))
        (features, scores), (count, d, q) = work, self.directions.shape
        across = ((scores * resp[:, None]).reshape(count * q, -1) @ block.x.T).reshape(-1, q, d)
        if block.rounding is not None:
            across += self.directions.mT * block.rounding_sums(resp)[:, None]
        return np.concatenate([resp @ features.T, across.reshape(count, -1)], axis=1)

    def conditional(self, block: Block) -> Conditional:
        return self.dense(expands=False).conditional(block)

    def completed_sums(self, block: Block, mass: np.ndarray, found: Conditional) -> np.ndarray:
        return self._thinned(self.dense().completed_sums(block, mass, found))

    def statistics(self, sums: np.ndarray) -> SufficientStatistics:
        """Return the statistics, whose scatters are ``thin``."""
        count, d = self.means.shape
        counts, first = sums[:, 0], sums[:, 1 : d + 1]
        means = first / np.maximum(counts, _SMALLEST_COUNT)[:, None]
        squares = sums[:, d + 1 :].reshape(count, -1, d).mT
        return SufficientStatistics(
            counts, means, squares - counts[:, None, None] * thin_outer(means, self.directions)
        )

    @property
    def _upright(self) -> Quadratics:
        return Quadratics.of(self.constants, self.means, self.diagonals, True)

    def _thinned(self, sums: np.ndarray) -> np.ndarray:
        count, d = self.means.shape
        squares = thin(unpacked(sums[:, d + 1 :], d), self.directions)
        return np.concatenate([sums[:, : d + 1], squares.mT.reshape(count, -1)], axis=1)


def thin(scatters: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return each scatter's diagonal and its products with q directions, (components, d, 1 + q)."""
    if scatters.shape[-1] < scatters.shape[-2]:
        return scatters
    return np.concatenate([diagonal(scatters)[..., None], scatters @ directions], axis=-1)


def thin_outer(vectors: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the ``thin`` form of each vector's outer product."""
    columns = vectors[..., None]
    return np.concatenate([columns**2, columns * (columns.mT @ directions)], axis=-1)

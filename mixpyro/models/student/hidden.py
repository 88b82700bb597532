"""The E-step of Student t components for rows with hidden cells."""

from typing import Any, NamedTuple

import numpy as np

from mixpyro.data.observations import Block
from mixpyro.models.common.gamma import log_gap
from mixpyro.models.common.quadratic import Conditional, Quadratics
from mixpyro.models.common.tails import log_peak
from mixpyro.models.intervals.latent_weight import OverWeight, over_weight


class HiddenRows(NamedTuple):
    """Given its exact cells a row's latent weight is gamma, and its intervals reweight that."""

    conditional: Conditional
    tails: np.ndarray  # (components, 1)
    exact: int  # the number of such cells in a row
    squares: np.ndarray  # (components, rows) their expected squared distance
    over: OverWeight | None  # None if the hidden cells are only missing

    @classmethod
    def of(cls, distances: Quadratics, tails: np.ndarray, block: Block) -> "HiddenRows":
        found, exact = distances.conditional(block), len(block.x) - block.patterns.shape[1]
        squares = np.maximum(found.deviances - 2 * distances.constants[:, None], 0.0)
        return cls(found, tails, exact, squares, None).under(tails, distances, block)

    def under(self, tails: np.ndarray, distances: Quadratics, block: Block) -> "HiddenRows":
        rows = self._replace(tails=tails[:, None])
        if block.hidden is None or block.only_lacks:
            return rows
        normal = self.conditional.of_rows(block, distances.means)
        return rows._replace(over=over_weight(rows.shape, rows.rate, *normal, block.hidden))

    @property
    def shape(self) -> np.ndarray:
        return self.tails + self.exact / 2

    @property
    def rate(self) -> np.ndarray:
        return self.tails + self.squares / 2

    @property
    def log_falls(self) -> np.ndarray:
        """The log probability, less the log peak of the normal with the same scale matrix."""
        found = self.conditional.log_volumes - self.shape * np.log1p(self.squares / 2 / self.tails)
        found += log_peak(self.tails, self.exact) if self.exact else 0.0
        return found if self.over is None else found + self.over.log_probability

    def sums(self, distances: Quadratics, block: Block, resp: np.ndarray) -> np.ndarray:
        """Sum the features, each times the row's latent weight."""
        weights = self._moment(1)
        if (over := self.over) is None:
            return distances.completed_sums(
                block, resp * weights, self.conditional.summed(block, resp)
            )
        pulls, bends = over.filtered.slopes()
        pulls = np.einsum("aqcn,qcn->acn", pulls, over.shares)
        bends = np.einsum("...qcn,qcn->...cn", bends, over.shares / over.weights)
        found = self.conditional.given(block, resp, weights, pulls, bends)
        return distances.completed_sums(block, resp * weights, found)

    def tail_sums(self, resp: np.ndarray) -> np.ndarray:
        """Return the expectation of ``tails.tail_sums`` over the hidden values.

        Given the whole row, the weight is Gamma(a, tails (1 + v)), where a = tails + d / 2. So the
        moments of the weight give those of 1 / (1 + v), and its log that of log(1 + v).
        """
        a, over = self.tails + self.conditional.gaps.shape[1] / 2, self.over
        if over is None:
            logs = log_gap(self.shape) + np.log(self.shape / self.rate)
        else:
            logs = (over.shares * np.log(over.weights)).sum(axis=0)
        first, second, third = (
            self._moment(order) * np.prod([self.tails / (a + at) for at in range(order)], axis=0)
            for order in (1, 2, 3)
        )
        of_logs = log_gap(a) + np.log(a / self.tails) - logs
        terms = of_logs, 1 - first, 1 - 2 * first + second, 1 - 3 * (first - second) - third
        return np.stack([np.vecdot(resp, term) for term in terms], axis=-1)

    def _moment(self, order: int) -> Any:
        if self.over is None:
            return np.prod([(self.shape + at) / self.rate for at in range(order)], axis=0)
        return (self.over.shares * self.over.weights**order).sum(axis=0)

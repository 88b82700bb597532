"""One column of each class, as a frozen SciPy distribution or as one that behaves so."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from mixpyro.models.latent_class.items import Items
from mixpyro.models.parameters import Parameters

_BISECTIONS = 45


def marginal(items: Items, parameters: Parameters, column: int) -> Any:
    kind = items.coding.columns[column].kind
    if kind == "count":
        return stats.poisson(parameters["means"][:, column])
    if kind == "categorical":
        is_own = items.categorical.repeat(items.sizes) == column
        order = np.flatnonzero(is_own)[items.codes[is_own].argsort()]
        return _Categorical(items.codes[order], parameters["probabilities"][:, order])
    if column in items.angles:
        at = np.searchsorted(items.angles, column)
        law = stats.vonmises(parameters["kappas"][:, at], parameters["directions"][:, at])
        return _OneTurn(law, items.starts[at], items.radians[at])
    at = np.searchsorted(items.coding.normal, column)
    means = parameters["normal_means"][:, at]
    spreads = np.sqrt(parameters["normal_covariances"][:, at, at])
    return (
        stats.norm(means, spreads) if kind == "normal" else stats.lognorm(spreads, 0, np.exp(means))
    )


class _Categorical(NamedTuple):
    codes: np.ndarray  # in rising order
    probabilities: np.ndarray  # (K, levels)

    def pmf(self, x: Any) -> np.ndarray:
        return np.vecdot(np.asarray(x)[..., None] == self.codes, self.probabilities)

    def cdf(self, x: Any) -> np.ndarray:
        return np.vecdot(np.asarray(x)[..., None] >= self.codes, self.probabilities)

    def sf(self, x: Any) -> np.ndarray:
        return np.vecdot(np.asarray(x)[..., None] < self.codes, self.probabilities)

    def ppf(self, probability: float) -> np.ndarray:
        return self.codes[(self.probabilities[:, :-1].cumsum(axis=1) < probability).sum(axis=1)]

    def support(self) -> tuple[np.ndarray, np.ndarray]:
        return self.ppf(0.0), self.ppf(np.inf)


class _OneTurn(NamedTuple):
    law: Any  # in radians, whose distribution function goes on rising beyond a turn
    start: float
    unit: float

    def pdf(self, x: Any) -> np.ndarray:
        radians = np.asarray(x) * self.unit
        return self.law.pdf(own := self._inside(radians)) * self.unit * (own == radians)

    def cdf(self, x: Any) -> np.ndarray:
        return self.law.cdf(self._inside(np.asarray(x) * self.unit)) - self.law.cdf(self.start)

    def sf(self, x: Any) -> np.ndarray:
        return 1 - self.cdf(x)

    def ppf(self, probability: float) -> np.ndarray:
        low, high = self.support()
        for _ in range(_BISECTIONS):
            is_below = self.cdf(middle := (low + high) / 2) < probability
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        return low if probability == 0 else high

    def support(self) -> tuple[np.ndarray, np.ndarray]:
        low = np.full(len(self.law.args[0]), self.start)
        return low / self.unit, (low + 2 * np.pi) / self.unit

    def _inside(self, radians: np.ndarray) -> np.ndarray:
        return np.clip(radians, self.start, self.start + 2 * np.pi)

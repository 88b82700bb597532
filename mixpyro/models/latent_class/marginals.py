"""One column of each class, as a frozen SciPy distribution or as one that behaves so."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from mixpyro.models.latent_class.items import Items
from mixpyro.models.parameters import Parameters


def marginal(items: Items, parameters: Parameters, column: int) -> Any:
    """Return None for an angle, whose distribution function has no closed form."""
    kind = items.coding.columns[column].kind
    if kind == "count":
        return stats.poisson(parameters["means"][:, column])
    if kind == "categorical":
        is_own = items.categorical.repeat(items.sizes) == column
        order = np.flatnonzero(is_own)[items.codes[is_own].argsort()]
        return _Categorical(items.codes[order], parameters["probabilities"][:, order])
    if column not in items.coding.normal:
        return None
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

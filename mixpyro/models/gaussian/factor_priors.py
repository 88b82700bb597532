"""The prior of a factor structure, from the arguments of any Gaussian prior."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mixpyro.models.common import pilot
from mixpyro.models.common.factor_pilot import unique_variances
from mixpyro.models.common.normal_wishart import Sizes
from mixpyro.models.common.structures import Factors, Structure
from mixpyro.models.data import Data
from mixpyro.models.gaussian.priors import Hierarchical
from mixpyro.models.parameters import Parameters

REPORTED = ("mean", "shrinkage", "dof", "scale", "loading_scales")
# The other structures' d + 2 degrees of freedom would outweigh the rows of a wide table. Far fewer
# would let a factor structure win by sitting more tightly on a repeated value than they can.
_LEAST_DOF, _ROWS_PER_DOF = 4.0, 10


class FactorHyperparameters(NamedTuple):
    """The prior of a covariance L L' + U and of its mean, in the table's units.

    Each unique variance is inverse-gamma(dof / 2, scale / 2), and each loading is normal about 0,
    so no rotation of the factors is preferred. The other fields are as for the 14 structures.
    """

    factors: Factors
    mean: Any  # (d,)
    shrinkage: Any
    dof: Any
    scale: Any  # (d,)
    loading_scales: Any  # (d,) the standard deviation of each column's loadings
    on_precision: bool
    sizes: Sizes | None
    column_scales: Any = None

    def varied(self, scale: float, shrinkage: float) -> "FactorHyperparameters":
        return self._replace(
            shrinkage=shrinkage * self.shrinkage,
            scale=scale * self.scale,
            loading_scales=scale**0.5 * self.loading_scales,
        )

    def sample(self, k: int, rng: np.random.Generator) -> Parameters:
        """Draw K components, as ``factor_model.prior`` does in NumPyro."""
        d, q, copies = len(self.mean), self.factors.q, 1 if self.factors.is_shared else k
        sizes = rng.gamma(self.sizes.shape, 1 / self.sizes.shape, (k, 1)) if self.sizes else 1.0
        unique = np.ones((k, 1)) * sizes * self.scale / rng.chisquare(self.dof, (copies, d))
        loadings = (
            np.ones((k, 1, 1)) * rng.normal(size=(copies, d, q)) * self.loading_scales[:, None]
        )
        steps = np.sqrt(unique) * rng.normal(size=(k, d))
        steps += np.vecdot(loadings, rng.normal(size=(k, 1, q)))
        return {"means": self.mean + steps / np.sqrt(sizes * self.shrinkage)} | with_covariances(
            loadings, unique
        )


def with_covariances(loadings: Any, unique: Any) -> Parameters:
    covariances = loadings @ loadings.mT + unique[..., None] * np.eye(unique.shape[-1])
    return {"loadings": loadings, "unique_variances": unique, "covariances": covariances}


def factor_values(prior: Any, data: Data, factors: Factors, k: int) -> FactorHyperparameters:
    """Give a unique variance the scale that the Wishart has for a column given all others.

    The pilot's cells cut along the factors, so by default the loadings take the columns' spread.
    """
    if prior.is_guarded and prior.dof is None and prior.scale is None:
        prior = replace(prior, dof=min(max(data.n / _ROWS_PER_DOF, _LEAST_DOF), data.d + 2.0))
    mean, shrinkage, dof, scale = prior.resolved(data, Structure.named("VVV"), k)
    is_default = prior.scale is None
    unique = unique_variances(scale, data.n if is_default else np.inf)
    spreads = np.sqrt(np.diag(data.covariance if is_default else scale / dof))
    return from_reported(prior, factors, mean, shrinkage, dof, unique, spreads)


def from_reported(prior: Any, factors: Factors, *values: Any) -> FactorHyperparameters:
    mean, shrinkage, dof, scale, spreads = values
    sizes, d = None, len(mean)
    if isinstance(prior, Hierarchical) and not factors.is_shared:
        # Each factor can fit one more row exactly.
        sizes = Sizes(True, (pilot.SIZE_ROWS + factors.q) * d / 2, d * dof / 2, d / 2)
    return FactorHyperparameters(
        factors, mean, shrinkage, dof, scale, spreads, prior.on_precision, sizes
    )

"""Gaussian components under a factor structure."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mixpyro.models.common.elliptical import EllipticalFamily
from mixpyro.models.common.structures import Factors, Structure
from mixpyro.models.data import Data
from mixpyro.models.family import Assumptions
from mixpyro.models.gaussian.factor_em import FactorUpdates, canonical
from mixpyro.models.gaussian.factor_priors import (
    REPORTED,
    FactorHyperparameters,
    factor_values,
    from_reported,
    with_covariances,
)
from mixpyro.models.parameters import LOCATION_AND_SCALE, Parameter, Parameters
from mixpyro.models.partition import Partition
from mixpyro.numerics.matrices import eigenpairs

_NOT_CONJUGATE = "the loadings of {} have no conjugate prior"


@dataclass(frozen=True)
class FactorFamily(EllipticalFamily):
    """Gaussian components whose covariance is ``loadings @ loadings.T`` plus a diagonal."""

    name: str  # such as CCU2
    declared_prior: Any = field(compare=False)

    @property
    def factors(self) -> Factors:
        return Factors.named(self.name)

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        return LOCATION_AND_SCALE | {
            # A spare factor points anywhere, and the covariances show what matters.
            "loadings": Parameter("column", "factor", monitored=False),
            "unique_variances": Parameter("column"),
        }

    def hyperparameters(self, data: Data, k: int) -> FactorHyperparameters:
        return factor_values(self.declared_prior, data, self.factors, k)

    def prior(self, hyper: FactorHyperparameters, components: Any) -> Parameters:
        from mixpyro.models.gaussian.factor_model import prior

        return prior(hyper, components)

    def simulate_prior(
        self, hyper: FactorHyperparameters, k: int, rng: np.random.Generator
    ) -> Parameters:
        return hyper.sample(k, rng)

    def distribution(self, parameters: Parameters) -> Any:
        from mixpyro.models.gaussian.model import distribution

        return distribution(parameters)

    def init(self, hyper: FactorHyperparameters, partition: Partition) -> dict[str, Any]:
        unique = partition.covariances.diagonal(0, 1, 2) / 2
        loadings = _leading(partition.covariances / 2, unique, self.factors.q)
        found = {"means": partition.means} | with_covariances(loadings, unique)
        return self.site_values(hyper, found)

    def n_parameters(self, k: int, d: int) -> int:
        return k * d + self.factors.n_parameters(k, d)

    def site_values(self, hyper: FactorHyperparameters, parameters: Parameters) -> dict[str, Any]:
        own = 0 if self.factors.is_shared else slice(None)
        unique = parameters["unique_variances"][own]
        return {
            "means": parameters["means"],
            "standard_loadings": parameters["loadings"][own] / hyper.loading_scales[:, None],
        } | ({"unique_precision": 1 / unique} if hyper.on_precision else {"unique": unique})

    def average(self, draws: Parameters) -> Parameters:
        """Keep the leading factors of the mean common covariance, and the mean of each variance."""
        mean = super().average(draws)
        unique = mean["unique_variances"]
        common = mean["covariances"] - unique[..., None] * np.eye(unique.shape[-1])
        loadings = canonical(_leading(common, unique, self.factors.q), unique)
        unique = mean["covariances"].diagonal(0, -2, -1) - (loadings**2).sum(axis=-1)
        return mean | with_covariances(canonical(loadings, unique), unique)

    def aligned(self, parameters: Parameters, reference: Parameters | None) -> Parameters:
        loadings = parameters["loadings"]
        if reference is None:
            return parameters | {"loadings": canonical(loadings, parameters["unique_variances"])}
        target = reference["loadings"] / reference["unique_variances"][..., None]
        left, _, right = np.linalg.svd(loadings.mT @ target)
        return parameters | {"loadings": loadings @ left @ right}

    def anchor(self, parameters: Parameters, rows: float) -> Any:
        from mixpyro.models.gaussian.factor_model import Anchor

        if self.factors.q == 1:
            return None
        own, counts = slice(None), rows * parameters["weights"]
        own, counts = (slice(1), np.array([rows])) if self.factors.is_shared else (own, counts)
        unique = parameters["unique_variances"][own]
        loadings = canonical(parameters["loadings"][own], unique)[..., :-1]
        directions = loadings / unique[..., None]
        strengths = (loadings * directions).sum(axis=1)
        return Anchor(directions, counts[:, None] * strengths / (1 + strengths) / 4)

    def em_updates(self, data: Data, hypers: Mapping[int, Any]) -> FactorUpdates:
        return FactorUpdates(data, self.factors, hypers)

    exact_updates = em_updates

    def variational_updates(self, data: Data, hyper: Any) -> str:
        return _NOT_CONJUGATE.format(self.name)

    def gibbs_updates(self, data: Data, hyper: Any) -> str:
        return _NOT_CONJUGATE.format(self.name)

    @property
    def assumes(self) -> Assumptions:
        # A component's own factors, like shared axes, cannot narrow it in just any direction.
        return Assumptions(Structure.named("EEE" if self.factors.is_shared else "VVE"), True)

    def summary_rows(self, parameters: Parameters) -> dict[str, np.ndarray]:
        return {}

    def reported_hyperparameters(self, hyper: FactorHyperparameters) -> dict[str, Any]:
        of_sizes = {"size_shape": hyper.sizes.shape} if hyper.sizes else {}
        return {name: getattr(hyper, name) for name in REPORTED} | of_sizes

    def saved_hyperparameters(self, data: Data, saved: dict[str, Any]) -> FactorHyperparameters:
        hyper = from_reported(self.declared_prior, self.factors, *(saved[n] for n in REPORTED))
        return hyper._replace(sizes=hyper.sizes and hyper.sizes._replace(shape=saved["size_shape"]))


def _leading(common: np.ndarray, unique: np.ndarray, count: int) -> np.ndarray:
    """Return the loadings whose product is nearest to ``common``, in the unique units."""
    roots = np.sqrt(unique)[..., None]
    values, axes = eigenpairs(common / roots / roots.mT)
    return roots * axes[..., :count] * np.sqrt(values[..., None, :count].clip(0))

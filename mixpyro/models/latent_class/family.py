"""The components of a coded table: a Gaussian family for its normal block, and the items."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mixpyro.data.recording import Recording
from mixpyro.data.scales import mean_and_covariance, positive_definite
from mixpyro.data.table import Table
from mixpyro.models.data import Data
from mixpyro.models.family import Family
from mixpyro.models.latent_class import parts
from mixpyro.models.latent_class.em import ClassModes
from mixpyro.models.latent_class.items import Items, Values
from mixpyro.models.latent_class.observed import ObservedClasses
from mixpyro.models.latent_class.priors import Hyperparameters, ItemPrior, WithNormal
from mixpyro.models.parameters import LOCATION_AND_SCALE, Parameter, Parameters
from mixpyro.models.partition import Partition

_DIMS = {"column": "normal_column", "other_column": "other_normal_column"}
_OF_ITEMS = {
    "probabilities": Parameter("category"),
    "rates": Parameter("count_column"),
    "directions": Parameter("angle_column", circular=True),
    "kappas": Parameter("angle_column"),
}
# The moments follow from the rest, which is monitored.
_MOMENTS = {
    name: Parameter(*one.dims, monitored=False, symmetric=one.symmetric)
    for name, one in LOCATION_AND_SCALE.items()
}


@dataclass(frozen=True)
class LatentClassFamily(Family):
    items: Items
    normal: Any  # the block's family, or None
    declared_prior: Any = field(compare=False)

    integrates_missing = True
    site_values_are_exact = True
    observed_as = ObservedClasses

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        found, items = dict(_MOMENTS), self.items
        for name, one in self.normal.parameters.items() if self.normal else ():
            dims = (_DIMS.get(dim, dim) for dim in one.dims)
            own = Parameter(*dims, monitored=one.monitored, symmetric=one.symmetric)
            found[parts.NORMAL * (name in LOCATION_AND_SCALE) + name] = own
        present = Values(items.codes, items.counts, items.angles, items.angles).named
        return found | {name: _OF_ITEMS[name] for name in present}

    def coordinates(self, table: Table) -> dict[str, list[Any]]:
        assert table.coding is not None
        names, items = np.array(table.columns, dtype=object), self.items
        columns = zip(names, table.coding.columns, strict=True)
        return super().coordinates(table) | {
            **{dim: [*names[items.coding.normal]] for dim in _DIMS.values()},
            "category": [f"{name}={level}" for name, one in columns for level in one.levels],
            "count_column": [*names[items.counts]],
            "angle_column": [*names[items.angles]],
        }

    @property
    def reports_moments(self) -> bool:
        return True

    @property
    def takes_intervals(self) -> bool:
        return True

    @property
    def of_normal_columns(self) -> Any:
        return self.normal

    def normal_part(self, parameters: Parameters) -> Parameters:
        return parts.normal_part(parameters)

    def with_normal_part(self, parameters: Parameters, normal: Parameters) -> Parameters:
        own = {name: normal[name] for name in self.normal.parameters} if self.normal else {}
        return parameters | parts.assembled(self.items, own, Values.of(parameters).named)

    def hyperparameters(self, data: Data, k: int) -> Hyperparameters:
        of_items = self.declared_prior.of_items(data, self.items.coding)
        if self.normal is None:
            return Hyperparameters(of_items)
        return WithNormal(of_items, self.normal.hyperparameters(data.normal, k))

    def prior(self, hyper: Hyperparameters, components: Any) -> Parameters:
        from mixpyro.models.latent_class.model import prior

        return prior(self.items, self.normal, hyper, components)

    def simulate_prior(self, hyper: Hyperparameters, k: int, rng: np.random.Generator) -> Any:
        normal = self.normal.simulate_prior(hyper.normal, k, rng) if self.normal else {}
        return parts.assembled(
            self.items, normal, self.items.simulate_prior(hyper.items, k, rng).named
        )

    def distribution(self, parameters: Parameters) -> Any:
        from mixpyro.models.latent_class.model import LatentClasses

        normal = self.normal and self.normal.distribution(parts.normal_part(parameters))
        return LatentClasses(self.items, normal, parameters)

    def init(self, hyper: Hyperparameters, partition: Partition) -> dict[str, Any]:
        items, (counts, groups) = self.items, (partition.counts, partition.rows)
        sums = np.array([items.features(rows).mean(axis=0) for rows in groups]) * counts[:, None]
        prior = hyper.items._replace(dirichlet=2.0, rate_shape=2.0)
        found = self._item_sites(items.mode(sums, prior).named)
        if self.normal is None:
            return found
        blocks = tuple(items.coding.normal_values(rows) for rows in groups)
        means, spreads = zip(
            *(mean_and_covariance(x, np.ones(len(x))) for x in blocks), strict=True
        )
        row = np.diag(np.vstack(blocks).var(axis=0)) / (counts[:, None, None] + 1)
        covariances = np.array([*map(positive_definite, np.array(spreads) + row)])
        own = replace(partition, means=np.array(means), covariances=covariances, rows=blocks)
        return found | _prefixed(self.normal.init(hyper.normal, own))

    def site_values(self, hyper: Hyperparameters, parameters: Parameters) -> dict[str, Any]:
        own = self.normal and self.normal.site_values(hyper.normal, parts.normal_part(parameters))
        return self._item_sites(parameters) | _prefixed(own or {})

    def _item_sites(self, parameters: Parameters) -> dict[str, Any]:
        found: Parameters = {
            name: parameters[name] for name in ("rates", "kappas") if name in parameters
        }
        if "directions" in parameters:
            found["directions"] = self.items.wrapped(parameters["directions"])
        sites = self.items.sites.items()
        return found | {name: parameters["probabilities"][:, levels] for name, levels in sites}

    def n_parameters(self, k: int, d: int) -> int:
        m = len(self.items.coding.normal)
        return k * self.items.n_parameters + (self.normal.n_parameters(k, m) if m else 0)

    def log_densities(self, parameters: Parameters, x: np.ndarray) -> np.ndarray:
        exact = Recording.exact(x.shape[1], self.items.coding)
        return ObservedClasses(self, exact).log_densities(parameters, x)

    def simulate(
        self, parameters: Parameters, labels: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        items = self.items
        rows = items.simulate(Values(*(own[labels] for own in Values.of(parameters))), rng)
        if self.normal is not None:
            block = self.normal.simulate(parts.normal_part(parameters), labels, rng)
            block[:, items.coding.is_log] = np.exp(block[:, items.coding.is_log])
            rows = np.hstack([block, rows])
        return rows[:, np.argsort(parts.places(items))]

    def marginal(self, parameters: Parameters, column: int) -> Any:
        from mixpyro.models.latent_class.marginals import marginal

        return marginal(self.items, parameters, column)

    def average(self, draws: Parameters) -> Parameters:
        normal = self.normal and self.normal.average(parts.normal_part(draws))
        return self.with_normal_part(super().average(draws), normal)

    def aligned(self, parameters: Parameters, reference: Parameters | None) -> Parameters:
        """Also bring directions to their column's own turn, and the moments up to date."""
        normal, items = None, self.items
        if self.normal is not None:
            own = reference and parts.normal_part(reference)
            normal = self.normal.aligned(parts.normal_part(parameters), own)
        if len(items.angles):
            centres = (reference or parameters)["directions"]
            turned = parameters["directions"] + (items.wrapped(centres) - centres)
            parameters = parameters | {"directions": turned}
        return self.with_normal_part(parameters, normal or {})

    def anchor(self, parameters: Parameters, rows: float) -> Any:
        return self.normal and self.normal.anchor(parts.normal_part(parameters), rows)

    def fewest_rows(self, parameters: Callable[[], Parameters]) -> Any:
        if self.normal is None:
            return super().fewest_rows(parameters)
        return self.normal.fewest_rows(lambda: parts.normal_part(parameters()))

    def divisors(self, data: Data, hyper: Any) -> np.ndarray | None:
        return self.normal and self.normal.divisors(data.normal, hyper and hyper.normal)

    def em_updates(self, data: Data, hypers: Mapping[int, Any]) -> Any:
        own, hyper = {k: one and one.normal for k, one in hypers.items()}, hypers[min(hypers)]
        normal = self.normal and self.normal.em_updates(data.normal, own)
        return ClassModes(
            self.items, data, hyper and hyper.items, normal, self.divisors(data, hyper)
        )

    def variational_updates(self, data: Data, hyper: Hyperparameters) -> Any:
        from mixpyro.models.latent_class.variational import ClassPosterior

        normal = self.normal and self.normal.variational_updates(data.normal, hyper.normal)
        if isinstance(normal, str):
            return normal
        return ClassPosterior(self.items, data, hyper.items, normal, self.divisors(data, hyper))

    def reported_hyperparameters(self, hyper: Hyperparameters) -> dict[str, Any]:
        own = self.normal.reported_hyperparameters(hyper.normal) if self.normal else {}
        return own | hyper.items._asdict()

    def saved_hyperparameters(self, data: Data, saved: dict[str, Any]) -> Hyperparameters:
        of_items = ItemPrior(*(saved[name] for name in ItemPrior._fields))
        if self.normal is None:
            return Hyperparameters(of_items)
        return WithNormal(of_items, self.normal.saved_hyperparameters(data.normal, saved))

    def summary_rows(self, parameters: Parameters) -> dict[str, np.ndarray]:
        return {}


def _prefixed(sites: dict[str, Any]) -> dict[str, Any]:
    return {parts.NORMAL + name: value for name, value in sites.items()}

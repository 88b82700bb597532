"""A Gaussian mixture with one covariance structure, bound to a table."""

from functools import cached_property
from typing import Any

import numpy as np

from mixpyro.data.table import Table
from mixpyro.models.base import Family, Parameters
from mixpyro.models.noise import Box, noise_box
from mixpyro.models.priors.gaussian import Hyperparameters
from mixpyro.models.structures import Structure
from mixpyro.updates.em import Updates
from mixpyro.updates.gaussian import em as mode


class GaussianFamily(Family):
    def __init__(self, model: Any, table: Table, structure: str) -> None:
        super().__init__(model, table, structure)
        self.parts = Structure.named(structure)
        self.extra_slots = int(model.noise)
        self._prior_values: dict[int, Hyperparameters] = {}

    def with_structure(self, structure: str) -> "GaussianFamily":
        return GaussianFamily(self.model, self.table, structure)

    @cached_property
    def simpler(self) -> "GaussianFamily | None":
        """The structure that shares what this one lets vary; for EEE, the diagonal one."""
        name = "EEI" if self.structure == "EEE" else self.structure.replace("V", "E")
        return None if name == self.structure else self.with_structure(name)

    @property
    def prior_depends_on_k(self) -> bool:
        return self.model.prior is not None and self.model.prior._depends_on_k

    def prior_values(self, k: int) -> Hyperparameters:
        """The prior for K components. The model must have one."""
        k = k if self.prior_depends_on_k else 1
        if k not in self._prior_values:
            values = self.model.prior._values(self.table, self.tie_variances, self.parts, k)
            self._prior_values[k] = values
        return self._prior_values[k]

    @property
    def noise_box(self) -> Box:
        return self.table.derived(noise_box)

    def n_parameters(self, k: int) -> int:
        # The noise counts twice, for its weight and for its volume.
        d = self.table.d
        return k - 1 + k * d + self.parts.n_parameters(k, d) + 2 * self.extra_slots

    def hyperparameters(self, k: int) -> dict[str, Any]:
        reported: dict[str, Any] = {"resolution": self.resolution}
        if self.model.prior is not None:
            values = self.prior_values(k)._asdict()
            reported |= {name: values[name] for name in ("mean", "shrinkage", "dof", "scale")}
        return reported

    def mode_updates(self, k: int, slots: int) -> tuple[Updates, Any]:
        return mode.updates_for(self, k, slots)

    def parameters(self, state: Any, weights: np.ndarray) -> Parameters:
        """With noise, the last of ``weights`` is the noise's."""
        k = len(weights) - self.extra_slots
        found = mode.parameters_of(state, k, self) | {"weights": weights[:k]}
        if self.model.noise:
            found["noise_weight"] = np.asarray(weights[k])
            found["noise_log_density"] = np.asarray(self.noise_box.log_density)
        return found

    def posterior_updates(self, slots: int) -> Any:
        from mixpyro.updates.gaussian import variational as posterior

        return posterior.updates_for(self, slots)

    def conditionals(self) -> Any:
        from mixpyro.updates.gaussian import gibbs as conditionals

        return conditionals.conditionals_for(self)

    # The NumPyro side loads on demand, since EM has no use for it.

    def sample_components(self, slots: int, active: Any) -> Parameters:
        from mixpyro.models import gaussian as sites

        return sites.sample_components(self, slots, active)

    def site_values(self, parameters: Parameters) -> dict[str, Any]:
        from mixpyro.models import gaussian as sites

        return sites.site_values(self, parameters)

    def component_distribution(self, parameters: Parameters) -> Any:
        from mixpyro.models import gaussian as sites

        return sites.component_distribution(self, parameters)

    def fitting_log_densities(self, parameters: Parameters, x: Any) -> Any:
        from mixpyro.models import gaussian as sites

        return sites.fitting_log_densities(self, parameters, x)

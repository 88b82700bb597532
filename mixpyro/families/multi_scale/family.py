"""A multiple-scale mixture, bound to a table."""

from functools import cached_property
from typing import Any

import numpy as np

from mixpyro._errors import InputError
from mixpyro.data.table import Table
from mixpyro.models.base import Family, Parameters
from mixpyro.models.priors.multi_scale import Hyperparameters
from mixpyro.updates.em import Updates
from mixpyro.updates.multi_scale import em as updates
from mixpyro.updates.multi_scale import states
from mixpyro.updates.variational import Posterior

# The axes mix the columns, and beyond this ratio the narrow one is lost in rounding.
_LARGEST_SPREAD_RATIO = 1e7
# An update holds one d x d scatter for each axis of each component.
_MOST_SCATTER_CELLS = 20_000_000


class MultiScaleFamily(Family):
    def __init__(self, model: Any, table: Table, structure: str) -> None:
        super().__init__(model, table, structure)
        _refuse_unlike_columns(table)
        _refuse_wide_table(table.d, max(model._k_prior))

    @cached_property
    def prior_values(self) -> Hyperparameters:
        """The model must have a prior."""
        return self.model.prior._values(self.table, self.tie_variances)

    @property
    def has_unit_rate(self) -> bool:
        return self.model.prior is not None and self.model.prior._has_unit_rate

    def n_parameters(self, k: int) -> int:
        d = self.table.d
        return k - 1 + k * (3 * d + d * (d - 1) // 2)

    def hyperparameters(self, k: int) -> dict[str, Any]:
        values = {} if self.model.prior is None else self.prior_values._asdict()
        return {"resolution": self.resolution} | values

    def mode_updates(self, k: int, slots: int) -> tuple[Updates, Any]:
        return updates.ModeUpdates(self.has_unit_rate), states.hyper_of(self)

    def parameters(self, state: Any, weights: np.ndarray) -> Parameters:
        return states.parameters_of(self, state, np.arange(len(weights))) | {"weights": weights}

    def posterior_updates(self, slots: int) -> Posterior:
        from mixpyro.updates.multi_scale.variational import MultiScalePosterior

        return MultiScalePosterior(self)

    # The NumPyro side loads on demand, since EM has no use for it.

    def sample_components(self, slots: int, active: Any) -> Parameters:
        from mixpyro.models import multi_scale as sites

        return sites.sample_components(self, slots, active)

    def site_values(self, parameters: Parameters) -> dict[str, Any]:
        from mixpyro.models import multi_scale as sites

        return sites.site_values(self, parameters)

    def component_distribution(self, parameters: Parameters) -> Any:
        from mixpyro.models import multi_scale as sites

        return sites.component_distribution(parameters)

    def fitting_log_densities(self, parameters: Parameters, x: Any) -> Any:
        from mixpyro.models import multi_scale as sites

        return sites.fitting_log_densities(self, parameters, x)


def _refuse_unlike_columns(table: Table) -> None:
    spreads = table.robust_scales
    narrow, wide = table.columns[spreads.argmin()], table.columns[spreads.argmax()]
    if spreads.min() == 0:
        raise InputError(f"Column {narrow!r} is constant, so it has no scale to fit. Leave it out.")
    if (ratio := spreads.max() / spreads.min()) > _LARGEST_SPREAD_RATIO:
        raise InputError(
            f"Column {wide!r} spreads {ratio:.0e} times as widely as column {narrow!r}. The axes "
            "of a MultiScaleMixture mix the columns, so rescale them to like sizes, or use "
            "GaussianMixture."
        )


def _refuse_wide_table(d: int, k: int) -> None:
    if k * d**3 > _MOST_SCATTER_CELLS:
        raise InputError(
            f"A MultiScaleMixture with {k} components takes at most "
            f"{int((_MOST_SCATTER_CELLS / k) ** (1 / 3))} columns, but the data have {d}. "
            "Use fewer columns or components, or GaussianMixture."
        )

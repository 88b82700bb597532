"""A shared-axes mixture bound to a table."""

from functools import cached_property
from typing import Any

import numpy as np

from mixpyro._errors import InputError
from mixpyro.data.table import Table
from mixpyro.data.wording import quoted
from mixpyro.models.base import Family, Parameters
from mixpyro.updates.em import Updates

# A rotation adds columns together, and rounding then costs the narrow one this factor in digits.
_WIDEST_RATIO = 1e6
# A variance below this share of the terms that were summed to find it is rounding error.
_FLAT = 1e-15


class SharedAxesFamily(Family):
    """``structure`` says where the axes come from: "learned", "sample", "given" or "columns"."""

    def __init__(self, model: Any, table: Table, structure: str) -> None:
        super().__init__(model, table, structure)
        self.learns_axes = structure == "learned" and table.d > 1

    @cached_property
    def axes(self) -> np.ndarray:
        """The fixed axes as columns, (d, d). If they are learned, the sample's, as a start."""
        table = self.table
        if self.structure == "given":
            axes = _given_axes(self.model.axes, table.d)
        elif self.structure == "columns":
            axes = np.eye(table.d)
        else:
            _refuse_unlike_units(table)
            axes = _principal_axes(table.covariance)
        if not self.learns_axes:
            _refuse_flat_axis(table, axes)
        return axes

    @cached_property
    def prior_values(self) -> Any:
        """``RichardsonGreenValues`` or ``ZhangValues``. The model must have a prior."""
        return self.model.prior._values(self.table, self.axes, self.learns_axes)

    def n_parameters(self, k: int) -> int:
        # Axes taken from the sample are estimated too, if not by likelihood.
        d, fits_axes = self.table.d, self.structure in ("learned", "sample")
        return k - 1 + 2 * k * d + fits_axes * d * (d - 1) // 2

    def hyperparameters(self, k: int) -> dict[str, Any]:
        values = {} if self.model.prior is None else self.prior_values._asdict()
        return {"resolution": self.resolution} | values

    def mode_updates(self, k: int, slots: int) -> tuple[Updates, Any]:
        from mixpyro.updates.shared_axes import em as updates

        return updates.mode_updates_for(self, k, slots)

    def parameters(self, state: Any, weights: np.ndarray) -> Parameters:
        from mixpyro.updates.shared_axes import em as updates

        return updates.parameters_of(self, state, weights)

    def posterior_updates(self, slots: int) -> Any:
        from mixpyro.updates.shared_axes import em as updates

        return updates.posterior_updates_for(self, slots)

    def conditionals(self) -> Any:
        from mixpyro.updates.shared_axes import gibbs as conditionals

        return conditionals.conditionals_for(self)

    def sample_components(self, slots: int, active: Any) -> Parameters:
        from mixpyro.models import shared_axes as sites

        return sites.sample_components(self, slots, active)

    def site_values(self, parameters: Parameters) -> dict[str, Any]:
        from mixpyro.models import shared_axes as sites

        return sites.site_values(self, parameters)

    def component_distribution(self, parameters: Parameters) -> Any:
        from mixpyro.models import shared_axes as sites

        return sites.component_distribution(parameters)

    def fitting_log_densities(self, parameters: Parameters, x: Any) -> Any:
        from mixpyro.models import shared_axes as sites

        return sites.fitting_log_densities(self, parameters, x)


def _principal_axes(covariance: np.ndarray) -> np.ndarray:
    """By falling eigenvalue, each pointing the way of its largest entry."""
    axes = np.linalg.eigh(covariance)[1][:, ::-1]
    return axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(len(axes))])


def _given_axes(declared: Any, d: int) -> np.ndarray:
    """The nearest matrix that is orthogonal to the last digit."""
    if len(declared) != d:
        raise InputError(f"axes is for {len(declared)} columns, but the data have {d}.")
    left, _, right = np.linalg.svd(declared)
    return left @ right


def _refuse_unlike_units(table: Table) -> None:
    spreads = np.sqrt(np.diag(table.covariance))
    narrow, wide = spreads.argmin(), spreads.argmax()
    if spreads[wide] > _WIDEST_RATIO * spreads[narrow]:
        raise InputError(
            f"Column {quoted(table.columns[wide])} has a standard deviation of "
            f"{spreads[wide]:.3g} and column {quoted(table.columns[narrow])} one of "
            f"{spreads[narrow]:.3g}, too unlike to share rotated axes. Rescale the columns, or "
            "use GaussianMixture, which does not depend on their units."
        )


def _refuse_flat_axis(table: Table, axes: np.ndarray) -> None:
    variances = np.diag(axes.T @ table.covariance @ axes)
    terms = (np.sqrt(np.diag(table.covariance)) @ np.abs(axes)) ** 2
    if (flat := np.flatnonzero(variances <= _FLAT * terms)).size:
        raise InputError(
            f"The {table.n} rows do not vary along axis {flat[0]} of {table.d}, so no variance "
            "can be fitted there. Drop a column, choose other axes, or use GaussianMixture."
        )

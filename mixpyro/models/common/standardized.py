"""``standardize=``, for the families whose spheres or axes mix the columns."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._errors import DataWarning
from mixpyro.data.table import Table
from mixpyro.data.units import on_unlike_spreads
from mixpyro.models.common.pilot import cluster_scales
from mixpyro.models.data import Data
from mixpyro.models.family import Family
from mixpyro.models.parameters import Parameter, Parameters, in_table_units, rescaled
from mixpyro.models.partition import Partition

_UNLIKE_SPREADS = 20.0
_ADVICE = (
    "This model's axes mix the columns, so the result depends on their units and may miss groups. "
    "Unless the columns share a unit, use standardize=True (on the command line, --standardize)."
)


def on_raw_units(table: Table) -> Iterator[DataWarning]:
    """Warn if axes in the table's own units would be decided by those units."""
    return on_unlike_spreads(table, _UNLIKE_SPREADS, _ADVICE)


@dataclass(frozen=True)
class Standardized(Family):
    """A family fitted in columns that are divided by their robust spreads, ``column_scales``.

    Means, covariances and densities are in the table's units. Axes and the scales along them are
    those of the divided columns.
    """

    inner: Any
    given: tuple[float, ...] | None = None

    site_values_are_exact = True

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        return {**self.inner.parameters, "column_scales": Parameter("column", monitored=False)}

    @property
    def reports_moments(self) -> bool:
        return self.inner.reports_moments

    @property
    def trimmed_starts(self) -> bool:  # type: ignore[override]
        return self.inner.trimmed_starts

    @property
    def integrates_missing(self) -> bool:  # type: ignore[override]
        return self.inner.integrates_missing

    def fewest_rows(self, parameters: Callable[[], Parameters]) -> Any:
        return self.inner.fewest_rows(parameters)

    def hyperparameters(self, data: Data, k: int) -> Any:
        scales, prior = self.divisors(data, None), self.inner.declared_prior
        if getattr(prior, "mean", None) is not None:
            prior = replace(prior, mean=arguments.per_column("mean", prior.mean, data.d) / scales)
        hyper = replace(self.inner, declared_prior=prior).hyperparameters(data.divided(scales), k)
        return hyper._replace(column_scales=scales)

    def prior(self, hyper: Any, components: Any) -> Parameters:
        drawn, scales = self.inner.prior(hyper, components), hyper.column_scales
        # The site of the means is in the table's units already.
        return in_table_units(drawn, scales) | {"means": drawn["means"]}

    def simulate_prior(self, hyper: Any, k: int, rng: np.random.Generator) -> Parameters | None:
        drawn = self.inner.simulate_prior(hyper, k, rng)
        return drawn and in_table_units(drawn, hyper.column_scales)

    def distribution(self, parameters: Parameters) -> Any:
        from mixpyro.models.distributions.rescaled import Rescaled

        inner, scales = _divided(parameters)
        return Rescaled(self.inner.distribution(inner), scales)

    def init(self, hyper: Any, partition: Partition) -> dict[str, Any]:
        scales = hyper.column_scales
        found = rescaled(
            {"means": partition.means, "covariances": partition.covariances}, 1 / scales
        )
        divided = replace(partition, **found, rows=tuple(rows / scales for rows in partition.rows))
        return self.inner.init(hyper, divided) | {"means": partition.means}

    def n_parameters(self, k: int, d: int) -> int:
        return self.inner.n_parameters(k, d)

    def site_values(self, hyper: Any, parameters: Parameters) -> dict[str, Any]:
        return self.inner.site_values(hyper, _divided(parameters)[0]) | {
            "means": parameters["means"]
        }

    def marginal(self, parameters: Parameters, column: int) -> Any:
        inner, scales = _divided(parameters)
        frozen = self.inner.marginal(inner, column)
        *shapes, location, scale = frozen.args
        return frozen.dist(*shapes, location * scales[column], scale * scales[column])

    def log_densities(self, parameters: Parameters, x: np.ndarray) -> np.ndarray:
        inner, scales = _divided(parameters)
        return (
            self.inner.log_densities(inner, x / scales) - (~np.isnan(x) @ np.log(scales))[:, None]
        )

    def simulate(
        self, parameters: Parameters, labels: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        inner, scales = _divided(parameters)
        return self.inner.simulate(inner, labels, rng) * scales

    def variances(self, parameters: Parameters) -> np.ndarray:
        inner, scales = _divided(parameters)
        return self.inner.variances(inner) * scales**2

    def latent_weights(self, parameters: Parameters, x: np.ndarray) -> np.ndarray | None:
        inner, scales = _divided(parameters)
        return self.inner.latent_weights(inner, x / scales)

    def average(self, draws: Parameters) -> Parameters:
        inner, scales = _divided(draws)
        return in_table_units(self.inner.average(inner), scales)

    def aligned(self, parameters: Parameters, reference: Parameters | None) -> Parameters:
        return self.inner.aligned(parameters, reference)

    def anchor(self, parameters: Parameters, rows: float) -> Any:
        return self.inner.anchor(parameters, rows)

    def divisors(self, data: Data, hyper: Any) -> np.ndarray:
        if hyper is not None:
            return hyper.column_scales
        if self.given is None:
            return data.derived(cluster_scales)
        return arguments.per_column("standardize", self.given, data.d)

    def em_updates(self, data: Data, hypers: Mapping[int, Any]) -> Any:
        return self.inner.em_updates(data.divided(self.divisors(data, hypers[min(hypers)])), hypers)

    def variational_updates(self, data: Data, hyper: Any) -> Any:
        return self.inner.variational_updates(data.divided(hyper.column_scales), hyper)

    def gibbs_updates(self, data: Data, hyper: Any) -> Any:
        found = self.inner.gibbs_updates(data.divided(scales := hyper.column_scales), hyper)
        return found if isinstance(found, str) else found._replace(column_scales=scales)

    def offers(self, updates: str) -> bool:
        return self.inner.offers(updates)

    def reported_hyperparameters(self, hyper: Any) -> dict[str, Any]:
        found, scales = self.inner.reported_hyperparameters(hyper), hyper.column_scales
        return found | {"mean": found["mean"] * scales, "column_scales": scales}

    def saved_hyperparameters(self, data: Data, saved: dict[str, Any]) -> Any:
        scales = saved["column_scales"]
        inner = saved | {"mean": saved["mean"] / scales}
        hyper = self.inner.saved_hyperparameters(data.divided(scales), inner)
        return hyper._replace(column_scales=scales)

    def summary_rows(self, parameters: Parameters) -> dict[str, np.ndarray]:
        return self.inner.summary_rows(parameters)

    @property
    def summary_note(self) -> str:  # type: ignore[override]
        return self.inner.summary_note

    @property
    def assumes(self) -> Any:
        return self.inner.assumes


def _divided(parameters: Parameters) -> tuple[Parameters, Any]:
    """Return the parameters in the standardised columns, and the columns' scales, (d,)."""
    scales = parameters["column_scales"].reshape(-1, parameters["means"].shape[-1])[0]
    return rescaled(parameters, 1 / scales), scales

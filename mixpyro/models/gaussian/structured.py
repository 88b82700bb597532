"""The base of Gaussian and Student mixtures, which share their structures and their priors."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from mixpyro import _arguments as arguments
from mixpyro._errors import MixpyroWarning
from mixpyro.data.table import Table
from mixpyro.data.units import on_unlike_spreads
from mixpyro.models.base import Model
from mixpyro.models.common import structures
from mixpyro.models.gaussian.priors import Conjugate, FraleyRaftery, Hierarchical

DEFAULT_PRIOR = Hierarchical()
_UNLIKE_UNITS = 1e6
_ADVICE = "Spheres, and axes that mix the columns, depend on the units: consider standardize=True."


class StructuredModel(Model):
    covariance: Any

    prior_types = (Hierarchical, Conjugate, FraleyRaftery)

    def __post_init__(self) -> None:
        super().__post_init__()
        arguments.settle(self, covariance=structures.checked_covariance(self.covariance))

    def notices(self, table: Table) -> Iterator[MixpyroWarning]:
        yield from super().notices(table)
        names = self.structures(table, search=True)
        if not self.standardizes(table.d) and any(map(self.has_units, names)):
            yield from on_unlike_spreads(table, _UNLIKE_UNITS, _ADVICE)

    @property
    def gives_axes(self) -> bool:
        return self.covariance != "auto"

    def has_units(self, structure: str) -> bool:
        mixes_columns = structures.Structure.named(structure).form in ("spherical", "rotated")
        return mixes_columns or (self.prior is not None and self.prior.speaks_of_units)

    def narrowed(self, structure: str, k: Any, d: int) -> Model:
        standardize = self.divisors or self.standardizes(d)
        return replace(self, k=k, covariance=structure, standardize=standardize)  # type: ignore[type-var]

    def structures(self, table: Table, search: bool) -> tuple[str, ...]:
        return structures.resolved_names(self.covariance, table.d, search=search)

    def simpler(self, structure: str) -> str | None:
        """Name the structure that shares what this one lets vary, or for EEE the diagonal one."""
        name = "EEI" if structure == "EEE" else structure.replace("V", "E")
        return None if name == structure else name

    def structure_in_words(self, structure: str) -> str:
        return structures.in_words(structure)

"""The base of Gaussian and Student mixtures, which share their structures and their priors."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from mixpyro import _arguments as arguments
from mixpyro._errors import MixpyroWarning
from mixpyro.data.table import Table
from mixpyro.data.units import on_unlike_spreads
from mixpyro.data.views import normal_table
from mixpyro.models.base import Model
from mixpyro.models.common import structures
from mixpyro.models.common.factor_pilot import factor_pilot
from mixpyro.models.common.structures import Factors, is_factor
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
        if not self.standardizes(len(table.normal_columns)) and any(map(self.has_units, names)):
            yield from on_unlike_spreads(normal_table(table), _UNLIKE_UNITS, _ADVICE)

    @property
    def gives_axes(self) -> bool:
        return self.covariance != "auto"

    def has_units(self, structure: str) -> bool:
        form = None if is_factor(structure) else structures.Structure.named(structure).form
        return form in ("spherical", "rotated") or (
            self.prior is not None and self.prior.speaks_of_units
        )

    def narrowed(self, structure: str, k: Any, d: int) -> Model:
        standardize = self.divisors or self.standardizes(d)
        return replace(self, k=k, covariance=structure, standardize=standardize)  # type: ignore[type-var]

    def structures(self, table: Table, search: bool) -> tuple[str, ...]:
        declared = (self.covariance,) if isinstance(self.covariance, str) else self.covariance
        has_factors = structures.identified_factors(table.d) > 0
        if declared == ("auto",):
            is_guarded = self.prior is not None and self.prior.is_guarded
            every = (*structures.NAMES, *["factor"] * (is_guarded and has_factors))
            declared = every if search else ("VVV",)
        # No component has more factors than the whole table, but the pilot may miss a weak one.
        most = table.derived(factor_pilot).q + 1 if has_factors and "factor" in declared else 0
        return structures.resolved_names(declared, table.d, most)

    def simpler(self, structure: str) -> str | None:
        """Name the structure that shares what this one lets vary, or for EEE the diagonal one."""
        name = "EEI" if structure == "EEE" else structure.replace("V", "E").replace("UUU", "CCU")
        return None if name == structure else name

    def rungs(self, structure: str) -> tuple[str, ...]:
        if not is_factor(structure):
            return ()
        is_shared, count = Factors.named(structure)
        return tuple(Factors(is_shared, count + step).name for step in (-1, 1))

    def is_first_rung(self, structure: str, k: int, table: Table) -> bool:
        """K groups explain K - 1 of the pilot's factors, and own factors cost K times as much."""
        if not is_factor(structure):
            return True
        (is_shared, count), whole = Factors.named(structure), table.derived(factor_pilot).q
        return count == max(whole - k + 1 if is_shared else whole // k, 1)

    def structure_in_words(self, structure: str) -> str:
        return structures.in_words(structure)

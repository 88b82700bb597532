"""Latent classes, whose columns may be measurements, categories, counts and angles."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._errors import DataWarning, InputError, MixpyroWarning
from mixpyro.data.kinds import checked_kinds
from mixpyro.data.recording import Recording
from mixpyro.data.table import Table
from mixpyro.data.views import normal_table
from mixpyro.data.wording import counted, quoted
from mixpyro.models.bound import BoundModel
from mixpyro.models.family import Family
from mixpyro.models.gaussian import normal_family
from mixpyro.models.gaussian.structured import StructuredModel
from mixpyro.models.latent_class.family import LatentClassFamily
from mixpyro.models.latent_class.items import Items
from mixpyro.models.latent_class.priors import NORMAL_PRIORS, LatentClass

_NO_BLOCK = "independent"  # the structure of a table that has no normal column
_DEFAULT_PRIOR = LatentClass()


@dataclass(frozen=True)
class LatentClassMixture(StructuredModel):
    """A mixture for columns of several kinds, also called latent class or latent profile analysis.

    Within a class, the normal columns and the logs of the log-normal ones are jointly Gaussian.
    Each other column is independent of the rest.

    Parameters
    ----------
    k : int, range, list, mapping or distribution
        The number of classes, as for :class:`GaussianMixture`.
    kinds : mapping, list or str, optional
        The kind of the columns that it names, of each column, or of all: ``"normal"``,
        ``"lognormal"``, ``"categorical"``, ``"count"`` (Poisson), or von Mises as ``"angle"`` (in
        radians) or ``"degrees"``. By default text, booleans and categoricals are categorical, a
        column that is plainly a compass direction is an angle, and other numbers are normal.
    covariance : str or list of str
        The structure of the Gaussian block, as for :class:`GaussianMixture`.
    prior : priors.LatentClass or None
        ``None`` means maximum likelihood. A prior of :class:`GaussianMixture` stands for
        ``LatentClass(normal=prior)``.
    concentration, resolution, limits, standardize
        As for :class:`GaussianMixture`. The last three concern the Gaussian block, and an angle
        has a resolution too.

    Examples
    --------
    >>> import mixpyro, pandas
    >>> answers = pandas.DataFrame({item: ["no"] * 60 + ["yes"] * 40 for item in "abc"})
    >>> mixpyro.fit(answers, mixpyro.LatentClassMixture()).weights.round(2)
    array([0.6, 0.4])
    """

    k: Any = range(1, 10)
    kinds: Any = None
    covariance: Any = "auto"
    prior: Any = _DEFAULT_PRIOR
    concentration: Any = 1.0
    resolution: Any = "auto"
    limits: Any = "auto"
    standardize: Any = "auto"

    title = "latent class mixture"
    prior_types = (LatentClass, *NORMAL_PRIORS)  # type: ignore[assignment]

    def __post_init__(self) -> None:
        super().__post_init__()
        arguments.settle(self, kinds=checked_kinds(self.kinds))
        if isinstance(self.prior, NORMAL_PRIORS):
            arguments.settle(self, prior=LatentClass(self.prior))

    @property
    def column_kinds(self) -> Any:
        return {} if self.kinds is None else self.kinds

    def structures(self, table: Table, search: bool) -> tuple[str, ...]:
        if len(table.normal_columns):
            return super().structures(normal_table(table), search)
        if self.covariance != "auto" or self.divisors or self.limits not in ("auto", None):
            raise InputError(
                "No column is normal or log-normal, so leave out covariance, limits and "
                "standardize."
            )
        return (_NO_BLOCK,)

    def plain_family(self, structure: str) -> Any:
        if structure == _NO_BLOCK:
            return None
        return normal_family(structure, self.prior and self.prior.normal)

    def around(self, normal: Family, table: Table) -> Family:
        if table.coding is None:
            return normal
        return LatentClassFamily(Items(table.coding.nameless), normal, self.prior)

    def has_units(self, structure: str) -> bool:
        return structure != _NO_BLOCK and super().has_units(structure)

    def narrowed(self, structure: str, k: Any, d: int) -> Any:
        return replace(self, k=k) if structure == _NO_BLOCK else super().narrowed(structure, k, d)

    def is_first_rung(self, structure: str, k: int, table: Table) -> bool:
        return structure == _NO_BLOCK or super().is_first_rung(structure, k, normal_table(table))

    def structure_in_words(self, structure: str) -> str:
        if structure == _NO_BLOCK:
            return "the columns are unrelated within a class"
        return super().structure_in_words(structure)

    def other_priors(self, table: Table) -> dict[str, Any]:
        if self.prior is None or table.coding is None or not len(Items(table.coding).codes):
            return {}
        return {f"dirichlet {one}": replace(self.prior, dirichlet=one) for one in (1, 4)}

    def gibbs_updates(self, bound: BoundModel) -> Any:
        from mixpyro.models.latent_class.gibbs import conditioned

        family: Any = bound.family
        if bound.table.coding is None:
            return super().gibbs_updates(bound)
        normal = family.normal and family.normal.gibbs_updates(
            bound.data.normal, bound.hyper(1).normal
        )
        return normal if isinstance(normal, str) else conditioned(bound, family.items, normal)

    def check_rows(self, table: Table) -> None:
        for at in table.coding.places("lognormal") if table.coding else ():
            least = float(table.profile.low[at])
            if least <= 0 and not _is_censored(self.bind(table)[0].recording, at, least):
                name = table.columns[at]
                raise InputError(
                    f"Column {quoted(name)} holds {least:g}, but a log-normal value is positive. "
                    f"If that means below a limit, give limits={{{name!r}: (limit, None)}} (on "
                    "the command line, --limits)."
                )

    def notices(self, table: Table) -> Iterator[MixpyroWarning]:
        yield from super().notices(table)
        sizes = [len(column.levels) for column in table.coding.columns] if table.coding else [0]
        k, cells = min(self.k_prior), math.prod(sizes)
        if cells and not table.classes and k * (sum(sizes) - len(sizes) + 1) > cells:
            yield DataWarning(
                f"{k} classes have more parameters than the {counted(cells, 'pattern')} of answers "
                "can determine, so many fits are as good. Add columns, or lower k.",
                code="not_identified",
            )


def _is_censored(recording: Recording, column: int, value: float) -> bool:
    row = np.full((1, len(recording.finest)), value)
    return recording.cuts[0, column] > 0 and recording.at_limits(row)[0][0, column]

"""The base classes of mixture models and of their priors."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._errors import DataWarning, InputError, MixpyroWarning
from mixpyro.data.censoring import checked_limits, uncensored_marks
from mixpyro.data.checks import on_piles
from mixpyro.data.table import Table
from mixpyro.models.bound import BoundModel
from mixpyro.models.common.standardized import Standardized
from mixpyro.models.family import Family
from mixpyro.models.weights import checked_k, k_probabilities


@dataclass(frozen=True)
class Prior:
    """The base class of the priors in :mod:`mixpyro.priors`, for annotations and ``isinstance``."""

    # Fields hold None, numbers or nested tuples of numbers, so that a prior hashes and saves.
    # Whether a fit guards against ties and small samples. The papers' own priors do not, so that
    # they reproduce the papers.
    is_guarded: ClassVar[bool] = False
    has_mode: ClassVar[bool] = True  # False if the posterior density is unbounded
    is_collapsed: ClassVar[bool] = False  # whether Gibbs updates integrate some of its sites out
    scale_arguments: ClassVar[tuple[str, ...]] = ()

    @property
    def speaks_of_units(self) -> bool:
        """Whether it is a paper's, or has a scale of the user's, and so means the raw columns."""
        given = (getattr(self, name) is not None for name in self.scale_arguments)
        return not self.is_guarded or any(given)

    @property
    def depends_on_k(self) -> bool:
        return False


class Model(ABC):
    """The base class of declared mixtures, for annotations and ``isinstance``.

    A model is an immutable value that knows neither data nor backend.
    """

    k: Any
    prior: Any
    concentration: Any
    resolution: Any
    limits: Any
    standardize: Any
    has_default_k: bool  # such a range may grow, while an equal one of the user's is kept

    title: ClassVar[str]
    prior_types: ClassVar[tuple[type[Prior], ...]]
    takes_intervals: ClassVar[bool] = True  # cells that are censored, coarse or noisy
    has_right_angles: ClassVar[bool] = False  # axes that another ratio of the columns would skew
    # A fit whose components are narrower than was guessed is repeated by a copy with their s.d.
    spreads: tuple[float, ...] | None = None
    # A sensitivity analysis sets factors on the prior's scale and shrinkage, in a passing copy.
    prior_factors: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        arguments.settle(self, has_default_k=self.k is type(self).k)
        arguments.settle(self, k=checked_k(self.k), limits=checked_limits(self.limits))
        if np.ndim(self.standardize):
            arguments.settle(self, standardize=_checked_divisors(self.standardize))
        elif self.standardize != "auto":
            name = 'standardize, if not "auto",'
            arguments.settle(self, standardize=arguments.flag(name, self.standardize))
        if self.prior is not None and not isinstance(self.prior, self.prior_types):
            options = ", ".join(f"priors.{prior.__name__}()" for prior in self.prior_types)
            raise InputError(
                f"{type(self).__name__} takes prior={options} or None, not {self.prior!r}."
            )
        if self.concentration is not None:
            arguments.settle(self, concentration=self._checked_concentration())
        if not (isinstance(self.resolution, str) and self.resolution == "auto"):
            steps = arguments.frozen_array('resolution, if not "auto",', self.resolution, 1)
            if np.min(steps) < 0:
                raise InputError(f"resolution must not be negative, but is {self.resolution!r}.")
            arguments.settle(self, resolution=steps)

    def _checked_concentration(self) -> Any:
        concentration = arguments.frozen_array("concentration", self.concentration, 1)
        if np.min(concentration) <= 0:
            raise InputError(f"concentration must be positive, not {self.concentration!r}.")
        if isinstance(concentration, tuple) and len(concentration) != self.k:
            raise InputError(
                f"A concentration of {len(concentration)} values needs k={len(concentration)}, "
                f"but k is {self.k!r}. Give one number to use it for any K."
            )
        return concentration

    @property
    def k_prior(self) -> Mapping[int, float]:
        """The prior probability of each K, in rising order of K."""
        return k_probabilities(self.k)

    def program(self, x: Any) -> Callable[..., Any]:
        """Return the model as a NumPyro program, with its hyperparameters fixed from ``x``.

        Called with data the program conditions on them, and called with ``n=`` it simulates.
        Its sites include ``weights``, ``means`` and ``obs``, and ``k`` when K is unknown.
        """
        from mixpyro.data.intake import as_table
        from mixpyro.models.program import declared_program

        return declared_program(self, as_table(x, kinds=self.column_kinds))

    @property
    def column_kinds(self) -> Any:
        """What is declared of the kinds of the columns, or None if all must be normal."""
        return None

    def other_priors(self, table: Table) -> dict[str, Any]:
        """Name further priors for a sensitivity analysis to try."""
        return {}

    @property
    def has_noise(self) -> bool:
        return False

    @property
    def gives_axes(self) -> bool:
        """Whether the user has said how the components lie in the raw columns."""
        return False

    @property
    def divisors(self) -> tuple[float, ...] | None:
        return self.standardize if isinstance(self.standardize, tuple) else None

    def standardizes(self, d: int) -> bool:
        """Return whether d columns are divided by their spreads, where that changes the model."""
        if self.standardize != "auto":
            return bool(self.standardize)
        return not (d == 1 or self.gives_axes or self.prior is None or self.prior.speaks_of_units)

    @property
    def prior_in_words(self) -> str:
        return f"the {type(self.prior).__name__} prior"

    def is_discrete(self, parameters: Any) -> bool:
        """Return whether components with these parameters have all their mass on whole numbers."""
        return False

    def is_circular(self, parameters: Any) -> bool:
        """Return whether the columns are angles."""
        return False

    def example(self, bound: BoundModel) -> Any:
        """Return any valid parameters, if the questions about them need some."""
        return None

    def takes_missing(self, parameters: Any) -> bool:
        return True

    def check_rows(self, table: Table) -> None:  # noqa: B027 - a built-in model takes any
        """Refuse a table that these components cannot have made."""

    def em_updates(self, bound: BoundModel, ks: Iterable[int]) -> Any:
        return bound.family.em_updates(bound.data, {k: bound.hyper(k) for k in ks})

    def gibbs_updates(self, bound: BoundModel) -> Any:
        return bound.family.gibbs_updates(bound.data, bound.hyper(1))

    def notices(self, table: Table) -> Iterator[MixpyroWarning]:
        """Yield warnings about this declaration, and about how it suits the table."""
        is_own = self.concentration not in (None, type(self).concentration)
        if self.prior is None and is_own and np.any(np.not_equal(self.concentration, 1)):
            yield MixpyroWarning(
                f"concentration={self.concentration!r} has no effect, because prior=None means "
                "maximum likelihood for the weights too. Give a prior, or leave concentration out.",
                code="no_effect",
            )
        limits = self.bind(table)[0].recording.limits
        for text in uncensored_marks(table, limits):
            yield DataWarning(text, code="uncensored")
        for text in on_piles(table, limits):
            yield DataWarning(text, code="piles")

    def but(self, **changes: Any) -> Self:
        """Return a copy with these checked values, which keeps what is no field."""
        changed = copy.copy(self)
        arguments.settle(changed, **changes)
        return changed

    def allows(self, fitted: "Model") -> bool:
        """Return whether a fit's model is this one, but for what this one leaves to the data."""
        if type(fitted) is not type(self):
            return False
        has_grown = self.has_default_k and {*self.k_prior} < {*fitted.k_prior}
        has_divisors = self.standardize == "auto" and fitted.divisors is not None
        return fitted == self.but(
            k=(fitted if has_grown else self).k,
            standardize=(fitted if has_divisors else self).standardize,
        )

    def narrowed(self, structure: str, k: Any, d: int) -> "Model":
        """Return the declaration with only this structure, and this ``k``."""
        return replace(self, k=k)  # type: ignore[type-var]

    def bind(self, table: Table, *, search: bool = False) -> tuple[BoundModel, ...]:
        """Bind the model to a table, once for each structure."""
        return tuple(BoundModel(self, table, name) for name in self.structures(table, search))

    @abstractmethod
    def structures(self, table: Table, search: bool) -> tuple[str, ...]:
        """Name the structures to fit to a table. Under ``search``, "auto" means all of them."""

    @abstractmethod
    def plain_family(self, structure: str) -> Family:
        """Return the family of components that a structure stands for."""

    def family_for(self, structure: str, table: Table) -> Family:
        family = self.plain_family(structure)
        is_divided = self.standardizes(len(table.normal_columns)) and self.has_units(structure)
        return self.around(Standardized(family, self.divisors) if is_divided else family, table)

    def around(self, normal: Family, table: Table) -> Family:
        """Return the family of whole rows, given that of their normal columns."""
        return normal

    def has_units(self, structure: str) -> bool:
        """Return whether rescaling a column would change the fit, but for ``standardize``."""
        return True

    def simpler(self, structure: str) -> str | None:
        """Name a more constrained structure, if there is one."""
        return None

    def rungs(self, structure: str) -> tuple[str, ...]:
        """Name a structure's neighbours, if it is one of a ladder that a search can climb."""
        return ()

    def is_first_rung(self, structure: str, k: int, table: Table) -> bool:
        """Return whether a pruned search tries this cell before it has climbed any ladder."""
        return True

    def structure_in_words(self, structure: str) -> str:
        """Say what a structure's name means, for summaries."""
        return structure


def _checked_divisors(given: Any) -> Any:
    divisors = arguments.frozen_array("standardize", given, 1)
    if np.min(divisors) <= 0:
        raise InputError(f"The divisors in standardize must be positive, not {given!r}.")
    return divisors

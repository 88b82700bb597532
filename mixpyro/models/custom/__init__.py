"""The declaration of a mixture of a user's own family."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.data import checks
from mixpyro.data.table import Table
from mixpyro.models import predictive
from mixpyro.models.base import Model, Prior
from mixpyro.models.bound import BoundModel
from mixpyro.models.family import Family
from mixpyro.models.parameters import COLUMN_DIMS, LOCATION_AND_SCALE, Parameter, Parameters
from mixpyro.models.partition import rough_partition
from mixpyro.numerics.context import float64

# These names belong to the mixture's own sites and statistics, or to dimensions, which share
# ArviZ's namespace.
_TAKEN = (
    *("weights", "noise_weight", "noise_log_density", "k", "obs", "lp", "components", "rows"),
    *("chain", "draw", "component", "row", *COLUMN_DIMS),
)


@dataclass(frozen=True)
class _OwnPrior(Prior):
    """A placeholder for a family's own prior, whose hyperparameters may change with K."""

    @property
    def depends_on_k(self) -> bool:
        return True


@dataclass(frozen=True)
class Mixture(Model):
    """A mixture of components from a family of your own. Its default method is ``"optimize"``.

    Parameters
    ----------
    family : extend.Family
        An instance of the family, which holds the prior and the distribution of a component.
    k : int, range, list, mapping or distribution
        The number of components: known, uniform on a set, or with the given prior probabilities.
        A frozen discrete distribution of SciPy is cut at 1, and where 0.1% of it is left.
    concentration : float or array of shape (K,)
        The parameter of the Dirichlet prior on the weights.
    noise : bool
        Add a component that is uniform on a box around the rows, or on its whole numbers if the
        family is discrete.
    """

    family: Family
    k: Any = range(1, 6)
    concentration: Any = 1.0
    noise: bool = False

    prior: ClassVar[Prior] = _OwnPrior()  # type: ignore[misc]
    resolution: ClassVar[str] = "auto"  # type: ignore[misc]
    limits: ClassVar[None] = None  # type: ignore[misc]
    standardize: ClassVar[bool] = False  # type: ignore[misc]
    prior_types = (_OwnPrior,)
    takes_intervals = False

    def __post_init__(self) -> None:
        super().__post_init__()
        arguments.settle(self, noise=arguments.flag("noise", self.noise))
        _check_instance(self.family)
        _check_parameters(type(self.family).__name__, self.family.parameters)
        if self.concentration is None:
            raise InputError("A Mixture needs a prior on its weights, so give a concentration.")

    @property
    def title(self) -> str:  # type: ignore[override]
        return f"{type(self.family).__name__} mixture"

    @property
    def prior_in_words(self) -> str:
        return "its family's own prior"

    @property
    def has_noise(self) -> bool:
        return self.noise

    def structures(self, table: Table, search: bool) -> tuple[str, ...]:
        return (type(self.family).__name__,)

    def plain_family(self, structure: str) -> Family:
        return self.family

    def is_discrete(self, parameters: Parameters) -> bool:
        from mixpyro.models import evaluation

        return evaluation.is_discrete(self.family, parameters)

    def is_circular(self, parameters: Parameters) -> bool:
        from mixpyro.models import evaluation

        return evaluation.is_circular(self.family, parameters)

    def takes_missing(self, parameters: Parameters) -> bool:
        from mixpyro.models import evaluation

        return evaluation.has_independent_columns(self.family, parameters)

    def example(self, bound: BoundModel) -> Parameters:
        """Return the start from a rough partition into the fewest components allowed."""
        import jax

        from mixpyro.models.sites import initial_point

        with float64(), jax.ensure_compile_time_eval():  # a user's own program may be asking
            return initial_point(bound, rough_partition(bound.data, min(bound.k_prior))).parameters

    def check_rows(self, table: Table) -> None:
        (bound,) = self.bind(table)
        if not self.takes_missing(example := self.example(bound)):
            checks.refuse_missing(table, "a family whose columns are not independent")
        if not self.noise:
            mixture = example | {"weights": np.ones(len(example["means"]))}
            table.over_pieces(predictive.refuse_impossible_rows, bound.observed, mixture)

    def em_updates(self, bound: BoundModel, ks: Iterable[int]) -> Any:
        from mixpyro.models.custom.em import CustomUpdates

        return CustomUpdates(bound, ks)

    def gibbs_updates(self, bound: BoundModel) -> Any:
        from mixpyro.models.custom.conditioning import conditioned

        with float64():
            return conditioned(bound)


def _check_instance(family: Any) -> None:
    if not isinstance(family, Family):
        is_class = isinstance(family, type) and issubclass(family, Family)
        hint = f" Did you mean {family.__name__}()?" if is_class else ""
        raise InputError(
            f"family must be an instance of a subclass of mixpyro.extend.Family, not "
            f"{family!r}.{hint}"
        )
    kind = type(family).__name__
    # Compiled code is cached by family, so a family that changed afterwards would run stale code.
    if not getattr(vars(type(family)).get("__dataclass_params__"), "frozen", False):
        raise InputError(f"Decorate {kind} with @dataclasses.dataclass(frozen=True).")
    try:
        hash(family)
    except TypeError:
        raise InputError(
            f"The fields of {kind} must hash. Use tuples in place of lists and arrays."
        ) from None


def _check_parameters(kind: str, declared: Any) -> None:
    is_mapping = isinstance(declared, Mapping) and len(declared) > 0
    if not is_mapping or not all(isinstance(one, Parameter) for one in declared.values()):
        raise InputError(
            f'{kind}.parameters must map names to Parameter, as in {{"loc": Parameter("column")}}, '
            f"not {declared!r}."
        )
    dims = {dim for parameter in declared.values() for dim in parameter.dims}
    for name, parameter in declared.items():
        if not (isinstance(name, str) and name.isidentifier()) or name in _TAKEN or name in dims:
            raise InputError(
                f"{kind} cannot call a parameter {name!r}. A name must be a Python identifier, "
                f"and neither that of a dimension nor one of {', '.join(_TAKEN)}."
            )
        if name in LOCATION_AND_SCALE and parameter.dims != LOCATION_AND_SCALE[name].dims:
            raise InputError(
                f"{kind} must declare {name!r} with the dimensions {LOCATION_AND_SCALE[name].dims}."
            )

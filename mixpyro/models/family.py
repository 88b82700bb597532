"""The interface of a family of components, whether built in or a user's own."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from mixpyro.models.common.structures import Structure
from mixpyro.models.data import Data
from mixpyro.models.parameters import COLUMN_DIMS, LOCATION_AND_SCALE, Parameter, Parameters
from mixpyro.models.partition import Partition

if TYPE_CHECKING:
    from mixpyro.models.components import Components


class Assumptions(NamedTuple):
    """The form of a symmetric component."""

    structure: Structure  # the Gaussian structure that shares the same parts
    is_normal: bool


class Family(ABC):
    """A kind of component: its prior as NumPyro code, its distribution, and its parameters.

    Write a family as a frozen dataclass that holds settings and no data. ``parameters`` and the
    five abstract methods give it every method but variational EM, and a complete fit. The other
    members have defaults, which a family may replace with something exact or faster.

    Attributes
    ----------
    parameters : mapping from str to Parameter
        What a fit reports for each component. Unless ``means`` and ``covariances`` are among
        them, a fit also reports the mean and the covariance of ``distribution`` under those names.
    trimmed_starts : bool
        Whether the default search adds a start that sets far rows aside, as heavy tails need.
    """

    trimmed_starts: ClassVar[bool] = False
    # Whether `log_densities` takes NaN for a cell that is to be integrated out.
    integrates_missing: ClassVar[bool] = False
    # Whether `site_values` is known to give every site, so that its result needs no check.
    site_values_are_exact: ClassVar[bool] = False
    summary_note: ClassVar[str] = ""
    observed_as: ClassVar[Any] = None  # a subclass of `Observed`, if its columns are of other kinds

    @property
    @abstractmethod
    def parameters(self) -> Mapping[str, Parameter]: ...

    @abstractmethod
    def hyperparameters(self, data: Data, k: int) -> Any:
        """Return the prior's fixed values for a table and K components, as a dict or any pytree.

        Its floats and arrays become arguments of compiled code, so a similar table compiles
        nothing. Its flags, strings and Python integers are static, and may choose branches.
        """

    @abstractmethod
    def prior(self, hyper: Any, components: "Components") -> Parameters:
        """Sample the components with ``numpyro.sample``, and return each declared parameter.

        A parameter that the components share may leave out the first axis.
        """

    @abstractmethod
    def distribution(self, parameters: Parameters) -> Any:
        """Return the components as a NumPyro distribution of batch shape (K,), event shape (d,)."""

    @abstractmethod
    def init(self, hyper: Any, partition: Partition) -> dict[str, Any]:
        """Return starting values for the sites of ``prior``, from a partition of the rows.

        A site that is left out starts at the median of its prior.
        """

    @abstractmethod
    def n_parameters(self, k: int, d: int) -> int:
        """Return the number of free values in K components, without their weights."""

    @property
    def reports_moments(self) -> bool:
        """Whether ``means`` and ``covariances`` are moments, and not a location and a scale."""
        return not any(name in self.parameters for name in LOCATION_AND_SCALE)

    def site_values(self, hyper: Any, parameters: Parameters) -> dict[str, Any]:
        """Return the values of the sites of ``prior`` that give these parameters.

        By default each site takes the parameter of its own name. If that does not reproduce the
        parameters, a method that starts from a fit goes through ``init`` instead.
        """
        return {name: parameters[name] for name in self.parameters}

    def m_step(
        self, hyper: Any, x: np.ndarray, memberships: np.ndarray, parameters: Parameters
    ) -> dict[str, Any]:
        """Return the values of the sites that maximise EM's objective, in closed form.

        That is the log prior of the sites plus the log densities of the rows ``x``, (n, d), summed
        with the weights ``memberships``, (n, K). A missing cell is NaN, and ``parameters`` are the
        present ones. EM takes a Newton step as well if a site is left out, as all are by default.
        It takes only that step if this one would lower the objective, and on a Dask collection.
        """
        return {}

    def marginal(self, parameters: Parameters, column: int) -> Any:
        """Return one column of each component as a frozen SciPy distribution, or None.

        Its arguments have shape (K,), or (m, K) if each marginal is an equal mixture of m terms.
        After a sampler it gets the components of all draws at once, so its ``cdf`` should be fast.

        With None, which is the default, a column's distribution comes from 2^20 simulated rows.
        Quantiles beyond 0.0001 and 0.9999 are then refused. With several columns the marginal
        density is approximate too, most of all in the tails.
        """
        return None

    def log_densities(self, parameters: Parameters, x: np.ndarray) -> np.ndarray:
        """Return the log density of each row under each component, (..., n, K), in NumPy.

        The parameters may have leading axes (...) over draws.
        """
        from mixpyro.models import evaluation

        return evaluation.log_densities(self, parameters, x)

    def simulate(
        self, parameters: Parameters, labels: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Return a row from the component that each of n labels names, (n, d)."""
        from mixpyro.models import evaluation

        return evaluation.simulate(self, parameters, labels, rng)

    def simulate_prior(self, hyper: Any, k: int, rng: np.random.Generator) -> Parameters | None:
        """Draw K components as ``prior`` does, but without JAX, or return None to run that."""
        return None

    def variances(self, parameters: Parameters) -> np.ndarray:
        """Return each component's variance in each column, (..., K, d)."""
        if self.reports_moments:
            return np.diagonal(parameters["covariances"], axis1=-2, axis2=-1).copy()
        from mixpyro.models import evaluation

        return evaluation.variances(self, parameters)

    def latent_weights(self, parameters: Parameters, x: np.ndarray) -> np.ndarray | None:
        """Return each row's expected weight under each component, (n, K, ...), or None.

        Only a scale mixture of normals has such weights.
        """
        return None

    def average(self, draws: Parameters) -> Parameters:
        """Return the point estimate from relabelled draws, which run along the first axis.

        It is their mean by default. Replace this if a mean of valid values need not be valid.
        """
        return {name: values.mean(axis=0) for name, values in draws.items()}

    def aligned(self, parameters: Parameters, reference: Parameters | None) -> Parameters:
        # Turn what no density depends on towards a reference, or else into its canonical form.
        return parameters

    def anchor(self, parameters: Parameters, rows: float) -> Any:
        # A function of parameters, as a pytree, that a sampler adds to its log density to stay near
        # these along what no density depends on. Its integral along that must be constant.
        return None

    def em_updates(self, data: Data, hypers: Mapping[int, Any]) -> Any:
        """Return the closed-form updates of EM, given each K's hyperparameters, or None."""
        return None

    def variational_updates(self, data: Data, hyper: Any) -> Any:
        """Return the closed-form variational posterior, or None, or a reason why there is none."""
        return None

    def gibbs_updates(self, data: Data, hyper: Any) -> Any:
        """Return the conditionals for reversible jump, or None, or a reason why there are none."""
        return None

    def divisors(self, data: Data, hyper: Any) -> np.ndarray | None:
        """Return the scales by which the closed-form updates want the columns divided, or None."""
        return None

    def fewest_rows(self, parameters: Callable[[], Parameters]) -> Any:
        # At a mode, a component that holds fewer has vanished. Most families need no parameters.
        return 0.01

    def offers(self, updates: str) -> bool:
        """Return whether the family overrides the named method, such as ``"em_updates"``."""
        return getattr(type(self), updates) is not getattr(Family, updates)

    @property
    def assumes(self) -> Assumptions | None:
        """What the checks of a fit may hold a component's rows to, or None if that is unknown."""
        return None

    @property
    def takes_intervals(self) -> bool:
        # Only the built-in forms can be integrated over a cell.
        return self.assumes is not None

    @property
    def of_normal_columns(self) -> Any:
        # The family of the columns that may be intervals, whose parameters `normal_part` gives.
        return self

    def normal_part(self, parameters: Parameters) -> Parameters:
        return parameters

    def with_normal_part(self, parameters: Parameters, normal: Parameters) -> Parameters:
        return normal

    def coordinates(self, table: Any) -> dict[str, list[Any]]:
        # The labels along the dimensions of its parameters.
        return {dim: [*table.columns] for dim in COLUMN_DIMS}

    def reported_hyperparameters(self, hyper: Any) -> dict[str, Any]:
        """Name the numbers among the hyperparameters, for ``fit.hyperparameters``."""
        import jax

        return {
            jax.tree_util.keystr(path, simple=True, separator="_") or "value": np.asarray(value)[()]
            for path, value in jax.tree.leaves_with_path(hyper)
            if np.asarray(value).dtype.kind in "iuf"
        }

    def saved_hyperparameters(self, data: Data, saved: dict[str, Any]) -> Any:
        """Undo ``reported_hyperparameters``. A prior that depends on K is never asked."""
        raise TypeError(f"{type(self).__name__} computes its hyperparameters from the table.")

    def summary_rows(self, parameters: Parameters) -> dict[str, np.ndarray]:
        """Choose what a summary shows beside location and scale, each of shape (K,) or (K, d)."""
        return {
            name: parameters[name]
            for name, declared in self.parameters.items()
            if declared.dims in ((), ("column",)) and name != "means"
        }

"""What every mixture model declares, and what it offers once it has met the data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.data.table import Table
from mixpyro.models.counts import checked_k, k_probabilities

if TYPE_CHECKING:
    from mixpyro.updates.em import Updates

# A mixture in the user's units, by name. Draws put (chain, draw) before these shapes.
#   every family   weights (K,), means (K, d), covariances (K, d, d)
#   with axes      axes (K, d, d), one per column, and scales (K, d) along them, so that
#                  covariances = axes diag(scales^2) axes'
#   heavy tails    tail_weights (K, d)
#   with noise     noise_weight (), which brings the weights' sum to 1, and noise_log_density ()
Parameters = dict[str, Any]


@dataclass(frozen=True)
class Prior:
    """A prior on the components. Fields hold None, numbers or nested tuples of numbers."""

    _corrects_ties: ClassVar[bool] = False  # what resolution="auto" means under this prior
    _has_mode: ClassVar[bool] = True  # False if the posterior density is unbounded


class Model(ABC):
    """A declared mixture: an immutable value that knows neither data nor backend."""

    k: Any
    prior: Any
    concentration: Any
    resolution: Any

    _title: ClassVar[str]
    _priors: ClassVar[tuple[type[Prior], ...]]
    _integrates_missing: ClassVar[bool] = False  # whether `_log_densities` accepts NaN cells

    def __post_init__(self) -> None:
        arguments.settle(self, k=checked_k(self.k))
        if self.prior is not None and not isinstance(self.prior, self._priors):
            options = ", ".join(f"priors.{prior.__name__}()" for prior in self._priors)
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
    def _k_prior(self) -> Mapping[int, float]:
        """The prior probability of each K, in rising order of K."""
        return k_probabilities(self.k)

    def program(self, x: Any) -> Callable[..., Any]:
        """The model as a NumPyro program, with its hyperparameters fixed from ``x``.

        Called with data the program conditions on them, and called with ``n=`` it simulates.
        Its sites include ``weights``, ``means`` and ``obs``, and ``k`` when K is unknown.
        """
        from mixpyro.data.intake import as_table
        from mixpyro.models.program import declared_program

        return declared_program(self, as_table(x))

    def _structure_in_words(self, structure: str) -> str:
        """What a structure's name means, for summaries."""
        return structure

    @staticmethod
    def _variances(parameters: Parameters) -> np.ndarray:
        """Each component's true variance in each column."""
        return np.diagonal(parameters["covariances"], axis1=-2, axis2=-1).copy()

    @staticmethod
    def _latent_weights(parameters: Parameters, x: np.ndarray) -> np.ndarray:
        """Each row's expected weight along each component's axes, (n, K, d): 1 for a Gaussian."""
        return np.ones((len(x), *parameters["means"].shape))

    @abstractmethod
    def _families(self, table: Table, *, search: bool = False) -> tuple["Family", ...]:
        """The model bound to data, once per structure. "auto" is all of them under ``search``."""

    @staticmethod
    @abstractmethod
    def _log_densities(parameters: Parameters, x: np.ndarray) -> np.ndarray:
        """Each component's plain log density, (..., n, K), for parameters of shape (..., K, *)."""

    @staticmethod
    @abstractmethod
    def _simulate(
        parameters: Parameters, labels: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """One row, (n, d), from the component that each label names."""


class Family(ABC):
    """A model with one structure, and with its hyperparameters fixed from a table.

    Backends work through this interface. One that needs more (a variational posterior, Gibbs
    conditionals) states a Protocol, and supports the families that meet it.
    """

    # Slots after the K components that carry a weight but no parameters: the noise.
    extra_slots = 0

    def __init__(self, model: Any, table: Table, structure: str) -> None:
        self.model, self.table, self.structure = model, table, structure

    @cached_property
    def resolution(self) -> np.ndarray:
        """Each column's rounding step, (d,)."""
        declared, prior = self.model.resolution, self.model.prior
        if declared != "auto":
            return arguments.per_column("resolution", declared, self.table.d)
        detects = prior is not None and prior._corrects_ties
        return self.table.rounding_steps if detects else np.zeros(self.table.d)

    @property
    def tie_variances(self) -> np.ndarray:
        """The variance that rounding hides in each column: the diagonal of H."""
        return self.resolution**2 / 12

    @property
    def simpler(self) -> "Family | None":
        """A more constrained structure, whose fit is a good start for this one."""
        return None

    @property
    def prior_depends_on_k(self) -> bool:
        return False

    @abstractmethod
    def n_parameters(self, k: int) -> int:
        """The free values of a K-component mixture, weights included."""

    @abstractmethod
    def hyperparameters(self, k: int) -> dict[str, Any]:
        """The prior's values in the user's units, as the result reports them."""

    @abstractmethod
    def mode_updates(self, k: int, slots: int) -> tuple["Updates", Any]:
        """Updates that climb to the mode, and the pytree of hyperparameters that they take."""

    @abstractmethod
    def parameters(self, state: Any, weights: np.ndarray) -> Parameters:
        """The mixture that the first ``len(weights)`` slots of a ``mode_updates`` state hold."""

    @abstractmethod
    def sample_components(self, slots: int, active: Any) -> Parameters:
        """Declare the components' NumPyro sites; return all parameters but the weights.

        ``active`` is None, or when K is a site a (slots,) mask for each component's own sites.
        """

    @abstractmethod
    def site_values(self, parameters: Parameters) -> dict[str, Any]:
        """The values of the sites of ``sample_components`` that give these parameters.

        A site that the parameters do not determine takes its conditional mode.
        """

    @abstractmethod
    def component_distribution(self, parameters: Parameters) -> Any:
        """The components as a NumPyro distribution with batch shape (slots,), event shape (d,)."""

    @abstractmethod
    def fitting_log_densities(self, parameters: Parameters, x: Any) -> Any:
        """Component log densities, (n, slots), in JAX and with the correction for ties."""

"""A model with one structure bound to a table, which is what every backend works on."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

from mixpyro import _arguments as arguments
from mixpyro.data.box import Box, noise_box, whole_box
from mixpyro.data.labelling import Labelling
from mixpyro.data.predictors import Predictors
from mixpyro.data.recording import Recording, recording_of
from mixpyro.data.rounding import Rounding, detected_rounding, rounding_of
from mixpyro.data.table import Table
from mixpyro.models.common.standardized import Standardized
from mixpyro.models.data import Data
from mixpyro.models.family import Family
from mixpyro.models.observed import Observed
from mixpyro.models.weights import Weights, allowed_counts


class Constants(NamedTuple):
    """The inputs of a mixture's NumPyro model, other than its family and the rows."""

    hyper: Any
    concentration: Any  # (K,), and a last entry for the noise if there is any
    recording: Recording | None  # None in compiled code, which is given the rows' cells
    noise: Box | None
    labelling: Labelling = Labelling()
    predictors: Predictors | None = None


class BoundModel:
    """A model with one of its structures, bound to a table that fixes its hyperparameters."""

    def __init__(self, model: Any, table: Table, structure: str) -> None:
        self.model, self.table, self.structure = model, table, structure
        self.family: Family = model.family_for(structure, table)
        self.has_noise: bool = model.has_noise
        self._saved: Recording | None = None
        self._hyper: dict[int, Any] = {}
        self._n_parameters: dict[int, int] = {}

    def restore(
        self, hyperparameters: dict[str, Any], recording: Recording, rounding: Rounding | None
    ) -> None:
        """Take the prior, the limits and any widths from a fit, whatever the defaults are."""
        self._saved = recording
        if rounding is not None:
            self.rounding = rounding
        if self.model.prior is not None and not self.prior_depends_on_k:
            self._hyper[1] = self.family.saved_hyperparameters(self.data, hyperparameters)

    @cached_property
    def k_prior(self) -> Mapping[int, float]:
        return allowed_counts(self.model, self.table)

    @cached_property
    def is_discrete(self) -> bool:
        return self.model.is_discrete(self.model.example(self))

    @property
    def noise_box(self) -> Box:
        if self.is_discrete:
            return whole_box(self.table)
        return self.table.derived(noise_box, self.model.standardizes(self.table.d))

    @cached_property
    def weights(self) -> Weights:
        noise = self.noise_box if self.has_noise else None
        concentration = None if self.model.prior is None else self.model.concentration
        return Weights(concentration, noise, len(self.table.class_weights))

    @cached_property
    def rounding(self) -> Rounding:
        return rounding_of(self.table, self._steps)

    @cached_property
    def recording(self) -> Recording:
        if not self.family.takes_intervals:
            steps = self.table.derived(detected_rounding) if self.table.has_rows else self.rounding
            return replace(Recording.plain(steps), is_centred=False)
        if self._saved is not None:
            return replace(self._saved, rounding=self.rounding)
        limits = None if self.model.limits == "auto" and not self.is_guarded else self.model.limits
        return self.table.derived(recording_of, self._steps, limits, self.model.spreads)

    @property
    def observed(self) -> Observed:
        return Observed.of(self.family, self.recording.for_results, self.table, self.weights.noise)

    @property
    def _steps(self) -> tuple[float, ...] | None:
        """Each column's step, or None if they are to be detected."""
        if (declared := self.model.resolution) != "auto":
            return tuple(arguments.per_column("resolution", declared, self.table.d))
        return None if self.is_guarded else (0.0,) * self.table.d

    @cached_property
    def data(self) -> Data:
        return Data(self.table, self.rounding, self.rounding.resolution > self.recording.finest)

    @property
    def is_guarded(self) -> bool:
        return self.model.prior is not None and self.model.prior.is_guarded

    @property
    def prior_depends_on_k(self) -> bool:
        return self.model.prior is not None and self.model.prior.depends_on_k

    def hyper(self, k: int) -> Any:
        """Return the family's hyperparameters for K components, or None without a prior."""
        if self.model.prior is None:
            return None
        k = k if self.prior_depends_on_k else 1
        if k not in self._hyper:
            hyper, factors = self.family.hyperparameters(self.data, k), self.model.prior_factors
            self._hyper[k] = hyper if factors is None else hyper.varied(*factors)
        return self._hyper[k]

    def reported_hyperparameters(self, k: int) -> dict[str, Any]:
        has_prior = self.model.prior is not None
        values = self.family.reported_hyperparameters(self.hyper(k)) if has_prior else {}
        return {"resolution": self.rounding.resolution} | values

    def constants(self, k: int) -> Constants:
        predictors = self.table.predictors
        return Constants(
            self.hyper(k),
            self.weights.dirichlet(k),
            self.recording,
            self.weights.noise,
            self.table.labelling,
            predictors and predictors._replace(columns=(), coding=None),  # names compile anew
        )

    def n_parameters(self, k: int) -> int:
        if k not in self._n_parameters:
            name = f"{type(self.family).__name__}.n_parameters"
            own = arguments.integer(name, self.family.n_parameters(k, self.table.d))
            # The noise counts twice, for its weight and for its volume.
            of_labelled = len(self.table.class_weights[1:])
            terms = len(self.table.predictors.terms) if self.table.predictors else 0
            of_weights = (k - 1 + self.has_noise) * (1 + terms)
            self._n_parameters[k] = of_weights + own + self.has_noise + of_labelled
        return self._n_parameters[k]

    def under_default_prior(self) -> "BoundModel":
        """Return the same family on the same cells, under a prior that has a mode."""
        prior, standardize = self.model.prior_types[0](), self.model.standardizes(self.table.d)
        model = self.model.but(prior=prior, standardize=self.model.divisors or standardize)
        bound = BoundModel(model, self.table, self.structure)
        inner = bound.model.plain_family(self.structure)
        is_divided = isinstance(self.family.of_normal_columns, Standardized)
        inner = Standardized(inner, model.divisors) if is_divided else inner
        bound.family = model.around(inner, self.table)
        bound.rounding, bound.recording = self.rounding, self.recording
        return bound

    def offers(self, updates: str) -> bool:
        return self.family.offers(updates)

    def em_updates(self, ks: Iterable[int]) -> Any:
        return self.model.em_updates(self, ks)

    def variational_updates(self) -> Any:
        return self.family.variational_updates(self.data, self.hyper(max(self.k_prior)))

    def gibbs_updates(self) -> Any:
        return self.model.gibbs_updates(self)

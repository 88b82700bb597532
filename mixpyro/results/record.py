"""Everything that a backend found, as plain data. A saved fit holds exactly these fields."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, wraps
from itertools import count, islice
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mixpyro._errors import ConvergenceWarning, InterruptedWarning, MixpyroWarning
from mixpyro.data.box import Box
from mixpyro.data.recording import Recording
from mixpyro.data.rounding import Rounding
from mixpyro.data.table import Table
from mixpyro.models import logit
from mixpyro.models.base import Model
from mixpyro.models.bound import BoundModel
from mixpyro.models.family import Family
from mixpyro.models.observed import Observed
from mixpyro.models.parameters import Parameters
from mixpyro.models.predictive import NOISE_LABEL, pooled_components

T = TypeVar("T")

BOOTSTRAP_FAILURES = "bootstrap_failures"  # a key of `Record.details`
ROUNDING = ("rounding_edges", "rounding_widths", "rounding_shifts")  # and so are these
LOG_PRIOR = "log_prior_"  # before a site's name, a key of `Record.sample_stats`


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    """The data behind a fit.

    Its arrays are NumPy arrays in the table's units, and nothing in it refers to a backend.
    """

    model: Model
    table: Table
    method: str
    settings: dict[str, Any]  # the method's arguments, as JSON values
    seed: int
    structure: str
    hyperparameters: dict[str, Any]  # numbers and arrays
    recording: Recording  # as `Recording.for_results` gives it
    parameters: Parameters  # the point estimate, in the order of `mixture.component_order`
    log_likelihood: float  # at `parameters`, with no prior, and fine steps taken as exact
    converged: bool
    trace: np.ndarray
    trace_name: str  # such as "log posterior" or "free energy", which is the ELBO
    selection: pd.DataFrame  # a row per candidate, with at least `k` and `status` in any format
    # These are `Parameters` with leading axes (chain, draw), relabelled when K is fixed. When K
    # varies there is also `k`, and the slots beyond it hold weight 0 and valid values.
    draws: dict[str, np.ndarray] = field(default_factory=dict)
    # Whether predictions average over the draws, as a sampler's do, or use `parameters`.
    predicts_from_draws: bool = False
    # Relabelled draws at the reported K, along one axis, over which memberships are averaged.
    # Without them, memberships are those under `parameters`.
    membership_draws: Parameters = field(default_factory=dict)
    sample_stats: dict[str, np.ndarray] = field(default_factory=dict)  # each (chain, draw)
    details: dict[str, np.ndarray] = field(default_factory=dict)  # the backend's own arrays
    warnings: tuple[MixpyroWarning, ...] = ()  # `mixpyro.fit` issues them

    def __post_init__(self) -> None:
        # BLAS sums in an order that depends on the memory layout. One layout for all makes a loaded
        # fit predict exactly as the original does.
        for name in ("parameters", "draws", "membership_draws"):
            own = getattr(self, name)
            own = logit.against_first(own) if self.table.predictors else own
            arrays = {key: np.asarray(value, order="C") for key, value in own.items()}
            object.__setattr__(self, name, arrays)

    @property
    def k(self) -> int:
        return len(self.parameters["weights"])

    @property
    def classes(self) -> list[Any]:
        """Each component's class, or a name for one that is new, and last any noise."""
        known = self.table.classes
        unused = (name for at in count(1) if (name := f"new {at}") not in known)
        noise = ["(noise)" if "noise" in known else "noise"] * ("noise_weight" in self.parameters)
        return [*known, *islice(unused, self.k - len(known)), *noise]

    @property
    def names(self) -> list[str]:
        """What tables and plots call each component, and last any noise."""
        if self.table.classes:
            return [str(name) for name in self.classes]
        return [*map(str, range(self.k)), *self.classes[self.k :]]

    @property
    def labels(self) -> list[Any]:
        """What the index of a frame calls each component, and last any noise."""
        if self.table.classes:
            return self.classes
        return [*range(self.k), *[NOISE_LABEL] * ("noise_weight" in self.parameters)]

    def is_discrete(self, column: int) -> bool:
        is_whole = self.table.kind(column) in ("categorical", "count")
        return is_whole or self.model.is_discrete(self.parameters)

    @property
    def samples_k(self) -> bool:
        """Whether K is among the draws, as under reversible jump."""
        return "k" in self.draws

    @property
    def is_bootstrap(self) -> bool:
        """Whether the draws are refits to resampled rows."""
        return BOOTSTRAP_FAILURES in self.details

    @property
    def is_settled(self) -> bool:
        """Whether the method converged and raised no doubt about its own work."""
        doubts = any(isinstance(warning, ConvergenceWarning) for warning in self.warnings)
        return bool(self.converged) and not doubts

    @property
    def is_interrupted(self) -> bool:
        return any(isinstance(warning, InterruptedWarning) for warning in self.warnings)

    def whole(self) -> "Record":
        """Return the record, unless Ctrl-C cut it short: then interrupt the caller too.

        Work that builds on many fits must neither go on nor score one that did not finish.
        """
        if self.is_interrupted:
            raise KeyboardInterrupt
        return self

    @cached_property
    def findings(self) -> dict[str, Any]:
        """What has been computed from the rows so far, by the functions marked ``finding``."""
        return {}

    @cached_property
    def family(self) -> Family:
        return self.model.family_for(self.structure, self.table)

    @cached_property
    def noise_box(self) -> Box | None:
        return self._as_declared().noise_box if "noise_weight" in self.parameters else None

    @property
    def observed(self) -> Observed:
        return Observed.of(self.family, self.recording, self.table, self.noise_box)

    @property
    def underlying(self) -> Observed:
        """The components as they are before any rounding and censoring."""
        return self.observed._replace(recording=Recording.exact(self.table.d, self.table.coding))

    def predictive_mixture(self) -> Parameters:
        """Return the mixture for a new row: a sampler's pooled draws, or the point estimate."""
        return pooled_components(self.draws) if self.predicts_from_draws else self.parameters

    def bound(self) -> BoundModel:
        """Return the model under the prior and the recording with which it was fitted."""
        bound, rounding = self._as_declared(), None
        if ROUNDING[0] in self.details:
            edges, widths = (self.details[key] for key in ROUNDING[:2])
            # The seal of a file in format 3 cannot be migrated, and holds no shifts.
            shifts = self.details.get(ROUNDING[2], 0 * widths)
            rounding = Rounding(self.hyperparameters["resolution"], edges, widths, shifts)
        bound.restore(self.hyperparameters, self.recording, rounding)
        return bound

    def _as_declared(self) -> BoundModel:
        bound = BoundModel(self.model, self.table, self.structure)
        bound.is_discrete = self.model.is_discrete(self.parameters)  # which needs no rows
        return bound


def finding(name: str) -> Callable[[Callable[[Record], T]], Callable[[Record], T]]:
    """Compute a result once from a record's rows. A file without them holds it under this name."""

    def decorate(function: Callable[[Record], T]) -> Callable[[Record], T]:
        @wraps(function)
        def remembered(record: Record) -> T:
            if name not in record.findings:
                record.findings[name] = function(record)
            return record.findings[name]

        vars(remembered)["key"] = name
        return remembered

    return decorate


class Result:
    """What a backend sees of a :class:`mixpyro.Fit` that it is given as a start."""

    def __init__(self, record: Record) -> None:
        self.record = record

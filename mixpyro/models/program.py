"""A mixture as a NumPyro program: the definition that every backend is tested against.

The scaffold here declares ``k``, ``weights`` and ``obs``. The family declares its components.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro import handlers

from mixpyro import _arguments as arguments
from mixpyro._errors import DataWarning, InputError
from mixpyro.data import checks
from mixpyro.data.intake import as_table, new_rows
from mixpyro.data.table import Table
from mixpyro.distributions.mixture import MixtureOfRows, PaddedDirichlet
from mixpyro.models.base import Family, Model, Parameters
from mixpyro.models.weights import concentrations

_PARAMETER_NAMES = ("weights", "means", "covariances", "axes", "scales", "tail_weights")


class Program:
    """A NumPyro model of a mixture, with the labels summed out. ``model.program(x)`` makes one.

    When K is unknown, ``k`` is a site and the components fill the first K of as many slots as
    there may be. Conditioning on ``k`` gives the program of that K, which NUTS and SVI can run.
    """

    def __init__(self, family: Family, k: int | None = None) -> None:
        candidates = family.model._k_prior
        self._family = family
        self._k = min(candidates) if k is None and len(candidates) == 1 else k

    def __call__(
        self, x: Any = None, *, n: int | None = None, sample_weight: Any = None
    ) -> Parameters:
        """Condition on the rows ``x``, or simulate ``n`` rows. Returns the mixture's parameters.

        Each row of ``x`` counts ``sample_weight`` times. The density of ``obs`` includes the
        correction for ties.
        """
        if (x is None) == (n is None):
            raise InputError("Call the program with data to condition on, or with n= to simulate.")
        if x is None and sample_weight is not None:
            raise InputError("sample_weight needs the rows that it weighs.")
        if x is not None:
            x, sample_weight = self._checked_rows(x, sample_weight)
        size = arguments.integer("n", n) if x is None else len(x)

        slots, active = self._sample_k()
        weights = numpyro.sample("weights", self._weights_prior(slots, active))
        parameters = self._sample_components(slots, active) | {"weights": weights[:slots]}
        if self._family.extra_slots:
            parameters["noise_weight"] = numpyro.deterministic("noise_weight", weights[slots])
            parameters["noise_log_density"] = self._family.noise_box.log_density  # type: ignore[attr-defined]
        with numpyro.plate("rows", size), _repeated(sample_weight):
            numpyro.sample("obs", MixtureOfRows(self._family, parameters, weights), obs=x)
        return {name: value for name, value in parameters.items() if not name.startswith("_")}

    def components(self) -> dist.Distribution:
        """Declare only the components' sites, inside a model of your own.

        Returns their distribution, with batch shape (K,) and event shape (d,), as
        ``numpyro.distributions.MixtureSameFamily`` takes it. It has no correction for ties.
        """
        if self._k is None or self._family.extra_slots:
            raise InputError("components() needs a model with one value of k and no noise.")
        return self._family.component_distribution(self._sample_components(self._k, None))

    def site_values(self, fit: Any) -> dict[str, Any]:
        """The value of every latent site at a fit's parameters, as ``init_to_value`` takes them."""
        family = self._family
        found = (fit.structure, len(fit.columns), type(fit.model), bool(fit.noise_weight))
        wanted = (family.structure, family.table.d, type(family.model), bool(family.extra_slots))
        if found != wanted or fit.k not in family.model._k_prior:
            raise InputError(
                f"The fit has K = {fit.k}, {len(fit.columns)} columns and the structure "
                f"{fit.structure}, which this program cannot take. Fit {family.model!r}."
            )
        parameters = {"noise_weight": fit.noise_weight}
        for name in _PARAMETER_NAMES:
            with suppress(AttributeError):
                parameters[name] = getattr(fit, name)
        return site_values(family, parameters, None if self._k else max(family.model._k_prior))

    def _sample_k(self) -> tuple[int, Any]:
        """The number of slots, and which of them are in use if not all are."""
        if self._k is not None:
            return self._k, None
        candidates = self._family.model._k_prior
        logits = np.full(max(candidates) + 1, -np.inf)
        logits[list(candidates)] = np.log(list(candidates.values()))
        with handlers.trace() as declared:
            k = numpyro.sample("k", dist.CategoricalLogits(jnp.array(logits), validate_args=False))
        if declared["k"]["is_observed"] and not isinstance(k, jax.core.Tracer):
            if int(k) not in candidates:
                raise InputError(f"K = {k} is outside the model's k={self._family.model.k!r}.")
            return int(k), None
        return max(candidates), jnp.arange(max(candidates)) < k

    def _weights_prior(self, slots: int, active: Any) -> dist.Distribution:
        concentration = jnp.asarray(concentrations(self._family, slots))
        if active is None:
            return dist.Dirichlet(concentration, validate_args=False)
        noise = jnp.ones(self._family.extra_slots, dtype=bool)
        return PaddedDirichlet(concentration, jnp.concatenate([active, noise]))

    def _sample_components(self, slots: int, active: Any) -> Parameters:
        """The family's sites, and a deterministic one for each parameter that is not a site."""
        with handlers.trace() as declared:
            parameters = self._family.sample_components(slots, active)
        for name in _PARAMETER_NAMES:
            if name in parameters and name not in declared:
                numpyro.deterministic(name, parameters[name])
        return parameters

    def _checked_rows(self, x: Any, sample_weight: Any) -> tuple[jax.Array, Any]:
        fitted = self._family.table
        if isinstance(x, jax.core.Tracer):
            x = x[:, None] if x.ndim == 1 else x
            if x.shape[1:] != (fitted.d,):
                raise InputError(f"The rows have shape {x.shape}, not (n, {fitted.d}).")
        else:
            table = new_rows(np.asarray(x) if isinstance(x, jax.Array) else x, fitted, missing=True)
            checks.refuse_missing(table, "a NumPyro program")
            x = table.values
        if sample_weight is not None and not isinstance(sample_weight, jax.core.Tracer):
            sample_weight = as_table(np.arange(len(x)), np.asarray(sample_weight)).sample_weight
        _warn_of_lost_digits(fitted)
        return jnp.asarray(x, dtype=float), sample_weight


def declared_program(model: Model, table: Table) -> Program:
    if (reason := missing_prior(model)) is not None:
        raise InputError(f"This model has no NumPyro program: {reason}.")
    if table.is_distributed:
        raise InputError("A NumPyro program needs the rows in memory. Pass x.compute().")
    checks.check_fittable(table, 1, 1)
    families = model._families(table)
    if len(families) > 1:
        names = ", ".join(family.structure for family in families)
        raise InputError(f"A NumPyro program has one covariance structure. Choose from {names}.")
    return Program(families[0])


def missing_prior(model: Model) -> str | None:
    """Why the model defines no joint density, as a clause, or None if it does."""
    if model.prior is None:
        return "it needs a prior, and prior=None means maximum likelihood"
    if model.concentration is None:
        return "it needs a prior on the weights, and concentration=None gives none"
    return None


def site_values(family: Family, parameters: Parameters, slots: int | None = None) -> dict[str, Any]:
    """The values of all latent sites that give these parameters.

    With ``slots`` they are for the program in which ``k`` is a site. Spare slots then have weight
    0 and repeat the last component.
    """
    k = len(parameters["weights"])
    noise = [parameters["noise_weight"]] if family.extra_slots else []
    if slots is None:
        weights = np.append(parameters["weights"], noise)
        return family.site_values(parameters) | {"weights": weights}
    filled = np.minimum(np.arange(slots), k - 1)
    padded = {name: parameters[name][filled] for name in _PARAMETER_NAMES if name in parameters}
    padded["weights"] = np.pad(parameters["weights"], (0, slots - k))
    weights = np.append(padded["weights"], noise)
    return family.site_values(padded | {"k": k}) | {"k": k, "weights": weights}


@contextmanager
def each_component(slots: int, active: Any) -> Iterator[None]:
    """The plate of the components, in which slots that are not in use add no density."""
    mask = nullcontext() if active is None else handlers.mask(mask=active)
    with numpyro.plate("components", slots), mask:
        yield


@contextmanager
def _repeated(sample_weight: Any) -> Iterator[None]:
    if sample_weight is None:
        yield
        return
    # NumPyro's scale must be positive, so rows of weight 0 are masked instead.
    counts = jnp.asarray(sample_weight) > 0
    with handlers.mask(mask=counts), handlers.scale(scale=jnp.where(counts, sample_weight, 1.0)):
        yield


def _warn_of_lost_digits(table: Table) -> None:
    """A user's program runs in the user's precision, which is float32 unless they chose more."""
    if jnp.result_type(float) == np.float64:
        return
    spread = np.sqrt(np.diag(table.within_covariance))
    size = np.maximum(np.abs(table.profile.low), np.abs(table.profile.high))
    # Precisions and their gradients hold up to the fourth power of a spread.
    is_lost = (spread > 0) & ((size > 1e4 * spread) | (spread < 1e-8) | (spread > 1e8))
    if is_lost.any():
        warnings.warn(
            f"float32 is too coarse for column {table.columns[int(is_lost.argmax())]!r}. Call "
            "numpyro.enable_x64() first, or centre and scale the data.",
            DataWarning,
            stacklevel=4,
        )

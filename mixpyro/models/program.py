"""A bound model as a program that users call inside their own NumPyro code."""

import warnings
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist

from mixpyro import _arguments as arguments
from mixpyro._errors import DataWarning, InputError
from mixpyro.data import checks
from mixpyro.data.intake import as_table, new_rows
from mixpyro.data.table import Table
from mixpyro.models import sites
from mixpyro.models.bound import BoundModel, Constants
from mixpyro.models.components import Components
from mixpyro.models.distributions.cells import Cells
from mixpyro.models.mixture import mixture, sample_components
from mixpyro.models.nesting import Declared, components_last, outer_plates, refusing_ignored_values
from mixpyro.models.parameters import Parameters, reported
from mixpyro.models.units import InTypicalUnits
from mixpyro.numerics.compiled.static import StaticTree
from mixpyro.numerics.context import float64, is_in_float64


class Program:
    """A NumPyro model of a mixture, with the labels summed out. ``model.program(x)`` makes one.

    When K is unknown, ``k`` is a site and the components fill the first K of as many slots as
    there may be. Conditioning on ``k`` gives the program of that K, which NUTS and SVI can run.
    NumPyro's samplers and guides move the sites in coordinates that are free of the table's units.
    """

    def __init__(self, bound: BoundModel, k: int | None = None) -> None:
        self._bound = bound
        self._k = min(bound.k_prior) if k is None and len(bound.k_prior) == 1 else k

    def __call__(
        self, x: Any = None, *, n: int | None = None, sample_weight: Any = None, errors: Any = None
    ) -> Parameters:
        """Condition on the rows ``x`` or simulate ``n`` rows, and return the parameters.

        Each row of ``x`` counts ``sample_weight`` times, so give a minibatch the weights
        n / batch size. The density of ``obs`` is the one that ``fit`` uses: missing cells, limits,
        rounding and any ``errors`` are allowed for. A weight of exactly 0 in the site ``weights``
        switches its component off, and has no gradient from the rows.
        """
        if (x is None) == (n is None):
            raise InputError("Call the program with data to condition on, or with n= to simulate.")
        if x is None and sample_weight is not None:
            raise InputError("sample_weight needs the rows that it weighs.")
        if x is not None:
            x, sample_weight, errors = self._checked_rows(x, sample_weight, errors)
        size = arguments.integer("n", n) if x is None else len(x)
        if errors is not None:
            checks.refuse_errors(self._bound.model)
            d = self._bound.table.d
            xp = jnp if isinstance(errors, jax.Array) else np
            errors = xp.broadcast_to(
                xp.reshape(errors, (-1, d)) if xp.ndim(errors) else errors, (size, d)
            )

        components = self._sample_k()
        if outer_plates(components.size):
            raise InputError(
                "A whole program cannot run under a plate. Call program.components() there and "
                "write the weights and the rows yourself, or give each group a handlers.scope."
            )
        constants = self._constants(components)
        with self._units, self._heeding_parameters():
            cells = None if x is None else Cells.of(self._bound.recording, x, errors)
            rows = (
                size,
                x if x is None else jnp.asarray(x, float),
                sample_weight,
                None,
                errors,
                cells,
            )
            return mixture(self._bound.family, constants, components, *rows)

    def components(self) -> dist.Distribution:
        """Sample only the components' sites, in a model of your own, and return their distribution.

        It has batch shape (K,) and event shape (d,), as ``numpyro.distributions.MixtureSameFamily``
        requires. Under plates, each of their members gets components of its own, and their shape
        comes before K, whether a plate has ``dim=-1`` or ``dim=-2``. A site that components share
        is shared within a member, and has an axis of length 1 in place of K. It takes every cell
        for exact.
        """
        bound = self._bound
        if self._k is None or bound.has_noise:
            raise InputError("components() needs a model with one value of k and no noise.")
        with (
            components_last(self._k) as (components, outer),
            self._units,
            self._heeding_parameters(),
        ):
            return sample_components(bound.family, bound.hyper(self._k), components, outer)[1]

    def site_values(self, fit: Any) -> dict[str, Any]:
        """Return the value of every latent site at a fit's parameters, for ``init_to_value``."""
        bound = self._bound
        found = (fit.structure, len(fit.columns), type(fit.model), bool(fit.noise_weight))
        wanted = (bound.structure, bound.table.d, type(bound.model), bound.has_noise)
        if found != wanted or fit.k not in bound.k_prior:
            raise InputError(
                f"The fit has K = {fit.k}, {len(fit.columns)} columns and the structure "
                f"{fit.structure}, which this program cannot take. Fit {bound.model!r}."
            )
        if ("column_scales" in fit.parameters) != ("column_scales" in bound.family.parameters):
            raise InputError(
                "Only one of the fit and this program is in standardised columns. Declare the "
                f"model with standardize={'column_scales' in fit.parameters}."
            )
        parameters = fit.parameters | {"noise_weight": fit.noise_weight}
        with float64():
            values = sites.site_values(bound, parameters, None if self._k else max(bound.k_prior))
        if values is None:
            raise InputError(
                f"The sites of {type(bound.family).__name__}.prior do not have the names of its "
                "parameters, so the family needs a site_values method that maps one to the other."
            )
        return values

    @cached_property
    def _units(self) -> InTypicalUnits:
        return InTypicalUnits(self._bound)

    def _heeding_parameters(self) -> Any:
        return refusing_ignored_values(reported(self._bound.family.parameters))

    def _sample_k(self) -> Components:
        if self._k is not None:
            return Components(self._k)
        candidates = self._bound.k_prior
        logits = np.full(max(candidates) + 1, -np.inf)
        logits[list(candidates)] = np.log(list(candidates.values()))
        with Declared() as declared:
            k = numpyro.sample("k", dist.CategoricalLogits(jnp.array(logits), validate_args=False))
        if declared["k"]["is_observed"] and not isinstance(k, jax.core.Tracer):
            if int(k) not in candidates:
                raise InputError(f"K = {k} is outside the model's k={self._bound.model.k!r}.")
            return Components(int(k))
        return Components(max(candidates), jnp.arange(max(candidates)) < k)

    def _constants(self, components: Components) -> Constants:
        """Return the constants, looking up the hyperparameters of a sampled K if they vary."""
        bound, constants = self._bound, self._bound.constants(components.size)
        if components.active is None or not bound.prior_depends_on_k:
            return constants
        each = [StaticTree.of(bound.hyper(k)) for k in bound.k_prior]
        if len({(one.static, *map(np.shape, one.numbers)) for one in each}) > 1:
            raise InputError(
                "K can be a site only if no shape, integer or flag among the hyperparameters "
                "changes with it. Condition the program on k, or give the model one k."
            )
        at = jnp.searchsorted(np.array(list(bound.k_prior)), components.active.sum())
        chosen = jax.tree.map(lambda *values: jnp.asarray(np.stack(values))[at], *each)
        return constants._replace(hyper=chosen.tree)

    def _checked_rows(self, x: Any, sample_weight: Any, errors: Any) -> tuple[Any, ...]:
        fitted, model = self._bound.table, self._bound.model
        if isinstance(x, jax.core.Tracer):
            x = x[:, None] if x.ndim == 1 else x
            if x.shape[1:] != (fitted.d,):
                raise InputError(f"The rows have shape {x.shape}, not (n, {fitted.d}).")
            if errors is None and model.takes_intervals and fitted.profile.has_missing:
                errors = 0.0  # with which every traced cell may be hidden
        else:
            x, is_traced = (
                np.asarray(x) if isinstance(x, jax.Array) else x,
                isinstance(errors, jax.core.Tracer),
            )
            table = new_rows(x, fitted, missing=True, errors=None if is_traced else errors)
            if np.isnan(table.values).any() and not model.takes_missing(model.example(self._bound)):
                checks.refuse_missing(table, "this model")
            x, errors = table.values, errors if is_traced else table.errors
        if sample_weight is not None and not isinstance(sample_weight, jax.core.Tracer):
            sample_weight = as_table(np.arange(len(x)), np.asarray(sample_weight)).sample_weight
        _warn_of_lost_digits(fitted)
        return x, sample_weight, errors


def declared_program(model: Any, table: Table) -> Program:
    if (reason := missing_prior(model)) is not None:
        raise InputError(f"This model has no NumPyro program: {reason}.")
    if table.is_distributed:
        raise InputError("A NumPyro program needs the rows in memory. Pass x.compute().")
    checks.check_fittable(table, 1, 1)
    bound, *others = model.bind(table)
    if others:
        names = ", ".join(one.structure for one in (bound, *others))
        raise InputError(f"A NumPyro program has one covariance structure. Choose from {names}.")
    return Program(bound)


def missing_prior(model: Any) -> str | None:
    """Return a clause that says why the model defines no joint density, or None if it does."""
    if model.prior is None:
        return "it needs a prior, and prior=None means maximum likelihood"
    if model.concentration is None:
        return "it needs a prior on the weights, and concentration=None gives none"
    return None


def _warn_of_lost_digits(table: Table) -> None:
    """Warn if float32 is too coarse for the table. A user's program runs in their precision."""
    if is_in_float64():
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

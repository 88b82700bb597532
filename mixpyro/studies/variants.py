"""The other priors that a sensitivity analysis tries."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.data.table import Table
from mixpyro.models.base import Model

_ON_THE_PRIOR = {"scale": (1 / 4, 4), "shrinkage": (1 / 10, 10)}
_CONCENTRATIONS = (1 / 4, 4)
NAMES = (*_ON_THE_PRIOR, "concentration", "k", "prior")


def variants(model: Model, table: Table, vary: Any) -> dict[str, Model]:
    """Return the model under each other prior, by a label that says what changed."""
    defaults = _defaults(model, table)
    if vary is None:
        vary = defaults
    elif not isinstance(vary, Mapping):
        names = vary if isinstance(vary, list | tuple) else [vary]
        vary = {arguments.choice("vary", name, NAMES): defaults.get(name) for name in names}
    found: dict[str, Model] = {}
    for name, values in vary.items():
        if arguments.choice("vary", name, NAMES) in _ON_THE_PRIOR and name not in defaults:
            remedy = (
                'Vary "prior"' if model.takes_intervals else "Fit the family with other settings"
            )
            raise InputError(f"This model's prior has no {name} to multiply. {remedy} instead.")
        if name == "prior" and not model.takes_intervals:
            raise InputError("A family holds its own prior, so fit it with other settings instead.")
        for label, varied in _variants(model, name, values):
            if label in found:
                raise InputError(f"vary gives {label!r} twice.")
            found[label] = varied
    if not found:
        raise InputError("vary gives no other prior to try.")
    return found


def _defaults(model: Model, table: Table) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if hasattr(model.bind(table)[0].hyper(min(model.k_prior)), "varied"):
        found |= _ON_THE_PRIOR
    if model.prior is not None and model.concentration is not None:
        found["concentration"] = [factor * model.concentration for factor in _CONCENTRATIONS]
    if others := model.other_priors(table):
        found["prior"] = others
    allowed = list(model.k_prior)
    found["k"] = {
        "1 + Poisson(1)": {k: math.exp(math.lgamma(allowed[0]) - math.lgamma(k)) for k in allowed},
        "1 / K": {k: 1 / k for k in allowed},
    }
    if len(set(model.k_prior.values())) > 1:
        found["k"]["uniform"] = allowed
    return found


def _variants(model: Any, name: str, values: Any) -> Iterator[tuple[str, Model]]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"vary[{name!r}] must list the values to try, not {values!r}.")
    is_named = isinstance(values, Mapping)
    if is_named and not all(isinstance(label, str) for label in values):
        raise InputError(f"vary[{name!r}] must be a list of values, or map a label to each.")
    for label, value in dict(values).items() if is_named else ((None, value) for value in values):
        if name in _ON_THE_PRIOR:
            factor = arguments.number(f"A factor on the {name}", value)
            factors = tuple(factor if name == other else 1.0 for other in _ON_THE_PRIOR)
            varied = model.but(prior_factors=factors)
            yield f"{name}: {label}" if is_named else f"{name} x {factor:g}", varied
        else:
            yield f"{name}: {label or _described(value)}", replace(model, **{name: value})


def _described(value: Any) -> str:
    if hasattr(value, "dist"):
        given = [*map(str, value.args), *(f"{key}={item}" for key, item in value.kwds.items())]
        return f"{value.dist.name}({', '.join(given)})"
    return f"{value:g}" if isinstance(value, float) else repr(value)

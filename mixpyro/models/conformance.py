"""Checks of what a family's prior returns against the parameters that the family declares."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from numpyro import distributions as dist

from mixpyro._errors import InputError
from mixpyro.models.distributions.mixture import has_independent_columns
from mixpyro.models.evaluation import moment
from mixpyro.models.family import Family
from mixpyro.models.parameters import COLUMN_DIMS, Parameters, reported


def completed(
    family: Family, drawn: Any, batch: tuple[int, ...], sites: Mapping[str, Any]
) -> tuple[Parameters, dist.Distribution]:
    """Return the reported parameters, each with leading axes ``batch``, and their distribution.

    The last of those axes runs over the K components. Values that the family does not declare are
    passed to ``distribution``, where they can save work, but are not reported.
    """
    kind, k = type(family).__name__, batch[-1]
    absent = [
        name for name in family.parameters if not isinstance(drawn, Mapping) or name not in drawn
    ]
    if absent:
        raise InputError(
            f"{kind}.prior must return a dict of the declared parameters, and lacks {absent[0]!r}."
        )
    declared = {
        name: _for_each_component(family, name, drawn[name], batch) for name in family.parameters
    }
    _check_plate(family, drawn, k, sites)
    distribution = family.distribution({**drawn, **declared})
    if not isinstance(distribution, dist.Distribution):
        raise InputError(
            f"{kind}.distribution must return a NumPyro distribution, not {distribution!r}."
        )
    found, event = distribution.batch_shape, distribution.event_shape
    if found != batch or len(event) != 1:
        raise InputError(
            f"{kind}.distribution must have batch shape (K,) and event shape (d,), but with K = "
            f"{k} they are {found} and {event}. For independent columns, add .to_event(1)."
        )
    parameters = {
        name: declared[name] if name in declared else _derived(kind, distribution, name)
        for name in reported(family.parameters)
        if name != "weights"
    }
    for name, declaration in family.parameters.items():
        shape = parameters[name].shape
        sizes = zip(declaration.dims, shape[len(batch) :], strict=True)
        if any(dim in COLUMN_DIMS and size != event[0] for dim, size in sizes):
            raise InputError(
                f"{kind} declares {name!r} along the {event[0]} columns, but it has shape {shape}."
            )
    return parameters, distribution


def _check_plate(family: Family, drawn: Any, k: int, sites: Mapping[str, Any]) -> None:
    """Refuse a prior under which the components cannot differ, or whose plate spans columns."""
    kind, declared = type(family).__name__, family.parameters
    shared = [name for name in declared if jnp.ndim(drawn[name]) == len(declared[name].dims)]
    for name in shared:
        if (
            name in sites
            and sites[name]["value"] is drawn[name]
            and sites[name]["cond_indep_stack"]
        ):
            raise InputError(
                f"{kind}.prior samples {name!r} for each component, but with no axis for "
                f"{declared[name].dims[-1]!r}. Add .to_event(1) to its distribution."
            )
    if k > 1 and len(shared) == len(declared):
        raise InputError(
            f"Every parameter of {kind} is shared, so its components would be alike. Sample those "
            "that differ inside `with components:`."
        )


def _for_each_component(family: Family, name: str, value: Any, batch: tuple[int, ...]) -> Any:
    dims, shape, (*outer, k) = family.parameters[name].dims, jnp.shape(value), batch
    leading = len(shape) - len(dims)
    allowed = [(), (k,), *([batch, (*outer, 1)] if outer else [])]
    if leading < 0 or shape[:leading] not in allowed:
        raise InputError(
            f"{type(family).__name__} declares {name!r} with the dimensions "
            f"{('component', *dims)}, but with K = {k} its prior gives it the shape {shape}."
        )
    return jnp.broadcast_to(value, (*batch, *shape[leading:]))


def _derived(kind: str, distribution: Any, name: str) -> Any:
    """Take ``means`` or ``covariances`` from the moments of the distribution."""
    (d,) = distribution.event_shape
    if name == "means":
        value, needed = moment(distribution, "mean"), "mean"
    elif d == 1 or has_independent_columns(distribution):
        variance, needed = moment(distribution, "variance"), "variance"
        if isinstance(getattr(distribution, "base_dist", None), dist.VonMises):
            variance = -2 * jnp.log1p(-variance)  # the square of the circular s.d., in radians
        value = None if variance is None else variance[..., None] * jnp.eye(d)
    else:
        value, needed = moment(distribution, "covariance_matrix"), "covariance_matrix"
        # NumPyro's multivariate t gives its scale matrix under this name.
        if value is not None and (variance := moment(distribution, "variance")) is not None:
            units = jnp.sqrt(variance / jnp.diagonal(value, axis1=-2, axis2=-1))
            value = value * units[..., None] * units[..., None, :]
    if value is None:
        raise InputError(
            f"A fit orders and draws its components by their {name}, but the distribution of "
            f"{kind} has no {needed}. Give it that property, or declare {name!r} as a parameter "
            "and return a location or a scale matrix for it from prior."
        )
    return jnp.broadcast_to(value, distribution.shape() + (d,) * (name == "covariances"))

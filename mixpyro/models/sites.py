"""Values for the latent sites of a family's prior, from parameters or from a partition."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import biject_to, constraints

from mixpyro._errors import InputError
from mixpyro.models.bound import BoundModel
from mixpyro.models.components import Components
from mixpyro.models.distributions.orthogonal import GramSchmidt
from mixpyro.models.family import Family
from mixpyro.models.mixture import sample_components
from mixpyro.models.parameters import Parameters
from mixpyro.models.partition import Start, partition_of
from mixpyro.numerics.compiled.static import StaticTree
from mixpyro.numerics.compiled.xla import Jitted

# NumPyro keeps its effect handlers on one stack for all threads.
NUMPYRO_LOCK = threading.RLock()
_MEDIAN_DRAWS = 31


class Point(NamedTuple):
    """One value of the weights and the components, in three forms."""

    values: dict[str, Any]  # of each latent site
    unconstrained: dict[str, Any]
    parameters: Parameters  # without the weights
    orthogonal: dict[str, None]  # the names of such sites, as keys so that they pass through jit


@contextmanager
def own_handlers() -> Iterator[None]:
    """Run NumPyro code in isolation from other threads and from the caller's handlers.

    If other threads call the same jitted function, enter this outside it. Otherwise JAX's lock and
    this one can deadlock.
    """
    with NUMPYRO_LOCK, handlers.block():
        yield


def point_at(bound: BoundModel, k: int, values: dict[str, Any]) -> Point:
    """Return the point with these site values and ``weights``, and the rest at prior medians."""
    with own_handlers():
        return _point(bound.family, k, StaticTree.of(bound.hyper(k)), values)


def site_values(
    bound: BoundModel, parameters: Parameters, slots: int | None = None, *, check: bool = False
) -> dict[str, Any] | None:
    """Return the values of all latent sites that give these parameters, or None if none are known.

    With ``slots`` they are for the program in which ``k`` is a site. Spare slots then have weight 0
    and repeat the last component.
    """
    family, k = bound.family, len(parameters["weights"])
    filled = np.minimum(np.arange(slots or k), k - 1)
    components = {name: parameters[name][filled] for name in family.parameters}
    noise = [parameters["noise_weight"]] if bound.has_noise else []
    weights = np.append(np.pad(parameters["weights"], (0, len(filled) - k)), noise)
    values = family.site_values(bound.hyper(k), components) | {"weights": weights}
    if check or not family.site_values_are_exact:
        with own_handlers():
            point = jax.device_get(
                _point(family, len(filled), StaticTree.of(bound.hyper(k)), values)
            )
        if not all(np.allclose(point.parameters[n], v, 1e-6, 0) for n, v in components.items()):
            return None
        values = point.values
    return values if slots is None else values | {"k": k}


def initial_point(bound: BoundModel, start: Start) -> Point:
    """Return the point that the family starts from, given a partition."""
    family, k, partition = bound.family, start.k, partition_of(bound.data, start)
    given, kind = family.init(bound.hyper(k), partition), type(family).__name__
    if not isinstance(given, dict):
        raise InputError(f"{kind}.init must return a dict of starting values, not {given!r}.")
    counts = np.append(partition.counts, [start.noise_count] * bound.has_noise)
    weights = counts / counts.sum()
    point = jax.device_get(point_at(bound, k, given | {"weights": weights}))
    if unknown := sorted(given.keys() - point.values.keys()):
        raise InputError(
            f"{kind}.init gives {unknown[0]!r}, which its prior does not sample. The sites are "
            f"{', '.join(sorted(point.values.keys() - {'weights'}))}."
        )
    for name, value in point.unconstrained.items():
        if np.isnan(value).any():
            raise InputError(f"{kind}.init puts {name!r} outside the support of its prior.")
    for name, value in point.parameters.items():
        if not np.isfinite(value).all():
            raise InputError(
                f"The {name} of {kind} are not finite at its starting values. If its components "
                "may lack moments, declare a location as 'means' and a scale as 'covariances'."
            )
    return point


@partial(Jitted, statics=2)
def _point(family: Family, k: int, hyper: StaticTree, given: dict[str, Any]) -> Point:
    """Run the prior at the ``given`` values, with each other site at its prior median."""
    values = {"weights": given["weights"]}
    free = {"weights": biject_to(constraints.simplex).inv(given["weights"])}

    turns: dict[str, None] = {}

    def chosen(site: dict[str, Any]) -> Any:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        name, prior = site["name"], site["fn"]
        if prior.support.is_discrete:
            raise InputError(
                f"The site {name!r} of {type(family).__name__}.prior is discrete, so no gradient "
                "can move it. Sum it out in the distribution, or fix it."
            )
        transform = biject_to(prior.support)
        value = given[name] if name in given else _median(prior, transform)
        values[name] = _in_shape(site, jnp.asarray(value, dtype=float))
        free[name] = transform.inv(values[name])
        if isinstance(transform, GramSchmidt):
            turns[name] = None
        return values[name]

    with handlers.substitute(substitute_fn=chosen):
        try:
            parameters, _ = sample_components(family, hyper.tree, Components(k))
        except (TypeError, ValueError) as error:
            if isinstance(error, InputError) or "broadcast" not in str(error):
                raise
            raise InputError(
                f"The shapes in {type(family).__name__} do not match at K = {k}: {error} Inside "
                "`with components:`, a distribution over the columns needs .to_event(1)."
            ) from error
    return Point(values, free, parameters, turns)


def _median(prior: Any, transform: Any) -> jax.Array:
    """Estimate the prior's median in unconstrained coordinates, where any point is valid."""
    try:
        draws = prior.sample(jax.random.key(0), (_MEDIAN_DRAWS,))
    except NotImplementedError:  # an improper prior
        return transform(jnp.zeros(transform.inverse_shape(prior.shape())))
    return transform(jnp.median(transform.inv(draws), axis=0))


def _in_shape(site: dict[str, Any], value: jax.Array) -> jax.Array:
    name, shape = site["name"], site["fn"].shape()
    # A shared site is reported once for each component.
    value = value[0] if value.ndim == len(shape) + 1 and not site["cond_indep_stack"] else value
    try:
        return jnp.broadcast_to(value, shape)
    except ValueError:
        raise InputError(
            f"The site {name!r} has shape {shape}, but was given a value of shape {value.shape}."
        ) from None

"""Values for the latent sites of a family's prior, from parameters or from a partition."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import ImproperUniform, MaskedDistribution, biject_to, constraints

from mixpyro._errors import InputError
from mixpyro.models import logit
from mixpyro.models.bound import BoundModel
from mixpyro.models.components import Components
from mixpyro.models.distributions.angles import Wrapped
from mixpyro.models.distributions.orthogonal import GramSchmidt
from mixpyro.models.family import Family
from mixpyro.models.mixture import sample_components
from mixpyro.models.parameters import Parameters
from mixpyro.models.partition import Partition
from mixpyro.numerics.compiled.static import StaticTree
from mixpyro.numerics.compiled.xla import Jitted

# NumPyro keeps its effect handlers on one stack for all threads.
NUMPYRO_LOCK = threading.RLock()
_MEDIAN_DRAWS, _SIMULATED_ROWS = 31, 1000
_NEAR_EDGE = 8.0  # the edge itself is infinitely far away


class Site(NamedTuple):
    """A latent site. A vector of coordinates holds the sites one after another, sorted by name."""

    name: str
    shape: tuple[int, ...]
    unconstrained_shape: tuple[int, ...]
    is_shared: bool = True
    is_orthogonal: bool = False
    is_angle: bool = False


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Point:
    """One value of the weights and the components, in three forms."""

    values: dict[str, Any]  # of each latent site
    unconstrained: dict[str, Any]
    parameters: Parameters  # without the weights
    sites: tuple[Site, ...] = field(metadata={"static": True})
    # The sites whose draws do not follow their density, such as factors and improper priors.
    unnormalised: tuple[str, ...] = field(metadata={"static": True})

    @property
    def inside(self) -> dict[str, np.ndarray]:
        """The coordinates, with a value on the edge of its support moved inside."""
        ends: Any = {"nan": np.nan, "posinf": _NEAR_EDGE, "neginf": -_NEAR_EDGE}
        return {name: np.nan_to_num(free, **ends) for name, free in self.unconstrained.items()}


@contextmanager
def own_handlers() -> Iterator[None]:
    """Run NumPyro code in isolation from other threads and from the caller's handlers.

    If other threads call the same jitted function, enter this outside it. Otherwise JAX's lock and
    this one can deadlock.
    """
    with NUMPYRO_LOCK, handlers.block():
        yield


def transform_of(family: Family, site: dict[str, Any]) -> Any:
    """Return the map from a site's coordinates to its value."""
    declared, support = family.parameters.get(site["name"]), site["fn"].support
    return Wrapped.onto(support, declared is not None and declared.circular) or biject_to(support)


def point_at(bound: BoundModel, k: int, values: dict[str, Any], free: Any = None) -> Point:
    """Return the point with these site values and ``weights``.

    The other sites are at their ``free`` coordinates, or else at their prior medians.
    """
    if bound.table.predictors and logit.CONTRASTS not in values:
        values = values | {logit.CONTRASTS: np.zeros((k, len(bound.table.predictors.terms)))}
    with own_handlers():
        return _point(bound.family, k, StaticTree.of(bound.hyper(k)), values, free or {})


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
    if bound.table.predictors:
        values |= logit.site_values(bound.table.predictors, parameters)
    if check or not family.site_values_are_exact:
        with own_handlers():
            hyper = StaticTree.of(bound.hyper(k))
            point = jax.device_get(_point(family, len(filled), hyper, values, {}))
        if not all(np.allclose(point.parameters[n], v, 1e-6, 0) for n, v in components.items()):
            return None
        values = point.values
    return values if slots is None else values | {"k": k}


def point_near(bound: BoundModel, parameters: Parameters) -> Point:
    """Return the point at these parameters or, if its sites are not known, a start beside it."""
    k, d = parameters["means"].shape
    if (values := site_values(bound, parameters)) is not None:
        return jax.device_get(point_at(bound, k, values))
    labels = np.repeat(np.arange(k), _SIMULATED_ROWS)
    rows = bound.family.simulate(parameters, labels, np.random.default_rng(0)).reshape(k, -1, d)
    counts, noise = (
        bound.data.n * parameters.get(name, 0.0) for name in ("weights", "noise_weight")
    )
    groups = Partition(counts, parameters["means"], parameters["covariances"], tuple(rows))
    return initial_point(bound, groups, noise)


def refuse_unknown_sites(method: str, given: Any, sites: Iterable[str]) -> None:
    if not isinstance(given, dict):
        raise InputError(f"{method} must return a dict of values for the sites, not {given!r}.")
    if unknown := sorted(given.keys() - set(sites)):
        raise InputError(
            f"{method} gives {unknown[0]!r}, which its prior does not sample. The sites are "
            f"{', '.join(sorted(set(sites) - {'weights'}))}."
        )


def initial_point(bound: BoundModel, partition: Partition, noise_count: float = 1.0) -> Point:
    """Return the point that the family starts from, given a partition."""
    family, k = bound.family, len(partition.counts)
    given, kind = family.init(bound.hyper(k), partition), type(family).__name__
    if not isinstance(given, dict):
        raise InputError(f"{kind}.init must return a dict of starting values, not {given!r}.")
    counts = np.append(partition.counts, [noise_count] * bound.has_noise)
    point = jax.device_get(point_at(bound, k, given | {"weights": counts / counts.sum()}))
    refuse_unknown_sites(f"{kind}.init", given, point.values)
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
def _point(family: Family, k: int, hyper: StaticTree, given: Any, given_free: Any) -> Point:
    """Run the prior at the ``given`` values, with each other site at its prior median."""
    values = {"weights": given["weights"]}
    free = {"weights": biject_to(constraints.simplex).inv(given["weights"])}

    sites = [Site("weights", values["weights"].shape, free["weights"].shape)]
    unnormalised = []
    if (slopes := given.get(logit.CONTRASTS)) is not None:
        values[logit.CONTRASTS] = free[logit.CONTRASTS] = slopes
        sites.append(Site(logit.CONTRASTS, slopes.shape, slopes.shape, is_shared=False))

    def chosen(site: dict[str, Any]) -> Any:
        if site["type"] != "sample":
            return None
        name, prior = site["name"], site["fn"]
        if site["is_observed"] or site["scale"] is not None or _is_improper(prior):
            unnormalised.append(name)
        if site["is_observed"]:
            return None
        if prior.support.is_discrete:
            raise InputError(
                f"The site {name!r} of {type(family).__name__}.prior is discrete, so no gradient "
                "can move it. Sum it out in the distribution, or fix it."
            )
        transform = transform_of(family, site)
        if name in given_free:
            value = transform(given_free[name])
        else:
            value = given[name] if name in given else _median(prior, transform)
        values[name] = _in_shape(site, jnp.asarray(value, dtype=float))
        free[name] = transform.inv(values[name])
        kinds = isinstance(transform, GramSchmidt), isinstance(transform, Wrapped)
        is_shared = all(plate.name != "components" for plate in site["cond_indep_stack"])
        sites.append(Site(name, values[name].shape, free[name].shape, is_shared, *kinds))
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
    return Point(values, free, parameters, tuple(sorted(sites)), tuple(unnormalised))


def _is_improper(prior: Any) -> bool:
    if isinstance(prior, ImproperUniform | MaskedDistribution):
        return True
    return hasattr(prior, "base_dist") and _is_improper(prior.base_dist)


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

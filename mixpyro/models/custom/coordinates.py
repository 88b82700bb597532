"""A user's prior as a function of unconstrained coordinates, and Newton's method in those."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.infer.util import compute_log_probs

from mixpyro.models.components import Components
from mixpyro.models.distributions.mixture import component_log_densities
from mixpyro.models.family import Family
from mixpyro.models.mixture import sample_components
from mixpyro.models.parameters import Parameters
from mixpyro.models.sites import Site, own_handlers, transform_of
from mixpyro.numerics.arrays import namespace
from mixpyro.numerics.compiled.static import StaticTree

_FARTHEST = 700.0  # a draw whose logarithm lies beyond this has underflowed
_FLAT = 1e-10


@dataclass(frozen=True)
class Packing:
    """The places of named arrays within one vector."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]

    @classmethod
    def of_sites(cls, sites: Any) -> "Packing":
        return cls(tuple((site.name, site.unconstrained_shape) for site in sites))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for _, shape in self.shapes)

    def packed(self, arrays: Any, leading: tuple[int, ...] = ()) -> Any:
        xp = namespace(*(parts := [arrays[name] for name, _ in self.shapes]))
        parts = [xp.reshape(part, (*leading, -1)) for part in parts]
        return xp.concatenate([xp.zeros((*leading, 0)), *parts], axis=-1)

    def unpacked(self, vector: Any) -> dict[str, Any]:
        found, end = {}, 0
        for name, shape in self.shapes:
            start, end = end, end + math.prod(shape)
            found[name] = vector[..., start:end].reshape((*vector.shape[:-1], *shape))
        return found


class Terms(NamedTuple):
    """The prior of some components at one point. The dicts hold a term for each site."""

    parameters: Parameters  # all that a fit reports, but for the weights
    log_priors: dict[str, Any]
    log_jacobians: dict[str, Any]
    coordinates: dict[str, Any]


def prior_at(family: Family, k: int, hyper: StaticTree, given: Any, key: Any = None) -> Terms:
    """Run the prior of K components at the sites' coordinates, and draw any that are not given."""
    with own_handlers():
        return _terms(family, k, hyper, given, key)


@partial(jax.jit, static_argnums=(0, 1))
def _terms(family: Family, k: int, hyper: StaticTree, given: dict[str, Any], key: Any) -> Terms:
    found = Terms({}, {}, {}, dict(given))

    def constrained(site: dict[str, Any]) -> Any:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        name, transform = site["name"], transform_of(family, site)
        if name not in given:
            drawn = site["fn"].sample(jax.random.fold_in(key, len(found.log_jacobians)))
            ends: Any = {"posinf": _FARTHEST, "neginf": -_FARTHEST}
            found.coordinates[name] = jnp.nan_to_num(transform.inv(drawn), **ends)
        value = transform(free := found.coordinates[name])
        found.log_jacobians[name] = jnp.sum(transform.log_abs_det_jacobian(free, value))
        return value

    def model() -> None:
        found.parameters.update(sample_components(family, hyper.tree, Components(k))[0])

    terms, _ = compute_log_probs(handlers.substitute(model, substitute_fn=constrained), (), {}, {})
    return found._replace(log_priors=terms)


def without_weights(sites: tuple[Site, ...]) -> tuple[Site, ...]:
    return tuple(site for site in sites if site.name != "weights")


def packing_of(names: Iterable[str], parameters: Parameters) -> Packing:
    """Return the packing of these parameters of one component."""
    return Packing(tuple((name, parameters[name].shape[1:]) for name in names))


class Expansion(NamedTuple):
    """A function's value and first two derivatives at a point."""

    value: Any
    gradient: Any
    hessian: Any

    @classmethod
    def of(cls, function: Callable[[jax.Array], jax.Array], point: jax.Array) -> "Expansion":
        def slope(point: jax.Array) -> tuple[jax.Array, Any]:
            value, gradient = jax.value_and_grad(function)(point)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(point)
        return cls(value, gradient, hessian)

    def near(self, values: jax.Array) -> jax.Array:
        """Return a quadratic with this expansion at the present ``values``, to differentiate."""
        step = values - jax.lax.stop_gradient(values)
        slope = self.gradient + (self.hessian * step[..., None, :]).sum(axis=-1) / 2
        return jnp.sum(self.value) + (slope * step).sum()


def log_densities(family: Family, packing: Packing, values: jax.Array, rows: Any) -> jax.Array:
    """Return the log densities, (n, components), of rows with their rounding, (n, 2, d)."""
    components = family.distribution(packing.unpacked(values))
    found = component_log_densities(components, rows[:, 0], rows[:, 1])
    return jnp.where(jnp.isnan(found), -jnp.inf, found)


def likelihood_expansion(
    family: Family, packing: Packing, values: jax.Array, rows: Any, weights: jax.Array
) -> Expansion:
    """Expand the weighted log-likelihood of one component in its packed parameters.

    A density with a corner, such as Laplace's, has no curvature beside it. The squared scores then
    stand in, since they have the same mean.
    """
    counts = weights > 0
    # A row of no weight may be impossible, and would make every derivative NaN.
    rows = jnp.where(counts[:, None, None], rows, rows[counts.argmax()])

    def each(values: jax.Array) -> jax.Array:
        return log_densities(family, packing, values[None], rows)[:, 0]

    found = Expansion.of(lambda at: jnp.where(counts, weights * each(at), 0.0).sum(), values)
    squares = (weights[:, None] * jax.jacfwd(each)(values) ** 2).sum(axis=0)
    hessian = found.hessian - np.eye(len(values)) * (found.hessian == 0) * squares
    finite = partial(jnp.nan_to_num, posinf=0.0, neginf=0.0)
    return Expansion(found.value, finite(found.gradient), finite(hessian))


class Newton(NamedTuple):
    """Newton's step, and the normal distribution with the same curvature."""

    step: Any
    axes: Any  # a standard deviation along each, as columns
    whitener: Any  # their inverse
    log_determinant: Any  # of the whitener

    @classmethod
    def of(cls, expansion: Expansion, units: Any, least: float) -> "Newton":
        """Take the curvatures in these units for positive, and for no less than ``least``."""
        xp = namespace(expansion.hessian)
        curvature = xp.nan_to_num(expansion.hessian * units * units[:, None], posinf=0, neginf=0)
        values, vectors = xp.linalg.eigh(curvature)
        roots = xp.sqrt(xp.maximum(xp.abs(values), least))
        axes = units[:, None] * vectors / roots
        step = axes @ (xp.nan_to_num(expansion.gradient, posinf=0, neginf=0) @ axes)
        return cls(step, axes, (vectors * roots).T / units, xp.log(roots / units).sum())

    @classmethod
    def by_diagonal(cls, expansion: Expansion) -> "Newton":
        """Take each coordinate's unit from its own curvature, in NumPy."""
        stiffness = np.abs(np.nan_to_num(np.diag(expansion.hessian), posinf=0, neginf=0))
        return cls.of(expansion, np.where(stiffness > 0, stiffness, 1.0) ** -0.5, _FLAT)

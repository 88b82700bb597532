"""A model's program at one K, as a function of one vector of unconstrained coordinates."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.infer.util import compute_log_probs

from mixpyro.data.beside import covariates_of, errors_of
from mixpyro.models.bound import BoundModel
from mixpyro.models.components import Components
from mixpyro.models.distributions.cells import Cells
from mixpyro.models.family import Family
from mixpyro.models.mixture import mixture
from mixpyro.models.parameters import Parameters
from mixpyro.models.sites import Site, own_handlers, point_at, transform_of
from mixpyro.numerics.arrays import padded_size
from mixpyro.numerics.compiled.static import StaticTree
from mixpyro.numerics.compiled.xla import Jitted

_BATCH = 250
# Up to this many coordinates, a whole batch for one point costs less than a second compilation.
_FEW_COORDINATES = 200


class Terms(NamedTuple):
    """The parts of the log density at one point, and the mixture's parameters there."""

    log_joint: Any  # the model's log density
    log_jacobian: Any  # what the density gains in unconstrained coordinates, with any anchor
    log_odds_jacobian: Any  # the log Jacobian of the weights' log odds
    parameters: Parameters
    log_priors: dict[str, Any]  # each latent site's part of `log_joint`


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Density:
    """The model and its rows, as a pytree that compiled code takes as an argument."""

    family: Family = field(metadata={"static": True})
    k: int = field(metadata={"static": True})
    sites: tuple[Site, ...] = field(metadata={"static": True})
    constants: StaticTree
    x: Any
    sample_weight: Any
    cells: Cells  # looked up once and not at every gradient
    known: Any = None  # each row's class, as in `Table.known`
    anchor: Any = None  # as `Family.anchor` gives it
    covariates: Any = None

    def __call__(self, coordinates: Any) -> Terms:
        with own_handlers():
            return _terms(self, coordinates)

    def on_rows(self, at: Any, sample_weight: Any) -> "Density":
        """Return the density of the rows at these positions, with these weights."""
        by_row = {"x": self.x, "known": self.known, "covariates": self.covariates}
        by_row = jax.tree.map(lambda each: each[at], by_row)
        return replace(self, sample_weight=sample_weight, cells=self.cells.of_rows(at), **by_row)

    def unconstrained(self, coordinates: Any) -> jax.Array:
        """Return the log density of the coordinates themselves."""
        terms = self(coordinates)
        return terms.log_joint + terms.log_jacobian


@dataclass(frozen=True)
class Target:
    """One candidate's posterior. It pickles without its density, which each worker rebuilds."""

    bound: BoundModel
    k: int
    sites: tuple[Site, ...]
    anchor: Any = field(default=None, compare=False)

    @cached_property
    def density(self) -> Density:
        """The density on all rows, padded to one of a few sizes with rows of weight 0."""
        table = self.bound.table
        x, weights = table.labelled.counted_rows
        spare = padded_size(len(x), least=64) - len(x)
        x, weights = np.pad(x, ((0, spare), (0, 0)), mode="edge"), np.pad(weights, (0, spare))
        constants = StaticTree.of(self.bound.constants(self.k)._replace(recording=None))
        cells = Cells.of(self.bound.recording, x[:, : table.d], errors_of(x, table.d), weights > 0)
        terms, known = covariates_of(x, table.d), x[:, -1] if table.classes else None
        x = x[:, : table.d]
        if self.bound.family.takes_intervals and table.coding is None:
            x = np.where(np.isnan(x), table.mean, x)
        rows = x, weights, cells, known, self.anchor, terms
        return jax.device_put(Density(self.bound.family, self.k, self.sites, constants, *rows))

    def coordinates_of_sites(self, values: dict[str, Any]) -> jax.Array:
        """Return the vector of unconstrained coordinates for these values of the latent sites."""
        latent = {site.name: values[site.name] for site in self.sites}
        return ravel_pytree(point_at(self.bound, self.k, latent).unconstrained)[0]

    def mixtures(self, coordinates: np.ndarray) -> tuple[Parameters, np.ndarray, dict[str, Any]]:
        """Return the parameters, log Jacobian and log priors at coordinates (..., size)."""
        leading, points = coordinates.shape[:-1], coordinates.reshape(-1, coordinates.shape[-1])
        batch = _BATCH if leading or points.size <= _FEW_COORDINATES else 1
        padded = np.pad(points, ((0, -len(points) % batch), (0, 0)), mode="edge")
        batches = np.split(padded, len(padded) // batch)

        def joined(*parts: jax.Array) -> np.ndarray:
            return np.concatenate(parts)[: len(points)].reshape(leading + parts[0].shape[1:])

        return jax.tree.map(joined, *(_mixtures(self.density, points) for points in batches))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "density"}


@jax.jit
def _terms(density: Density, coordinates: jax.Array) -> Terms:
    free, values, jacobians, parameters = {}, {}, {}, {}
    for name, _, shape, *_ in density.sites:
        own, coordinates = jnp.split(coordinates, [math.prod(shape)])
        free[name] = own.reshape(shape)

    def constrained(site: dict[str, Any]) -> Any:
        if site["type"] != "sample" or (name := site["name"]) not in free:
            return None
        transform = transform_of(density.family, site)
        values[name] = transform(free[name])
        jacobians[name] = jnp.sum(transform.log_abs_det_jacobian(free[name], values[name]))
        return values[name]

    def model() -> None:
        x, components = density.x, Components(density.k)
        rows = (
            len(x),
            x,
            density.sample_weight,
            density.known,
            None,
            density.cells,
            density.covariates,
        )
        parameters.update(mixture(density.family, density.constants.tree, components, *rows))

    parts, _ = compute_log_probs(handlers.substitute(model, substitute_fn=constrained), (), {}, {})
    if density.anchor is not None:
        jacobians["anchor"] = density.anchor(parameters)
    log_jacobians = sum(jacobians.values()), jnp.log(values["weights"]).sum()
    log_priors = {name: parts[name] for name in values}
    return Terms(sum(parts.values(), 0.0), *log_jacobians, parameters, log_priors)


@Jitted
def _mixtures(density: Density, coordinates: jax.Array) -> tuple[Any, ...]:
    def at(point: jax.Array) -> tuple[Any, ...]:
        terms = density(point)
        return terms.parameters, terms.log_jacobian, terms.log_priors

    return jax.lax.map(at, coordinates)

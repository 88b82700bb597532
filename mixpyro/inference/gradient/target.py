"""A model's program at one K, as a function of one vector of unconstrained coordinates."""

from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer.util import log_density

from mixpyro._numerics.rows import padded_size
from mixpyro.data.table import Table
from mixpyro.inference.gradient.lifting import Lifted, lifted
from mixpyro.models.base import Family, Parameters
from mixpyro.models.program import Program, site_values

_BATCH = 250
# Where a value on the edge of its support starts, since the edge itself is infinitely far away.
_NEAR_EDGE = 8.0
_LEAST_ROWS_OF_A_START = 1e-3


class Terms(NamedTuple):
    log_joint: Any  # the program's log density
    log_jacobian: Any  # what the density gains in unconstrained coordinates
    log_odds_jacobian: Any  # the part of that which is due to the weights
    parameters: Parameters


class Density(NamedTuple):
    """The program and its rows, as a pytree that compiled code takes as an argument."""

    terms: Lifted
    x: Any
    sample_weight: Any

    def __call__(self, coordinates: Any) -> Terms:
        return self.terms(coordinates, self.x, self.sample_weight)

    def unconstrained(self, coordinates: Any) -> jax.Array:
        """The log density of the coordinates themselves."""
        terms = self(coordinates)
        return terms.log_joint + terms.log_jacobian


class Target:
    """One candidate. It pickles, and traces its program again wherever it arrives."""

    def __init__(self, family: Family, example: Parameters) -> None:
        self.family, self.k = family, len(example["weights"])
        self.program = Program(family, self.k)
        self._example = site_values(family, example)

    @property
    def site_shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: np.shape(value) for name, value in self._example.items()}

    @cached_property
    def density(self) -> Density:
        """On all rows, padded to one of a few sizes with rows of weight 0."""
        x, weights = counted_rows(self.family.table)
        spare = padded_size(len(x), least=64) - len(x)
        x, weights = np.pad(x, ((0, spare), (0, 0)), mode="edge"), np.pad(weights, (0, spare))
        return jax.device_put(Density(self.terms_for(len(x)), x, weights))

    def terms_for(self, rows: int) -> Lifted:
        """``(coordinates, x, sample_weight) -> Terms`` for this many rows."""
        zeros = jax.tree.map(lambda free: np.zeros(free.shape), self._unconstraining[1])
        x = jax.ShapeDtypeStruct((rows, self.family.table.d), float)
        size = sum(free.size for free in zeros.values())

        def terms(coordinates: jax.Array, x: jax.Array, sample_weight: jax.Array) -> Terms:
            return self._terms(ravel_pytree(zeros)[1](coordinates), x, sample_weight)

        return lifted(terms, np.zeros(size), x, np.zeros(rows))[0]

    def coordinates(self, parameters: Parameters) -> np.ndarray:
        """Where a mixture lies, moved inside the support if it is on its edge."""
        values = site_values(self.family, parameters)
        table = self.family.table
        least = _LEAST_ROWS_OF_A_START / max(table.total, table.n)
        weights = np.maximum(values["weights"], least)
        found = _flattened(self._unconstraining[0], values | {"weights": weights / weights.sum()})
        return np.nan_to_num(found, nan=np.nan, posinf=_NEAR_EDGE, neginf=-_NEAR_EDGE)

    def coordinates_of_sites(self, values: dict[str, Any]) -> jax.Array:
        return _flattened(self._unconstraining[0], {name: values[name] for name in self._example})

    def mixtures(self, coordinates: np.ndarray) -> tuple[Parameters, np.ndarray]:
        """The parameters and the log Jacobian at coordinates of shape (..., size)."""
        leading, points = coordinates.shape[:-1], coordinates.reshape(-1, coordinates.shape[-1])
        batch = _BATCH if leading else 1
        padded = np.pad(points, ((0, -len(points) % batch), (0, 0)), mode="edge")
        batches = np.split(padded, len(padded) // batch)

        def joined(*parts: jax.Array) -> np.ndarray:
            return np.concatenate(parts)[: len(points)].reshape(leading + parts[0].shape[1:])

        return jax.tree.map(joined, *(_mixtures(self.density, points) for points in batches))

    @cached_property
    def _unconstraining(self) -> tuple[Lifted, Any]:
        def unconstrained(values: dict[str, jax.Array]) -> dict[str, jax.Array]:
            program = handlers.substitute(self.program, values)
            sites = handlers.trace(program).get_trace(values["means"])  # any rows will do
            return {name: biject_to(sites[name]["fn"].support).inv(values[name]) for name in values}

        return lifted(unconstrained, self._example)

    def _terms(self, free: dict[str, jax.Array], x: jax.Array, sample_weight: jax.Array) -> Terms:
        values, jacobians, parameters = {}, {}, {}

        def constrained(site: dict[str, Any]) -> Any:
            if site["type"] != "sample" or (name := site["name"]) not in free:
                return None
            transform = biject_to(site["fn"].support)
            values[name] = transform(free[name])
            jacobians[name] = jnp.sum(transform.log_abs_det_jacobian(free[name], values[name]))
            return values[name]

        def model() -> None:
            parameters.update(self.program(x, sample_weight=sample_weight))

        log_joint, _ = log_density(
            handlers.substitute(model, substitute_fn=constrained), (), {}, {}
        )
        return Terms(
            log_joint, sum(jacobians.values()), jnp.log(values["weights"]).sum(), parameters
        )

    def __getstate__(self) -> dict[str, Any]:
        traced = ("density", "_unconstraining")
        return {name: value for name, value in vars(self).items() if name not in traced}


def counted_rows(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The rows of positive weight, and their weights."""
    if table.sample_weight is None:
        return table.values, np.ones(table.n)
    return table.values[table.sample_weight > 0], table.sample_weight[table.sample_weight > 0]


@jax.jit
def _flattened(unconstrained: Lifted, values: dict[str, Any]) -> jax.Array:
    return ravel_pytree(unconstrained(values))[0]


@jax.jit
def _mixtures(density: Density, coordinates: jax.Array) -> tuple[Parameters, jax.Array]:
    def at(point: jax.Array) -> tuple[Parameters, jax.Array]:
        terms = density(point)
        return terms.parameters, terms.log_jacobian

    return jax.lax.map(at, coordinates)

"""Densities and draws of fitted components, for a family that gives only its distribution.

Components and rows are padded to one of a few sizes, so that few programs are compiled.
"""

from functools import partial
from typing import Any

import jax
import numpy as np

from mixpyro.models.distributions import mixture
from mixpyro.models.distributions.angles import Wrapped
from mixpyro.models.parameters import Parameters
from mixpyro.numerics.arrays import padded_size
from mixpyro.numerics.context import float64

_DRAWN_CELLS = 2**21
_FEWEST_ROWS = 64


def log_densities(family: Any, parameters: Parameters, x: np.ndarray) -> np.ndarray:
    """Return the log density of each row under each component, (..., n, K)."""
    batch = parameters["means"].shape[:-1]
    count, n = int(np.prod(batch)), len(x)
    if n == 0:
        return np.empty((*batch[:-1], 0, batch[-1]))
    components = {name: _padded(value) for name, value in _flattened(family, parameters).items()}
    with float64():
        found = np.asarray(_log_densities(family, components, _padded(x, _FEWEST_ROWS)))
    return np.moveaxis(found[:n, :count].reshape(n, *batch), 0, -2)


def simulate(
    family: Any, parameters: Parameters, labels: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    components, d = _flattened(family, parameters), parameters["means"].shape[-1]
    rows, step = np.empty((len(labels), d)), max(_DRAWN_CELLS // d**2, 1)
    with float64():
        for at in range(0, len(labels), step):
            chosen, key = labels[at : at + step], jax.random.key(rng.integers(2**63))
            own = {name: value[_padded(chosen, _FEWEST_ROWS)] for name, value in components.items()}
            rows[at : at + step] = np.asarray(_sample(family, own, key))[: len(chosen)]
    return rows


def variances(family: Any, parameters: Parameters) -> np.ndarray:
    with float64():
        found = moment(family.distribution(_flattened(family, parameters)), "variance")
    if found is None:
        raise AttributeError(f"The distribution of {type(family).__name__} gives no variance.")
    return np.array(found).reshape(parameters["means"].shape)


def is_discrete(family: Any, parameters: Parameters) -> bool:
    with float64():
        return mixture.is_discrete(family.distribution(_flattened(family, parameters)))


def is_circular(family: Any, parameters: Parameters) -> bool:
    with float64():
        support = family.distribution(_flattened(family, parameters)).support
    return Wrapped.onto(support, is_declared=False) is not None


def has_independent_columns(family: Any, parameters: Parameters) -> bool:
    with float64():
        distribution = family.distribution(_flattened(family, parameters))
    return distribution.event_shape == (1,) or mixture.has_independent_columns(distribution)


def moment(distribution: Any, name: str) -> Any:
    """Return a moment such as ``mean``, or None if the NumPyro distribution does not define it."""
    try:
        return getattr(distribution, name, None)
    except NotImplementedError:
        return None


def _flattened(family: Any, parameters: Parameters) -> Parameters:
    """Keep the declared parameters, with one leading axis over the components of all draws."""
    leading = parameters["means"].ndim - 1
    values = {name: np.asarray(parameters[name]) for name in family.parameters}
    return {name: value.reshape(-1, *value.shape[leading:]) for name, value in values.items()}


def _padded(values: np.ndarray, least: int = 1) -> np.ndarray:
    """Repeat the last entry until the leading axis has one of the standard sizes."""
    return values[np.minimum(np.arange(padded_size(len(values), least)), len(values) - 1)]


@partial(jax.jit, static_argnums=0)
def _log_densities(family: Any, components: Parameters, x: jax.Array) -> jax.Array:
    return mixture.component_log_densities(family.distribution(components), x)


@partial(jax.jit, static_argnums=0)
def _sample(family: Any, components: Parameters, key: jax.Array) -> jax.Array:
    return family.distribution(components).sample(key)

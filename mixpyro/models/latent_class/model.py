"""Latent classes in NumPyro: a Gaussian block, and items that are independent given the class."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro import handlers

from mixpyro.models.components import Components
from mixpyro.models.distributions.cells import CodedCells
from mixpyro.models.distributions.mixture import Dirichlet
from mixpyro.models.latent_class import parts, von_mises
from mixpyro.models.latent_class.items import Items, Values
from mixpyro.models.latent_class.priors import Hyperparameters, ItemPrior
from mixpyro.models.parameters import Parameters


def prior(items: Items, normal: Any, hyper: Hyperparameters, components: Components) -> Parameters:
    """Sample the block by its own family, ``normal``, and then the items."""
    block = {}
    if normal is not None:
        with handlers.scope(prefix=parts.NORMAL, divider="", hide_types=["plate"]):
            block = normal.prior(hyper.normal, components)
    with components:
        of_items = _items(items, hyper.items)
    return parts.assembled(items, block, of_items)


def _items(items: Items, hyper: ItemPrior) -> Parameters:
    found, by_size = {}, []
    # Columns with equally many levels share a site, which keeps the program short.
    for name, levels in items.sites.items():
        law = Dirichlet(jnp.asarray(hyper.dirichlet)[levels], validate_args=False)
        drawn = numpyro.sample(name, law.to_event(1))
        by_size.append(drawn.reshape(*drawn.shape[:-2], -1))
    if by_size:
        order = np.argsort(np.concatenate([levels.ravel() for levels in items.sites.values()]))
        found["probabilities"] = jnp.concatenate(by_size, axis=-1)[..., order]
    if len(items.counts):
        law = dist.Gamma(hyper.rate_shape, hyper.rate_rates)
        found["rates"] = numpyro.sample("rates", law.to_event(1))
    if len(items.angles):
        law = dist.Uniform(items.starts, items.starts + 2 * np.pi, validate_args=False)
        found["directions"] = numpyro.sample("directions", law.to_event(1))
        law = _BetaPrime(hyper.kappa_scale * jnp.ones(len(items.angles)))
        found["kappas"] = numpyro.sample("kappas", law.to_event(1))
    return found


class _BetaPrime(dist.Distribution):
    """The prior of kappa, which is a gamma variable whose rate is another."""

    support = dist.constraints.positive
    pytree_data_fields = ("scale",)

    def __init__(self, scale: Any) -> None:
        self.scale = scale
        super().__init__(jnp.shape(scale))

    def log_prob(self, value: Any) -> jax.Array:
        return von_mises.log_prior(jnp.asarray(value), self.scale)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        shapes = jnp.array([von_mises.SHAPE, von_mises.TAIL])
        gammas = jax.random.gamma(key, shapes, (*self.shape(sample_shape), 2))
        return self.scale * gammas[..., 0] / gammas[..., 1]


class LatentClasses(dist.Distribution):
    """The distribution of a whole row in each class. An item that is NaN is integrated out."""

    support = dist.constraints.real_vector
    pytree_data_fields = ("normal", "parameters")
    pytree_aux_fields = ("items",)

    def __init__(self, items: Items, normal: Any, parameters: Parameters) -> None:
        self.items, self.normal = items, normal
        names = (*Values._fields, "normal_means", "means", "covariances")
        self.parameters = {n: jnp.asarray(parameters[n]) for n in names if n in parameters}
        *batch, d = self.parameters["means"].shape
        super().__init__(tuple(batch), (d,))

    def log_prob(self, value: Any) -> jax.Array:
        value, coding = jnp.asarray(value, dtype=float), self.items.coding
        features = self.items.features(value)
        found = (features * self._natural).sum(-1) + self.items.base(features)
        if self.normal is None:
            return found
        block = coding.normal_values(value)
        found += self.normal.log_prob(block) - (block * coding.is_log).sum(axis=-1)
        is_outside = ((value[..., coding.normal] <= 0) & coding.is_log).any(axis=-1)
        return jnp.where(is_outside, -jnp.inf, found)

    def log_prob_of(self, cells: CodedCells, rows: Any) -> jax.Array:
        """Return the log densities of (n, d) rows as they were recorded, (K, n)."""
        features = self.items.features(jnp.asarray(rows), cells.steps)
        found = self._natural @ features.T + self.items.base(features)
        if self.normal is None:
            return found
        return found + cells.normal.log_densities(self.normal, cells.values) + cells.log_jacobians

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        items, keys, shape = self.items, jax.random.split(key, 4), sample_shape + self.batch_shape
        probabilities, rates, directions, kappas = Values.of(self.parameters)
        found = []
        if self.normal is not None:
            block = self.normal.sample(keys[0], sample_shape)
            found.append(jnp.where(items.coding.is_log, jnp.exp(block), block))
        if len(items.codes):
            races = jnp.log(probabilities) + jax.random.gumbel(keys[1], (*shape, len(items.codes)))
            winners = jnp.where(items.owners > 0, races[..., None], -jnp.inf).argmax(axis=-2)
            found.append(jnp.asarray(items.codes)[winners])
        if len(items.counts):
            found.append(dist.Poisson(rates).sample(keys[2], sample_shape))
        if len(items.angles):
            angles = dist.VonMises(0.0, kappas).sample(keys[3], sample_shape) + directions
            found.append(items.wrapped(angles) / items.radians)
        return jnp.concatenate(found, axis=-1, dtype=float)[..., np.argsort(parts.places(items))]

    @property
    def _natural(self) -> jax.Array:
        return self.items.natural(Values.of(self.parameters))

    @property
    def mean(self) -> jax.Array:
        return self.parameters["means"]

    @property
    def variance(self) -> jax.Array:
        return jnp.diagonal(self.parameters["covariances"], axis1=-2, axis2=-1)

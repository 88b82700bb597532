"""What reversible jump learns of a user's family before it starts, or why it cannot start."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.models.bound import BoundModel
from mixpyro.models.conditionals import Conditioned, Groups, padded_rows
from mixpyro.models.custom import bank, coordinates
from mixpyro.models.custom.coordinates import Packing
from mixpyro.models.custom.gibbs import Custom, Hyper, Layout
from mixpyro.models.partition import Partition, rough_partition
from mixpyro.models.sites import Point, Site, initial_point, point_at
from mixpyro.numerics.compiled.static import StaticTree

_GUESSED_COUNTS, _PRIOR_DRAWS = 8, 256
_NOT_EXCHANGEABLE = (
    "its components must have one and the same prior, whatever K is, so sample what differs "
    "between them inside `with components:`"
)


def conditioned(bound: BoundModel) -> Conditioned | str:
    k_min, *others = bound.k_prior
    hyper = StaticTree.of(bound.hyper(k_min))
    if not all(_are_equal(hyper, StaticTree.of(bound.hyper(k))) for k in {1, *others}):
        return (
            "its hyperparameters change with K, so a new component would alter the prior of the "
            "others; make them the same for every K"
        )
    one, pair = (jax.device_get(point_at(bound, k, {"weights": np.ones(k) / k})) for k in (1, 2))
    if one.unnormalised:
        return (
            f"new components are drawn from the prior, which {min(one.unnormalised)!r} makes "
            "improper or unnormalised; use only proper distributions, and no factor"
        )
    sites = coordinates.without_weights(one.sites)
    own, shared = ([site for site in sites if site.is_shared is flag] for flag in (False, True))
    declared = coordinates.packing_of(bound.family.parameters, one.parameters)
    found = Custom(bound.family, declared, _layout(own), _layout(shared))
    if not _is_exchangeable(found, hyper, pair):
        return _NOT_EXCHANGEABLE

    table, is_missing = bound.table, np.isnan(bound.table.values)
    rows = np.where(is_missing, table.mean, table.values).T
    rounding = np.where(is_missing, -1.0, bound.recording.rounding.variances(table.values)).T
    padded = np.pad([rows, rounding], ((0, 0), (0, 0), (0, padded_rows(table.n) - table.n)))
    first, guesses = _guesses(bound, found)
    drawn, *units = jax.device_get(_prior_draws(found, hyper, first))
    guesses = np.concatenate([guesses, drawn])[: bank.FIRST]
    whole, firsts = Hyper(hyper, *units), np.tile(first, (len(guesses), 1))
    # No rows pull on these first kernels, which are as wide as the prior.
    groups = Groups(
        padded[0], padded[1], np.zeros((len(guesses), padded.shape[-1])), np.int64(table.n)
    )
    whole = whole._replace(bank=found.new_bank(whole, firsts, guesses, groups))
    unit = np.sqrt(np.diag(bound.data.cluster_covariance))
    return Conditioned(found, whole, first, guesses[0], rows, rounding, unit)


def _layout(sites: list[Site]) -> Layout:
    flags = (np.full(site.unconstrained_shape, site.is_angle).ravel().tolist() for site in sites)
    return Layout(Packing.of_sites(sites), tuple(flag for own in flags for flag in own))


def _are_equal(one: StaticTree, other: StaticTree) -> bool:
    is_equal = partial(np.array_equal, equal_nan=True)
    return one.static == other.static and all(map(is_equal, one.numbers, other.numbers))


def _is_exchangeable(found: Custom, hyper: StaticTree, pair: Point) -> bool:
    """Compare the prior of two components with that of each alone, at a random point."""
    own = [(name, (2, *shape[1:])) for name, shape in found.own.packing.shapes]
    sites = Packing.of_sites(coordinates.without_weights(pair.sites))
    if not own or sorted([*own, *found.shared.packing.shapes]) != sorted(sites.shapes):
        return False
    together, alone = jax.device_get(_two_ways(found, hyper))
    return all(jax.tree.leaves(jax.tree.map(partial(np.allclose, equal_nan=True), together, alone)))


@partial(jax.jit, static_argnums=0)
def _two_ways(found: Custom, hyper: StaticTree) -> tuple[Any, Any]:
    both = coordinates.prior_at(found.family, 2, hyper, {}, jax.random.key(0))
    shared = found.shared.packing.packed(both.coordinates)
    components = found.own.packing.packed(both.coordinates, (2,))
    arguments = Hyper(hyper), shared, components
    log_prior = found.log_prior(*arguments).sum() + found.log_hyperprior(*arguments, None)
    return (both.parameters, sum(both.log_priors.values())), (
        found.parameters(*arguments),
        log_prior,
    )


def _guesses(bound: BoundModel, found: Custom) -> tuple[np.ndarray, np.ndarray]:
    """Return shared coordinates, and those of the groups of coarse and fine partitions."""
    levels = [rough_partition(bound.data, k) for k in range(1, _GUESSED_COUNTS + 1)]
    counts, means, covariances, rows = zip(*map(dataclasses.astuple, levels), strict=True)
    groups = Partition(np.hstack(counts), np.vstack(means), np.vstack(covariances), sum(rows, ()))
    point = initial_point(bound, groups).inside
    return found.shared.packing.packed(point), found.own.packing.packed(point, groups.counts.shape)


@partial(jax.jit, static_argnums=0)
def _prior_draws(found: Custom, hyper: StaticTree, shared: Any) -> tuple[Any, Any, Any]:
    """Return components from the prior, and the spreads of their coordinates and the shared."""

    def drawn(layout: Layout, given: Any) -> jax.Array:
        def one(key: jax.Array) -> jax.Array:
            return layout.packing.packed(found.terms(hyper, given, None, key).coordinates)

        return jax.vmap(one)(jax.random.split(jax.random.key(0), _PRIOR_DRAWS))

    def units(draws: jax.Array) -> jax.Array:
        low, high = jnp.quantile(draws, np.array([0.16, 0.84]), axis=0)
        return jnp.where(high > low, (high - low) / 2, 1.0)

    own = drawn(found.own, shared)
    return own, units(own), units(drawn(found.shared, None)) if len(shared) else shared

"""The NumPyro distributions that the programs of all families share."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, xlogy
from numpyro import distributions as dist
from numpyro.distributions import Distribution, constraints

from mixpyro.data.box import Box
from mixpyro.data.labelling import Labelling
from mixpyro.data.recording import Recording
from mixpyro.models.distributions.cells import Cells, CodedCells


class _InAnyComponent(constraints.Constraint):
    """The union of K supports. NumPyro puts a point of it in place of each masked row."""

    event_dim = 1

    def __init__(self, each: constraints.Constraint, k: int) -> None:
        self.each, self.k = each, k

    @property
    def is_discrete(self) -> bool:  # type: ignore[override]
        return self.each.is_discrete

    def __call__(self, x: Any) -> Any:
        return self.each(self._for_each(x)).any(axis=-1)

    def feasible_like(self, prototype: Any) -> Any:
        return self.each.feasible_like(self._for_each(prototype))[..., 0, :]

    def tree_flatten(self) -> tuple:
        return (self.each,), (("each",), {"k": self.k})

    def _for_each(self, x: Any) -> jax.Array:
        return jnp.repeat(jnp.asarray(x)[..., None, :], self.k, axis=-2)


class MixtureOfRows(Distribution):
    """The distribution of a row under a mixture of K ``components``, with its label summed out.

    With ``noise``, the last of ``weights`` belongs to a uniform component on that box. The log
    density is the one that is fitted: built-in components read each row by the ``recording``, with
    its ``errors``, unless the ``cells`` of the observed rows have been looked up already.
    A row whose entry in ``known`` is not NaN has its joint density with that label instead, as the
    ``labelling`` has it. Covariates give each row log weights of its own, ``by_row``, (slots, n).
    Draws have the errors and the limits, and are not rounded.
    """

    pytree_data_fields = (
        *("weights", "components", "cells", "noise", "known", "errors", "labelling"),
        "by_row",
    )
    pytree_aux_fields = ("recording",)

    def __init__(
        self,
        weights: Any,
        components: Distribution,
        recording: Recording | None,
        noise: Box | None,
        known: Any = None,
        errors: Any = None,
        cells: Any = None,
        labelling: Labelling | None = None,
        by_row: Any = None,
    ) -> None:
        self.weights, self.components, self.by_row = weights, components, by_row
        self.recording, self.cells, self.labelling = recording, cells, labelling
        self.noise, self.known, self.errors = noise, known, errors
        super().__init__(event_shape=components.event_shape)

    @constraints.dependent_property(event_dim=1)
    def support(self) -> constraints.Constraint:
        if self.components.support is constraints.real_vector:
            return constraints.real_vector
        return _InAnyComponent(self.components.support, self.components.batch_shape[0])

    def log_prob(self, value: Any) -> jax.Array:
        rows = jnp.reshape(value, (-1, *self.event_shape))
        cells = self.cells or Cells.of(self.recording, rows, self.errors)
        if isinstance(cells, CodedCells):
            densities = self.components.log_prob_of(cells, rows)  # type: ignore[attr-defined]
        elif hasattr(self.components, "rounded_log_prob"):
            densities = cells.log_densities(self.components, rows)
        else:
            densities = component_log_densities(self.components, rows, cells.rounding).T
        if self.noise is not None:
            densities = jnp.vstack([densities, cells.noise_log_densities(self.noise)])
        log_weights = self._log_weights[:, None] if self.by_row is None else self.by_row
        if self.known is not None and self.labelling is not None:
            log_weights = self.labelling.log_weights(self.known, log_weights)
        log_densities = jax.nn.logsumexp(densities + log_weights, axis=0)
        return log_densities.reshape(jnp.shape(value)[:-1])

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        label_key, row_key, noise_key, error_key = jax.random.split(key, 4)
        candidates = self.components.sample(row_key, sample_shape)
        if (box := self.noise) is not None:
            shares = jax.random.uniform(noise_key, (*sample_shape, 1, *self.event_shape))
            candidates = jnp.concatenate([candidates, box.at(shares)], axis=-2)
        labels = jax.random.categorical(label_key, self._log_weights, shape=sample_shape)
        rows = jnp.take_along_axis(candidates, labels[..., None, None], axis=-2)[..., 0, :]
        if self.errors is not None:
            rows = rows + self.errors * jax.random.normal(error_key, rows.shape)
        return rows if self.recording is None else self.recording.censored(rows)

    @property
    def _log_weights(self) -> jax.Array:
        # The inner `where` keeps gradients finite at a weight of 0.
        is_used = self.weights > 0
        return jnp.where(is_used, jnp.log(jnp.where(is_used, self.weights, 1.0)), -jnp.inf)


class Dirichlet(dist.Dirichlet):
    """The Dirichlet distribution, with a gradient at a weight of 0 along which it is flat."""

    def log_prob(self, value: Any) -> jax.Array:
        return super().log_prob(jnp.where(self.concentration == 1, 1.0, value))


class PaddedDirichlet(Distribution):
    """A Dirichlet distribution over the ``active`` entries of a vector whose others are 0."""

    support = constraints.simplex
    pytree_data_fields = ("concentration", "active")

    def __init__(self, concentration: jax.Array, active: jax.Array) -> None:
        self.concentration, self.active = concentration, active
        super().__init__(event_shape=concentration.shape)

    def log_prob(self, value: Any) -> jax.Array:
        used = jnp.where(self.active, self.concentration, 1.0)
        terms = xlogy(used - 1, jnp.where(used != 1, value, 1.0)) - gammaln(used)
        log_density = terms.sum(axis=-1) + gammaln((self.concentration * self.active).sum())
        return jnp.where((self.active == (value > 0)).all(axis=-1), log_density, -jnp.inf)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        # The gamma variables are drawn as logarithms, since they underflow at a small
        # concentration.
        draws = jax.random.loggamma(key, self.concentration, self.shape(sample_shape))
        shares = jax.nn.softmax(jnp.where(self.active, draws, -jnp.inf))
        return jnp.where(self.active, jnp.maximum(shares, jnp.finfo(shares.dtype).tiny), 0.0)


def component_log_densities(components: Any, rows: Any, rounding: Any = None) -> jax.Array:
    """Return the log density of (n, d) rows under each component, (n, K).

    It is -inf outside a component's support, where a formula may give any number or none. Where the
    columns are independent, a cell that is NaN is integrated out.

    A rounded cell's probability is about its density times its step, and cannot exceed 1. So with
    the cells' ``rounding`` variances the density is cut off there, and ties reward no spike.
    """
    highest: Any = jnp.full(rows.shape, jnp.inf)
    if rounding is not None and not is_discrete(components):
        highest = -jnp.log(12 * rounding) / 2
    rows = jnp.broadcast_to(rows[:, None, :], (len(rows), *components.shape()))
    if by_cell := has_independent_columns(components):
        components = components.base_dist
    inside, is_missing = components.support(rows), jnp.isnan(rows)
    # The inner `where` keeps gradients finite.
    is_kept = (inside if by_cell else inside[..., None]) & ~is_missing
    feasible = jnp.where(is_kept, rows, components.support.feasible_like(rows))
    found = jnp.where(inside, components.log_prob(feasible), -jnp.inf)
    if by_cell:
        return jnp.where(is_missing, 0.0, jnp.minimum(found, highest[:, None])).sum(axis=-1)
    return jnp.where(is_missing.all(axis=-1), 0.0, jnp.minimum(found, highest.sum(1)[:, None]))


def is_discrete(distribution: Any) -> bool:
    try:
        return bool(distribution.support.is_discrete)
    except (AttributeError, NotImplementedError):
        return False  # the distribution does not say


def has_independent_columns(distribution: Any) -> bool:
    return isinstance(distribution, dist.Independent) and not distribution.base_dist.event_shape

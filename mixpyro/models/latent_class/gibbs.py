"""Full conditionals of latent classes. The normal block keeps those of its own family.

A chain's rows are the block, then the items' features, and last each row's base. So a group's mean
row holds the items' sufficient statistics. A jump integrates all of their parameters out but kappa.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist

from mixpyro.models.bound import BoundModel
from mixpyro.models.conditionals import Conditionals, Conditioned, Groups, statistics_of
from mixpyro.models.latent_class import parts, von_mises
from mixpyro.models.latent_class.items import Items, Sums, Values
from mixpyro.models.latent_class.priors import Hyperparameters, ItemPrior
from mixpyro.models.parameters import Parameters
from mixpyro.numerics.arrays import SufficientStatistics
from mixpyro.numerics.compiled.stream import Stream

_UNITS = Sums(levels=0.7, events=1.0, counted=np.inf, cosines=0.5, sines=0.5, turned=np.inf)


class Classes(NamedTuple):
    normal: Any
    items: Values


def conditioned(bound: BoundModel, items: Items, normal: Conditioned | None) -> Conditioned:
    table, recording, prior = bound.table, bound.recording, bound.hyper(1).items
    features = items.features(table.values, recording.rounding.resolution)
    block = recording.normal_rows(table.labelled.values)
    base = items.base(features) + recording.normal.log_jacobians(block)
    rows, mean = np.vstack([features.T, base]), features.mean(axis=0)
    own, rounding = items.parted(mean), np.zeros_like(rows)
    # Distances ignore whether a cell was seen.
    units = Sums(*(0 * part + size for part, size in zip(own, _UNITS, strict=True)))
    unit = np.append(units._replace(events=np.sqrt(own.events + 0.5)).joined(), np.inf)
    first = _typical(items, prior, own)
    if normal is None:
        hyper, component = Hyperparameters(prior), Classes(None, first)
        return Conditioned(
            ClassConditionals(items, None), hyper, (), component, rows, rounding, unit
        )

    # The block's own rows know neither the floors nor the steps of logarithms.
    scales = 1.0 if normal.column_scales is None else normal.column_scales
    values = ((block[:, : len(normal.rows)] - bound.data.normal.median) / scales).T
    spreads = (recording.normal.intervals(block).rounding / scales**2).T
    return normal._replace(
        conditionals=ClassConditionals(items, normal.conditionals),
        hyper=Hyperparameters(prior, normal.hyper),
        component=Classes(normal.component, first),
        rows=np.vstack([np.where(np.isnan(values), normal.rows, values), rows]),
        rounding=np.vstack([spreads, rounding]),
        unit=np.append(normal.unit, unit),
    )


def _typical(items: Items, prior: ItemPrior, sums: Sums) -> Values:
    """Return the items' posterior means, with a rough one for kappa."""
    rates, kappas = (
        (prior.rate_shape + sums.events) / (prior.rate_rates + sums.counted),
        sums.turned,
    )
    if len(items.angles):
        kappas = np.e ** items.of_kappas(prior, sums).outline()[0]
    return Values(
        items.shares(prior.dirichlet + sums.levels), rates, items.directions(sums), kappas
    )


@dataclass(frozen=True)
class ClassConditionals(Conditionals):
    items: Items
    normal: Any  # the block's conditionals, or None

    matches_moments = False

    @property
    def is_coupled(self) -> bool:
        return self.normal is not None and self.normal.is_coupled

    @property
    def needs_cross_products(self) -> bool:
        return self.normal is not None and self.normal.needs_cross_products

    @property
    def scattered(self) -> int:
        return len(self.items.coding.normal)

    def view_rounding(self, shared: Any, sums: jax.Array) -> jax.Array:
        sums = sums[:, : self.scattered]
        return sums if self.normal is None else self.normal.view_rounding(shared, sums)

    def log_densities(
        self, hyper: Any, shared: Any, components: Classes, x: jax.Array, rounding: jax.Array
    ) -> jax.Array:
        found, m = self.log_densities_beside(components, x), self.scattered
        if self.normal is None:
            return found
        own = hyper.normal, shared, components.normal, x[:m], rounding[:m]
        return found + self.normal.log_densities(*own)

    def log_densities_beside(self, components: Classes, x: jax.Array) -> jax.Array:
        return self._of_items(components.items, x)

    def log_prior(self, hyper: Any, shared: Any, components: Classes) -> jax.Array:
        found = self.items.log_prior(hyper.items, components.items)
        if self.normal is None:
            return found
        return found + self.normal.log_prior(hyper.normal, shared, components.normal)

    def log_hyperprior(self, hyper: Any, shared: Any, components: Any, active: Any) -> jax.Array:
        if self.normal is None:
            return jnp.zeros(())
        return self.normal.log_hyperprior(hyper.normal, shared, components.normal, active)

    def estimate(self, hyper: Any, shared: Any, statistics: SufficientStatistics) -> Classes:
        own, sums = self._parted(statistics)
        normal = self.normal and self.normal.estimate(hyper.normal, shared, own)
        return Classes(normal, _typical(self.items, hyper.items, sums))

    def predictive(self, hyper: Any, shared: Any, groups: Groups) -> jax.Array:
        """A row is left out of its own group's categories, where it could weigh the most."""
        items, prior, m = self.items, hyper.items, self.scattered
        sums = self._parted(statistics_of(self, shared, groups))[1]
        fitted, others = _typical(items, prior, sums), jnp.maximum(sums.levels - 1, 0)
        totals = items.by_column(prior.dirichlet + sums.levels) - 1
        left_out = (prior.dirichlet + others) / items.each_level(jnp.maximum(totals, 1e-9))
        found = jnp.where(
            groups.weights > 0,
            self._of_items(fitted._replace(probabilities=left_out), groups.x),
            self._of_items(fitted, groups.x),
        )
        if self.normal is None:
            return found
        own = groups._replace(x=groups.x[:m], rounding=groups.rounding[:m])
        return found + self.normal.predictive(hyper.normal, shared, own)

    def evidence(
        self, stream: Stream, hyper: Any, shared: Any, statistics: Any, components: Any, new: Any
    ) -> tuple[Classes, jax.Array]:
        own, sums = self._parted(statistics)
        found = self.items.conjugate_evidence(hyper.items, sums)
        if self.normal is not None:
            normal, of_normal = self.normal.evidence(
                stream, hyper.normal, shared, own, components.normal, new
            )
            components, found = components._replace(normal=normal), found + of_normal
        if len(self.items.angles):
            drawn, weigh = _proposal(stream, self.items.of_kappas(hyper.items, sums))
            kappas = jnp.where(new[:, None], drawn, components.items.kappas)
            components = components._replace(items=components.items._replace(kappas=kappas))
            found += weigh(kappas).sum(axis=1)
        return components, found

    def draw(
        self, stream: Stream, hyper: Any, shared: Any, statistics: Any, components: Any, active: Any
    ) -> tuple[Any, Classes]:
        items, prior, (own, sums) = self.items, hyper.items, self._parted(statistics)
        normal, (probabilities, rates, directions, kappas) = components
        if self.normal is not None:
            shared, normal = self.normal.draw(stream, hyper.normal, shared, own, normal, active)
        if len(items.codes):
            logs = stream.log_gamma(prior.dirichlet + sums.levels)
            tops = jnp.where(items.owners > 0, logs[..., None], -jnp.inf).max(axis=-2)
            probabilities = items.shares(jnp.exp(logs - items.each_level(tops)))
        if len(items.counts):
            rates = stream.gamma(prior.rate_shape + sums.events, prior.rate_rates + sums.counted)
        if len(items.angles):
            drawn, weigh = _proposal(stream, items.of_kappas(prior, sums))
            moves = jnp.log(stream.uniform(kappas.shape)) < weigh(drawn) - weigh(kappas)
            pulls = stream.gamma(von_mises.TAIL, prior.kappa_scale + 0 * sums.turned)
            from_prior = stream.gamma(von_mises.SHAPE, pulls)
            kappas = jnp.where(sums.turned > 0, jnp.where(moves, drawn, kappas), from_prior)
            pulls = jnp.maximum(kappas * sums.resultants, 1e-9)
            steps = dist.VonMises(0.0, pulls, validate_args=False).sample(stream.jax_key())
            directions = items.wrapped(items.directions(sums) + steps)
        return shared, Classes(normal, Values(probabilities, rates, directions, kappas))

    def parameters(self, hyper: Any, shared: Any, components: Classes) -> Parameters:
        normal = self.normal and self.normal.parameters(hyper.normal, shared, components.normal)
        return (normal or {}) | components.items.named

    def reported(self, parameters: Parameters, column_scales: Any) -> Parameters:
        of_items = {name: parameters[name] for name in Values._fields if name in parameters}
        normal = {name: values for name, values in parameters.items() if name not in of_items}
        return parts.assembled(self.items, super().reported(normal, column_scales), of_items)

    def _of_items(self, values: Values, x: jax.Array) -> jax.Array:
        return (self.items.natural(values)[..., None] * x[self.scattered : -1]).sum(axis=-2) + x[-1]

    def _parted(self, statistics: SufficientStatistics) -> tuple[SufficientStatistics, Sums]:
        counts, means, m = statistics.counts, statistics.means, self.scattered
        sums = self.items.parted(counts[:, None] * means[:, m:-1])
        return statistics._replace(means=means[:, :m]), sums


def _proposal(stream: Stream, posterior: von_mises.Posterior) -> tuple[jax.Array, Any]:
    """Draw kappas whose logs are Student's t on 2 degrees of freedom, as their tail is heavy.

    Return them with a function that gives any kappa's log(prior x likelihood / proposal).
    """
    (centres, spreads), shares = posterior.outline(), stream.uniform(posterior.n.shape)
    drawn = centres + spreads * (2 * shares - 1) / jnp.sqrt(2 * shares * (1 - shares))

    def weigh(kappas: jax.Array) -> jax.Array:
        logs = jnp.log(kappas)
        proposal = -1.5 * jnp.log(2 + ((logs - centres) / spreads) ** 2) - jnp.log(spreads)
        return posterior.log_joint(logs) - proposal

    return jnp.exp(jnp.clip(drawn, -600.0, 600.0)), weigh

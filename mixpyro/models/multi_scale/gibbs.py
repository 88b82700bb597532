"""Full conditionals of multiple-scale components.

Latent weights and size factors exist only inside ``draw``. A jump proposes whole components, from
an approximate posterior about a short EM fit to each group of rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.models.common import axes_proposal, normal_wishart, tail_sampling
from mixpyro.models.common.along_axes import LOG_TWO_PI, log_normal_density
from mixpyro.models.common.gamma import log_gamma_density
from mixpyro.models.common.normal_wishart import FIRST_PASSES, Penalties, Sizes
from mixpyro.models.common.rotation_sampling import random_rotation
from mixpyro.models.common.tail_sampling import FIRST_TAIL, TailFit, TailPrior
from mixpyro.models.conditionals import Conditionals, Conditioned, Groups, statistics_of, where_new
from mixpyro.models.data import Data
from mixpyro.models.multi_scale.priors import Hyperparameters
from mixpyro.models.parameters import Parameters
from mixpyro.numerics.arrays import SufficientStatistics, outer
from mixpyro.numerics.compiled.algebra import (
    diagonal,
    from_axes,
    in_axes,
    sums_of_products,
    times_rows,
)
from mixpyro.numerics.compiled.rotations import rotate_axes
from mixpyro.numerics.compiled.stream import Stream

_EM_STEPS = 5


class Hyper(NamedTuple):
    origin: Any  # (d,) the point that was subtracted from the rows
    mean: Any
    shrinkage: Any
    shape: Any
    rate: Any
    tails: TailPrior
    size_values: Any

    @property
    def sizes(self) -> Sizes:
        return Sizes(self.size_values[0] > 0, *self.size_values[1:])


class Components(NamedTuple):
    """Each field has a leading axis over slots, except where a function takes one component."""

    means: Any  # (d,) in the table's columns
    axes: Any  # (d, d)
    precisions: Any  # (d,)
    tails: Any  # (d,)

    def squares(self, x: jax.Array, rounding: jax.Array) -> jax.Array:
        """Return the rows' squared distances along each axis, (d, n), with what rounding adds."""
        along = times_rows(self.axes.mT, x - self.means[..., None])
        return (along**2 + times_rows(self.axes.mT**2, rounding)) * self.precisions[..., None]

    def penalties(self, hyper: Hyper) -> Penalties:
        gaps = _along(self.axes, self.means - hyper.mean)
        of_mean = hyper.shrinkage * (self.precisions * gaps**2).sum(axis=-1) / 2
        return Penalties(hyper.rate * self.precisions.sum(axis=-1), of_mean)


class _Fit(NamedTuple):
    component: Components
    tails: TailFit
    latent: Any  # (d, n) the expected latent weights of the group's rows


def gibbs_updates(data: Data, prior: Hyperparameters) -> Conditioned:
    d = data.d
    tails = TailPrior(0.0, prior.tail_shape, prior.tail_rate)
    values = prior.mean - data.median, prior.shrinkage, prior.shape[0], prior.rate
    return Conditioned(
        MultiScale(),
        Hyper(data.median, *values, tails, tuple(prior.sizes or Sizes())),
        (),
        Components(np.zeros(d), np.eye(d), np.ones(d), np.full(d, FIRST_TAIL)),
        *data.cells(),
        data.robust_scales,
    )


@dataclass(frozen=True)
class MultiScale(Conditionals):
    needs_cross_products = True
    reads_rows = True
    # Two children of one split would have the same axes, which no pair to combine ever has.
    matches_moments = False

    def view_rounding(self, shared: Any, sums: jax.Array) -> jax.Array:
        return sums[:, None, :] * jnp.eye(sums.shape[-1])

    def log_densities(
        self, hyper: Hyper, shared: Any, components: Components, x: jax.Array, rounding: jax.Array
    ) -> jax.Array:
        kernel = tail_sampling.log_kernel(
            components.squares(x, rounding), components.tails[..., None], 1
        )
        peaks = (jnp.log(components.precisions) - LOG_TWO_PI).sum(axis=-1, keepdims=True) / 2
        return peaks + kernel.sum(axis=-2)

    def log_prior(self, hyper: Hyper, shared: Any, components: Components) -> jax.Array:
        precisions = components.precisions
        each = (
            log_gamma_density(precisions, hyper.shape, hyper.rate)
            + hyper.rate * precisions
            + log_normal_density(0.0, 1 / (hyper.shrinkage * precisions))
        )
        return each.sum(axis=-1) + hyper.sizes.log_kernel(components.penalties(hyper))

    def log_hyperprior(self, hyper: Any, shared: Any, components: Any, active: Any) -> jax.Array:
        return jnp.where(active[:, None], hyper.tails.log_density(components.tails), 0.0).sum()

    def estimate(self, hyper: Hyper, shared: Any, statistics: SufficientStatistics) -> Components:
        variances, axes = jnp.linalg.eigh(statistics.scatters)
        shapes, halves = hyper.shape + statistics.counts[:, None] / 2, jnp.maximum(variances, 0) / 2

        def resized(_: Any, components: Components) -> Components:
            of_scale = hyper.sizes.expected(components.penalties(hyper))[0][:, None]
            return components._replace(precisions=shapes / (of_scale * hyper.rate + halves))

        tails = jnp.full_like(variances, FIRST_TAIL)
        first = Components(statistics.means, axes, shapes / (hyper.rate + halves), tails)
        return jax.lax.fori_loop(0, FIRST_PASSES, resized, first)

    def predictive(self, hyper: Hyper, shared: Any, groups: Groups) -> jax.Array:
        def of_one(group: Groups) -> jax.Array:
            fitted = self._fitted(hyper, group).component
            return self.log_densities(hyper, shared, fitted, group.x, group.rounding)

        return _for_each_with_rows(of_one, groups)

    def evidence(
        self,
        stream: Stream,
        hyper: Hyper,
        shared: Any,
        groups: Groups,
        components: Components,
        new: jax.Array,
    ) -> tuple[Components, jax.Array]:
        present = jax.tree.map(lambda values: values[0], components)
        found, weight = jax.tree.map(
            lambda values: values[None], self._proposed(stream, hyper, groups, present, new[0])
        )
        has_rows = groups.counts > 0
        return where_new(new & has_rows, found, components), jnp.where(has_rows, weight, 0.0)

    def draw(
        self,
        stream: Stream,
        hyper: Hyper,
        shared: Any,
        groups: Groups,
        components: Components,
        active: Any,
    ) -> tuple[Any, Components]:
        labels, is_empty = groups.weights.argmax(axis=0), groups.counts == 0
        own = jax.tree.map(lambda values: values[labels], components)
        along = _along(own.axes, groups.x.T - own.means)
        squares = ((along**2 + _along(own.axes**2, groups.rounding.T)) * own.precisions).T
        tails = tail_sampling.redrawn(
            stream, hyper.tails, components.tails, squares, groups.weights, 1
        )
        latent = tail_sampling.draw_latent(stream, squares, tails[labels].T, 1)
        by_axis = _for_each_with_rows(lambda group: self._by_axis(group, latent), groups)

        shape, rates = hyper.sizes.conditional(components.penalties(hyper))
        sizes = stream.gamma(
            jnp.where(is_empty, hyper.sizes.shape, shape),
            jnp.where(is_empty, hyper.sizes.shape, rates),
        )
        of_scale, of_shrinkage = hyper.sizes.factors(sizes)
        shrinkages = of_shrinkage * hyper.shrinkage

        def turned(index: Any, one: Components, rows: SufficientStatistics, shrinkage: Any) -> Any:
            about = rows.scatters + rows.counts[:, None, None] * outer(rows.means - one.means)
            about = in_axes(about + shrinkage * outer(one.means - hyper.mean), one.axes)
            energies = one.precisions[:, None, None] * about
            return one.axes @ random_rotation(stream.fork(index), energies)

        axes = jax.vmap(turned)(jnp.arange(len(active)), components, by_axis, shrinkages)
        uniform, upper = jnp.linalg.qr(stream.normal(axes.shape))
        axes = where_new(is_empty, uniform * jnp.sign(diagonal(upper))[:, None, :], axes)
        centres, worth, scatters = jax.vmap(_normal_update, (None, 0, 0, 0))(
            hyper, shrinkages, axes, by_axis
        )
        precisions = stream.gamma(
            hyper.shape + groups.counts[:, None] / 2, of_scale[:, None] * hyper.rate + scatters / 2
        )
        centres += stream.normal(centres.shape) / jnp.sqrt(worth * precisions)
        return shared, Components(_along(axes.mT, centres), axes, precisions, tails)

    def parameters(self, hyper: Hyper, shared: Any, components: Components) -> Parameters:
        return {
            "means": hyper.origin + components.means,
            "covariances": from_axes(1 / components.precisions, components.axes),
            "axes": components.axes,
            "scales": components.precisions**-0.5,
            "tail_weights": components.tails,
        }

    def _by_axis(self, group: Groups, latent: jax.Array) -> SufficientStatistics:
        """Return a group's statistics under the latent weights of each axis in turn."""
        return statistics_of(self, (), group._replace(weights=group.weights * latent))

    def _fitted(self, hyper: Hyper, group: Groups) -> _Fit:
        d, count = len(group.x), group.counts[0]

        def em_step(_: Any, fit: _Fit) -> _Fit:
            squares = fit.component.squares(group.x, group.rounding)
            tail_fit = fit.tails.improved(hyper.tails, squares, group.weights, 1)
            tails = tail_fit.tails(hyper.tails)
            latent = group.weights * tail_sampling.latent_means(squares, tails[:, None], 1)
            # Rescaling the weights speeds EM (Kent, Tyler and Vardi 1994).
            latent *= count / latent.sum(axis=-1, keepdims=True)
            by_axis = self._by_axis(group, latent)
            axes = rotate_axes(
                fit.component.axes, by_axis.scatters, jnp.diag(fit.component.precisions)
            )
            of_scale, of_shrinkage = hyper.sizes.expected(fit.component.penalties(hyper))
            centres, _, scatters = _normal_update(
                hyper, of_shrinkage * hyper.shrinkage, axes, by_axis
            )
            precisions = (2 * hyper.shape + count) / (2 * of_scale * hyper.rate + scatters)
            return _Fit(Components(axes @ centres, axes, precisions, tails), tail_fit, latent)

        first = self.estimate(hyper, (), statistics_of(self, (), group))
        first = jax.tree.map(lambda values: values[0], first)
        start = _Fit(first, TailFit.first((d,)), jnp.zeros_like(group.x))
        return jax.lax.fori_loop(0, _EM_STEPS, em_step, start)

    def _proposed(
        self, stream: Stream, hyper: Hyper, group: Groups, present: Components, is_new: Any
    ) -> tuple[Components, jax.Array]:
        """Propose a component for one group, or keep the present one, and weigh it."""
        (fitted, tail_fit, latent), d = self._fitted(hyper, group), len(group.x)
        variances = _angle_variances(fitted, group, latent)
        axes, order, log_weight = axes_proposal.proposed(
            stream, fitted.axes, variances, present.axes, is_new
        )
        axes, present = axes[:, order], _reordered(present, order)
        tails, of_tails = tail_fit.proposed(stream, hyper.tails, present.tails, is_new)

        # A Student row says less than a normal one (Lange, Little and Taylor 1989).
        of_centre = (2 * fitted.tails + 1) / (2 * fitted.tails + 3)
        of_spread = fitted.tails / (fitted.tails + 1.5)
        of_scale, of_shrinkage = hyper.sizes.expected(fitted.penalties(hyper))
        expected, worth, scatters = _normal_update(
            hyper, of_shrinkage * hyper.shrinkage, axes, self._by_axis(group, latent)
        )
        shapes = hyper.shape + of_spread * group.counts / 2
        rates = of_scale * hyper.rate + of_spread * scatters / 2
        precisions = jnp.where(is_new, stream.gamma(shapes, rates), present.precisions)
        spreads = 1 / (of_centre * worth * precisions)
        drawn = expected + stream.normal((d,)) * jnp.sqrt(spreads)
        centres = jnp.where(is_new, drawn, present.means @ axes)
        proposal = log_gamma_density(precisions, shapes, rates)
        proposal += log_normal_density(centres - expected, spreads)

        component = Components(axes @ centres, axes, precisions, tails)
        densities = self.log_densities(hyper, (), component, group.x, group.rounding)
        log_weight += group.weights[0] @ densities + self.log_prior(hyper, (), component)
        shuffled = _reordered(component, jnp.argsort(stream.uniform((d,))))
        return shuffled, log_weight + (of_tails - proposal).sum()


def _for_each_with_rows(function: Callable[[Groups], Any], groups: Groups) -> Any:
    """Apply a function to one group at a time, and give zeros for a group without rows."""

    def of_one(weights: jax.Array) -> Any:
        traced = jax.jit(lambda: function(groups._replace(weights=weights[None])))
        blank = jax.tree.map(jnp.zeros_like, traced.eval_shape())
        return jax.lax.cond(weights.any(), traced, lambda: blank)

    return jax.lax.map(of_one, groups.weights)


def _normal_update(
    hyper: Hyper, shrinkage: Any, axes: jax.Array, by_axis: SufficientStatistics
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return along each axis the centre's posterior mean, its worth in rows, and the scatter."""
    means, worth, scatters = normal_wishart.update(hyper.mean, shrinkage, by_axis)
    along = (scatters * outer(axes.T)).sum(axis=(-2, -1))
    return (means * axes.T).sum(axis=-1), worth, jnp.maximum(along, 0.0)


def _angle_variances(fitted: Components, group: Groups, latent: jax.Array) -> jax.Array:
    """Return the variance of the angle in each plane, from the rows' squared scores, (d, d)."""
    along = times_rows(fitted.axes.T, group.x - fitted.means[:, None])
    pulls = latent * fitted.precisions[:, None] * along
    one_way = sums_of_products(pulls**2, along**2)
    information = one_way + one_way.T - 2 * sums_of_products(pulls * along, pulls * along)
    return axes_proposal.angle_variances(information)


def _along(axes: jax.Array, vectors: jax.Array) -> jax.Array:
    return (axes * vectors[..., None]).sum(axis=-2)


def _reordered(component: Components, order: jax.Array) -> Components:
    return Components(component.means, *(values[..., order] for values in component[1:]))

"""Reversible jump for a user's family, from nothing but its densities and its prior's draws.

A component is a vector of unconstrained coordinates. An empty one is drawn from the prior, and a
jump proposes one about the mode for its rows, or about one in the bank. Its own update is a
Metropolis step towards Newton's (Gamerman 1997). Derivatives shape only proposals, so poor ones
cost only speed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.models.conditionals import Conditionals, Groups
from mixpyro.models.custom import bank, coordinates
from mixpyro.models.custom.bank import Bank, Kernels
from mixpyro.models.custom.coordinates import Expansion, Newton, Packing, Terms
from mixpyro.models.family import Family
from mixpyro.models.parameters import Parameters
from mixpyro.numerics.compiled import slots
from mixpyro.numerics.compiled.static import StaticTree
from mixpyro.numerics.compiled.stream import Stream

_NEWTON_STEPS, _NEAR_MODE = 8, 0.25  # the most, and the gain at which they end
_IMPOSSIBLE = -1e100  # finite, so that a row of no weight counts for nothing
_LEAST_CURVATURE = 1.0  # in units of the prior's spread
_BLOCKS, _FEWEST_ROWS, _MOST_ROWS = 8, 8, 256


class Hyper(NamedTuple):
    values: StaticTree  # the family's own
    units: Any = None  # the prior's spread in each of a component's coordinates
    shared_units: Any = None
    bank: Any = None


@dataclass(frozen=True)
class Layout:
    """The coordinates of some of the prior's sites."""

    packing: Packing
    is_angle: tuple[bool, ...]

    def total(self, terms: dict[str, Any]) -> Any:
        return sum((terms[name] for name, _ in self.packing.shapes), jnp.zeros(()))

    def wrapped(self, point: jax.Array) -> jax.Array:
        return jnp.where(np.array(self.is_angle), (point + np.pi) % (2 * np.pi) - np.pi, point)

    def is_within_half_turn(self, gap: jax.Array) -> jax.Array:
        """A longer step is refused, so that only one step leads to each angle."""
        return (~np.array(self.is_angle) | (jnp.abs(gap) < np.pi)).all()


@dataclass(frozen=True)
class Custom(Conditionals):
    """The conditionals. A missing cell is marked by a negative rounding variance."""

    family: Family
    declared: Packing
    own: Layout
    shared: Layout

    reads_rows = True
    matches_moments = False
    needs_cross_products = False
    learns = True

    def view_rounding(self, shared: Any, sums: jax.Array) -> jax.Array:
        return jnp.zeros_like(sums)

    def terms(self, hyper: StaticTree, shared: Any, own: Any, key: Any = None) -> Terms:
        """Run the prior of one component, and draw the coordinates that are None."""
        given = {} if shared is None else self.shared.packing.unpacked(shared)
        given |= {} if own is None else self.own.packing.unpacked(own)
        return coordinates.prior_at(self.family, 1, hyper, given, key)

    def log_densities(
        self, hyper: Hyper, shared: Any, components: Any, x: jax.Array, rounding: jax.Array
    ) -> jax.Array:
        values = self.declared.packed(
            self.parameters(hyper, shared, components), (len(components),)
        )
        return coordinates.log_densities(self.family, self.declared, values, _rows(x, rounding)).T

    def log_prior(self, hyper: Hyper, shared: Any, components: Any) -> jax.Array:
        terms = partial(self.terms, hyper.values, shared)
        return jax.vmap(lambda own: self.own.total(terms(own).log_priors))(components)

    def log_hyperprior(self, hyper: Hyper, shared: Any, components: Any, active: Any) -> jax.Array:
        return self.shared.total(self.terms(hyper.values, shared, components[0]).log_priors)

    def parameters(self, hyper: Hyper, shared: Any, components: Any) -> Parameters:
        found = jax.vmap(lambda own: self.terms(hyper.values, shared, own).parameters)(components)
        return {name: values[:, 0] for name, values in found.items()}

    def guess(self, hyper: Hyper, shared: Any, groups: Groups) -> jax.Array:
        return hyper.bank.kernels.centres[hyper.bank.heights(groups.weights).argmax(axis=-1)]

    def predictive(self, hyper: Hyper, shared: Any, groups: Groups) -> jax.Array:
        def of_group(_: Any, weights: jax.Array) -> jax.Array:
            mode = self._mode(hyper, shared, groups._replace(weights=weights))[0].centres
            return self.log_densities(hyper, shared, mode, groups.x, groups.rounding)

        return slots.each(of_group, groups.counts > 0, groups.weights, 0 * groups.weights)

    def evidence(
        self, stream: Stream, hyper: Hyper, shared: Any, groups: Groups, components: Any, new: Any
    ) -> tuple[jax.Array, jax.Array]:
        laplace, height = self._mode(hyper, shared, groups)
        log_shares = bank.log_shares(hyper.bank.heights(groups.weights)[0], height, components.size)
        both = laplace, hyper.bank.kernels
        at = stream.choice(jnp.exp(log_shares))
        chosen = jax.tree.map(lambda one, many: jnp.where(at == 0, one, many[at - 1]), *both)
        step = chosen.step(stream)
        own = jnp.where(new[0], self.own.wrapped(chosen.centres[0] + step), components[0])
        each = [one.log_densities(self.own.wrapped(own - one.centres)) for one in both]
        proposal = jax.nn.logsumexp(log_shares + jnp.concatenate(each))

        weight = self._height(hyper, shared, groups, own) - proposal
        is_valid = ~new[0] | self.own.is_within_half_turn(step)
        return own[None], jnp.where(is_valid, weight, -jnp.inf)[None]

    def new_bank(self, hyper: Hyper, shared: Any, components: Any, groups: Groups) -> Bank:
        at = np.arange(bank.SIZE) % len(components)
        padded = shared[at], components[at], groups._replace(weights=groups.weights[at])
        found = jax.device_get(_bank(self, hyper._replace(bank=None), *padded))
        if hyper.bank is None:
            return found
        first = bank.FIRST
        return jax.tree.map(
            lambda old, new: np.append(old[:first], new[:-first], 0), hyper.bank, found
        )

    def banked(self, hyper: Hyper, shared: Any, own: Any, group: Groups) -> Bank:
        """Return one component's entry, half of Newton's step nearer to its rows' mode."""
        found = self._of_own(hyper, shared, _Members.of(group, group.weights), own)
        newton = Newton.of(found, hyper.units, _LEAST_CURVATURE)
        reach = jnp.linalg.norm(newton.whitener @ newton.step) / np.sqrt(len(own))
        share = group.weights.any() / jnp.maximum(reach, 1.0) / 2
        centre = self.own.wrapped(own + share * newton.step)
        kernel = Kernels(centre, *newton[1:])
        kernel = bank.narrowed(kernel, partial(self._height, hyper, shared, group))
        heights = self._log_terms(hyper, shared, group, centre)
        return Bank(
            kernel, *(jnp.fmin(jnp.fmax(one, _IMPOSSIBLE), -_IMPOSSIBLE) for one in heights)
        )

    def draw(
        self,
        stream: Stream,
        hyper: Hyper,
        shared: Any,
        groups: Groups,
        components: Any,
        active: Any,
    ) -> tuple[Any, Any]:
        """The empty components come last, so the other steps can integrate them out."""
        has_rows = groups.counts > 0

        def updated(at: jax.Array, each: Any) -> jax.Array:
            expand = partial(self._of_own, hyper, shared, _Members.of(groups, each[1][0]))
            return _stepped(stream.fork(at), expand, each[0][0], self.own, hyper.units)[None]

        def drawn(at: jax.Array, _: Any) -> jax.Array:
            found = self.terms(hyper.values, shared, None, stream.fork(at).jax_key())
            return self.own.packing.packed(found.coordinates)[None]

        components = slots.each(updated, has_rows, (components, groups.weights), components)
        if self.shared.packing.size:
            expand = partial(self._of_shared, hyper, groups, components)
            shared = _stepped(stream, expand, shared, self.shared, hyper.shared_units)
        return shared, slots.each(drawn, active & ~has_rows, (), components)

    def _log_terms(self, hyper: Hyper, shared: Any, group: Groups, own: Any) -> tuple[Any, Any]:
        """Return the log prior of one component's coordinates, and each row's log density."""
        terms = self.terms(hyper.values, shared, own)
        prior = self.own.total(terms.log_priors) + self.own.total(terms.log_jacobians)
        return prior, self.log_densities(hyper, shared, own[None], group.x, group.rounding)[0]

    def _height(self, hyper: Hyper, shared: Any, group: Groups, own: Any) -> jax.Array:
        prior, of_rows = self._log_terms(hyper, shared, group, own)
        return prior + jnp.where(group.weights > 0, of_rows, 0.0).sum()

    def _mode(self, hyper: Hyper, shared: Any, group: Groups) -> tuple[Kernels, jax.Array]:
        """Return a kernel near a group's mode, and the height there, from its rows alone."""
        expand = partial(self._of_own, hyper, shared, _Members.of(group, group.weights[0]))

        def step(carry: tuple) -> tuple:
            steps, length, point, value, newton = carry
            found = expand(tried := point + length * newton.step)
            better = 1.0, tried, found.value, Newton.of(found, hyper.units, _LEAST_CURVATURE)
            keep = partial(jnp.where, (found.value > value) | (steps == 0))
            return steps + 1, *jax.tree.map(keep, better, (length / 4, point, value, newton))

        def is_far(carry: tuple) -> jax.Array:
            steps, length, *_, newton = carry
            gain = length * ((newton.whitener @ newton.step) ** 2).sum() / 2
            return (steps == 0) | ((steps < _NEWTON_STEPS) & (gain > _NEAR_MODE))

        first = self.guess(hyper, shared, group)[0]
        none = Newton(0 * first, jnp.eye(len(first)), jnp.eye(len(first)), jnp.zeros(()))
        carry = jnp.int64(0), jnp.ones(()), first, jnp.zeros(()), none
        _, length, point, value, newton = jax.lax.while_loop(is_far, step, carry)
        point += jnp.where(is_far((1, length, newton)), 0.0, length) * newton.step
        return Kernels.one(point, newton), value

    def _of_own(self, hyper: Hyper, shared: Any, members: "_Members", own: Any) -> Expansion:
        return self._expansion(lambda at: self.terms(hyper.values, shared, at), members, own)

    def _of_shared(self, hyper: Hyper, groups: Groups, components: Any, shared: Any) -> Expansion:
        def of_prior(shared: jax.Array) -> jax.Array:
            terms = self.terms(hyper.values, shared, components[0])
            return self.shared.total(terms.log_priors) + self.shared.total(terms.log_jacobians)

        def of_group(_: Any, each: Any) -> Any:
            members = _Members.of(groups, each[1][0])
            found = self._expansion(
                lambda at: self.terms(hyper.values, at, each[0][0]), members, shared
            )
            return jax.tree.map(lambda values: values[None], found)

        prior = Expansion.of(of_prior, shared)
        blank = jax.tree.map(lambda one: jnp.zeros((len(components), *one.shape)), prior)
        each = slots.each(of_group, groups.counts > 0, (components, groups.weights), blank)
        return jax.tree.map(lambda one, others: one + others.sum(axis=0), prior, each)

    def _expansion(
        self, terms_at: Callable[[jax.Array], Terms], members: "_Members", point: jax.Array
    ) -> Expansion:
        """Expand the log density of one component's coordinates and of its rows."""
        values = self.declared.packed(terms_at(point).parameters)
        expand = partial(coordinates.likelihood_expansion, self.family, self.declared, values)
        of_rows = members.total(expand, len(values))

        def height(point: jax.Array) -> jax.Array:
            terms = terms_at(point)
            prior = self.own.total(terms.log_priors) + self.own.total(terms.log_jacobians)
            return prior + of_rows.near(self.declared.packed(terms.parameters))

        return Expansion.of(height, point)


class _Members(NamedTuple):
    """A group's rows, which a sum visits without the others."""

    rows: Any  # (padded n, 2, d), all of them with their rounding
    places: Any  # those of the members first
    count: Any

    @classmethod
    def of(cls, groups: Groups, weights: jax.Array) -> "_Members":
        n = len(weights)

        def add(at: jax.Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            return carry[0].at[carry[1]].set(at), carry[1] + (weights[at] > 0)

        found = jax.lax.fori_loop(0, n, add, (jnp.zeros(n, int), jnp.int64(0)))
        return cls(_rows(groups.x, groups.rounding), *found)

    def total(self, expand: Callable[[Any, Any], Expansion], size: int) -> Expansion:
        width = int(np.clip(len(self.places) // _BLOCKS, _FEWEST_ROWS, _MOST_ROWS))

        def add(block: jax.Array, total: Expansion) -> Expansion:
            at = block * width + np.arange(width)
            rows = self.rows[self.places[jnp.minimum(at, self.count - 1)]]
            return jax.tree.map(jnp.add, total, expand(rows, 1.0 * (at < self.count)))

        zero = Expansion(jnp.zeros(()), jnp.zeros(size), jnp.zeros((size, size)))
        return jax.lax.fori_loop(0, -(-self.count // width), add, zero)


def _stepped(
    stream: Stream, expand: Callable[[Any], Expansion], point: Any, layout: Layout, units: Any
) -> jax.Array:
    """Make a Metropolis-Hastings step that goes a random share of Newton's.

    The proposal would leave a normal posterior invariant, and short ones serve where it is not.
    """
    share = jnp.minimum(1.5 * stream.uniform(), 1.0) ** 2
    spread, noise = jnp.sqrt(share * (2 - share)), stream.normal(point.shape)

    def visit(at: jax.Array, _: Any) -> tuple[jax.Array, Any]:
        found = expand(at)
        newton = Newton.of(found, units, _LEAST_CURVATURE)
        centre, gap = at + share * newton.step, spread * newton.axes @ noise
        return layout.wrapped(centre + gap), (at, found.value, newton, centre, gap)

    points, values, newtons, centres, gaps = jax.lax.scan(visit, point, length=2)[1]
    back = newtons.whitener[1] @ layout.wrapped(point - centres[1]) / spread
    log_ratio = jnp.diff(values + newtons.log_determinant)[0] + (noise @ noise - back @ back) / 2
    # A start may make a row impossible, and must be able to leave.
    is_taken = (jnp.log(stream.uniform()) < log_ratio) | (values[0] == -jnp.inf)
    is_taken &= layout.is_within_half_turn(gaps[0]) & jnp.isfinite(values[1])
    return jnp.where(is_taken, points[1], point)


@partial(jax.jit, static_argnums=0)
def _bank(custom: Custom, hyper: Hyper, shared: Any, components: Any, groups: Groups) -> Bank:
    def of_one(each: tuple) -> Bank:
        return custom.banked(hyper, each[0], each[1], groups._replace(weights=each[2]))

    return jax.lax.map(of_one, (shared, components, groups.weights))


def _rows(x: jax.Array, rounding: jax.Array) -> jax.Array:
    return jnp.stack([jnp.where(rounding < 0, jnp.nan, x).T, jnp.abs(rounding).T], axis=1)

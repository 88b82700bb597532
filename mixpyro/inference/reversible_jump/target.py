"""The distribution that a chain samples, as one pytree for compiled code."""

import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import betaln, gammaln

from mixpyro.data.beside import errors_of
from mixpyro.data.intervals import Hidden
from mixpyro.data.recording import Recording
from mixpyro.data.table import Table
from mixpyro.data.views import normal_table
from mixpyro.inference.reversible_jump.library import Library
from mixpyro.models.bound import BoundModel
from mixpyro.models.conditionals import (
    Conditionals,
    Conditioned,
    Groups,
    padded_rows,
    statistics_of,
)
from mixpyro.models.distributions.cells import Cells
from mixpyro.models.weights import log_dirichlet_constant
from mixpyro.numerics.arrays import SufficientStatistics, outer
from mixpyro.numerics.compiled import blocks, slots, special
from mixpyro.numerics.compiled.stream import Stream

_MOST_AT_ONCE = 16  # columns, above which all rows' cross products would not stay in cache


class CountTables(NamedTuple):
    """The terms that depend on K alone, indexed by K. Ratios are for a step from K to K + 1."""

    log_prior: Any  # log p(K), with the constant of the Dirichlet density
    grow_share: Any  # how often a move that may go either way proposes to add a component
    log_prior_ratio: Any  # log p(K + 1) / p(K)
    log_move_ratio: Any  # log (1 - grow_share[K + 1]) / grow_share[K]
    log_weights_ratio: Any  # of the Dirichlet constants: -log B(delta, K delta)
    log_labels_ratio: Any  # of the constants of p(labels | K), with the weights integrated out
    log_partition: Any  # log p(K) K!, with that constant


class HiddenRows(NamedTuple):
    """The rows that have hidden cells, in the table's units."""

    places: Any  # (padded count,)
    x: Any  # (d, padded count)
    rounding: Any
    cells: Hidden
    centre: Any  # (d,) of the table


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Target:
    """The data and the prior. Only ``conditionals`` and the shapes decide what is compiled."""

    conditionals: Conditionals = dataclasses.field(metadata={"static": True})
    hyper: Any
    rows: Any  # (d, padded n)
    rounding: Any  # (d, padded n)
    n: Any
    unit: Any  # (d,)
    concentration: Any  # (slots,), all alike unless K is known
    counts: CountTables
    uses_likelihood: Any
    column_scales: Any  # (d,) or None
    library: Any  # a `Library`, or None if no move reads one
    hidden: HiddenRows | None = None

    def completed(self, rows: Any) -> "Target":
        """Return the target at a chain's hidden values."""
        return self if rows is None else dataclasses.replace(self, rows=rows)

    @property
    def slots(self) -> int:
        return len(self.concentration)

    @property
    def is_row(self) -> jax.Array:
        return jnp.arange(self.rows.shape[-1]) < self.n

    def log_densities(self, shared: Any, components: Any, x: jax.Array) -> jax.Array:
        densities = partial(self.conditionals.log_densities, self.hyper, shared, components)
        return jnp.where(
            self.uses_likelihood, blocks.mapped(densities, self.n, x, self.rounding), 0.0
        )

    def members(self, labels: jax.Array) -> jax.Array:
        return labels == np.arange(self.slots)[:, None]

    def groups(self, x: jax.Array, weights: jax.Array) -> Groups:
        return Groups(x, self.rounding, weights.astype(float), self.n)

    def statistics(self, shared: Any, x: jax.Array, weights: jax.Array) -> SufficientStatistics:
        """Return the sufficient statistics of groups with (groups, n) weights on the rows."""
        return statistics_of(self.conditionals, shared, self.groups(x, weights))

    def statistics_by_label(
        self, shared: Any, x: jax.Array, labels: jax.Array, count: int | None = None
    ) -> SufficientStatistics:
        """Return those of each slot, or of ``count`` blocks. The cost does not grow with K."""
        summed = partial(jax.ops.segment_sum, num_segments=count or self.slots)
        m = self.conditionals.scattered

        def sums(x: jax.Array, rounding: jax.Array, labels: jax.Array) -> jax.Array:
            return summed(jnp.vstack([jnp.ones(len(labels)), x, rounding]).T, labels)

        totals = blocks.summed(sums, self.n, x, self.rounding, labels)
        counts, means = totals[:, 0], totals[:, 1 : len(x) + 1] / jnp.maximum(totals[:, :1], 1)
        hidden = self.conditionals.view_rounding(shared, totals[:, len(x) + 1 :])

        def scatters(x: jax.Array, labels: jax.Array) -> jax.Array:
            gaps = x[:m].T - means[:, :m].at[jnp.maximum(labels, 0)].get(mode="clip")
            if not self.conditionals.needs_cross_products:
                return summed(gaps**2, labels)
            if gaps.shape[1] <= _MOST_AT_ONCE:
                return summed(outer(gaps), labels)
            by_column = jax.lax.map(lambda column: summed(gaps * column[:, None], labels), gaps.T)
            return by_column.swapaxes(0, 1)

        return SufficientStatistics(
            counts, means, hidden + blocks.summed(scatters, self.n, x, labels)
        )

    def observed(self, x: jax.Array, members: Any, statistics: SufficientStatistics) -> Any:
        """Return what the family sees of some groups, which is nothing without the likelihood."""
        if self.conditionals.reads_rows:
            return self.groups(x, members & self.uses_likelihood)
        return jax.tree.map(lambda values: values * self.uses_likelihood, statistics)

    def block_weights(
        self,
        stream: Stream,
        shared: Any,
        x: jax.Array,
        members: jax.Array,
        statistics: SufficientStatistics,
        components: Any,
        new: jax.Array,
    ) -> tuple[Any, jax.Array]:
        """Propose the ``new`` components, and return all with their blocks' log weights.

        A weight is the family's evidence, times the block's factor in the prior of the partition.
        """
        if self.conditionals.is_coupled:
            components, evidence = self.conditionals.evidence(
                stream, self.hyper, shared, self.observed(x, members, statistics), components, new
            )
        else:

            def of_block(at: jax.Array, own: Any) -> tuple[Any, jax.Array]:
                observed = self.observed(x, *own[:2])
                return self.conditionals.evidence(
                    stream.fork(at), self.hyper, shared, observed, *own[2:]
                )

            components, evidence = slots.each(
                of_block,
                statistics.counts > 0,
                (members, statistics, components, new),
                (components, jnp.zeros(len(new))),
            )
        delta = self.concentration[0]
        of_size = special.gammaln(delta + statistics.counts) - special.gammaln(delta)
        return components, jnp.where(statistics.counts > 0, evidence + of_size, 0.0)


def target_of(
    bound: BoundModel,
    conditioned: Conditioned,
    slots: int,
    prior_only: bool,
    library: Library | None,
) -> Target:
    k_prior, n = bound.k_prior, bound.table.n
    declared = bound.weights.dirichlet(min(k_prior))
    concentration = np.pad(declared, (0, slots - len(declared)), mode="edge")
    padding, hidden = ((0, 0), (0, padded_rows(n) - n)), hidden_rows(bound)
    rounding = conditioned.rounding
    if hidden is not None:
        block = bound.recording.normal_rows(bound.table.labelled.values)
        is_hidden = bound.recording.normal.intervals(block).is_hidden.T
        rounding = rounding * ~np.pad(is_hidden, [(0, len(rounding) - len(is_hidden)), (0, 0)])
    return Target(
        conditionals=conditioned.conditionals,
        hyper=jax.tree.map(lambda v: v if np.ndim(v) else np.float64(v), conditioned.hyper),
        rows=np.pad(conditioned.rows, padding),
        rounding=np.pad(rounding, padding),
        n=np.int64(n),
        unit=conditioned.unit,
        concentration=concentration,
        counts=_count_tables(k_prior, concentration, n),
        uses_likelihood=np.bool_(not prior_only),
        column_scales=conditioned.column_scales,
        library=library,
        hidden=hidden,
    )


def hidden_rows(bound: BoundModel) -> HiddenRows | None:
    if not (bound.family.takes_intervals and len(bound.table.normal_columns)):
        return None
    return bound.table.derived(_hidden_rows, bound.recording)


def _hidden_rows(table: Table, recording: Recording) -> HiddenRows | None:
    block, m = recording.normal_rows(table.labelled.values), len(table.normal_columns)
    x, errors = block[:, :m], errors_of(block, m) if table.has_errors else None
    rounding, cells, at, _ = Cells.of(recording.normal, x, errors, merges=False)
    if cells is None:
        return None
    places = np.where(np.diff(at, prepend=-1) > 0, at, padded_rows(table.n))
    centre = normal_table(table).centre
    return HiddenRows(places, np.nan_to_num(x[at].T), rounding[at].T, cells, centre)


def _count_tables(k_prior: Any, concentration: np.ndarray, n: int) -> CountTables:
    k = np.arange(len(concentration) + 2)
    probabilities = np.array([k_prior.get(count, 0.0) for count in k])
    can_grow, can_shrink = k < max(k_prior), k > min(k_prior)
    grow_share = can_grow / np.maximum(can_grow * 1 + can_shrink, 1)
    each = np.append(concentration, concentration[-1])
    of_weights = np.array([0.0, *(log_dirichlet_constant(each[:count]) for count in k[1:])])
    of_labels = np.append(0.0, betaln(np.cumsum(each), n))
    # Steps that leave the allowed K have no finite ratio, and the moves do not propose them.
    with np.errstate(divide="ignore", invalid="ignore"):
        log_prior = np.log(probabilities)
        return CountTables(
            (log_prior + of_weights)[:-1],
            grow_share[:-1],
            np.diff(log_prior),
            np.log((1 - grow_share[1:]) / grow_share[:-1]),
            np.diff(of_weights),
            np.diff(of_labels),
            (log_prior + gammaln(k + 1) + of_labels)[:-1],
        )

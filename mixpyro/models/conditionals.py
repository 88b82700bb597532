"""The interface that a family offers for sampling components given a partition of the rows."""

from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.models.parameters import Parameters, in_table_units
from mixpyro.numerics.arrays import SufficientStatistics, padded_size
from mixpyro.numerics.compiled import blocks
from mixpyro.numerics.compiled.algebra import sums_of_products
from mixpyro.numerics.compiled.stream import Stream


class Groups(NamedTuple):
    """Groups of rows, each given by a weight on every row."""

    x: Any  # (d, padded n)
    rounding: Any  # (d, padded n)
    weights: Any  # (groups, padded n)
    n: Any

    @property
    def counts(self) -> jax.Array:
        return self.weights.sum(axis=-1)


class Conditionals(Protocol):
    """The densities, Gibbs updates and jump proposals that reversible jump needs from a family.

    The methods are pure JAX functions on a hashable object, which is the static argument of
    compiled loops. Three pytrees pass through them: ``hyper`` is fixed, ``shared`` holds the
    unknowns that belong to no one component, and ``components`` has a leading axis over slots.
    Given ``shared``, the components are independent under the prior, which does not depend on K.

    Rows, of shape (d, n), and their sufficient statistics are in the coordinates of ``view``.
    The cells' rounding variances, (d, n), are in the table's columns, and scatters include them.
    Densities of parameters are those of the NumPyro program's sites, so they are densities of
    precisions rather than of variances.
    """

    # Whether `evidence` and `draw` take `Groups`, because no statistics are sufficient.
    reads_rows: ClassVar[bool] = False
    matches_moments: ClassVar[bool] = True
    learns: ClassVar[bool] = False  # whether `hyper` has a field `bank`, which `new_bank` improves

    @property
    def is_coupled(self) -> bool:
        """Whether the components share a parameter that ``evidence`` integrates or proposes.

        It must then be given all groups of a partition, and only the sum of its weights counts.
        """
        return False

    @property
    def needs_cross_products(self) -> bool:
        """Whether scatters are (d, d) matrices, or only their diagonals."""

    @property
    def scattered(self) -> int | None:
        """How many of the first coordinates have scatters, if not all."""
        return None

    def view(self, shared: Any, rows: jax.Array) -> jax.Array:
        """Return the rows, (d, n), in the coordinates that the components use."""
        return rows

    def view_rounding(self, shared: Any, sums: jax.Array) -> jax.Array:
        """Return what groups' summed rounding variances, (groups, d), add to their scatters."""

    def log_densities(
        self, hyper: Any, shared: Any, components: Any, x: jax.Array, rounding: jax.Array
    ) -> jax.Array:
        """Return each row's log density in each slot, (slots, n), with fine steps spread."""

    def log_densities_beside(self, components: Any, x: jax.Array) -> Any:
        """Return the part of those from coordinates that have no scatters, if there are any."""
        return None

    def log_prior(self, hyper: Any, shared: Any, components: Any) -> jax.Array:
        """Return the log prior of each mean and precision given the hyperparameters, (slots,)."""

    def log_hyperprior(self, hyper: Any, shared: Any, components: Any, active: Any) -> jax.Array:
        """Return the log prior of the unknown hyperparameters, shared or a component's own."""

    def match_moments(
        self, stream: Stream, hyper: Any, shared: Any, pair: Any, share: Any, splits: Any
    ) -> tuple[Any, jax.Array]:
        """Split the first component of ``pair`` if ``splits`` is true, or else combine the two.

        ``share`` is the first child's fraction of the parent's weight. The first result holds the
        two children and then their parent, which has the moments of their mixture. The second is
        the split's log(Jacobian / density of its random numbers). A hyperparameter that is drawn
        from its prior counts in neither the Jacobian nor that density.
        """
        raise TypeError("These components have no split that matches moments.")

    def estimate(self, hyper: Any, shared: Any, statistics: SufficientStatistics) -> Any:
        """Return a deterministic estimate of each component from its group of rows."""
        raise TypeError("These components have no sufficient statistics.")

    def guess(self, hyper: Any, shared: Any, groups: Groups) -> Any:
        """Return a rough, deterministic fit to each group."""
        return self.estimate(hyper, shared, statistics_of(self, shared, groups))

    def predictive(self, hyper: Any, shared: Any, groups: Groups) -> jax.Array:
        """Approximate each row's log density given the other rows of each group, (groups, n)."""
        fitted = self.guess(hyper, shared, groups)
        return self.log_densities(hyper, shared, fitted, groups.x, groups.rounding)

    def new_bank(self, hyper: Any, shared: Any, components: Any, groups: Groups) -> Any:
        """Return a new bank of proposals, from components with their shared values and rows."""
        raise TypeError("These components learn no proposals.")

    def with_proposed_shared(
        self, stream: Stream, hyper: Any, shared: Any, statistics: SufficientStatistics, is_new: Any
    ) -> tuple[Any, SufficientStatistics, Any]:
        """Propose ``shared`` for a whole partition if ``is_new``, or else keep it.

        Return it, the statistics in its view, and its log(prior / proposal).
        """
        return shared, statistics, 0.0

    def evidence(
        self,
        stream: Stream,
        hyper: Any,
        shared: Any,
        statistics: Any,
        components: Any,
        new: Any,
    ) -> tuple[Any, jax.Array]:
        """Propose the ``new`` components, and return all components with their log weights.

        A component's weight is prior x likelihood of its group of rows / proposal density, which
        for a conjugate family is the marginal likelihood. Parameters may be integrated out and keep
        outdated values, provided that ``draw`` replaces them without reading them. Unless the
        components are coupled, it is given one group at a time.
        """

    def draw(
        self,
        stream: Stream,
        hyper: Any,
        shared: Any,
        statistics: Any,
        components: Any,
        active: Any,
    ) -> tuple[Any, Any]:
        """Return ``(shared, components)`` after one Gibbs sweep.

        A component without rows is drawn afresh from the prior, whatever its slot held.
        """

    def parameters(self, hyper: Any, shared: Any, components: Any) -> Parameters:
        """Return all parameters but the mixing weights, in the units of the chain's rows."""

    def reported(self, parameters: Parameters, column_scales: Any) -> Parameters:
        return parameters if column_scales is None else in_table_units(parameters, column_scales)


class Conditioned(NamedTuple):
    """A family's conditionals, with the arrays that they take."""

    conditionals: Conditionals
    hyper: Any
    shared: Any  # the initial value
    component: Any  # the initial value of every slot, without the leading axis
    rows: np.ndarray  # (d, n), centred
    rounding: np.ndarray  # (d, n), each cell's rounding variance
    unit: np.ndarray  # (d,) scales that make the coordinates of `view` comparable
    cautions: tuple[str, ...] = ()  # how these data may mislead a sampler under this prior
    column_scales: np.ndarray | None = None  # (d,), if all else is in columns divided by these


def padded_rows(n: int) -> int:
    return padded_size(n, least=16)


def statistics_of(conditionals: Conditionals, shared: Any, groups: Groups) -> SufficientStatistics:
    """Return the sufficient statistics of the groups, with rounding in their scatters."""
    (x, rounding, weights, n), counts = groups, groups.counts

    def sums(x: jax.Array, rounding: jax.Array, weights: jax.Array) -> jax.Array:
        return sums_of_products(weights, jnp.stack([x, rounding]))

    totals, hidden = blocks.summed(sums, n, x, rounding, weights)
    means = totals / jnp.where(counts > 0, counts, 1.0)[:, None]
    hidden = conditionals.view_rounding(shared, hidden)

    def scatters(x: jax.Array, weights: jax.Array) -> jax.Array:
        gaps = x[: conditionals.scattered] - means[:, : conditionals.scattered, None]
        weighted = gaps * weights[:, None, :]
        if conditionals.needs_cross_products:
            return sums_of_products(weighted, gaps)
        return (weighted * gaps).sum(axis=-1)

    return SufficientStatistics(counts, means, hidden + blocks.summed(scatters, n, x, weights))


def where_new(new: jax.Array, proposed: Any, present: Any) -> Any:
    """Take the ``new`` slots of every array from ``proposed``, and the others from ``present``."""

    def of_one(one: jax.Array, other: jax.Array) -> jax.Array:
        return jnp.where(new.reshape(new.shape + (1,) * (one.ndim - new.ndim)), one, other)

    return jax.tree.map(of_one, proposed, present)


def log_logistic_proposal(
    stream: Stream, centres: jax.Array, scales: Any, present: jax.Array, new: Any
) -> tuple[jax.Array, jax.Array]:
    """Draw the ``new`` values with logistic logs, and return all with their log density."""
    drawn = centres + scales * jax.scipy.special.logit(stream.uniform(centres.shape))
    values = jnp.where(new, jnp.exp(drawn), present)
    logs = jnp.log(values)
    return values, jax.scipy.stats.logistic.logpdf(logs, centres, scales) - logs

"""Full conditionals of components that share their axes, under each of the two priors."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.data.wording import counted
from mixpyro.models.common import axes_proposal
from mixpyro.models.common.along_axes import (
    AlongAxes,
    AxisComponents,
    AxisFrame,
    AxisHyper,
    first_frame,
)
from mixpyro.models.common.gamma import log_gamma_density
from mixpyro.models.common.rotation_sampling import energies_of, random_rotation
from mixpyro.models.conditionals import Conditioned, log_logistic_proposal
from mixpyro.models.data import Data
from mixpyro.models.parameters import Parameters
from mixpyro.models.shared_axes.priors import Hyperparameters, ZhangValues
from mixpyro.numerics.arrays import SufficientStatistics, outer
from mixpyro.numerics.compiled.algebra import diagonal, in_axes, principal_axes, times_rows
from mixpyro.numerics.compiled.rotations import rotate_axes
from mixpyro.numerics.compiled.special import gammaln
from mixpyro.numerics.compiled.stream import Stream

# On tied rows that are taken for exact the posterior is improper, and a variance would drift
# to 0. It stops at this fraction of the prior's own scale, where float64 no longer tells rows
# apart.
_VARIANCE_FLOOR = 1e-28
_FIT_STEPS, _LOGISTIC_SCALE = 4, 0.65


def gibbs_updates(data: Data, hyper: Hyperparameters, axes: np.ndarray) -> Conditioned:
    """Return the conditionals for a table. Learned axes take ``axes`` only as an initial value."""
    prior, learned = hyper.values, hyper.axes is None
    variances = np.diag(axes.T @ data.covariance @ axes)
    if learned:
        variances = np.full(data.d, variances.mean())
    rows, rounding = data.cells()
    rows = rows if learned else axes.T @ rows
    return Conditioned(
        UnderZhang(learned) if isinstance(prior, ZhangValues) else UnderRichardsonGreen(learned),
        AxisHyper(data.median, prior),
        first_frame(data, axes, prior.mean, variances / 100),
        AxisComponents(np.zeros(data.d), variances / 100, np.ones(1)),
        rows,
        rounding,
        np.sqrt(variances),
        _cautions(data),
    )


def _cautions(data: Data) -> tuple[str, ...]:
    if data.rounding.widths.any() or not (
        repeats := int(data.n) - np.unique(data.cells()[0], axis=1).shape[1]
    ):
        return ()
    return (
        f"The data hold {counted(repeats, 'duplicate row')}. Under this prior a component can "
        "shrink onto equal rows without limit, which inflates K. Give the columns' rounding steps "
        "as resolution=, or use the default prior and resolution.",
    )


@dataclass(frozen=True)
class _SharedAxes(AlongAxes):
    learned: bool

    @property
    def needs_cross_products(self) -> bool:
        return self.learned

    def view(self, frame: AxisFrame, rows: jax.Array) -> jax.Array:
        return times_rows(frame.axes.T, rows) if self.learned else rows

    def parameters(
        self, hyper: AxisHyper, frame: AxisFrame, components: AxisComponents
    ) -> Parameters:
        found = super().parameters(hyper, frame, components)
        axes = jnp.broadcast_to(frame.axes, found["covariances"].shape)
        return found | {"axes": axes, "scales": jnp.sqrt(components.variances)}

    def with_proposed_shared(
        self, stream: Stream, hyper: Any, frame: Any, statistics: SufficientStatistics, is_new: Any
    ) -> tuple[AxisFrame, SufficientStatistics, Any]:
        """Propose learned axes near the groups' common principal components (Flury 1984)."""
        if not self.learned:
            return frame, statistics, 0.0
        counts, d = statistics.counts[:, None], len(frame.axes)
        # The fit is made in the table's columns, so that it does not depend on the present axes.
        scatters = in_axes(statistics.scatters, frame.axes.T)
        pooled = scatters.sum(axis=0)
        ridge = jnp.trace(pooled) / counts.sum() / d + np.finfo(float).tiny

        def along(axes: jax.Array) -> tuple[jax.Array, jax.Array]:
            squares = diagonal(in_axes(scatters, axes))
            return squares, jnp.maximum(counts - 1, 0) / (squares + ridge)

        fitted = jax.lax.fori_loop(
            0,
            _FIT_STEPS,
            lambda _, axes: rotate_axes(axes, scatters, along(axes)[1]),
            principal_axes(pooled),
        )
        squares, precisions = (values[..., None] - values[:, None] for values in along(fitted))
        variances = axes_proposal.angle_variances(-(squares * precisions).sum(axis=0))
        axes, _, log_weight = axes_proposal.proposed(stream, fitted, variances, frame.axes, is_new)
        axes = jnp.where(is_new, axes[:, jnp.argsort(stream.uniform((d,)))], axes)
        turn = frame.axes.T @ axes
        turned = statistics._replace(
            means=statistics.means @ turn, scatters=in_axes(scatters, axes)
        )
        return AxisFrame(axes, frame.centre @ turn, frame.rates), turned, log_weight

    def _squares_about(self, statistics: SufficientStatistics, means: jax.Array) -> jax.Array:
        return (
            self.squares(statistics) + statistics.counts[:, None] * (statistics.means - means) ** 2
        )

    def _turned(
        self,
        stream: Stream,
        frame: AxisFrame,
        statistics: SufficientStatistics,
        components: AxisComponents,
        active: jax.Array,
        from_prior: Any = 0.0,
    ) -> tuple[AxisFrame, AxisComponents]:
        """Update learned axes by a random rotation, with the means fixed in the table's columns."""
        if not self.learned:
            return frame, components
        per_row = outer(statistics.means - components.means)
        scatters = statistics.scatters + statistics.counts[:, None, None] * per_row + from_prior
        precisions = jnp.where(active[:, None], 1 / components.variances, 0.0)
        rotation = random_rotation(stream, energies_of(scatters, precisions))
        frame = AxisFrame(frame.axes @ rotation, frame.centre @ rotation, frame.rates)
        return frame, components._replace(means=components.means @ rotation)


@dataclass(frozen=True)
class UnderRichardsonGreen(_SharedAxes):
    """The conditionals under the prior of Richardson and Green (1997), applied along each axis."""

    def mean_variances(self, hyper: AxisHyper, components: AxisComponents) -> jax.Array:
        return hyper.prior.spread**2

    def log_precision_prior(self, hyper: AxisHyper, frame: AxisFrame, precisions: Any) -> jax.Array:
        return log_gamma_density(precisions, hyper.prior.shape, frame.rates)

    def log_hyperprior(self, hyper: Any, frame: Any, components: Any, active: Any) -> jax.Array:
        return log_gamma_density(frame.rates, hyper.prior.rate_shape, hyper.prior.rate_rate).sum()

    def precision_fit(
        self, hyper: AxisHyper, frame: AxisFrame, statistics: SufficientStatistics
    ) -> tuple[Any, Any]:
        """Return the precisions' gamma posterior under a flat prior on the means."""
        shapes = hyper.prior.shape + jnp.maximum(statistics.counts[:, None] - 1, 0) / 2
        return shapes, frame.rates + self.squares(statistics) / 2

    def with_proposed_shared(
        self, stream: Stream, hyper: Any, frame: Any, statistics: SufficientStatistics, is_new: Any
    ) -> tuple[AxisFrame, SufficientStatistics, Any]:
        """Also propose the log of each rate, from a logistic about its EM estimate."""
        frame, statistics, log_weight = super().with_proposed_shared(
            stream, hyper, frame, statistics, is_new
        )
        prior, is_informative = hyper.prior, statistics.counts[:, None] > 1
        shape = prior.rate_shape + prior.shape * is_informative.sum()

        def em_step(_: Any, rates: jax.Array) -> jax.Array:
            precisions = jnp.divide(
                *self.precision_fit(hyper, frame._replace(rates=rates), statistics)
            )
            return shape / (
                prior.rate_rate + jnp.where(is_informative, precisions, 0.0).sum(axis=0)
            )

        pooled = self.squares(statistics).sum(axis=0) / statistics.counts.sum()
        first = pooled + _VARIANCE_FLOOR / prior.rate_rate
        centres = jnp.log(jax.lax.fori_loop(0, _FIT_STEPS, em_step, first))
        scale = _LOGISTIC_SCALE * jnp.sqrt(1 / shape + 0.5 / shape**2)
        rates, proposal = log_logistic_proposal(stream, centres, scale, frame.rates, is_new)
        frame = frame._replace(rates=rates)
        log_weight += self.log_hyperprior(hyper, frame, None, None) - proposal.sum()
        return frame, statistics, log_weight

    def draw(
        self,
        stream: Stream,
        hyper: Any,
        frame: Any,
        statistics: SufficientStatistics,
        components: Any,
        active: Any,
    ) -> tuple[AxisFrame, AxisComponents]:
        prior = hyper.prior
        components = self.with_new_means(stream, hyper, frame, statistics, components)
        precisions = stream.gamma(
            prior.shape + statistics.counts[:, None] / 2,
            frame.rates + self._squares_about(statistics, components.means) / 2,
        )
        total = jnp.where(active[:, None], precisions, 0.0).sum(axis=0)
        rates = stream.gamma(prior.rate_shape + active.sum() * prior.shape, prior.rate_rate + total)
        frame = frame._replace(rates=jnp.maximum(rates, _VARIANCE_FLOOR / prior.rate_rate))
        components = components._replace(variances=1 / precisions)
        return self._turned(stream, frame, statistics, components, active)


@dataclass(frozen=True)
class UnderZhang(_SharedAxes):
    """The conditionals under the hierarchical prior of Zhang et al. (2004).

    Each component's centre (the paper's xi) and rates (its 1 / 2l) exist only inside ``draw``.
    Elsewhere they are integrated out, since a jump that drew them from the prior would seldom be
    accepted.
    """

    def mean_variances(self, hyper: AxisHyper, components: AxisComponents) -> jax.Array:
        return hyper.prior.spread**2 + components.variances / components.shrinkages

    def log_precision_prior(self, hyper: AxisHyper, frame: AxisFrame, precisions: Any) -> jax.Array:
        """Return the marginal log prior, under which precision / zeta is beta prime (r/2, 1/2)."""
        half, scaled = hyper.prior.dof / 2, precisions / hyper.prior.variances
        log_beta = gammaln(half) + np.log(np.pi) / 2 - gammaln(half + 0.5)
        kernel = half * jnp.log(scaled) - (half + 0.5) * jnp.log1p(scaled)
        return kernel - jnp.log(precisions) - log_beta

    def log_hyperprior(self, hyper: Any, frame: Any, components: Any, active: Any) -> jax.Array:
        each = log_gamma_density(components.shrinkages[:, 0], 0.5, 0.5 / hyper.prior.spread**2)
        return jnp.where(active, each, 0.0).sum()

    def new_shrinkages(self, stream: Stream, hyper: AxisHyper, slots: int) -> jax.Array:
        return (hyper.prior.spread * stream.normal((slots, 1))) ** 2

    def precision_fit(
        self, hyper: AxisHyper, frame: AxisFrame, statistics: SufficientStatistics
    ) -> tuple[Any, Any]:
        """Return a gamma proposal that adds two imaginary rows to each group.

        They have the group's own variance or, if it has none, one on the prior's scale.
        """
        spare, squares = (
            jnp.maximum(statistics.counts[:, None] - 1, 0),
            self.squares(statistics),
        )
        has_variance = (spare >= 1) & (squares > 0)
        guess = jnp.where(has_variance, squares / spare, 0.25 / hyper.prior.variances)
        return 1 + spare / 2, guess + squares / 2

    def draw(
        self,
        stream: Stream,
        hyper: Any,
        frame: Any,
        statistics: SufficientStatistics,
        components: Any,
        active: Any,
    ) -> tuple[AxisFrame, AxisComponents]:
        prior, counts = hyper.prior, statistics.counts[:, None]
        components = self._with_new_empties(stream, hyper, counts == 0, components)
        components = self.with_new_means(stream, hyper, frame, statistics, components)
        means, variances, shrinkages = components

        # Each mean less its centre is drawn directly, which stays accurate when the two are close.
        share = 1 / (1 + prior.spread**2 * shrinkages / variances)
        noise = prior.spread * jnp.sqrt(share) * stream.normal(means.shape)
        gaps = share * (means - frame.centre) + noise
        rates = stream.gamma((prior.dof + 1) / 2, prior.variances + 1 / variances)
        squares = self._squares_about(statistics, means) + shrinkages * gaps**2
        variances = 1 / stream.gamma((prior.dof + counts + 1) / 2, rates + squares / 2)
        floor = _VARIANCE_FLOOR * jnp.minimum(prior.variances, 1 / prior.variances)
        variances = jnp.maximum(variances, floor)
        distances = (gaps**2 / variances).sum(axis=-1, keepdims=True)
        shrinkages = stream.gamma((means.shape[-1] + 1) / 2, (prior.spread**-2 + distances) / 2)

        components = AxisComponents(means, variances, shrinkages)
        from_prior = shrinkages[..., None] * outer(gaps)
        return self._turned(stream, frame, statistics, components, active, from_prior)

    def _with_new_empties(
        self, stream: Stream, hyper: AxisHyper, empty: jax.Array, components: AxisComponents
    ) -> AxisComponents:
        """Draw the variances and the shrinkage of each component without rows from the prior."""
        means, variances, shrinkages = components
        rates = stream.normal(means.shape) ** 2 / (2 * hyper.prior.variances)
        return AxisComponents(
            means,
            jnp.where(empty, 1 / stream.gamma(hyper.prior.dof / 2, rates), variances),
            jnp.where(empty, self.new_shrinkages(stream, hyper, len(means)), shrinkages),
        )

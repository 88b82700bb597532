"""Full conditionals under ``priors.Hierarchical``, as conjugate ones at each component's own size.

A size factor is part of the state, because a data-driven jump integrates the mean and the precision
out instead. A moment-matching jump integrates the factor out, and then draws it again.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.models.common.gamma import log_gamma_density
from mixpyro.models.common.normal_wishart import LEAST_SIZE, Sizes
from mixpyro.models.conditionals import Conditioned, Groups, log_logistic_proposal, statistics_of
from mixpyro.models.gaussian.normal import LOGISTIC_SCALE, WithFactors
from mixpyro.numerics.arrays import SufficientStatistics
from mixpyro.numerics.compiled.stream import Stream

_STEP = 0.5
_LOG_SIZES = np.arange(np.log(LEAST_SIZE) - 2, 6, _STEP)


class SizedHyper(NamedTuple):
    conjugate: Any  # the `hyper` of the conjugate conditionals
    shape: Any
    scale_power: Any
    mean_power: Any

    @property
    def sizes(self) -> Sizes:
        return Sizes(True, *self[1:])


class SizedComponents(NamedTuple):
    conjugate: Any
    sizes: Any  # (slots,)


def with_sizes(conjugate: Conditioned, sizes: Sizes) -> Conditioned:
    return conjugate._replace(
        conditionals=Sized(conjugate.conditionals),
        hyper=SizedHyper(conjugate.hyper, sizes.shape, sizes.scale_power, sizes.mean_power),
        component=SizedComponents(conjugate.component, np.ones(())),
    )


@dataclass(frozen=True)
class Sized(WithFactors):
    """Conjugate conditionals with a size factor for each component.

    The conjugate ones must also offer ``resized``, ``penalties`` and ``relative_scatters``.
    """

    def log_prior(self, hyper: SizedHyper, shared: Any, components: SizedComponents) -> jax.Array:
        """Return the log prior of each mean and precision, with its size factor integrated out."""
        arguments = hyper.conjugate, shared, components.conjugate
        penalties = self.conjugate.penalties(*arguments)
        return (
            self.conjugate.log_prior(*arguments)
            + sum(penalties)
            + hyper.sizes.log_kernel(penalties)
        )

    def match_moments(
        self, stream: Stream, hyper: SizedHyper, shared: Any, pair: Any, share: Any, splits: Any
    ) -> tuple[SizedComponents, jax.Array]:
        trio, log_stretch = self.conjugate.match_moments(
            stream, hyper.conjugate, shared, pair.conjugate, share, splits
        )
        return self.with_new_hyperparameters(
            stream, hyper, shared, SizedComponents(trio, None)
        ), log_stretch

    def estimate(
        self, hyper: SizedHyper, shared: Any, statistics: SufficientStatistics
    ) -> SizedComponents:
        sizes = jnp.exp(self._log_size_fit(hyper, shared, statistics)[0])
        found = self.conjugate.estimate(*self._resized(hyper, shared, sizes), statistics)
        return SizedComponents(found, sizes)

    def predictive(self, hyper: SizedHyper, shared: Any, groups: Groups) -> jax.Array:
        sizes = jnp.exp(self._log_size_fit(hyper, shared, statistics_of(self, shared, groups))[0])
        return self.conjugate.predictive(*self._resized(hyper, shared, sizes), groups)

    def evidence(
        self,
        stream: Stream,
        hyper: SizedHyper,
        shared: Any,
        statistics: SufficientStatistics,
        components: SizedComponents,
        new: jax.Array,
    ) -> tuple[SizedComponents, jax.Array]:
        """Propose the log of each ``new`` size factor from a logistic fit to its posterior."""
        centres, spreads = self._log_size_fit(hyper, shared, statistics)
        scales = LOGISTIC_SCALE * spreads
        sizes, proposal = log_logistic_proposal(stream, centres, scales, components.sizes, new)
        found, evidence = self.conjugate.evidence(
            stream, *self._resized(hyper, shared, sizes), statistics, components.conjugate, new
        )
        # The conjugate prior is normalised at its own scale, which includes the least size.
        prior = log_gamma_density(sizes, hyper.shape, hyper.shape)
        prior -= hyper.scale_power * jnp.log1p(LEAST_SIZE / sizes)
        return SizedComponents(found, sizes), evidence + prior - proposal

    def posterior_draw(
        self,
        stream: Stream,
        hyper: SizedHyper,
        shared: Any,
        statistics: SufficientStatistics,
        components: SizedComponents,
        members: jax.Array,
    ) -> SizedComponents:
        from_prior = stream.gamma(hyper.shape, jnp.full_like(components.sizes, hyper.shape))
        sizes = jnp.where(members > 0, components.sizes, from_prior)
        found = self.conjugate.posterior_draw(
            stream, *self._resized(hyper, shared, sizes), statistics, components.conjugate, members
        )
        return SizedComponents(found, sizes)

    def with_new_hyperparameters(
        self, stream: Stream, hyper: SizedHyper, shared: Any, components: SizedComponents
    ) -> SizedComponents:
        penalties = self.conjugate.penalties(hyper.conjugate, shared, components.conjugate)
        return components._replace(sizes=stream.gamma(*hyper.sizes.conditional(penalties)))

    def _resized(self, hyper: SizedHyper, shared: Any, sizes: jax.Array) -> tuple[Any, Any]:
        of_scale = sizes.reshape(-1, *[1] * (1 + self.needs_cross_products)) + LEAST_SIZE
        return self.conjugate.resized(hyper.conjugate, shared, of_scale, sizes)

    def _log_size_fit(
        self, hyper: SizedHyper, shared: Any, statistics: SufficientStatistics
    ) -> tuple[jax.Array, jax.Array]:
        """Return a normal approximation to the log size factor of each group: mean and s.d.

        With w the eigenvalues of a group's scatter relative to the prior's scale, the log density
        is power log c - shape c - dof sum log(c + w) / 2, if the mean's pull on it is ignored. This
        is concave in log c, so a grid brackets its mode, and one Newton step refines that.
        """
        dofs, relative = self.conjugate.relative_scatters(hyper.conjugate, shared, statistics)
        relative = jnp.maximum(relative, 0.0)[:, None, :] + LEAST_SIZE
        power = hyper.shape + hyper.scale_power + hyper.mean_power * (statistics.counts > 0)

        def derivatives(sizes: jax.Array) -> tuple[jax.Array, jax.Array]:
            shares, linear = sizes[..., None] / (sizes[..., None] + relative), hyper.shape * sizes
            slopes = power[:, None] - linear - dofs[:, None] * shares.sum(axis=-1) / 2
            return slopes, linear + dofs[:, None] * (shares * (1 - shares)).sum(axis=-1) / 2

        rising = (derivatives(jnp.exp(_LOG_SIZES)[None])[0] > 0).sum(axis=-1)
        middle = _LOG_SIZES[0] + _STEP * (rising - 0.5)
        slopes, curvatures = (found[:, 0] for found in derivatives(jnp.exp(middle)[:, None]))
        curvatures = jnp.maximum(curvatures, 0.1)
        return middle + jnp.clip(slopes / curvatures, -_STEP / 2, _STEP / 2), curvatures**-0.5

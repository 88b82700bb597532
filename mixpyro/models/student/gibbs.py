"""Full conditionals of Student t components, on those of the Gaussians that they scale.

Latent weights exist only inside ``draw``. They say so much about the present components that a jump
which kept them would seldom be accepted, so a jump proposes whole components instead.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.models.common import tail_sampling
from mixpyro.models.common.tail_sampling import FIRST_TAIL, TailFit, TailPrior
from mixpyro.models.conditionals import Conditionals, Conditioned, Groups, statistics_of
from mixpyro.models.gaussian.normal import NormalConditionals
from mixpyro.models.parameters import Parameters
from mixpyro.models.student.priors import DF_FLOOR, Hyperparameters
from mixpyro.numerics.arrays import SufficientStatistics
from mixpyro.numerics.compiled import blocks
from mixpyro.numerics.compiled.stream import Stream

_EM_STEPS = 5


class StudentHyper(NamedTuple):
    normal: Any
    tails: TailPrior
    first_tail: Any  # which never changes, unless the tails are learned


class StudentComponents(NamedTuple):
    normal: Any
    tails: Any  # (slots,), half the degrees of freedom


def gibbs_updates(normal: Conditioned, hyper: Hyperparameters) -> Conditioned:
    prior = TailPrior(DF_FLOOR / 2, hyper.df_shape, 2 * hyper.df_rate)
    first = np.array(FIRST_TAIL if hyper.df is None else hyper.df / 2)
    return normal._replace(
        conditionals=Student(normal.conditionals, hyper.df is None),  # type: ignore[arg-type]
        hyper=StudentHyper(normal.hyper, prior, first),
        component=StudentComponents(normal.component, first),
    )


@dataclass(frozen=True)
class Student(Conditionals):
    normal: NormalConditionals
    learns_tails: bool

    reads_rows = True

    @property
    def is_coupled(self) -> bool:
        return self.normal.is_coupled

    @property
    def needs_cross_products(self) -> bool:
        return self.normal.needs_cross_products

    def view_rounding(self, shared: Any, sums: jax.Array) -> jax.Array:
        return self.normal.view_rounding(shared, sums)

    def log_densities(
        self, hyper: Any, shared: Any, components: Any, x: jax.Array, rounding: jax.Array
    ) -> jax.Array:
        squares = self.normal.distances(shared, components.normal, x, rounding)
        kernel = tail_sampling.log_kernel(squares, components.tails[:, None], len(x))
        return self.normal.log_peaks(components.normal)[:, None] + kernel

    def log_prior(self, hyper: StudentHyper, shared: Any, components: Any) -> jax.Array:
        return self.normal.log_prior(hyper.normal, shared, components.normal)

    def log_hyperprior(self, hyper: Any, shared: Any, components: Any, active: Any) -> jax.Array:
        rest = self.normal.log_hyperprior(hyper.normal, shared, components.normal, active)
        if not self.learns_tails:
            return rest
        of_df = hyper.tails.log_density(components.tails) - np.log(2)
        return rest + jnp.where(active, of_df, 0.0).sum()

    def match_moments(
        self, stream: Stream, hyper: StudentHyper, shared: Any, pair: Any, share: Any, splits: Any
    ) -> tuple[StudentComponents, jax.Array]:
        """Split or combine as Gaussians. The second child draws its tail weight from the prior."""
        trio, log_stretch = self.normal.match_moments(
            stream, hyper.normal, shared, pair.normal, share, splits
        )
        fresh = hyper.tails.draw(stream, ()) if self.learns_tails else hyper.first_tail
        tails = jnp.array([pair.tails[0], jnp.where(splits, fresh, pair.tails[1]), pair.tails[0]])
        return StudentComponents(trio, tails), log_stretch

    def estimate(
        self, hyper: StudentHyper, shared: Any, statistics: SufficientStatistics
    ) -> StudentComponents:
        tails = jnp.full_like(statistics.counts, hyper.first_tail)
        return StudentComponents(self.normal.estimate(hyper.normal, shared, statistics), tails)

    def predictive(self, hyper: StudentHyper, shared: Any, groups: Groups) -> jax.Array:
        weighted, fit = self._fitted(hyper, shared, groups)
        fitted = self.estimate(hyper, shared, statistics_of(self, shared, weighted))
        fitted = fitted._replace(tails=self._tails(hyper, fit))
        return self.log_densities(hyper, shared, fitted, groups.x, groups.rounding)

    def evidence(
        self,
        stream: Stream,
        hyper: StudentHyper,
        shared: Any,
        groups: Groups,
        components: StudentComponents,
        new: jax.Array,
    ) -> tuple[StudentComponents, jax.Array]:
        """Propose from the Gaussian posterior of rows that are weighted by a Student fit.

        A weight is then that Gaussian's, with its likelihood exchanged for the Student one.
        """
        weighted, fit = self._fitted(hyper, shared, groups)
        statistics = statistics_of(self, shared, weighted)
        normal, evidence = self.normal.proposed(
            stream, hyper.normal, shared, statistics, components.normal, new
        )
        tails = components.tails
        if self.learns_tails:
            tails, of_tails = fit.proposed(stream, hyper.tails, tails, new)
            evidence += of_tails
        squares = self._distances(shared, normal, groups)
        kernel = tail_sampling.log_kernel(squares, tails[:, None], len(groups.x))
        exchange = (groups.weights * kernel + weighted.weights * squares / 2).sum(axis=-1)
        exchange += (groups.counts - statistics.counts) * self.normal.log_peaks(normal)
        return StudentComponents(normal, tails), evidence + exchange

    def draw(
        self,
        stream: Stream,
        hyper: StudentHyper,
        shared: Any,
        groups: Groups,
        components: StudentComponents,
        active: Any,
    ) -> tuple[Any, StudentComponents]:
        (normal, tails), members, d = components, groups.weights, len(groups.x)
        squares = jnp.where(members > 0, self._distances(shared, normal, groups), 0.0).sum(axis=0)
        if self.learns_tails:
            arguments = hyper.tails, tails[:, None], squares[None], members, d
            tails = tail_sampling.redrawn(stream, *arguments)[:, 0]
        latent = tail_sampling.draw_latent(stream, squares, tails[members.argmax(axis=0)], d)
        statistics = statistics_of(self, shared, groups._replace(weights=members * latent))
        normal = self.normal.posterior_draw(
            stream, hyper.normal, shared, statistics, normal, groups.counts
        )
        normal = self.normal.with_new_hyperparameters(stream, hyper.normal, shared, normal)
        return shared, StudentComponents(normal, tails)

    def parameters(self, hyper: StudentHyper, shared: Any, components: Any) -> Parameters:
        normal = self.normal.parameters(hyper.normal, shared, components.normal)
        return normal | {"df": 2 * components.tails}

    def _distances(self, shared: Any, normal: Any, groups: Groups) -> jax.Array:
        distances = partial(self.normal.distances, shared, normal)
        return blocks.mapped(distances, groups.n, groups.x, groups.rounding)

    def _tails(self, hyper: StudentHyper, fit: TailFit) -> jax.Array:
        if self.learns_tails:
            return fit.tails(hyper.tails)
        return jnp.full_like(fit.levels, hyper.first_tail)

    def _fitted(self, hyper: StudentHyper, shared: Any, groups: Groups) -> tuple[Groups, TailFit]:
        """Run a short EM, and weight the rows to say as much as they do under the fitted tails."""
        members, d = groups.weights, len(groups.x)

        def em_step(_: Any, carry: tuple[Any, TailFit]) -> tuple[Any, TailFit]:
            weights, fit = carry
            statistics = statistics_of(self, shared, groups._replace(weights=weights))
            fitted = self.normal.estimate(hyper.normal, shared, statistics)
            squares = self._distances(shared, fitted, groups)
            if self.learns_tails:
                fit = fit.improved(hyper.tails, squares, members, d)
            tails = self._tails(hyper, fit)[:, None]
            weights = members * tail_sampling.latent_means(squares, tails, d)
            # Rescaling them speeds EM (Kent, Tyler and Vardi 1994). The factor is the information
            # of a Student row over a normal one's (Lange, Little and Taylor 1989).
            worth = groups.counts[:, None] * (2 * tails + d) / (2 * tails + d + 2)
            return weights * worth / jnp.maximum(weights.sum(axis=-1, keepdims=True), 1e-300), fit

        first = members, TailFit.first((len(members),))
        weights, fit = jax.lax.fori_loop(0, _EM_STEPS, em_step, first)
        return groups._replace(weights=weights), fit

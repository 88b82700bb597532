"""EM and variational EM for Student t components, as Gaussian updates on reweighted rows.

Given its latent weight a row is Gaussian, so each iteration reuses the Gaussian M-step (Peel and
McLachlan 2000). Learned degrees of freedom are updated first, with the latent weights integrated
out, and a second pass then reweights the rows. Neither step lowers the objective.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.models.common.tails import EMPTY, RidgePrior, ridge_step, tail_bounds
from mixpyro.models.common.variational import Posterior, log_gamma_density
from mixpyro.models.parameters import Parameters
from mixpyro.models.student.priors import DF_FLOOR, DF_RATE, DF_SHAPE, FIRST_DF
from mixpyro.models.student.student_pass import Kernels, StudentPass
from mixpyro.models.updates import EMUpdates
from mixpyro.numerics.compiled.student import log_peak
from mixpyro.numerics.rows import Rows
from mixpyro.numerics.statistics import Expectation, Scores, SufficientStatistics


class Hyper(NamedTuple):
    normal: Any  # the `hyper` of the Gaussian updates
    df: Any  # the fixed degrees of freedom, or the initial value of learned ones
    has_df_prior: Any


class StudentState(NamedTuple):
    """The Gaussian state, which holds locations and scale matrices, and the degrees of freedom."""

    normal: Any
    df: Any  # (slots,)


@dataclass(frozen=True)
class StudentUpdates:
    """Student t updates, which wrap the Gaussian updates of either EM or variational EM."""

    normal: Any
    learns_df: bool

    def start(
        self, hyper: Hyper, statistics: SufficientStatistics, active: jax.Array, tol: Any
    ) -> StudentState:
        normal = self.normal.start(hyper.normal, statistics, active, tol)
        return StudentState(normal, jnp.full(len(active), hyper.df))

    def expect(
        self, hyper: Hyper, state: StudentState, log_weights: jax.Array, rows: Rows
    ) -> Expectation:
        kernels = self._kernels(hyper, state, log_weights)
        if self.learns_df:
            return self._pass.tail_sums(kernels, rows)
        return self._pass.reweighted(kernels, kernels.tails, rows)

    def update(
        self,
        hyper: Hyper,
        state: StudentState,
        log_weights: jax.Array,
        expectation: Expectation,
        rows: Rows,
        active: jax.Array,
    ) -> StudentState:
        df = state.df
        if self.learns_df:
            df = _moved_df(hyper, state, expectation)
            kernels = self._kernels(hyper, state, log_weights)
            expectation = self._pass.reweighted(kernels, df / 2, rows)
        normal = self.normal.update(
            hyper.normal, state.normal, log_weights, expectation, rows, active
        )
        return StudentState(normal, df)

    def log_prior(self, hyper: Hyper, state: StudentState, active: jax.Array) -> jax.Array:
        of_df = log_gamma_density(state.df - DF_FLOOR, DF_SHAPE, DF_RATE).sum(
            where=active & hyper.has_df_prior
        )
        return self.normal.log_prior(hyper.normal, state.normal, active) + of_df

    def kl_divergence(self, hyper: Hyper, state: StudentState, active: jax.Array) -> jax.Array:
        return self.normal.kl_divergence(hyper.normal, state.normal, active)

    def is_singular(
        self, hyper: Hyper, state: StudentState, counts: jax.Array, active: jax.Array
    ) -> jax.Array:
        return self.normal.is_singular(hyper.normal, state.normal, counts, active)

    def score(
        self, hyper: Hyper, state: StudentState, log_weights: jax.Array, rows: Rows
    ) -> Scores:
        return self._pass.scores(self._kernels(hyper, state, log_weights), rows)

    def statistics(self, state: StudentState, counts: jax.Array) -> SufficientStatistics:
        return self.normal.statistics(state.normal, counts)

    @property
    def _pass(self) -> StudentPass:
        return StudentPass(self.normal.row_pass.kind)

    def _kernels(self, hyper: Hyper, state: StudentState, log_weights: jax.Array) -> Kernels:
        """Return the terms of each component's weighted log density, for a pass over the rows."""
        normal, tails = (
            self.normal.quadratics(hyper.normal, state.normal, log_weights),
            state.df / 2,
        )
        distances = normal._replace(constants=-self.normal.offsets(hyper.normal, state.normal) / 2)
        return Kernels(normal.constants + log_peak(tails, normal.means.shape[1]), tails, distances)


def em_updates(normal: EMUpdates, df: float | None, k: int, has_prior: bool) -> EMUpdates:
    """Extend the Gaussian EM updates to Student t components. ``df=None`` means learned."""

    def parameters(state: StudentState) -> Parameters:
        return normal.parameters(state.normal) | {"df": np.array(state.df[:k])}

    def state(parameters: Parameters) -> StudentState:
        return StudentState(normal.state(parameters), parameters["df"])

    hyper = Hyper(normal.hyper, np.float64(df or FIRST_DF), np.bool_(has_prior and df is None))
    return EMUpdates(StudentUpdates(normal.steps, df is None), hyper, parameters, state)


class StudentPosterior(Posterior):
    """The Gaussian variational posterior, with point estimates of the degrees of freedom.

    The degrees of freedom have no prior here.
    """

    def __init__(self, normal: Posterior, df: float | None) -> None:
        self.normal, self.learns_df = normal, df is None
        self.updates = StudentUpdates(normal.updates, self.learns_df)
        self.hyper = Hyper(normal.hyper, np.float64(df or FIRST_DF), np.False_)

    def point_values(self, k: int) -> int:
        return k * self.learns_df

    def parameters(self, state: StudentState, kept: np.ndarray) -> Parameters:
        return self.normal.parameters(state.normal, kept) | {"df": state.df[kept]}

    def draws(
        self, state: StudentState, kept: np.ndarray, count: int, rng: np.random.Generator
    ) -> Parameters:
        df = np.tile(state.df[kept], (count, 1))
        return self.normal.draws(state.normal, kept, count, rng) | {"df": df}


def _moved_df(hyper: Hyper, state: StudentState, expectation: Expectation) -> jax.Array:
    """Return the degrees of freedom after one ridge step. An empty component keeps its own."""
    df, counts, d = state.df[:, None], expectation.counts[:, None], state.normal.means.shape[1]
    has_prior = hyper.has_df_prior
    prior = RidgePrior(
        has_prior * (DF_SHAPE - 1), has_prior * DF_RATE * df, 0.0, has_prior * DF_FLOOR / df
    )
    tails = ridge_step(df / 2, counts, expectation.statistics, prior, tail_bounds(has_prior), d)
    return jnp.where(counts > EMPTY, 2 * tails, df)[:, 0]

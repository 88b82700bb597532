"""EM and variational EM for Student t components, as Gaussian updates on reweighted rows.

Given its latent weight a row is Gaussian, so each iteration reuses the Gaussian M-step (Peel and
McLachlan 2000). Learned degrees of freedom are updated first, with the latent weights integrated
out, and a second sum then reweights the rows. Neither step lowers the objective.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mixpyro.data.observations import Block
from mixpyro.models.common import tails as tail_steps
from mixpyro.models.common.gamma import log_gamma_density
from mixpyro.models.common.quadratic import Quadratics
from mixpyro.models.intervals.latent_weight import WEIGHT_NODES
from mixpyro.models.parameters import Parameters
from mixpyro.models.partition import Start
from mixpyro.models.student.hidden import HiddenRows
from mixpyro.models.student.priors import DF_FLOOR, FIRST_DF, Hyperparameters
from mixpyro.models.updates import Expectation, ModeUpdates, PosteriorUpdates, Updates
from mixpyro.numerics.batch import Batch


class StudentState(NamedTuple):
    normal: Any  # the Gaussian state, which holds the locations and the scale matrices
    tails: np.ndarray  # half the degrees of freedom


class Kernels(NamedTuple):
    """log rho = constants - (tails + d / 2) log(1 + v), where ``distances`` gives -tails v."""

    constants: np.ndarray
    tails: np.ndarray
    distances: Quadratics
    learns_df: bool

    @property
    def nodes(self) -> int:
        return WEIGHT_NODES

    def log_densities(self, block: Block) -> tuple[np.ndarray, Any]:
        if block.hidden is not None:
            rows = HiddenRows.of(self.distances, self.tails, block)
            peaks = self.constants - tail_steps.log_peak(self.tails, len(block.x))
            return peaks[:, None] + rows.log_falls, rows
        v, work = self.distances.log_densities(block)
        v *= -1 / self.tails[:, None]
        above = 1 + np.maximum(v, 0.0, out=v)
        logs = np.log1p(v) if self.tails.max() > tail_steps.LIGHT_TAIL else np.log(above)
        log_rho = logs * -(self.tails + len(block.x) / 2)[:, None]
        log_rho += self.constants[:, None]
        return log_rho, (work, v, above, logs)

    def sums(self, block: Block, resp: np.ndarray, work: Any) -> np.ndarray:
        if not self.learns_df:
            return self.reweighted(self.tails, block, resp, work)
        if block.hidden is not None:
            return work.tail_sums(resp)
        _, v, above, logs = work
        return tail_steps.tail_sums(resp, logs, v, 1 / above)

    def reweighted(
        self, tails: np.ndarray, block: Block, resp: np.ndarray, work: Any
    ) -> np.ndarray:
        """Sum with each row's latent weight under new tails, (df + d) / (df + squared distance)."""
        if block.hidden is not None:
            rows = work.under(tails, self.distances, block) if self.learns_df else work
            return rows.sums(self.distances, block, resp)
        mass = resp / (work[1] + (tails / self.tails)[:, None])
        factors = (tails + len(block.x) / 2) / self.tails
        return factors[:, None] * self.distances.sums(block, mass, work[0])


class _StudentUpdates(Updates):
    """The steps around the Gaussian ones, which are those of EM or of variational EM."""

    def __init__(self, normal: Any, df: float | None, prior: Hyperparameters | None) -> None:
        self.normal, self.df, self.prior = normal, df, prior if df is None else None
        self.width, self.sums_twice = normal.width, df is None

    def start(self, starts: Sequence[Start], batch: Batch, is_exact: bool) -> StudentState:
        tails = np.full(len(batch.k), (self.df or FIRST_DF) / 2)
        return StudentState(self.normal.start(starts, batch, is_exact), tails)

    def kernels(self, state: StudentState, log_weights: np.ndarray) -> Kernels:
        peaks = self.normal.log_peaks(state.normal) + tail_steps.log_peak(
            state.tails, self.normal.d
        )
        distances = self.normal.quadratics(state.normal, np.zeros(len(peaks)))
        return Kernels(log_weights + peaks, state.tails, distances, self.df is None)

    def update(self, state: StudentState, batch: Batch, expectation: Expectation) -> StudentState:
        tails, counts, sums = state.tails, expectation.counts, expectation.sums
        if self.df is None:
            prior, bounds = tail_steps.RidgePrior(), tail_steps.TAIL_BOUNDS
            if self.prior is not None:
                shape, rate, floor = self.prior.df_shape, self.prior.df_rate, DF_FLOOR / 2
                prior = tail_steps.RidgePrior(shape - 1, 2 * rate * tails, 0, floor / tails)
                bounds = floor * (1 + 1e-9), tail_steps.TAIL_BOUNDS_UNDER_PRIOR[1]
            tails = tail_steps.ridge_step(tails, counts, sums, prior, bounds, self.normal.d)
            sums = expectation.again(Kernels.reweighted, tails)
        statistics = expectation.kernels.distances.statistics(sums)  # type: ignore[attr-defined]
        return StudentState(self.normal.maximised(state.normal, batch, statistics, counts), tails)

    def log_prior(self, state: StudentState, batch: Batch) -> np.ndarray:
        found = self.normal.log_prior(state.normal, batch)
        if self.prior is not None:
            excess = 2 * state.tails - DF_FLOOR
            found += batch.total(log_gamma_density(excess, self.prior.df_shape, self.prior.df_rate))
        return found

    def parameters(self, state: StudentState) -> Parameters:
        return self.normal.parameters(state.normal) | {"df": 2 * state.tails}


class StudentUpdates(_StudentUpdates, ModeUpdates):
    def state(self, parameters: Parameters) -> StudentState:
        return StudentState(self.normal.state(parameters), parameters["df"] / 2)


class StudentPosterior(_StudentUpdates, PosteriorUpdates):
    """The Gaussian posterior, with point estimates of the degrees of freedom under no prior."""

    def __init__(self, normal: PosteriorUpdates, df: float | None) -> None:
        super().__init__(normal, df, None)

    def point_values(self, k: int) -> int:
        return k * (self.df is None)

    def draws(self, state: StudentState, count: int, rng: np.random.Generator) -> Parameters:
        df = np.tile(2 * state.tails, (count, 1))
        return self.normal.draws(state.normal, count, rng) | {"df": df}

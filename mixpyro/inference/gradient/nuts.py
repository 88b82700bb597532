"""The backend that samples the posterior at a fixed K with the No-U-Turn sampler."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._errors import (
    ConvergenceWarning,
    DivergenceWarning,
    InputError,
    InterruptedWarning,
    MixpyroWarning,
)
from mixpyro.data.table import Table
from mixpyro.inference.chains import Progress, checked_draws, checked_target_ess, run_chains
from mixpyro.inference.gradient import chains, ranking
from mixpyro.inference.gradient.candidates import (
    Candidate,
    Fitted,
    GradientMethod,
    candidates_for,
    checked_start,
)
from mixpyro.inference.gradient.chains import Chain, Tuning
from mixpyro.inference.gradient.modes import nearest_mode
from mixpyro.inference.gradient.target import Target
from mixpyro.inference.run import Run
from mixpyro.models.base import Model
from mixpyro.results import convergence, relabel
from mixpyro.results.arviz_calls import LEAST_SMOOTHED_DRAWS
from mixpyro.results.record import LOG_PRIOR, Record, Result

# A chain left at a mode a thousand times less dense than the best would only spoil the average.
_NEGLIGIBLE = np.log(1000)
# Steps differ much in cost, so in shorter rounds the chains would often wait for each other.
_SHORTEST_ROUND = 20
_Steps = dict[str, np.ndarray]


@dataclass(frozen=True)
class NUTS(GradientMethod):
    """Posterior draws by the No-U-Turn sampler, with the labels summed out.

    Several values of K, or several structures, are each sampled and then ranked by leave-one-out
    cross-validation (LOO).

    Parameters
    ----------
    draws : int
        The draws kept from each chain.
    warmup : int
        The steps of each chain that tune the sampler and are thrown away.
    chains : int
        The number of chains.
    target_accept : float
        The acceptance rate that sets the step size. Higher is slower and diverges less.
    max_tree_depth : int
        A trajectory has fewer than 2 ** max_tree_depth steps.
    init : "auto", array, mapping, Fit or list of Fit
        By default the chains start near modes found from different starts. Labels, n x K
        probabilities, ``{"means": rows}`` or a fit start all chains, and a list holds a fit for
        each. They settle K.
    target_ess : int, optional
        Stop before ``draws`` once the chains agree, and every parameter has this many effective
        draws over all chains. By default the chains never stop early.

    Examples
    --------
    >>> import mixpyro
    >>> x = mixpyro.datasets.load("faithful")
    >>> fit = mixpyro.fit(x, mixpyro.GaussianMixture(k=2), mixpyro.NUTS())
    >>> fit.weights.round(2), fit.converged
    (array([0.36, 0.64]), True)
    """

    draws: int = 1000
    warmup: int = 500
    chains: int = 4
    target_accept: float = 0.9
    max_tree_depth: int = 10
    init: Any = "auto"
    target_ess: int | None = None

    name = "nuts"

    def __post_init__(self) -> None:
        arguments.settle(
            self,
            draws=arguments.integer("draws", self.draws),
            warmup=arguments.integer("warmup", self.warmup, 0),
            chains=arguments.integer("chains", self.chains),
            target_accept=arguments.number("target_accept", self.target_accept),
            max_tree_depth=arguments.integer("max_tree_depth", self.max_tree_depth),
            target_ess=checked_target_ess(self.target_ess),
        )
        arguments.settle(self, init=self._checked_init())
        if self.target_accept >= 1:
            raise InputError(f"target_accept must be below 1, not {self.target_accept}.")
        if self.max_tree_depth > 30:
            raise InputError(f"max_tree_depth must be at most 30, not {self.max_tree_depth}.")

    def _checked_init(self) -> Any:
        fits = self.init if isinstance(self.init, list | tuple) else ()
        if not any(isinstance(fit, Result) for fit in fits):
            return checked_start(self.init)
        is_alike = all(isinstance(fit, Result) for fit in fits) and len(fits) == self.chains
        if not is_alike or len({fit.record.k for fit in fits}) > 1:
            raise InputError(f"As a list, init must hold chains={self.chains} fits with one K.")
        return list(fits)

    @property
    def _tuning(self) -> Tuning:
        return Tuning(self.warmup, self.target_accept, self.max_tree_depth)

    def fit(self, model: Model, table: Table, run: Run) -> Record:
        inits = self.init if isinstance(self.init, list) else [self.init]
        candidates = candidates_for(model, table, inits, self.chains * self.draws)
        ranking.refuse_too_few_draws(candidates, self.chains * self.draws)
        is_alone = len(candidates) == 1 and run.executor is None
        tasks = [(one, run.seed, is_alone) for one in candidates]
        started = run.map(self._started, tasks, "Starting chains")
        running = [chain for group in started for chain in group]
        progress = self._sampled(running, run)
        fitted = [self._fitted(*one, progress) for one in self._posteriors(running, progress)]
        best, selection, notices = ranking.ranked_by_loo(fitted)
        return self.record(best, selection, run, "log posterior", notices)

    def _started(self, candidate: Candidate, seed: int, is_alone: bool) -> list[Chain]:
        """Return a candidate's chains, each started near a mode."""
        bound, k, given = candidate
        run = Run(seed)
        starts = candidate.starts(self.chains, run)
        target = starts[0].target(bound)
        if is_alone:
            size = len(starts[0].coordinates)
            run.compile_ahead(chains.compile_programs, target, self._tuning, size)
        modes = [nearest_mode(target, start.coordinates) for start in starts]
        if not given:
            best = max(modes, key=lambda mode: mode.trace[-1])
            modes = [
                mode if mode.trace[-1] > best.trace[-1] - _NEGLIGIBLE else best for mode in modes
            ]
        return [
            chains.new_chain(
                target, modes[at % len(modes)].preconditioner, self._tuning, run.rng(5, k, at)
            )
            for at in range(self.chains)
        ]

    def _sampled(self, running: list[Chain], run: Run) -> Progress:
        total = self.warmup + self.draws
        # Each candidate has its own program, which every worker that took a round would compile.
        in_one_round = run.executor is not None and len(running) > self.chains
        checked = checked_draws(self.draws) if self.target_ess else []
        return run_chains(
            chains.advance,
            lambda at, state, count: (running[at]._replace(state=state), self._tuning, count),
            [chain.state for chain in running],
            run,
            steps=total,
            enough=self.warmup + LEAST_SMOOTHED_DRAWS,
            label="NUTS",
            shortest_round=total if in_one_round else _SHORTEST_ROUND,
            checks=[self.warmup + draws for draws in checked],
            has_mixed=lambda progress: (
                not any(self._unmixed(*one) for one in self._posteriors(running, progress))
            ),
        )

    def _posteriors(
        self, running: list[Chain], progress: Progress
    ) -> Iterator[tuple[Target, _Steps, _Steps]]:
        """Yield each candidate's target, and its relabelled draws and statistics after warm-up."""
        for first in range(0, len(running), self.chains):
            target, own = running[first].target, progress.rounds[first : first + self.chains]
            stats = {
                name: np.stack(
                    [np.concatenate([part[name] for part in parts])[self.warmup :] for parts in own]
                )
                for name in own[0][0]
            }
            draws, log_jacobian, log_priors = target.mixtures(stats.pop("coordinates"))
            stats |= {LOG_PRIOR + site: values for site, values in log_priors.items()}
            stats["lp"] = -stats.pop("potential") - log_jacobian
            stats["tree_depth"] = np.log2(stats["n_steps"]).astype(int) + 1
            bound = target.bound
            yield target, relabel.relabelled(bound.observed, bound.table, draws, stats["lp"]), stats

    def _fitted(self, target: Target, draws: _Steps, stats: _Steps, progress: Progress) -> Fitted:
        faults = tuple(self._faults(target, draws, stats, progress.interrupted))
        return Fitted(
            bound=target.bound,
            parameters=relabel.posterior_mean(target.bound.family, draws),
            status=faults[0].code if faults else "converged",
            trace=stats["lp"].mean(axis=0),
            warnings=faults,
            draws=draws,
            sample_stats=stats,
        )

    def _unmixed(
        self, target: Target, draws: _Steps, stats: _Steps
    ) -> tuple[ConvergenceWarning, ...]:
        bound = target.bound
        table = convergence.mixing_table(stats | draws, bound.family, bound.table.columns)
        return convergence.mixing_warnings(table, self.chains, target_ess=self.target_ess)

    def _faults(
        self, target: Target, draws: _Steps, stats: _Steps, is_interrupted: bool
    ) -> Iterator[MixpyroWarning]:
        """Yield a warning for each fault, the gravest first. Its code serves as a status."""
        if not np.isfinite(stats["lp"]).all():
            message = (
                "The log posterior is not finite where a chain started, so it never moved. Try "
                "another init, a smaller k or the default prior."
            )
            yield ConvergenceWarning(message, code="not_finite")
            return
        if is_interrupted and (kept := stats["lp"].shape[1]) < self.draws:
            message = f"NUTS was interrupted after {kept:,} of {self.draws:,} draws in each chain."
            yield InterruptedWarning(message, code="interrupted")
        if diverged := int(stats["diverging"].sum()):
            message = (
                f"{diverged:,} of {stats['lp'].size:,} transitions diverged, so the draws may be "
                f"biased. Raise target_accept above {self.target_accept:g}, or lower k: a nearly "
                "empty component is the usual cause."
            )
            yield DivergenceWarning(message, code="diverged")
        yield from (unmixed := self._unmixed(target, draws, stats))
        if unmixed and (cut := np.mean(stats["n_steps"] == 2**self.max_tree_depth - 1)) > 0.1:
            message = (
                f"{cut:.0%} of trajectories were cut short at max_tree_depth="
                f"{self.max_tree_depth}. Raising it would let the chains travel further."
            )
            yield ConvergenceWarning(message, code="not_mixed")

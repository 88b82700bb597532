"""The backend that samples the posterior at a fixed K with the No-U-Turn sampler."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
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
from mixpyro.data import limits
from mixpyro.data.table import Table
from mixpyro.inference.chains import Progress, checked_count, checked_draws, run_chains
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
from mixpyro.inference.gradient.posterior import Posterior
from mixpyro.inference.run import Run
from mixpyro.models.base import Model
from mixpyro.results import convergence, relabel
from mixpyro.results.arviz_calls import LEAST_SMOOTHED_DRAWS
from mixpyro.results.record import Record, Result

# A chain left at a mode a thousand times less dense than the best would only spoil the average.
_NEGLIGIBLE = np.log(1000)
# Steps differ much in cost, so in shorter rounds the chains would often wait for each other.
_SHORTEST_ROUND = 20
# Left to themselves all candidates take up to the usual draws, and the chosen one up to the most.
_USUAL_DRAWS, _MOST_DRAWS = 1000, 4000
_COPIES = 4  # of the draws, while they are relabelled


@dataclass(frozen=True)
class NUTS(GradientMethod):
    """Posterior draws by the No-U-Turn sampler, with the labels summed out.

    Several values of K, or several structures, are each sampled and then ranked by leave-one-out
    cross-validation (LOO).

    Parameters
    ----------
    draws : int, optional
        The draws kept from each chain. By default the chains stop once they have converged, or
        else at 4,000 draws. They stop at 1,000 if they sit in different modes, or if another
        candidate is chosen.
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
        Stop, even before ``draws``, once the chains agree and every parameter has this many
        effective draws over all chains.

    Examples
    --------
    >>> import mixpyro
    >>> x = mixpyro.datasets.load("faithful")
    >>> fit = mixpyro.fit(x, mixpyro.GaussianMixture(k=2), mixpyro.NUTS())
    >>> fit.weights.round(2), fit.converged
    (array([0.36, 0.64]), True)
    """

    draws: int | None = None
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
            draws=checked_count("draws", self.draws),
            warmup=arguments.integer("warmup", self.warmup, 0),
            chains=arguments.integer("chains", self.chains),
            target_accept=arguments.number("target_accept", self.target_accept),
            max_tree_depth=arguments.integer("max_tree_depth", self.max_tree_depth),
            target_ess=checked_count("target_ess", self.target_ess),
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
        draws = self.draws or _USUAL_DRAWS
        candidates = candidates_for(model, table, inits, self.chains * draws)
        ranking.refuse_too_few_draws(candidates, self.chains * draws)
        is_alone = len(candidates) == 1 and run.executor is None
        tasks = [(one, run.seed, is_alone) for one in candidates]
        started = run.map(self._started, tasks, "Starting chains")
        first = Progress.at([chain.state for group in started for chain in group])
        posteriors = self._sampled(started, first, draws, run)
        while True:
            fitted = [self._fitted(one) for one in posteriors]
            best, selection, notices = ranking.ranked_by_loo(fitted)
            at = int(selection["chosen"].argmax())
            if (most := self._worth_going_to(posteriors, at)) is None:
                break
            (posteriors[at],) = self._sampled([started[at]], posteriors[at].progress, most, run)
        record = self.record(best, selection, run, "log posterior", notices)
        return replace(record, settings=record.settings | {"draws": posteriors[at].kept})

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

    def _sampled(
        self, groups: list[list[Chain]], progress: Progress, draws: int, run: Run
    ) -> list[Posterior]:
        """Run these candidates' chains side by side, until all have mixed or have these draws."""
        running, total = [chain for group in groups for chain in group], self.warmup + draws
        # Each candidate has its own program, which every worker that took a round would compile.
        in_one_round = run.executor is not None and len(groups) > 1
        checked = checked_draws(draws) if self.draws is None or self.target_ess else []
        latest: dict[int, list[Posterior]] = {}

        def posteriors(progress: Progress) -> list[Posterior]:
            if progress.done not in latest:
                latest.clear()
                latest[progress.done] = [
                    Posterior(group[0].target, self.warmup, progress.of(at, self.chains))
                    for at, group in enumerate(groups)
                ]
            return latest[progress.done]

        progress = run_chains(
            chains.advance,
            lambda at, state, count: (running[at]._replace(state=state), self._tuning, count),
            progress,
            run,
            steps=total,
            enough=self.warmup + LEAST_SMOOTHED_DRAWS,
            label="NUTS",
            shortest_round=total if in_one_round else _SHORTEST_ROUND,
            checks=[self.warmup + count for count in checked],
            has_mixed=lambda progress: not any(map(self._unmixed, reversed(posteriors(progress)))),
        )
        for one in posteriors(progress):
            one.progress = one.progress._replace(interrupted=progress.interrupted)
        return posteriors(progress)

    def _worth_going_to(self, posteriors: list[Posterior], at: int) -> int | None:
        """Return the limit up to which the chosen candidate's chains should go on, if any."""
        chosen, is_interrupted = posteriors[at], any(p.progress.interrupted for p in posteriors)
        if self.draws is not None or is_interrupted or not self._unmixed(chosen):
            return None
        each = _COPIES * sum(values.nbytes for values in chosen.draws.values()) / chosen.kept
        most = min(_MOST_DRAWS, limits.most_that_fit(each))
        return most if chosen.kept < most and convergence.could_mix(chosen.mixing) else None

    def _fitted(self, posterior: Posterior) -> Fitted:
        faults, bound = tuple(self._faults(posterior)), posterior.target.bound
        return Fitted(
            bound=bound,
            parameters=relabel.posterior_mean(bound.family, posterior.draws),
            status=faults[0].code if faults else "converged",
            trace=posterior.stats["lp"].mean(axis=0),
            warnings=faults,
            draws=posterior.draws,
            sample_stats=posterior.stats,
        )

    def _unmixed(self, posterior: Posterior) -> tuple[ConvergenceWarning, ...]:
        return convergence.mixing_warnings(posterior.mixing, self.chains, None, self.target_ess)

    def _faults(self, posterior: Posterior) -> Iterator[MixpyroWarning]:
        """Yield a warning for each fault, the gravest first. Its code serves as a status."""
        stats, kept = posterior.stats, posterior.kept
        if not np.isfinite(stats["lp"]).all():
            message = (
                "The log posterior is not finite where a chain started, so it never moved. Try "
                "another init, a smaller k or the default prior."
            )
            yield ConvergenceWarning(message, code="not_finite")
            return
        if posterior.progress.interrupted and kept != self.draws:
            of_all = "" if self.draws is None else f" of {self.draws:,}"
            message = f"NUTS was interrupted after {kept:,}{of_all} draws in each chain."
            yield InterruptedWarning(message, code="interrupted")
        if diverged := int(stats["diverging"].sum()):
            message = (
                f"{diverged:,} of {stats['lp'].size:,} transitions diverged, so the draws may be "
                f"biased. Raise target_accept above {self.target_accept:g}, or lower k: a nearly "
                "empty component is the usual cause."
            )
            yield DivergenceWarning(message, code="diverged")
        yield from (unmixed := self._unmixed(posterior))
        if unmixed and (cut := np.mean(stats["n_steps"] == 2**self.max_tree_depth - 1)) > 0.1:
            message = (
                f"{cut:.0%} of trajectories were cut short at max_tree_depth="
                f"{self.max_tree_depth}. Raising it would let the chains travel further."
            )
            yield ConvergenceWarning(message, code="not_mixed")

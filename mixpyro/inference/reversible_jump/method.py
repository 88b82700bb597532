"""The settings of reversible jump, and the fit that starts or resumes its chains."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.data import limits
from mixpyro.data.table import Table
from mixpyro.data.weighting import as_repeats
from mixpyro.data.wording import counted
from mixpyro.inference.chains import Progress, checked_count, checked_draws, run_chains
from mixpyro.inference.method import Method
from mixpyro.inference.reversible_jump import outcome, pilots, saved
from mixpyro.inference.reversible_jump.library import Library
from mixpyro.inference.reversible_jump.mixing import Goal
from mixpyro.inference.reversible_jump.moves import SCHEDULES
from mixpyro.inference.reversible_jump.sampler import Sampler, refusal
from mixpyro.inference.reversible_jump.state import Chain
from mixpyro.inference.reversible_jump.warmup import warmed_up
from mixpyro.inference.run import Run
from mixpyro.inference.starts.given import checked_init, given_labels
from mixpyro.models import predictive
from mixpyro.models.base import Model
from mixpyro.results.record import Record, Result
from mixpyro.results.without_rows import with_rows

_DEFAULTS = {
    "warmup": 1000,
    "chains": 4,
    "thin": 10,
    "moves": "auto",
    "init_k": None,
    "prior_only": False,
}
# Left to themselves the chains keep at most so many draws, and need the memory for the fewer.
_MOST_DRAWS, _AFFORDED_DRAWS = 10_000, 2000
_MOST_SWEEPS = 10**15
# Draws are held up to three times: in blocks, joined, and while those at one K are relabelled.
_COPIES = 3
_ROW_ARRAYS = 6  # those of rows x slots that a sweep holds


@dataclass(frozen=True)
class ReversibleJump(Method):
    """Sample the number of components together with their parameters.

    Parameters
    ----------
    draws : int, optional
        The draws to keep from each chain. By default the chains stop once they have converged and
        each P(K) has a Monte Carlo error of at most 0.01, or else at 10,000 draws.
    warmup : int, default 1000
        The sweeps to discard at the start of each chain. From 200 up, ``moves="auto"`` also learns
        a library of partitions in them.
    chains : int, default 4
        The number of chains, which run in parallel.
    thin : int, default 10
        The sweeps from one kept draw to the next.
    moves : "auto" or "paper", default "auto"
        ``"paper"`` is the sweep of Zhang et al. (2004): Gibbs updates, a moment-matching split or
        combine, and a birth or death. ``"auto"`` adds data-driven splits and merges, and jumps
        between whole partitions, without which a chain stalls from about four columns up. Both
        sample the same posterior.
    init_k : int or list of int, optional
        The K at which all chains, or each, start. By default they are spread out.
    prior_only : bool, default False
        Leave the likelihood out, so that the chains sample the prior.
    resume : Fit, optional
        An earlier fit of the same model to the same rows. Its chains go on for ``draws`` more
        draws with their own settings and seed, and the result equals one uninterrupted run.
    init : Fit, array or mapping, optional
        A fit, a label for each row, or ``{"means": rows}``, at whose partition all chains start.
    target_ess : int, optional
        Stop, even before ``draws``, once the chains agree, and K, the count of occupied components
        and the log posterior each have this many effective draws over all chains. A resumed fit
        does not inherit its target.

    Examples
    --------
    >>> import mixpyro
    >>> mixpyro.ReversibleJump(draws=500, chains=2, init_k=[1, 25]).thin
    10
    """

    draws: int | None = None
    # None stands for the default, or for the value that a resumed fit had.
    warmup: Any = None
    chains: Any = None
    thin: Any = None
    moves: Any = None
    init_k: Any = None
    prior_only: Any = None
    resume: Result | None = field(default=None, repr=False)
    init: Any = field(default=None, repr=False)
    target_ess: int | None = None

    name = "reversible-jump"
    takes_labels = takes_covariates = False
    lent: ClassVar[Library | None] = None

    def __post_init__(self) -> None:
        earlier = _DEFAULTS if self.resume is None else _settings_to_resume(self.resume)
        unset = [name for name in _DEFAULTS if getattr(self, name) is None]
        arguments.settle(self, **{name: earlier[name] for name in unset})
        arguments.settle(
            self,
            draws=checked_count("draws", self.draws),
            warmup=arguments.integer("warmup", self.warmup, 0),
            chains=arguments.integer("chains", self.chains),
            thin=arguments.integer("thin", self.thin),
            moves=arguments.choice("moves", self.moves, SCHEDULES),
            init_k=_checked_init_k(self.init_k, self.chains),
            prior_only=arguments.flag("prior_only", self.prior_only),
            target_ess=checked_count("target_ess", self.target_ess),
        )
        if self.init is not None:
            if self.init_k is not None or self.resume is not None:
                raise InputError(
                    "init says where the chains start, so leave out init_k and resume."
                )
            if not isinstance(self.init, Result | Mapping) and np.ndim(self.init) not in (1, 2):
                raise InputError(f"init must be a Fit or a label for each row, not {self.init!r}.")
            arguments.settle(self, init=checked_init(self.init))
        for name in _DEFAULTS if self.resume is not None else ():
            if getattr(self, name) != earlier[name]:
                raise InputError(
                    f"The fit to resume has {name}={earlier[name]!r}, which cannot change to "
                    f"{getattr(self, name)!r}. Leave {name} out, or start afresh."
                )

    @property
    def chooses_k(self) -> bool:
        return self.init is None and self.resume is None and not self.prior_only

    def helped_by(self, record: Record) -> Self:
        helped = copy.copy(self)
        arguments.settle(helped, lent=saved.library_of(record.details))
        return helped

    def refusal(self, model: Model, table: Table) -> str | None:
        return refusal(model, table, self.moves)

    def fit(self, model: Model, table: Table, run: Run) -> Record:
        earlier = None if self.resume is None else _as_begun(model, table, self.resume.record)
        if table.sample_weight is None:
            return self._sampled(model, table, earlier, self.init, run)
        # A chain gives each row one label, so it sees weights as copies of the rows.
        limits.check_memory(
            8 * _ROW_ARRAYS * self.chains * table.total * table.d,
            f"Writing the weights out as {table.total:,.0f} rows",
            'Use the method "em" or "variational".',
        )
        places, init = as_repeats(table), self.init
        errors = None if table.errors is None else table.errors[places]
        copies = Table(table.values[places], **table.about, errors=errors)
        if isinstance(init, np.ndarray):
            given_labels(init, model.bind(table)[0])
            init = init[places]
        earlier = earlier and replace(earlier, table=copies)
        record = self._sampled(model, copies, earlier, init, run)
        found = predictive.log_likelihood(record.observed, record.parameters, table)
        return replace(record, table=table, log_likelihood=found)

    def _sampled(
        self, model: Model, table: Table, earlier: Record | None, start: Any, run: Run
    ) -> Record:
        bound = model.bind(table)[0] if earlier is None else earlier.bound()
        sampler = Sampler.of(bound, self.moves, self.prior_only, self.warmup, self.thin)
        if earlier is not None:
            sampler = replace(
                sampler,
                schedule=saved.schedule_of(earlier.details),
                library=saved.library_of(earlier.details),
            )
            if sampler.conditioned.conditionals.learns:
                like = sampler.conditioned.hyper.bank
                sampler = sampler.with_bank(saved.bank_of(earlier.details, like))
        draws = self._most_draws(sampler, 0 if earlier is None else earlier.draws["k"].shape[1])
        if earlier is None:
            sampler, first = warmed_up(sampler, self._started(sampler, start, run), run, self.lent)
        else:
            first = _resumed(sampler, earlier, run)
        init = self._settings()["init"] if earlier is None else earlier.settings["init"]
        is_apart = init is None and len(set(self._first_counts(sampler))) > 1
        goal = Goal(is_apart, self.target_ess, is_precise=self.draws is None)
        done = int(first[0].sweeps)
        checked = checked_draws(draws) if goal.is_precise or self.target_ess else []
        progress = run_chains(
            sampler.advance,
            lambda _, chain, count: (chain, int(chain.sweeps) + count),
            Progress.at(first),
            run,
            steps=self.warmup + draws * self.thin - done,
            enough=self.warmup + self.thin - done,
            label="sweeps",
            checks=[self.warmup + count * self.thin - done for count in checked],
            has_mixed=lambda progress: outcome.has_mixed(sampler, progress, earlier, goal),
        )
        settings = {name: getattr(self, name) for name in _DEFAULTS} | {
            "draws": draws,
            "init": init,
            "target_ess": self.target_ess,
        }
        seed = run.seed if earlier is None else earlier.seed
        return outcome.record_of(sampler, progress, earlier, self.name, settings, seed, goal)

    def _started(self, sampler: Sampler, start: Any, run: Run) -> list[Chain]:
        counts = self._first_counts(sampler)
        if start is None:
            labels = pilots.likeliest_labels(sampler, run)
        else:
            labels = given_labels(start, sampler.bound)
            counts = [max(int(labels.max()) + 1, min(sampler.bound.k_prior))] * self.chains
        return [sampler.start(k, run.rng(number), labels) for number, k in enumerate(counts)]

    def _first_counts(self, sampler: Sampler) -> list[int]:
        counts = self.init_k or sampler.dispersed_counts(self.chains)
        return np.broadcast_to(counts, self.chains).tolist()

    def _most_draws(self, sampler: Sampler, earlier: int) -> int:
        """Return the limit on each chain's draws, with the earlier ones, if there is room."""
        table, k_min = sampler.bound.table, min(sampler.bound.k_prior)
        widest = min(sampler.slots_for(int(np.max(self.init_k or k_min))), sampler.k_max)
        each_draw = _COPIES * (widest * (2 * table.d * (table.d + 1) + 1) + outcome.STATISTICS)
        room = limits.most_that_fit(8 * self.chains) - table.n
        afforded = min(max(room // each_draw - earlier, _AFFORDED_DRAWS), _MOST_DRAWS)
        draws = earlier + (self.draws or afforded)
        each_row = _ROW_ARRAYS * (sampler.slots_for(widest) + table.d)
        limits.check_memory(
            8 * self.chains * table.n * each_row + limits.COMPILER_BYTES,
            f"Running {counted(self.chains, 'chain')} on {table.n:,} rows",
            "Use fewer chains, or a sample of the rows.",
        )
        limits.check_memory(
            8 * self.chains * (draws * each_draw + table.n),
            f"Keeping {counted(draws, 'draw')} of up to {counted(widest, 'component')} from "
            f"{counted(self.chains, 'chain')}",
            "Keep fewer draws and raise thin, or lower the largest k.",
        )
        if self.warmup + draws * self.thin > _MOST_SWEEPS:
            raise InputError("warmup + draws * thin is more sweeps than could ever finish.")
        return draws


def _checked_init_k(init_k: Any, chains: int) -> int | tuple[int, ...] | None:
    if init_k is None:
        return None
    if isinstance(init_k, str) or not isinstance(init_k, Iterable):
        return arguments.integer("init_k", init_k)
    counts = tuple(arguments.integer("init_k", k) for k in init_k)
    if len(counts) != chains:
        raise InputError(
            f"init_k has {counted(len(counts), 'value')} for {counted(chains, 'chain')}. "
            "Give one number, or one for each chain."
        )
    return counts


def _settings_to_resume(fit: Any) -> dict[str, Any]:
    if not (isinstance(fit, Result) and fit.record.samples_k):
        is_fit = isinstance(fit, Result)
        given = f'a fit by "{fit.record.method}" at one K' if is_fit else repr(fit)
        raise InputError(
            f"resume takes a reversible-jump fit from mixpyro.fit or mixpyro.load, not {given}."
        )
    return fit.record.settings


def _as_begun(model: Model, table: Table, earlier: Record) -> Record:
    """Return the record with its chains, whose prior and cells' widths are those to go on with."""
    if not model.allows(earlier.model):
        raise InputError("The fit to resume is of another model. Pass its own, fit.model.")
    whole = with_rows(earlier, table)
    before, now = (own.row_weights for own in (whole.table, table))
    if before.shape != now.shape or not np.allclose(before, now):
        raise InputError("The fit to resume has other weights or subjects. Pass the same ones.")
    return replace(whole, table=table)


def _resumed(sampler: Sampler, earlier: Record, run: Run) -> list[Chain]:
    if run.seed not in (0, earlier.seed):
        raise InputError(
            f"The chains to resume go on with their own seed, {earlier.seed}. Leave seed out."
        )
    like = sampler.start(min(sampler.bound.k_prior), run.rng())
    return [saved.unpacked(earlier.details, at, like) for at in range(len(earlier.draws["k"]))]

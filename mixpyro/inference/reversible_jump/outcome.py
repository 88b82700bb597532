"""The record made from finished chains, and the warnings that they call for."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mixpyro._errors import (
    ConvergenceWarning,
    DataWarning,
    InputError,
    InterruptedWarning,
    MixpyroWarning,
    SelectionWarning,
)
from mixpyro.data.wording import counted
from mixpyro.inference.chains import Progress
from mixpyro.inference.reversible_jump.mixing import Goal, mixing_warnings
from mixpyro.inference.reversible_jump.moves import MOVES, needs_library, scheduled
from mixpyro.inference.reversible_jump.sampler import Sampler, Snapshots
from mixpyro.inference.reversible_jump.saved import (
    packed,
    packed_bank,
    packed_library,
    packed_rounding,
)
from mixpyro.inference.reversible_jump.state import OUTCOMES
from mixpyro.inference.selection import choose
from mixpyro.models import predictive
from mixpyro.results import relabel
from mixpyro.results.jump import counts
from mixpyro.results.memberships import kept_draws
from mixpyro.results.record import Record

_SCALARS = ("lp", "k_occupied", "total_log_likelihood")
STATISTICS = 1 + len(_SCALARS) + 2 * len(MOVES) * len(OUTCOMES)  # numbers kept for each draw
_NOTABLE_AT_LIMIT = 0.01
_NOTABLE_FAILURES = 0.01
_SPARSE = 0.1
_Arrays = dict[str, np.ndarray]


def record_of(
    sampler: Sampler,
    progress: Progress,
    earlier: Record | None,
    method: str,
    settings: dict[str, Any],
    seed: int,
    goal: Goal,
) -> Record:
    bound = sampler.bound
    model, table = bound.model, bound.table
    draws, stats = _gathered(sampler, progress, earlier)
    if not all(np.isfinite(values).all() for values in (*draws.values(), stats["lp"])):
        raise InputError(
            "A chain reached values that float64 cannot hold. Rescale the columns or remove "
            "extreme rows, and if the prior is your own, bring it nearer to the data's scale."
        )
    is_sparse, given = _is_sparse(sampler, earlier), _k_given_occupied(sampler)
    leading = counts.heaviest(draws, stats["k_occupied"]) if is_sparse else draws
    columns = _leading_columns(sampler, draws["k"], stats, is_sparse)
    with np.errstate(divide="ignore"):
        cells, scores = [(bound, int(k)) for k in columns["k"]], np.log(columns["probability"])
    choice = choose(cells, columns, scores, columns["status"] == "ok", has_prior=True)
    position, selection = choice.position, choice.table
    k, family = cells[position][1], bound.family
    at_k = relabel.relabelled(bound.observed, table, *counts.draws_at(leading, stats["lp"], k))
    parameters, kept = relabel.posterior_mean(family, at_k), draws["k"].shape[1]
    notices = [
        *map(DataWarning, sampler.conditioned.cautions),
        *_on_interruption(progress, kept, None if goal.is_precise else settings["draws"]),
        *_on_mixing(sampler, draws["k"], stats, goal, columns["error"].max()),
        *_on_failures(stats),
        *_on_largest_k(sampler, leading["k"]),
    ]
    return Record(
        model=model,
        table=table,
        method=method,
        settings=settings | {"draws": kept},
        seed=seed,
        structure=bound.structure,
        hyperparameters=bound.reported_hyperparameters(k),
        recording=bound.recording.for_results,
        parameters=parameters,
        log_likelihood=float(
            predictive.log_density(bound.observed, parameters, table.labelled.values).sum()
        ),
        converged=not any(isinstance(notice, ConvergenceWarning) for notice in notices),
        trace=stats["lp"].mean(axis=0),
        trace_name="log posterior",
        selection=selection,
        draws=draws,
        predicts_from_draws=True,
        membership_draws=kept_draws(at_k),
        sample_stats=stats,
        details=packed(progress.states, sampler.rates)
        | packed_library(sampler.library)
        | packed_bank(sampler.conditioned)
        | ({counts.OCCUPIED_LEADS: np.array(True)} if is_sparse else {})
        | ({} if given is None else {counts.K_GIVEN_OCCUPIED: given})
        | packed_rounding(bound.rounding),
        warnings=tuple(notices),
    )


def has_mixed(sampler: Sampler, progress: Progress, earlier: Record | None, goal: Goal) -> bool:
    """Return whether the draws so far would bring no warning about their mixing."""
    draws, stats = _gathered(sampler, progress, earlier)
    errors = _leading_columns(sampler, draws["k"], stats, _is_sparse(sampler, earlier))["error"]
    return not any(_on_mixing(sampler, draws["k"], stats, goal, errors.max()))


def _is_sparse(sampler: Sampler, earlier: Record | None) -> bool:
    """Return whether spare components stay empty, so that the data say little about K itself."""
    if earlier is not None:
        return counts.leads_with_occupied(earlier)
    return len(sampler.bound.k_prior) > 1 and sampler.bound.model.concentration < _SPARSE


def _k_given_occupied(sampler: Sampler) -> np.ndarray | None:
    bound = sampler.bound
    if len(bound.k_prior) == 1:
        return None
    return counts.k_given_occupied(bound.k_prior, bound.model.concentration, bound.table.n)


def _leading_columns(sampler: Sampler, k: np.ndarray, stats: _Arrays, is_sparse: bool) -> _Arrays:
    """Tabulate the posterior of the count that the fit reports."""
    if is_sparse:
        return counts.count_columns(stats["k_occupied"], range(1, sampler.k_max + 1))
    given = _k_given_occupied(sampler)
    return counts.k_columns(k, stats["k_occupied"], sampler.bound.k_prior, given)


def _gathered(
    sampler: Sampler, progress: Progress, earlier: Record | None
) -> tuple[_Arrays, _Arrays]:
    """Return the draws and their statistics, with leading axes (chain, draw)."""
    chains = [[block for blocks in rounds for block in blocks] for rounds in progress.rounds]
    draws = [[b["parameters"] | {"k": b["k"]} for b in blocks] for blocks in chains]
    stats = [[_statistics(sampler, block) for block in blocks] for blocks in chains]
    if earlier is not None:
        for new, old in ((draws, earlier.draws), (stats, earlier.sample_stats)):
            for number, blocks in enumerate(new):
                blocks.insert(0, {name: values[number] for name, values in old.items()})
    return _joined(draws), _joined(stats)


def _statistics(sampler: Sampler, block: Snapshots) -> _Arrays:
    stats = {name: block[name] for name in _SCALARS}
    if sampler.prior_only:
        del stats["total_log_likelihood"]
    for row, move in enumerate(scheduled(sampler.schedule)):
        for direction, jump in enumerate(move.directions if sampler.rates[move.name] else ()):
            tallies = block["tally"][:, row, direction].T
            stats |= {f"{jump}_{name}": n for name, n in zip(OUTCOMES, tallies, strict=True)}
    return stats


def _joined(chains: list[list[_Arrays]]) -> _Arrays:
    """Join every chain's blocks into arrays with leading axes (chain, draw).

    Slots beyond a draw's K repeat its first component, with weight 0.
    """
    blocks = [block for chain in chains for block in chain]
    joined = {}
    for name, example in blocks[0].items():
        widest = max(block[name].shape[1:] for block in blocks)
        every = np.empty((sum(len(block[name]) for block in blocks), *widest), example.dtype)
        at = 0
        for values in (block[name] for block in blocks):
            part, at = every[at : at + len(values)], at + len(values)
            if widest:
                part[:] = 0 if name == "weights" else values[:, :1]
                part = part[:, : values.shape[1]]
            part[:] = values
        joined[name] = every.reshape(len(chains), -1, *widest)
    return joined


def _on_interruption(progress: Progress, kept: int, asked: int | None) -> Iterator[MixpyroWarning]:
    if progress.interrupted:
        done = counted(kept, "draw") if asked is None else f"{kept:,} of {counted(asked, 'draw')}"
        rest = "" if asked is None else f"draws={max(asked - kept, 1)}, "
        yield InterruptedWarning(
            f"Sampling was interrupted after {done} a chain. ReversibleJump({rest}resume=fit) goes "
            "on from there.",
            code="interrupted",
        )


def _on_mixing(
    sampler: Sampler, k: np.ndarray, stats: _Arrays, goal: Goal, error: float
) -> Iterator[MixpyroWarning]:
    k_varies, remedy = len(sampler.bound.k_prior) > 1, None
    lacks_library = sampler.library is None and needs_library(
        sampler.bound, sampler.conditioned.conditionals
    )
    if k_varies and not sampler.schedule.get("guided"):
        remedy = 'Use moves="auto".'
    elif sampler.schedule and lacks_library and not sampler.prior_only:
        remedy = (
            "Start afresh with the default warmup, in which jumps between partitions are learned."
        )
    return mixing_warnings(stats | {"k": k}, goal, k_varies=k_varies, remedy=remedy, error=error)


def _on_failures(stats: _Arrays) -> Iterator[MixpyroWarning]:
    tried, failed = (
        sum(int(values.sum()) for name, values in stats.items() if name.endswith(outcome))
        for outcome in ("_tried", "_failed")
    )
    if failed > _NOTABLE_FAILURES * tried:
        yield ConvergenceWarning(
            f"{failed:,} of {counted(tried, 'jump')} had no finite acceptance ratio and were "
            "rejected; fit.moves lists them. Rescale the columns, or use the default prior.",
            code="not_finite",
        )


def _on_largest_k(sampler: Sampler, k: np.ndarray) -> Iterator[MixpyroWarning]:
    share = np.mean(k == sampler.k_max)
    if len(sampler.bound.k_prior) > 1 and not sampler.prior_only and share > _NOTABLE_AT_LIMIT:
        yield SelectionWarning(
            f"{share:.0%} of the posterior lies at the largest K allowed, {sampler.k_max}, so the "
            "limit shapes the answer. Allow a larger k, or use a prior on K that falls off.",
            code="largest_k",
        )

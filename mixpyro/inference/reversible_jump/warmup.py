"""The warm-up, which learns the library and the rates of the moves. Both are frozen after it.

Short pilot chains from many starts make a first library. The chains then jump by it, which takes
them to each mode about as often as the posterior does. Their states, and those of pilots that start
near them, make the final one. Any library leaves the posterior invariant, so these choices affect
only how fast the chains mix.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain as joined
from itertools import cycle, zip_longest
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.inference.reversible_jump import gibbs, pilots
from mixpyro.inference.reversible_jump.library import Entry, Library, capacity
from mixpyro.inference.reversible_jump.moves import LIBRARY_MOVES, Schedule, scheduled
from mixpyro.inference.reversible_jump.sampler import Sampler
from mixpyro.inference.reversible_jump.state import Chain
from mixpyro.inference.reversible_jump.target import Target
from mixpyro.inference.run import Run
from mixpyro.models.conditionals import padded_rows
from mixpyro.numerics.compiled.stream import Stream
from mixpyro.numerics.compiled.xla import unsplit_jit

SHORTEST = 200
_PILOT_SHARE, _LONGEST_PILOT = 2 / 25, 200
_NEARBY_COUNTS, _NEARBY_SHARE, _SWEEPS_PER_CUT = 3, 1 / 5, 10
# This share of the final library goes to partitions unlike each other, however rare.
_DISTINCT_SHARE = 0.5
_NEGLIGIBLE, _FAR = 20.0, 12.0  # in log probability
# The chains offer so many times the partitions that fit, and all the rare ones are kept.
_SURPLUS = 2
_SETTLING = 8  # sweeps, in which a partition that was an average becomes a typical one
_SWEEPS_PER_VISIT = 20  # at the least, since states that are closer repeat each other
_AMPLE_RATE, _LEAST_SHARE = 0.05, 0.1
_CHEAP_ROWS, _CHEAP_COLUMNS = 1000, 4


class Visit(NamedTuple):
    labels: np.ndarray
    entry: Entry
    score: float  # a rough log mass of the partitions that the entry deals
    shared: Any
    components: Any  # of the blocks


def warmed_up(
    sampler: Sampler, chains: list[Chain], run: Run, lent: Library | None = None
) -> tuple[Sampler, list[Chain]]:
    """Return the sampler with its library, and the chains as far as learning it took them.

    A library ``lent`` by a fit to the same rows spares the search for rare modes.
    """
    if not sampler.reads_library or sampler.warmup < SHORTEST or sampler.prior_only:
        return sampler, chains
    padded_n, warmup = padded_rows(sampler.bound.table.n), sampler.warmup
    columns, length = capacity(padded_n), min(int(_PILOT_SHARE * warmup), _LONGEST_PILOT)

    run.compile_ahead(_described, _without_library(sampler, len(chains[0].active)), chains[0])
    tasks = [(sampler, chain, [warmup // 4]) for chain in chains]
    tasks += [(sampler, pilot, [length // 3, length]) for pilot in pilots.starts(sampler, run)]
    ends, visits = zip(*run.map(_visits, tasks, "Pilot chains"), strict=True)
    own, found = [*joined(*visits[: len(chains)])], [*joined(*visits[len(chains) :])]
    found.sort(key=lambda visit: -visit.score)
    # A chain can jump only from a state that the library could deal, so its own goes in first.
    sampler = replace(sampler, library=_library([*own, *_in_turns(found)], [], padded_n))
    sampler = _taught(sampler, [*own, *_in_turns(found)])

    each = _SURPLUS * columns // sum(visit.entry.blocks for visit in own) + 2
    each = min(each, warmup // _SWEEPS_PER_VISIT)
    # The last sweep would clear the tally.
    stops = np.linspace(warmup // 3, warmup - 1, each).astype(int).tolist()
    tasks = [
        (sampler, chain._replace(tally=0 * chain.tally), stops) for chain in ends[: len(chains)]
    ]
    ends, visits = zip(*run.map(_visits, tasks, "Warm-up"), strict=True)
    lasts, seen = [of_chain[-1] for of_chain in visits], [*joined(*visits)]
    rates = _acceptance_rates(sampler, ends)
    if lent is not None:
        found += _revisited(sampler, lent, run)
    elif not _splits_suffice(rates):
        found += _nearby(sampler, seen, run)
    least = np.median([visit.score for visit in seen]) - _NEGLIGIBLE
    best = sorted((one for one in seen + found if one.score > least), key=lambda one: -one.score)
    distinct = _fitting(_in_turns(_distinct(best)), int(_DISTINCT_SHARE * columns))
    others = [seen[at] for at in run.rng(6, 1).permutation(len(seen))]
    library = _library([*lasts, *distinct, *_in_turns(others)], seen, padded_n)
    library = library.focused([visit.labels for visit in seen + distinct])
    sampler = _taught(sampler, [*joined(*zip(others, cycle(distinct)))] or others)
    return replace(sampler, library=library, schedule=_tuned(sampler, rates)), list(ends)


def _nearby(sampler: Sampler, seen: Sequence[Visit], run: Run) -> list[Visit]:
    """Run pilots from beside the best partitions, without the jumps that would take them back."""
    best = {one.entry.blocks: one.entry for one in sorted(seen, key=lambda visit: visit.score)}
    common = Counter(one.entry.blocks for one in seen).most_common(_NEARBY_COUNTS)
    sampler, length = replace(sampler, library=None), int(_NEARBY_SHARE * sampler.warmup)
    starts = pilots.nearby(sampler, [best[k] for k, _ in common], length // _SWEEPS_PER_CUT, run)
    stops = np.linspace(0, length, min(length // _SWEEPS_PER_VISIT, 10) + 1)[1:].astype(int)
    found = run.map(_visits, [(sampler, pilot, stops.tolist()) for pilot in starts], "Pilot chains")
    return [visit for _, visits in found for visit in visits]


def _revisited(sampler: Sampler, lent: Library, run: Run) -> list[Visit]:
    """Describe another library's partitions under this prior, after a few sweeps from each."""
    sampler = replace(sampler, library=None)
    starts = pilots.at_partitions(sampler, lent.partitions(sampler.bound.table.n), run)
    found = run.map(_visits, [(sampler, one, [_SETTLING]) for one in starts], "Pilot chains")
    return [visit for _, visits in found for visit in visits]


def _taught(sampler: Sampler, visits: Sequence[Visit]) -> Sampler:
    """Let a family that learns its proposals do so, from the first visits that it has room for."""
    conditionals = sampler.conditioned.conditionals
    if not conditionals.learns:
        return sampler
    target = sampler.target(sampler.slots_for(1))
    shared = np.concatenate([[one.shared] * one.entry.blocks for one in visits])
    members = np.vstack([one.labels == np.arange(one.entry.blocks)[:, None] for one in visits])
    members = np.pad(members, ((0, 0), (0, target.rows.shape[-1] - members.shape[-1])))
    components = np.concatenate([one.components for one in visits])
    groups = target.groups(target.rows, jnp.asarray(members))
    return sampler.with_bank(conditionals.new_bank(target.hyper, shared, components, groups))


def _acceptance_rates(sampler: Sampler, chains: Sequence[Chain]) -> dict[str, float]:
    tallies = np.sum([chain.tally for chain in chains], axis=(0, 2))
    return {
        move.name: accepted / max(tried, 1)
        for move, (tried, accepted, _) in zip(scheduled(sampler.schedule), tallies, strict=True)
    }


def _splits_suffice(rates: dict[str, float]) -> bool:
    return sum(rates.get(name, 0.0) for name in ("split_combine", "guided", "near")) > _AMPLE_RATE


def _tuned(sampler: Sampler, rates: dict[str, float]) -> Schedule:
    """Use the library little if the other splits suffice, or else these as far as they are cheap.

    A low acceptance rate does not condemn the guided merge: it is the way out of rare modes that
    the library lacks.
    """
    table = sampler.bound.table
    if _splits_suffice(rates):
        shares = dict.fromkeys(LIBRARY_MOVES, _LEAST_SHARE)
    else:
        by_rows = np.clip(_CHEAP_ROWS / table.n, 2 * _LEAST_SHARE, 1.0)
        share = np.clip((_CHEAP_COLUMNS / table.d) ** 2, _LEAST_SHARE, by_rows)
        shares = {"split_combine": _LEAST_SHARE, "guided": 2 * share, "near": share}
        shares["learned"] = max(share, 0.5)
        shares["partition"] = by_rows if rates["partition"] else _LEAST_SHARE
    return {name: float(rate * shares.get(name, 1.0)) for name, rate in sampler.schedule.items()}


def _visits(sampler: Sampler, chain: Chain, stops: Sequence[int]) -> tuple[Chain, list[Visit]]:
    """Advance a chain, and describe its partition at each of these sweeps."""
    visits, n = [], sampler.bound.table.n
    for stop in stops:
        chain = sampler.advance(chain, stop)[0]
        target = _without_library(sampler, len(chain.active))
        log_densities, log_posterior = jax.device_get(_described(target, chain))
        slots, labels, counts = np.unique(chain.labels[:n], return_inverse=True, return_counts=True)
        others = counts[:, None] - (labels == np.arange(len(slots))[:, None])
        log_priors = np.log(others + np.asarray(target.concentration)[0])
        entry = Entry.of(labels, log_densities[slots, :n], log_priors)
        score = log_posterior - entry.log_shares[labels, np.arange(n)].sum()
        components = jax.tree.map(itemgetter(slots), chain.components)
        visits.append(Visit(labels, entry, np.fmax(score, -np.inf), chain.shared, components))
    return chain, visits


def _without_library(sampler: Sampler, slots: int) -> Target:
    return replace(sampler.target(slots), library=None)


@unsplit_jit
def _described(target: Target, chain: Chain) -> tuple[Any, Any]:
    """Return each row's log predictive density in each slot, and the partition's log weight.

    EM's modes cannot stand in for these, even cross-fitted: in many columns they deal too few of
    the small blocks, and chains mix several times more slowly.
    """
    target = target.completed(chain.rows)
    x, members = target.conditionals.view(chain.shared, target.rows), target.members(chain.labels)
    statistics, new = gibbs.summarise(target, chain, x).statistics, jnp.ones(target.slots, bool)
    _, each = target.block_weights(
        Stream(chain.key), chain.shared, x, members, statistics, chain.components, new
    )
    k = jnp.maximum((statistics.counts > 0).sum(), jnp.isfinite(target.counts.log_prior).argmax())
    return (
        target.conditionals.predictive(target.hyper, chain.shared, target.groups(x, members)),
        target.counts.log_partition[k] + each.sum(),
    )


def _distinct(visits: Iterable[Visit]) -> list[Visit]:
    """Keep each visit whose partition none that is already kept would readily deal."""
    kept: list[Visit] = []
    for visit in visits:
        least = visit.entry.log_probability(visit.labels) - _FAR
        rivals = (one.entry for one in kept if one.entry.blocks == visit.entry.blocks)
        if all(rival.log_probability(visit.labels) < least for rival in rivals):
            kept.append(visit)
    return kept


def _in_turns(visits: Iterable[Visit]) -> list[Visit]:
    """Let the numbers of blocks take turns, so that the rarer ones are not crowded out."""
    queues = defaultdict(list)
    for visit in visits:
        queues[visit.entry.blocks].append(visit)
    return [visit for turn in zip_longest(*queues.values()) for visit in turn if visit is not None]


def _fitting(visits: Iterable[Visit], columns: int) -> list[Visit]:
    kept = []
    for visit in visits:
        if visit.entry.blocks <= columns:
            kept.append(visit)
            columns -= visit.entry.blocks
    return kept


def _library(visits: Iterable[Visit], seen: Sequence[Visit], padded_n: int) -> Library:
    """Keep the first visits that fit. A number of blocks is dealt as the root of its share seen."""
    once = {id(visit): visit for visit in visits}.values()
    entries = [visit.entry for visit in _fitting(once, capacity(padded_n))]
    kept = Counter(entry.blocks for entry in entries)
    counts = Counter(visit.entry.blocks for visit in seen)
    weights = [np.sqrt(counts[entry.blocks] + 1) / kept[entry.blocks] for entry in entries]
    return Library.of(entries, weights, padded_n)

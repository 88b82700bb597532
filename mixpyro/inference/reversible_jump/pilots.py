"""The starts of the pilot chains, which look for the modes that the library must hold."""

from collections.abc import Iterator, Sequence

import numpy as np

from mixpyro.data.sample import SAMPLE_ROWS, sample
from mixpyro.inference.reversible_jump.library import MOST_BLOCKS, Entry
from mixpyro.inference.reversible_jump.sampler import Sampler
from mixpyro.inference.reversible_jump.state import Chain
from mixpyro.inference.run import Run
from mixpyro.inference.starts.partitions import Partitions
from mixpyro.models.partition import partition_of

_NEIGHBOURS, _TRIAL_SWEEPS = 2, 40


def starts(sampler: Sampler, run: Run) -> list[Chain]:
    """Start a chain from each of EM's partitions."""
    bound = sampler.bound
    k_min, distinct = min(bound.k_prior), len(bound.table.distinct_rows.values)
    ks = [k for k in bound.k_prior if k <= min(max(MOST_BLOCKS, k_min), distinct)]
    if not ks:
        return []
    partitions = Partitions(bound, sample(bound.table, SAMPLE_ROWS), run, max(ks))
    named = [start for k in ks for start in partitions.named("auto", k)]
    return [
        sampler.start(
            start.k, run.rng(7, at), partition_of(bound.data, start).labels(bound.table.values)
        )
        for at, start in enumerate(named)
    ]


def likeliest_labels(sampler: Sampler, run: Run) -> np.ndarray | None:
    """Return the best pilot's partition if no jump could leave a poor one: at a large, fixed K."""
    allowed = sampler.bound.k_prior
    if len(allowed) > 1 or min(allowed) <= MOST_BLOCKS:
        return None
    tasks = [(chain, _TRIAL_SWEEPS) for chain in starts(sampler, run)]
    ends = [chain for chain, _ in run.map(sampler.advance, tasks, "Pilot chains")]
    best = max(ends, key=lambda chain: float(chain.log_likelihood), default=None)
    return None if best is None else np.asarray(best.labels[: sampler.bound.table.n])


def nearby(sampler: Sampler, entries: Sequence[Entry], cuts: int, run: Run) -> list[Chain]:
    """Start chains beside these partitions, and from so many random cuts of the coarsest.

    A chain drifts into such modes a row at a time, too seldom for the warm-up to see it happen, and
    is then as slow to leave.
    """
    partitions = [labels for entry in entries for labels in _shifted(entry)]
    coarsest, rng = min(entries, key=lambda entry: entry.blocks), run.rng(6, 2)
    if coarsest.blocks < sampler.k_max:
        rows = sampler.conditioned.rows.T / sampler.conditioned.unit
        partitions += [_halved(coarsest, rows, rng) for _ in range(cuts)]
    return at_partitions(sampler, partitions, run)


def at_partitions(sampler: Sampler, partitions: Sequence[np.ndarray], run: Run) -> list[Chain]:
    k_min, most = min(sampler.bound.k_prior), min(MOST_BLOCKS, sampler.k_max)
    return [
        sampler.start(max(int(labels.max()) + 1, k_min), run.rng(8, number), labels)
        for number, labels in enumerate(partitions)
        if labels.max() < most
    ]


def _shifted(entry: Entry) -> Iterator[np.ndarray]:
    """Yield the entry's partition with half of a block given to a neighbour, for each such pair."""
    labels = entry.log_shares.argmax(axis=0)
    for block in range(entry.blocks):
        pulls = np.median(entry.log_shares[:, labels == block], axis=1)
        for other in np.argsort(-pulls)[1 : 1 + _NEIGHBOURS]:
            is_pulled = (labels == block) & (entry.log_shares[other] > pulls[other])
            yield np.where(is_pulled, other, labels)


def _halved(entry: Entry, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the entry's partition with a random row's block cut across a random direction."""
    labels, along = entry.log_shares.argmax(axis=0), rows @ rng.normal(size=rows.shape[1])
    is_own = labels == rng.choice(labels)
    return np.where(is_own & (along > np.median(along[is_own])), entry.blocks, labels)

"""Running chains side by side."""

import time
from typing import NamedTuple

from mixpyro.inference.reversible_jump.sampler import Sampler, Snapshots
from mixpyro.inference.reversible_jump.state import Chain
from mixpyro.inference.run import Run

# A round is the most that Ctrl-C loses. Sending one to an executor costs more, so it is longer.
_ROUND_SECONDS, _REMOTE_ROUND_SECONDS = 0.7, 4.0
_FASTEST_GROWTH = 16


class Progress(NamedTuple):
    chains: list[Chain]
    blocks: list[list[Snapshots]]  # for each chain, its new draws in order
    interrupted: bool = False


def run_chains(sampler: Sampler, chains: list[Chain], stop: int, run: Run) -> Progress:
    """Advance every chain to ``stop`` sweeps, in rounds that keep them level.

    Ctrl-C keeps the finished rounds, unless they hold no draw.
    """
    progress, step = Progress(chains, [[] for _ in chains]), 1.0
    seconds = _ROUND_SECONDS if run.executor is None else _REMOTE_ROUND_SECONDS
    try:
        with run.bar(stop - int(chains[0].sweeps), "sweeps") as bar:
            while (done := int(progress.chains[0].sweeps)) < stop:
                began, until = time.perf_counter(), min(done + int(step), stop)
                results = run.map(sampler.advance, [(chain, until) for chain in progress.chains])
                progress = Progress(
                    [chain for chain, _ in results],
                    [old + new for old, (_, new) in zip(progress.blocks, results, strict=True)],
                )
                bar.update(until - done)
                step = max(step * min(seconds / (time.perf_counter() - began), _FASTEST_GROWTH), 1)
    except KeyboardInterrupt:
        if progress.chains[0].sweeps < sampler.warmup + sampler.thin:
            raise
        return progress._replace(interrupted=True)
    return progress

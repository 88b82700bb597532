"""Running chains side by side, and putting them away so that they can be continued."""

import time
from typing import Any, NamedTuple

import jax
import numpy as np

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


def packed(chains: list[Chain]) -> dict[str, np.ndarray]:
    """The states as named arrays, for ``Record.details``."""
    return {
        _name(number, path): np.asarray(values)
        for number, chain in enumerate(chains)
        for path, values in jax.tree.leaves_with_path(chain)
    }


def unpacked(details: dict[str, np.ndarray], count: int, like: Chain) -> list[Chain]:
    return [
        jax.tree.map_with_path(lambda path, _, at=number: details[_name(at, path)], like)
        for number in range(count)
    ]


def _name(number: int, path: Any) -> str:
    return f"chain{number}_{jax.tree_util.keystr(path, simple=True, separator='_')}"

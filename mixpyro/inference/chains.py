"""Markov chains run side by side, in rounds after which all have taken equally many steps."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from mixpyro import _arguments as arguments
from mixpyro.inference.run import Run

# Ctrl-C loses at most one round. Rounds on an executor are longer, as each costs more to send.
_ROUND_SECONDS, _REMOTE_ROUND_SECONDS = 0.7, 4.0
_FASTEST_GROWTH = 16
# Fewer draws from a chain estimate their own effective number too poorly to stop on it.
_FIRST_CHECKS = (200, 250, 320, 400, 500, 640, 800, 1000, 1300, 1600)
# The first good check is apt to be a lucky one, so further draws must bear it out.
_GOOD_CHECKS = 2


class Progress(NamedTuple):
    """The chains' states and draws after the last finished round."""

    states: list[Any]
    rounds: list[list[Any]]  # for each chain, what each round yielded
    done: int  # the steps that every chain has taken
    interrupted: bool = False
    good_checks: int = 0  # in a row, up to the last

    @classmethod
    def at(cls, states: list[Any]) -> "Progress":
        return cls(states, [[] for _ in states], 0)

    def of(self, group: int, chains: int) -> "Progress":
        """Return the progress of one of several groups of so many chains."""
        own = slice(group * chains, (group + 1) * chains)
        return Progress(self.states[own], self.rounds[own], self.done)


def checked_count(name: str, count: Any) -> int | None:
    return None if count is None else arguments.integer(name, count)


def checked_draws(most: int) -> list[int]:
    """Return the numbers of draws at which chains may stop, each about a quarter above the last.

    They are fixed, so that a seed gives one answer on a fast machine and a slow one.
    """
    every = (first * 10**power for power in range(len(str(most))) for first in _FIRST_CHECKS)
    return [draws for draws in every if draws <= most]


def run_chains(
    advance: Callable[..., tuple[Any, Any]],
    task: Callable[[int, Any, int], tuple],
    progress: Progress,
    run: Run,
    *,
    steps: int,
    enough: int,
    label: str,
    checks: Sequence[int],
    has_mixed: Callable[[Progress], bool],
    shortest_round: int = 1,
) -> Progress:
    """Take every chain on to ``steps`` steps, and return their states and draws.

    ``task(number, state, count)`` gives the arguments with which ``advance``, on any worker, takes
    that chain ``count`` steps further and returns its new state and its draws. Rounds are sized by
    the clock, so the draws must not depend on how the steps are divided. Once ``enough`` steps are
    done, Ctrl-C returns the finished rounds instead of raising. The chains stop early if
    ``has_mixed`` is true after two successive numbers of steps in ``checks``.
    """
    stride = float(shortest_round)
    seconds = _ROUND_SECONDS if run.executor is None else _REMOTE_ROUND_SECONDS
    try:
        with run.bar(steps - progress.done, label) as bar:
            while progress.done < steps and progress.good_checks < _GOOD_CHECKS:
                pause = min(stop for stop in (*checks, steps) if stop > progress.done)
                began, count = time.perf_counter(), min(int(stride), pause - progress.done)
                tasks = [task(number, state, count) for number, state in enumerate(progress.states)]
                results = run.map(advance, tasks)
                # This is one assignment, so that Ctrl-C cannot leave half of a round.
                progress = Progress(
                    [state for state, _ in results],
                    [[*old, new] for old, (_, new) in zip(progress.rounds, results, strict=True)],
                    progress.done + count,
                    good_checks=progress.good_checks,
                )
                bar.update(count)
                growth = min(seconds / (time.perf_counter() - began), _FASTEST_GROWTH)
                stride = max(count * growth, shortest_round)
                if progress.done in checks:
                    good = progress.good_checks + 1 if has_mixed(progress) else 0
                    progress = progress._replace(good_checks=good)
    except KeyboardInterrupt:
        if progress.done < enough:
            raise
        return progress._replace(interrupted=True)
    return progress

"""The moves that change K, and the schedules that say how often a sweep tries each."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mixpyro._errors import InputError
from mixpyro.inference.reversible_jump.library import MOST_BLOCKS
from mixpyro.inference.reversible_jump.moves import (
    birth_death,
    partition_jump,
    split_combine,
    split_merge,
)
from mixpyro.inference.reversible_jump.state import Move
from mixpyro.models.bound import BoundModel
from mixpyro.models.conditionals import Conditionals

# The moves are listed in the order of a sweep. From birth_death on, they leave components and
# weights stale for the Gibbs updates to replace, so a move that reads those goes before it. Saved
# chains depend on this order: insert anywhere, but never swap. A whole jump may turn shared
# axes, which leaves the viewed rows stale, so it comes last.
MOVES = [
    split_combine.MOVE,
    birth_death.MOVE,
    split_merge.GUIDED,
    split_merge.NEAR,
    split_merge.LEARNED,
    partition_jump.MOVE,
]

# A schedule maps each move's name to its attempts per sweep, and is empty if K is fixed. The names
# decide what is compiled and which random numbers each step gets, even at a rate of 0. The rates
# are only arguments.
Schedule = Mapping[str, Any]

SCHEDULES: dict[str, Schedule] = {
    "paper": {"split_combine": 1.0, "birth_death": 1.0, "guided": 0.0, "near": 0.0},
    "auto": {
        "split_combine": 1.0,
        "birth_death": 2.0,
        "guided": 0.5,
        "near": 1.0,
        "learned": 1.0,
        "partition": 0.3,
    },
}
LIBRARY_MOVES = ("learned", "partition")
_SHORT_COLUMN = 1000
# In more columns under one moment-matching split in 3,000 is accepted, and it is slow to compile.
_MATCHED_COLUMNS = 3


def scheduled(schedule: Schedule) -> list[Move]:
    """Return the moves that a schedule names, in the order of the sweep and of a chain's tally."""
    if unknown := schedule.keys() - {move.name for move in MOVES}:
        raise InputError(
            f"This version of mixpyro has no move called {min(unknown)!r}. Upgrade it, or start "
            "the chains afresh."
        )
    return [move for move in MOVES if move.name in schedule]


def schedule_for(moves: str, bound: BoundModel, conditionals: Conditionals) -> Schedule:
    """Return the named schedule, less what the model cannot use."""
    schedule = dict(SCHEDULES[moves])
    if len(bound.k_prior) == 1:
        # A whole jump can still cross between modes, if the components are exchangeable.
        (k,) = bound.k_prior
        can_jump = 1 < k <= MOST_BLOCKS and np.ptp(bound.weights.dirichlet(k)) == 0
        return {name: rate for name, rate in schedule.items() if name == "partition" and can_jump}
    if conditionals.reads_rows:
        # Each proposal then takes an EM fit, which only the informed moves repay.
        schedule |= {name: schedule[name] / 5 for name in ("guided", "near")}
    if not conditionals.matches_moments or (moves == "auto" and bound.table.d > _MATCHED_COLUMNS):
        del schedule["split_combine"]
    if not needs_library(bound, conditionals):
        return {name: rate for name, rate in schedule.items() if name not in LIBRARY_MOVES}
    return schedule


def needs_library(bound: BoundModel, conditionals: Conditionals) -> bool:
    """In one short column, splits link the modes of normal components, and a library only costs."""
    table, is_plain = bound.table, not conditionals.reads_rows and len(bound.k_prior) > 1
    return not (is_plain and table.d == 1 and table.n <= _SHORT_COLUMN)

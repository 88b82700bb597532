"""Whether the chains have converged on the number of components, and what to do if not.

Births and deaths of empty components keep K moving even while the partition is stuck, so the count
of occupied components and the log posterior are held to the same limits as K.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from mixpyro._errors import ConvergenceWarning
from mixpyro.data.wording import counted
from mixpyro.results import convergence
from mixpyro.results.jump.counts import round_trips

_FEWEST_TRIPS = 10
# The shortfall is itself estimated from too few draws, which usually understate it.
_MARGIN = 2.0
_APART = 1.1
_LARGEST_ERROR = 0.01


class Goal(NamedTuple):
    """What a run's draws are held to."""

    started_apart: bool
    target_ess: int | None = None
    is_precise: bool = False  # whether the Monte Carlo error of P(K) is bounded too


def mixing_warnings(
    watched: dict[str, np.ndarray],
    goal: Goal,
    *,
    k_varies: bool,
    remedy: str | None,
    error: float = 0.0,
) -> Iterator[ConvergenceWarning]:
    """Judge the draws of ``k``, their statistics and the largest ``error`` in P(K).

    A ``remedy`` comes before more draws.
    """
    started_apart, target_ess, is_precise = goal
    occupied, table = watched["k_occupied"], convergence.mixing_table(watched)
    trips = round_trips(occupied)
    (chains, draws), made = occupied.shape, trips[2] if trips else _FEWEST_TRIPS
    excess = is_precise * (error / _LARGEST_ERROR) ** 2
    least = convergence.least_ess(chains, target_ess)
    advice = remedy or _more_draws(table, draws, least, made, excess)
    if k_varies and np.ptp(occupied) == 0 and not started_apart:
        name = "K" if np.ptp(watched["k"]) == 0 else "The number of components with rows"
        yield ConvergenceWarning(
            f"{name} never moved from {occupied[0, 0]}, so the draws cannot tell a certain answer "
            "from a stuck chain. Start chains on both sides of it with init_k, as the defaults do. "
            "If they meet, the answer is merely certain.",
            code="stuck",
        )
    for name in ("k", "k_occupied"):
        modes = [int(np.bincount(chain).argmax()) for chain in watched[name]]
        if len(set(modes)) > 1 and not table["r_hat"][name] < _APART:
            what = "K" if name == "k" else "the number of components with rows"
            yield ConvergenceWarning(
                f"The chains disagree about {what}: their most frequent values are {modes}, so the "
                f"posterior of K is not to be trusted. {advice}",
                code="not_mixed",
            )
            return
    if found := convergence.mixing_warnings(table, chains, advice, target_ess):
        yield from found
    elif trips and trips[2] < _FEWEST_TRIPS:
        yield ConvergenceWarning(
            f"The chains made only {counted(trips[2], 'round trip')} between {trips[0]} and "
            f"{trips[1]} components with rows, which is too few to weigh them. {advice}",
            code="few_round_trips",
        )
    elif excess > 1:
        yield ConvergenceWarning(
            f"After {draws:,} draws a chain, P(K) still has a Monte Carlo error of {error:.3f}, "
            f"where the aim is {_LARGEST_ERROR}. {advice}",
            code="not_mixed",
        )


def _more_draws(table: pd.DataFrame, draws: int, least_ess: int, trips: int, excess: float) -> str:
    """Estimate the further draws, since effective sizes and 1 / (R-hat^2 - 1) grow in step."""
    sizes = table[["ess_bulk", "ess_tail"]].min(axis=1)
    shortfalls = [
        least_ess / sizes.min(),
        (table["r_hat"].max() ** 2 - 1) / (convergence.LARGEST_R_HAT**2 - 1),
        _FEWEST_TRIPS / max(trips, 0.5),
        excess,
    ]
    # Chains that never met have an unbounded R-hat, and say only that they are far too short.
    factor = np.clip(np.nanmax(shortfalls), 1, convergence.LEAST_ESS_PER_CHAIN)
    more = draws * (_MARGIN * factor - 1)
    step = 10 ** int(math.log10(more))
    amount = "at least" if table["r_hat"].max() >= _APART else "about"
    more = math.ceil(more / step) * step
    return (
        f"They need {amount} {more:,} more draws each: fit again with "
        f"ReversibleJump(draws={more}, resume=fit)."
    )

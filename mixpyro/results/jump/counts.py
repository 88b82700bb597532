"""Posteriors of counts, with their Monte Carlo errors."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mixpyro._errors import InputError
from mixpyro.results import arviz_calls


def k_table(draws: np.ndarray, prior: Mapping[int, float]) -> pd.DataFrame:
    """A row for each K that the prior allows, from draws of shape (chain, draw)."""
    allowed = np.array(list(prior))
    probabilities = frequencies(draws, allowed)
    return pd.DataFrame(
        {
            "k": allowed,
            "prior": list(prior.values()),
            "probability": probabilities,
            "error": [standard_error(draws == k) for k in allowed],
            "status": np.where(probabilities > 0, "ok", "unvisited"),
        }
    )


def visits_to(k: int, draws: np.ndarray) -> np.ndarray:
    """Which draws have this K. A K that none has is refused."""
    chosen = draws == k
    if not chosen.any():
        seen = ", ".join(map(str, np.unique(draws)))
        raise InputError(f"No draw has K = {k}. The chains visited {seen}.")
    return chosen


def frequencies(draws: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.bincount(draws.ravel(), minlength=values.max() + 1)[values] / draws.size


def standard_error(events: np.ndarray) -> float:
    """Of the frequency of an event. Chains too short to judge count as one draw each."""
    if events.all() or not events.any():
        return 0.0
    effective = arviz_calls.mixing(events).ess_bulk
    return float(np.sqrt(events.var() / (effective if effective > 0 else len(events))))

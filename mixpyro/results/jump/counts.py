"""Posteriors of counts, with their Monte Carlo errors."""

from collections.abc import Mapping

import numpy as np

from mixpyro._errors import InputError
from mixpyro.models.parameters import Parameters
from mixpyro.results import arviz_calls


def k_columns(draws: np.ndarray, prior: Mapping[int, float]) -> dict[str, np.ndarray]:
    """Tabulate each K that the prior allows, from draws of shape (chain, draw)."""
    allowed = np.array(list(prior))
    probabilities = frequencies(draws, allowed)
    return {
        "k": allowed,
        "prior": np.array(list(prior.values())),
        "probability": probabilities,
        "error": np.array([standard_error(draws == k) for k in allowed]),
        "status": np.where(probabilities > 0, "ok", "unvisited"),
    }


def draws_at(draws: Parameters, log_density: np.ndarray, k: int) -> tuple[Parameters, np.ndarray]:
    """Return the draws with K components, and their log densities, along one leading axis."""
    chosen = visits_to(k, draws["k"])
    at_k = {name: values[:, :, :k][chosen] for name, values in draws.items() if name != "k"}
    return at_k, log_density[chosen]


def visits_to(k: int, draws: np.ndarray) -> np.ndarray:
    """Return a mask of the draws that have this K, and raise an error if there are none."""
    chosen = draws == k
    if not chosen.any():
        seen = ", ".join(map(str, np.unique(draws)))
        raise InputError(f"No draw has K = {k}. The chains visited {seen}.")
    return chosen


def frequencies(draws: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.bincount(draws.ravel(), minlength=values.max() + 1)[values] / draws.size


def standard_error(events: np.ndarray) -> float:
    """Return the Monte Carlo standard error of the frequency of events, (chain, draw).

    Chains that are too short for an effective sample size count as one draw each.
    """
    if events.all() or not events.any():
        return 0.0
    effective = arviz_calls.mixing(events).ess_bulk
    return float(np.sqrt(events.var() / (effective if effective > 0 else len(events))))

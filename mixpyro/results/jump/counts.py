"""Posteriors of counts, with their Monte Carlo errors, and the posterior given one K."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.models import predictive
from mixpyro.models.parameters import Parameters
from mixpyro.results.memberships import kept_draws
from mixpyro.results.mixing import ess_of_mean
from mixpyro.results.record import Record
from mixpyro.results.relabel import METHODS, permuted, posterior_mean, relabelled

# These are keys of `Record.details`.
OCCUPIED_LEADS, K_GIVEN_OCCUPIED = "occupied_leads", "k_given_occupied"
_PROBABLE = 0.05


def leads_with_occupied(record: Record) -> bool:
    """Return whether the fit's K counts only the components that hold rows."""
    return OCCUPIED_LEADS in record.details


def counted_draws(record: Record) -> Parameters:
    """Return the draws of the components that the fit's K counts."""
    if not leads_with_occupied(record):
        return record.draws
    return heaviest(record.draws, record.sample_stats["k_occupied"])


def heaviest(draws: Parameters, counts: np.ndarray) -> Parameters:
    """Keep so many of each draw's components. Under a sparse prior the empty ones weigh nothing."""
    slots = counts.max()
    orders = np.argsort(-draws["weights"], axis=-1, kind="stable")[..., :slots]
    kept = permuted({name: values for name, values in draws.items() if name != "k"}, orders)
    weights = kept["weights"] * (np.arange(slots) < counts[..., None])
    return kept | {"k": counts, "weights": weights / weights.sum(axis=-1, keepdims=True)}


def k_given_occupied(prior: Mapping[int, float], concentration: float, n: int) -> np.ndarray:
    """Return P(K | partition) for each count t of blocks from 0, and each K that the prior allows.

    It is in proportion to p(K) K! / (K - t)! B(K concentration, n), whatever the components are
    (Miller and Harrison 2018).
    """
    from scipy.special import betaln, gammaln, softmax

    k, t = np.array(list(prior)), np.arange(max(prior) + 1)[:, None]
    labellings = np.where(k >= t, gammaln(k + 1) - gammaln(np.maximum(k - t, 0) + 1), -np.inf)
    return softmax(np.log(list(prior.values())) + labellings + betaln(k * concentration, n), axis=1)


def k_terms(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """Return the states and terms from which ``averaged`` gives a fit's posterior of K."""
    if (given := record.details.get(K_GIVEN_OCCUPIED)) is None:
        return record.draws["k"], indicators(record.model.k_prior)
    return record.sample_stats["k_occupied"], given


def averaged(states: np.ndarray, terms: np.ndarray, weights: Any = 1.0) -> tuple[Any, Any]:
    """Return shares and their Monte Carlo errors, where each draw adds the ``terms`` of its state.

    The terms and the draws' ``weights`` need not be normalised.
    """
    weights = np.broadcast_to(weights, states.shape)
    totals = np.bincount(states.ravel(), weights.ravel(), len(terms)) @ terms
    shares = totals / totals.sum()
    gaps = (terms - terms.sum(axis=1, keepdims=True) * shares) * states.size / totals.sum()
    return shares, np.array([standard_error(weights * own[states]) for own in gaps.T])


def indicators(values: Iterable[int]) -> np.ndarray:
    """Return the terms by which ``averaged`` counts these values."""
    values = list(values)
    return np.eye(max(values) + 1)[:, values]


def count_columns(draws: np.ndarray, values: Iterable[int]) -> dict[str, np.ndarray]:
    """Tabulate these values of a count, from draws of shape (chain, draw)."""
    values = np.array(list(values))
    return _columns(draws, values, *averaged(draws, indicators(values)))


def k_columns(
    k: np.ndarray, occupied: np.ndarray, prior: Mapping[int, float], given: np.ndarray | None
) -> dict[str, np.ndarray]:
    """Tabulate each K that the prior allows, by the mean of ``k_given_occupied`` if it is given."""
    values = np.array(list(prior))
    found = averaged(k, indicators(values)) if given is None else averaged(occupied, given)
    return {"k": values, "prior": np.array(list(prior.values()))} | _columns(k, values, *found)


def _columns(draws: np.ndarray, values: np.ndarray, shares: Any, errors: Any) -> dict[str, Any]:
    status = np.where(frequencies(draws, values) > 0, "ok", "unvisited")
    return {"k": values, "probability": shares, "error": errors, "status": status}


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


def standard_error(values: np.ndarray) -> float:
    """Return the Monte Carlo standard error of the mean of draws, (chain, draw).

    It is at least what the spread of the chains' own means implies. Chains that are too short for
    an effective sample size count as one draw each.
    """
    if (values == values.flat[0]).all():
        return 0.0
    effective, chains = ess_of_mean(values), len(values)
    between = values.mean(axis=1).var(ddof=1) / chains if chains > 1 else 0.0
    return float(np.sqrt(max(values.var() / (effective if effective > 0 else chains), between)))


def round_trips(draws: np.ndarray) -> tuple[int, int, int] | None:
    """Return the least and the greatest probable value, and the chains' round trips between them.

    There are none to count if only one value is probable.
    """
    probable = np.flatnonzero(np.bincount(draws.ravel()) >= _PROBABLE * draws.size)
    if len(probable) < 2:
        return None
    low, high = int(probable[0]), int(probable[-1])
    ends = (chain[(chain <= low) | (chain >= high)] <= low for chain in draws)
    return low, high, sum(int(np.count_nonzero(np.diff(visited))) // 2 for visited in ends)


def conditional_record(record: Record, k: int, method: str = "allocations") -> Record:
    """Return the record of the relabelled draws at one K, joined into a single chain."""
    k, method = arguments.integer("k", k), arguments.choice("relabel", method, METHODS)
    family, table = record.family, record.table
    at_k, log_density = draws_at(counted_draws(record), record.sample_stats["lp"], k)
    draws = relabelled(record.observed, table, at_k, log_density, method)
    parameters = posterior_mean(family, draws)
    return dataclasses.replace(
        record,
        parameters=parameters,
        log_likelihood=float(
            predictive.log_density(record.observed, parameters, table.labelled.values).sum()
        ),
        trace=log_density,
        selection=record.selection[record.selection["k"] == k].reset_index(drop=True),
        draws={name: values[None] for name, values in draws.items()},
        membership_draws=kept_draws(draws),
        sample_stats={"lp": log_density[None]},
        details={},
    )

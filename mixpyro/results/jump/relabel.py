"""The draws at one K, with their components matched from draw to draw."""

from collections.abc import Iterator

import numpy as np
from scipy.special import softmax

from mixpyro.data.table import Table
from mixpyro.models.base import Model, Parameters
from mixpyro.results import mixture
from mixpyro.results.jump.counts import visits_to
from mixpyro.results.record import Record
from mixpyro.results.relabel import cheapest, flattened, relabelled

METHODS = ("allocations", "means")
# The reference comes from this many draws and rows, so the work does not grow with the table.
_REFERENCE_DRAWS, _REFERENCE_ROWS = 400, 256
_MOST_ROUNDS = 30


def draws_at(draws: Parameters, log_density: np.ndarray, k: int) -> tuple[Parameters, np.ndarray]:
    """The draws with K components, and their log densities, along one leading axis."""
    chosen = visits_to(k, draws["k"])
    at_k = {name: values[:, :, :k][chosen] for name, values in draws.items() if name != "k"}
    return at_k, log_density[chosen]


def aligned(record: Record, draws: Parameters, log_density: np.ndarray) -> Parameters:
    """Draws of one K, with any leading axes, relabelled by the default method."""
    return matched(record.model, record.table, draws, log_density)


def matched(
    model: Model,
    table: Table,
    draws: Parameters,
    log_density: np.ndarray,
    method: str = "allocations",
) -> Parameters:
    flat = flattened(draws)
    if method == "means":
        orders = np.lexsort(np.moveaxis(flat["means"], -1, 0)[::-1])
    else:
        orders = _by_allocations(model, flat, table.values, int(np.argmax(log_density)))
    return relabelled(draws, log_density, orders)


def memberships(model: Model, draws: Parameters, x: np.ndarray) -> Iterator[np.ndarray]:
    """The allocation probabilities, (draws, n, K), for a few draws at a time."""
    count = len(draws["weights"])
    step = mixture.chunk_length(len(x) * draws["means"][0].size)
    for at in range(0, count, step):
        chunk = {name: values[at : at + step] for name, values in draws.items()}
        yield softmax(mixture.log_joint(model, chunk, x), axis=-1)


def evenly_spaced(draws: Parameters, most: int) -> Parameters:
    """At most ``most`` of the draws along the leading axis."""
    step = -(-len(draws["weights"]) // most)
    return {name: values[::step] for name, values in draws.items()}


def _by_allocations(model: Model, draws: Parameters, x: np.ndarray, pivot: int) -> np.ndarray:
    """Stephens (2000): bring each draw's allocation probabilities nearest to their average."""
    best = {name: values[pivot] for name, values in draws.items()}
    rows = _telling_rows(model, best, x)
    sample = np.concatenate(list(memberships(model, evenly_spaced(draws, _REFERENCE_DRAWS), rows)))
    reference, orders = mixture.probabilities(model, best, rows), None
    for _ in range(_MOST_ROUNDS):
        previous, orders = orders, _nearest_orders(sample, reference)
        if np.array_equal(orders, previous):  # type: ignore[arg-type]
            break
        reference = np.take_along_axis(sample, orders[:, None, :], axis=-1).mean(axis=0)
    return np.concatenate(
        [_nearest_orders(chunk, reference) for chunk in memberships(model, draws, rows)]
    )


def _nearest_orders(probabilities: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """In Kullback-Leibler divergence, of which only the cross entropy depends on the order."""
    return cheapest(-np.log(np.maximum(reference, 1e-12)).T @ probabilities)


def _telling_rows(model: Model, parameters: Parameters, x: np.ndarray) -> np.ndarray:
    """Rows taken from each component in turn, so that small ones are not missed."""
    if len(x) <= _REFERENCE_ROWS:
        return x
    shuffled = x[np.random.default_rng(0).permutation(len(x))]
    labels = mixture.labels(model, parameters, shuffled)
    order = np.argsort(labels, kind="stable")
    turn = np.arange(len(x)) - np.searchsorted(labels[order], labels[order])
    return shuffled[order[np.argsort(turn, kind="stable")[:_REFERENCE_ROWS]]]

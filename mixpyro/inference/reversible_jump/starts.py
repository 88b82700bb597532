"""First states of chains. A start is a partition, from which the first sweep draws the rest."""

from typing import Any

import jax
import numpy as np

from mixpyro.inference.reversible_jump.state import OUTCOMES, Chain
from mixpyro.inference.starts.partitions import START_ROWS
from mixpyro.models.conditionals import Conditioned, padded_rows
from mixpyro.numerics import kmeans
from mixpyro.numerics.arrays import SufficientStatistics

_TRIES = 10


def tightest_labels(z: np.ndarray, k: int, rng: np.random.Generator) -> np.ndarray:
    """Label every row by its nearest mean in the tightest of a few k-means fits to a sample."""
    rows = z[rng.permutation(len(z))[:START_ROWS]]
    chances = rng.random((_TRIES, min(k, len(np.unique(rows, axis=0)))))
    labels = kmeans.tightest(*kmeans.kmeans(rows, np.ones(len(rows)), chances))
    means = np.array([rows[labels == label].mean(axis=0) for label in np.unique(labels)])
    return kmeans.nearest_centres(z, means[None])[0]


def first_chain(
    conditioned: Conditioned,
    labels: np.ndarray,
    k: int,
    slots: int,
    moves: int,
    rng: np.random.Generator,
) -> Chain:
    d, n = conditioned.rows.shape
    m = len(conditioned.rows[: conditioned.conditionals.scattered])
    scatter = (m, m) if conditioned.conditionals.needs_cross_products else (m,)

    def in_every_slot(values: Any) -> np.ndarray:
        return np.repeat(values[None], slots, axis=0)

    return Chain(
        key=rng.integers(2**64, dtype=np.uint64),
        sweeps=np.int64(0),
        active=np.arange(slots) < k,
        log_weights=np.zeros(slots),
        shared=conditioned.shared,
        components=jax.tree.map(in_every_slot, conditioned.component),
        labels=np.pad(labels, (0, padded_rows(n) - n), constant_values=-1),
        statistics=SufficientStatistics(
            np.zeros(slots), np.zeros((slots, d)), np.zeros((slots, *scatter))
        ),
        log_likelihood=np.float64(0.0),
        tally=np.zeros((moves, 2, len(OUTCOMES)), dtype=np.int64),
    )


def with_slots(chain: Chain, slots: int) -> Chain:
    """Return the same state, padded to ``slots`` slots."""

    def padded(arrays: Any, mode: Any) -> Any:
        def of_one(values: np.ndarray) -> np.ndarray:
            return np.pad(values, [(0, slots - len(values))] + [(0, 0)] * (values.ndim - 1), mode)

        return jax.tree.map(of_one, arrays)

    return chain._replace(
        active=padded(chain.active, "constant"),
        log_weights=padded(chain.log_weights, "constant"),
        components=padded(chain.components, "edge"),
        statistics=padded(chain.statistics, "constant"),
    )

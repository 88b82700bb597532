"""Summaries of which rows belong together, over all draws. None of them needs relabelling.

Labels are not stored. Given a draw's parameters the rows are independent, so two of them share a
component with probability sum_k p_ik p_jk, which is also less noisy than counting labels.
"""

from collections.abc import Iterator

import numpy as np

from mixpyro._errors import InputError
from mixpyro.data import limits
from mixpyro.data.table import Table
from mixpyro.models import predictive
from mixpyro.models.parameters import Parameters
from mixpyro.models.predictive import NOISE_LABEL, evenly_spaced, flattened, memberships
from mixpyro.results.record import Record

_PARTITION_DRAWS = 200
_CANDIDATES = 20
_MOST_ROUNDS = 10


def co_clustering(record: Record, rows: Table) -> np.ndarray:
    x = _in_memory(rows)
    limits.check_memory(
        24 * len(x) ** 2,
        f"The co-clustering matrix of {len(x):,} rows",
        "Pass the rows of interest as x, or use fit.partition(), which needs no such matrix.",
    )
    together = np.zeros((len(x), len(x)))
    for shares in _side_by_side(record, _all_draws(record), x):
        together += shares @ shares.T
    together /= record.draws["weights"][..., 0].size
    np.fill_diagonal(together, 1.0)
    return np.minimum(together, 1.0, out=together)


def point_partition(record: Record) -> np.ndarray:
    """Return labels, (n,), with a low expected Binder (1978) loss.

    The loss is the number of pairs wrongly joined or parted. The best of several draws' partitions
    is improved by moving rows while the loss falls.
    """
    x, draws = (
        _in_memory(record.table.labelled),
        evenly_spaced(_all_draws(record), _PARTITION_DRAWS),
    )
    sources = evenly_spaced(draws, _CANDIDATES)
    mixtures = [{name: v[at] for name, v in sources.items()} for at in range(len(sources["means"]))]
    candidates = [
        predictive.probabilities(record.observed, one, x).argmax(1)
        for one in (record.parameters, *mixtures)
    ]
    scores = _scores(record, draws, candidates)
    labels, score = candidates[int(np.argmax(scores))], max(scores)
    for _ in range(_MOST_ROUNDS):
        moved = _gains(record, draws, labels).argmax(axis=1)
        if (new_score := _scores(record, draws, [moved])[0]) <= score:
            break
        labels, score = moved, new_score
    return _numbered(record, labels)


def _numbered(record: Record, labels: np.ndarray) -> np.ndarray:
    """Number the groups in the stated order. One that is mostly noise takes the noise's label."""
    table, labels = record.table, np.unique(labels, return_inverse=True)[1]
    shares = (_members(labels) / np.bincount(labels)).T
    parameters, x = record.parameters, table.labelled.values
    held = shares @ predictive.probabilities(record.observed, parameters, x)
    centres = shares @ np.where(np.isnan(table.values), table.mean, table.values)
    if table.classes:
        centres = np.column_stack([held.argmax(axis=1), centres])
    groups, numbers = (
        np.flatnonzero(held[:, record.k :].sum(axis=1) <= 0.5),
        np.full(len(shares), NOISE_LABEL),
    )
    numbers[groups[predictive.component_order(centres[groups])]] = np.arange(len(groups))
    return numbers[labels]


def _in_memory(rows: Table) -> np.ndarray:
    if rows.is_distributed:
        raise InputError("This needs the rows in memory. Fit x.compute(), or pass some rows as x.")
    return np.asarray(rows.values)


def _scores(record: Record, draws: Parameters, candidates: list[np.ndarray]) -> np.ndarray:
    """Score each partition by summing P(same component) - 1/2 over the pairs that it joins."""
    shared = np.zeros(len(candidates))
    for shares in _side_by_side(record, draws, record.table.labelled.values):
        overlaps = [((_members(labels).T @ shares) ** 2).sum() for labels in candidates]
        shared += np.array(overlaps) - (shares**2).sum()
    pairs = [(sizes * (sizes - 1)).sum() for sizes in map(np.bincount, candidates)]
    return shared / len(draws["weights"]) - np.array(pairs) / 2


def _gains(record: Record, draws: Parameters, labels: np.ndarray) -> np.ndarray:
    """Return what each row would add to the partition's score in each group, (n, groups)."""
    members = _members(labels)
    shared = np.zeros(members.shape)
    for shares in _side_by_side(record, draws, record.table.labelled.values):
        shared += shares @ (shares.T @ members) - members * (shares**2).sum(axis=1, keepdims=True)
    return shared / len(draws["weights"]) - (members.sum(axis=0) - members) / 2


def _members(labels: np.ndarray) -> np.ndarray:
    return (labels[:, None] == np.arange(labels.max() + 1)).astype(float)


def _all_draws(record: Record) -> Parameters:
    return flattened({name: values for name, values in record.draws.items() if name != "k"})


def _side_by_side(record: Record, draws: Parameters, x: np.ndarray) -> Iterator[np.ndarray]:
    """Yield allocation probabilities, (n, components of several draws), without unused slots."""
    for chunk in memberships(record.observed, draws, x):
        by_component = chunk.mT.reshape(-1, len(x))
        yield by_component[by_component.any(axis=1)].T

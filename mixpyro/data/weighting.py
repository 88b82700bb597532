"""What row weights mean, and how many independent rows a sample with a design is worth.

Every backend counts a weight as so many repeats. Sampling weights and subjects are therefore turned
into weights that add up to the effective sample size. Each criterion is then that of Lumley and
Scott (2015), with a design effect for each component.
"""

from typing import Any

import numpy as np
import pandas as pd

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.data.table import Table
from mixpyro.data.tallies import fills_a_grid

WEIGHTINGS = ("auto", "repeats", "sampling")
_RESIDUE, _MOST_COPIES = 1e-9, 0.05


def weighted(table: Table, weighting: Any) -> Table:
    """Return the table with any sampling weights scaled to the effective size of Kish (1965)."""
    arguments.choice("weighting", weighting, WEIGHTINGS)
    if not table.is_weighted:
        if weighting != "auto":
            raise InputError(
                f"weighting={weighting!r} says what sample_weight means (on the command line, "
                "--weights), but there is none."
            )
        return table
    if weighting == "repeats":
        return table
    facts = np.array(table.over_pieces(_facts))
    largest, has_fractions, has_few = facts[:, :3].max(axis=0)
    if weighting == "auto" and not has_fractions:
        if has_few or _is_table_of_frequencies(table):
            return table
        raise InputError(
            "The weights are whole numbers from 3 up, which may count repeats or the population "
            'that each row stands for. Give weighting="repeats" or weighting="sampling" (on the '
            "command line, --weighting)."
        )
    squares = facts[:, 3] @ (facts[:, 0] / largest) ** 2
    factor = table.total / largest / squares / largest
    return table.reweighted(lambda weights: weights * factor).but(is_sampled=True)


def _facts(_: np.ndarray, weights: np.ndarray) -> tuple[Any, ...]:
    has_fractions = (np.abs(weights - weights.round()) > _RESIDUE * weights).any()
    return weights.max(), has_fractions, weights.min() < 2.5, np.sum((weights / weights.max()) ** 2)


def _is_table_of_frequencies(table: Table) -> bool:
    """Respondents to a few items lie on a grid too, but their rows repeat."""
    rows = table.labelled.profile.distinct_rows.values
    return len(rows) == table.profile.counted and fills_a_grid(pd.DataFrame(rows).fillna(0.0))


def as_repeats(table: Table) -> np.ndarray:
    """Return the places of rows, in which each occurs as often as its weight, rounded up or down.

    Fractions are settled by systematic sampling along the subjects and the rows' sorted values, so
    the order of the rows does not matter, and near copies take turns. Copies of a heavy row would
    look like a cluster, so sampling weights are first lowered until those are few.
    """
    weights = table.row_weights
    while table.is_sampled and np.maximum(weights - 1, 0).sum() > _MOST_COPIES * weights.sum():
        weights *= 0.98
    keys = [*table.values.T[::-1], *([] if table.subjects is None else [table.subjects])]
    order, counts = np.lexsort(keys), np.empty(table.n, dtype=int)
    counts[order] = np.diff(np.floor(np.cumsum(weights[order]) + 0.5), prepend=0)
    return np.arange(table.n).repeat(counts)

"""Each class's probabilities in the categorical columns, and a check that those are independent."""

from collections.abc import Iterator
from itertools import combinations
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixpyro.data.table import Table
from mixpyro.data.wording import counted, listed
from mixpyro.models import predictive
from mixpyro.results.record import Record

PROBABILITIES = "probabilities"  # the parameter, with the levels of all columns end to end
_FALSE_ALARM = 1e-3  # over all pairs
_MOST_ROWS = 2000  # no model is exact, so a misfit counts only if it would show in so many


class Level(NamedTuple):
    column: int
    name: str  # of the column
    level: Any
    code: float


def levels_of(table: Table) -> list[Level]:
    return [
        Level(at, table.columns[at], *pair)
        for at, column in enumerate(table.coding.columns if table.coding else ())
        for pair in zip(column.levels, column.codes, strict=True)
    ]


def telling_levels(table: Table) -> dict[int, Level]:
    """Return the levels by their places, less the first of any two, which the other implies."""
    levels = levels_of(table)
    columns = [one.column for one in levels]
    return {
        at: one
        for at, one in enumerate(levels)
        if columns.count(one.column) > 2 or at > columns.index(one.column)
    }


def item_probabilities(record: Record) -> pd.DataFrame:
    pairs = [(one.name, one.level) for one in levels_of(record.table)]
    columns = pd.MultiIndex.from_tuples(pairs, names=["column", "category"])
    index = pd.Index(record.labels, name="component")
    return pd.DataFrame(record.parameters[PROBABILITIES], index, columns, copy=True)


def tell_apart(record: Record, one: tuple[int, ...], other: tuple[int, ...]) -> bool:
    """Return whether two sets of components differ in their categories by more than BIC charges."""
    if not (levels := levels_of(record.table)):
        return False
    sizes, shares = (
        record.table.total * record.parameters["weights"],
        record.parameters[PROBABILITIES],
    )

    def log_likelihood(*components: int) -> float:
        counts = sizes[[*components]] @ shares[[*components]] + 1e-300
        return counts @ np.log(counts / sizes[[*components]].sum())

    gain = log_likelihood(*one) + log_likelihood(*other) - log_likelihood(*one, *other)
    return 2 * gain > (len(levels) - len({one.column for one in levels})) * np.log(
        record.table.total
    )


def on_dependence(record: Record) -> Iterator[str]:
    """Name the columns whose two-way table the classes fail to explain, by Pearson's statistic."""
    table, levels = record.table, levels_of(record.table)
    owners = np.array([one.column for one in levels])
    rows, weights = table.labelled.profile.distinct_rows
    weights = weights * min(_MOST_ROWS / weights.sum(), 1.0)
    mass = predictive.probabilities(record.observed, record.parameters, rows) * weights[:, None]
    answers, is_seen = rows[:, owners] == [one.code for one in levels], ~np.isnan(rows[:, owners])
    observed = (answers.T * weights) @ answers
    expected = sum(
        np.outer(own, own) * ((is_seen.T * shares) @ is_seen)
        for own, shares in zip(record.parameters[PROBABILITIES], mass.T, strict=True)
    )
    # The 1 keeps a cell that is all but impossible from deciding.
    terms, pairs = (
        (observed - expected) ** 2 / (expected + 1),
        [*combinations(np.unique(owners), 2)],
    )

    def score(pair: tuple[int, int]) -> float:
        """Return the normal score of a chi-squared variable (Wilson and Hilferty 1931)."""
        own = terms[np.ix_(owners == pair[0], owners == pair[1])]
        dof = (own.shape[0] - 1) * (own.shape[1] - 1)
        return ((own.sum() / dof) ** (1 / 3) - 1 + 2 / (9 * dof)) / np.sqrt(2 / (9 * dof))

    least = -NormalDist().inv_cdf(_FALSE_ALARM / len(pairs))
    if found := sorted((pair for pair in pairs if score(pair) > least), key=score):
        more = f", as are {counted(len(found) - 1, 'other pair')}" * (len(found) > 1)
        yield (
            f"Columns {listed(table.columns[at] for at in found[-1])} are related within the "
            f"classes{more}, although the model takes them for independent. Try a larger k, or "
            "join such columns into one."
        )

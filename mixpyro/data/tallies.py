"""A column that says how often the rest of its row occurs, as in a table of frequencies."""

import re
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from mixpyro.data.roles import words_of

_NAME = re.compile(
    r"(\w+ )?(freq\w*|fréq\w*|frecuencia|häufigkeit|anzahl|effectifs?|counts?|tally)"
    r"|n|f|num|number|cases|n obs|nobs"
)
# Sampled rows with this many pairs one step apart would have about half as many equal pairs.
_NEIGHBOURS = 10
_COARSE = 0.6  # the share of distinct values in a column whose rows can well repeat
_MOST_KEYS = 6


def frequency_column(
    numbers: Mapping[str, np.ndarray], categories: Iterable[np.ndarray] = ()
) -> str | None:
    """Name a column of whole numbers beside which no row repeats, although many should.

    ``categories`` are the table's other columns, as codes.
    """
    for name, counts in numbers.items() if 1 < len(numbers) <= _MOST_KEYS + 1 else ():
        if not _NAME.fullmatch(words_of(name)) and not _is_unnamed_histogram(numbers, name):
            continue
        present = counts[~np.isnan(counts)]
        if not len(present) or (present % 1).any() or present.min() < 0 or _counts_rows(present):
            continue
        keys = [values for other, values in numbers.items() if other != name]
        if _is_tabulated(keys, categories := list(categories), present):
            return name
    return None


def _is_unnamed_histogram(numbers: Mapping[str, np.ndarray], name: str) -> bool:
    """Return whether the second of two columns rises and dies away over even bins in the first."""
    if list(numbers)[1:] != [name] or len(counts := numbers[name]) <= _NEIGHBOURS:
        return False
    steps = np.diff(next(iter(numbers.values())))
    is_smooth = np.var(np.diff(counts)) < np.var(counts)
    dies_away = max(counts[0], counts[-1]) < np.max(counts) / 5
    return bool(np.allclose(steps, steps[0]) and is_smooth and dies_away)


def _counts_rows(values: np.ndarray) -> bool:
    return bool((np.diff(np.unique(values)) == 1).all() and len(np.unique(values)) == len(values))


def _is_tabulated(keys: list[np.ndarray], categories: list[np.ndarray], counts: np.ndarray) -> bool:
    # A bin's two ends, and its name, say the same.
    distinct = {pd.factorize(key)[0].tobytes(): key for key in [*categories, *keys]}
    frame = pd.DataFrame(np.transpose([*distinct.values()]))
    if frame.duplicated().any() or len(frame) <= _NEIGHBOURS:
        return False
    measured = [at for at, key in enumerate(distinct.values()) if any(key is one for one in keys)]
    if max(_neighbours(frame, at) for at in measured) >= max(_NEIGHBOURS, len(frame) / 2):
        return True
    # The rows of value_counts() are sparse, and then most occur once or twice.
    is_coarse = (frame.nunique() <= _COARSE * len(frame)).all()
    return bool(is_coarse and counts.min() == 1 and np.median(counts) <= 2 and counts.max() > 1)


def _neighbours(frame: pd.DataFrame, column: int) -> int:
    """Count the rows that follow another by this column's least step, and equal it elsewhere."""
    others = frame.columns.drop(column).tolist()
    steps = np.diff(frame.sort_values([*others, column]).to_numpy(), axis=0)
    steps = steps[(steps[:, others] == 0).all(axis=1), column]
    return int(np.isclose(steps, steps.min(initial=np.inf), rtol=1e-3, atol=0).sum())

"""A column that says how often the rest of its row occurs, as in a table of frequencies."""

import math
import re
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from mixpyro.data.roles import words_of

_NAME = re.compile(
    r"(\w+ )?(freq\w*|fréq\w*|frecuencia|häufigkeit|anzahl|effectifs?|counts?|cnt|tally)"
    r"|n|f|num|number|cases|n obs|nobs|n rows"
)
_MAYBE_NAME = re.compile("size|weights?|wt|prop|proportion|percent|pct|share")
# Sampled rows with this many pairs one step apart would have about half as many equal pairs.
_NEIGHBOURS, _FEWEST_BINS = 10, 5
_COARSE = 0.6  # the share of distinct values in a column whose rows can well repeat
_MOST_KEYS = 6
_EQUAL_PAIRS = 5  # if so many are expected, under 1% of samples have none
_ROUNDED = 0.01  # how far a share may be off, beside the largest


def frequency_column(
    numbers: Mapping[str, np.ndarray], categories: Iterable[np.ndarray] = ()
) -> str | None:
    """Name a column of counts or shares beside which no row repeats, although many should.

    ``categories`` are the table's other columns, as codes.
    """
    for name, counts in numbers.items() if 1 < len(numbers) <= _MOST_KEYS + 1 else ():
        is_named = bool(_NAME.fullmatch(words := words_of(name)))
        if not (is_named or _MAYBE_NAME.fullmatch(words) or _is_unnamed_histogram(numbers, name)):
            continue
        present = counts[~np.isnan(counts)]
        if len(present) < _FEWEST_BINS or not 0 <= present.min() <= present.max() / 2:
            continue
        is_shares = np.isclose(present.sum(), [1, 100], rtol=_ROUNDED).any()
        if ((present % 1).any() and not is_shares) or _counts_rows(present):
            continue
        keys = [x for other, x in numbers.items() if other != name and not restates(x, counts)]
        frame, measured = _distinct_keys(keys, categories := list(categories))
        if not keys or frame.duplicated().any():
            continue
        least = min(_NEIGHBOURS, len(frame) - 1) if is_named else _NEIGHBOURS
        is_dense = max((_neighbours(frame, at) for at in measured), default=0) >= max(
            least, len(frame) / 2
        )
        may_be_dense = (
            is_named
            or is_shares
            or _is_unnamed_histogram(numbers, name)
            or (np.diff(present) <= 0).all()
        )
        if (is_dense and may_be_dense) or _is_sparse_tally(frame, present):
            return name
    return None


def pattern_counts(columns: Mapping[str, np.ndarray], categorical: set[str]) -> str | None:
    """Name a column that counts patterns of answers: all others are categories, and none repeats.

    Unless its name says so, a sample of as many rows must be all but sure to hold equal ones.
    """
    for name, counts in columns.items() if categorical else ():
        is_named = bool(_NAME.fullmatch(words_of(name)))
        is_whole = counts.min() >= 0 and np.ptp(counts) > 1 and not (counts % 1).any()
        if not is_whole or (name in categorical and not is_named):
            continue
        others = (other for other in columns if other not in {name, *categorical})
        if not all(restates(columns[other], counts) for other in others):
            continue
        keys = pd.DataFrame({key: columns[key] for key in categorical - {name}})
        alike = math.prod((keys[key].value_counts(True, dropna=False) ** 2).sum() for key in keys)
        would_repeat = math.comb(len(keys), 2) * alike >= _EQUAL_PAIRS
        if keys.size and not keys.duplicated().any() and (is_named or would_repeat):
            return name
    return None


def fills_a_grid(rows: pd.DataFrame) -> bool:
    """Return whether most distinct rows are one even step from another, as bins are."""
    return max(_neighbours(rows, at) for at in rows) >= (len(rows) - 1) / 2


def restates(values: np.ndarray, counts: np.ndarray) -> bool:
    """Return whether a column holds the shares or the running total of counts that vary."""
    with np.errstate(all="ignore"):
        gaps = (values / values.max() - own / own.max() for own in (counts, np.cumsum(counts)))
        return np.ptp(counts) > counts.max() / 2 and any(
            np.abs(gap).max() < _ROUNDED for gap in gaps
        )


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


def _distinct_keys(keys: list, categories: list) -> tuple[pd.DataFrame, list[int]]:
    """Return the columns, less any that only renames another, and where the measured ones are."""
    distinct = [*{pd.factorize(key)[0].tobytes(): key for key in [*categories, *keys]}.values()]
    measured = [at for at, key in enumerate(distinct) if any(key is one for one in keys)]
    return pd.DataFrame(dict(enumerate(distinct))), measured


def _is_sparse_tally(keys: pd.DataFrame, counts: np.ndarray) -> bool:
    """Recognise a group-by of coarse rows: most occur once or twice, and they come sorted."""
    is_sorted = (np.diff(counts) <= 0).all() or pd.MultiIndex.from_frame(
        keys
    ).is_monotonic_increasing
    is_coarse = len(keys) > _NEIGHBOURS and (keys.nunique() <= _COARSE * len(keys)).all()
    return bool(is_sorted and is_coarse and counts.min() == 1 and np.median(counts) <= 2)


def _neighbours(frame: pd.DataFrame, column: int) -> int:
    """Count the rows that follow another by this column's least step, and equal it elsewhere."""
    others = frame.columns.drop(column).tolist()
    steps = np.diff(frame.sort_values([*others, column]).to_numpy(), axis=0)
    steps = steps[(steps[:, others] == 0).all(axis=1), column]
    return int(np.isclose(steps, steps.min(initial=np.inf), rtol=1e-3, atol=0).sum())

"""Columns of numbers that measure nothing: IDs, row numbers, dates and codes for classes.

A column is judged by its name and its values together. Either alone can raise a doubt, but only a
counter's values are enough to be sure.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mixpyro.data.wording import joined, listed

_FEWEST_TO_JUDGE = 4  # in fewer rows, measurements count up by chance
_FEWEST_REARRANGED = 12
_MOST_CLASSES = 30
_MOST_UNNAMED_CLASSES = 12
_LEAST_LONG_ID = 100_000

# The patterns match a name as `_words` spells it.
_UNIT = (
    "(sample|specimen|case|subject|subj|patient|participant|respondent|individual|person|animal"
    "|customer|user|student|record|row|obs|observation|object|obj|specobj|source|serial|seq|tag)"
)
_NUMBER = "(number|num|no|nr|#|code|key|index|idx)"
_WORD_IN_ID = ".*(ac|lip|sol|rap|val|gr|[abmou])id$"  # such as acid, lipid and fluid
_ID = re.compile(rf"(.* )?(uu|gu|u)?id|id .*|identifier|{_UNIT}(id|no|num|nr)|{_UNIT}( {_NUMBER})+")
_COUNTER = re.compile(rf"index|idx|no|nr|#|key|pid|seqn|row ?names?|{_UNIT}")
_MAYBE_ID = re.compile(rf"(.* )?({_NUMBER}|{_UNIT}|ids|accession|barcode)|(?!{_WORD_IN_ID}).*id")
_PANDAS_INDEX = re.compile(r"unnamed \d+|index level \d+")
_UNNAMED = re.compile(r"(x|v|var|col|column|field)? ?\d+")
_YEAR = re.compile("year|yr|jahr|année|annee|año|ano|anno")
_DATE = re.compile("date|datetime|timestamp|dob|datum|fecha")
_CLASS = re.compile(
    "class|classe|clase|klasse|label|group|grp|gruppe|cluster|species|category|type|variety"
    "|cultivar|region|country|sex|gender|diagnosis"
)
_MAYBE_CLASS = re.compile(
    "target|outcome|status|treatment|trt|arm|condition|site|area|zone|state|county|district|city"
    "|island|origin|batch|block|plot|school|cohort|race|ethnicity|colou?r|rep|replicate|trial|visit"
    "|wave|month|weekday|day|quarter|season"
)
_CODE = re.compile(r"(.* )?(code|zip|zipcode|postcode|fips)")
_QUANTITY = re.compile(
    r"(.* )?(ages?|counts?|ratings?|score|total|size|length|width|height|depth|weight|mass|price"
    r"|cost|income|salary|population|amount|dose|temp|temperature"
    r"|years|months|weeks|days|hours|mm|cm|kg)( .*)?"
    r"|(number|num|no|n|#) \D+"
)
# Spreadsheets count days from 1900, and Unix counts seconds from 1970.
_ANY_SERIAL = ((7_000, 73_000), (1e8, 4e9), (1e11, 4e12))
_RECENT_SERIAL = ((32_874, 49_310), (1e9, 2e9), (1e12, 2e12))


class Role(NamedTuple):
    kind: str  # what the column holds, such as "row numbers"
    is_sure: bool


def role_of(name: str, values: np.ndarray, beside: np.ndarray | None) -> Role | None:
    """Return what a column holds if it may be no measurement, and otherwise None.

    Unnamed IDs and classes stand first or last. For such a column, ``beside`` is its neighbour.
    """
    words, values = _words(name), values[~np.isnan(values)]
    if not len(values):
        return None
    if _is_dates(words, values):
        return Role("dates", True)
    if (values % 1).any():
        return None
    is_quantity = bool(_QUANTITY.fullmatch(words))
    by_name = _by_name(words, values)
    if by_name and by_name.is_sure:
        return by_name
    if _counts_up(values):
        return Role("row numbers", not is_quantity)
    if is_quantity:
        return None
    is_unnamed_edge = beside is not None and _UNNAMED.fullmatch(words) and _unlike(values, beside)
    return by_name or _by_values(values, bool(is_unnamed_edge))


def neighbours(columns: Sequence[np.ndarray]) -> list[np.ndarray | None]:
    """Return the argument ``beside`` for each column of a table."""
    if len(columns) < 2:
        return [None] * len(columns)
    return [columns[1], *[None] * (len(columns) - 2), columns[-2]]


def doubts(roles: Mapping[str, Role]) -> str:
    """Name the columns that may be no measurements, each with what it may be instead."""
    by_kind = {
        role.kind: [n for n in roles if roles[n].kind == role.kind] for role in roles.values()
    }
    return joined([f"{listed(names)} may hold {kind}" for kind, names in by_kind.items()])


def _words(name: str) -> str:
    """Spell a name as lower-case words.

    >>> _words("LINEARobjectID"), _words("#id"), _words("Sample_No.")
    ('linearobject id', '# id', 'sample no')
    """
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", name)
    return " ".join(re.findall(r"[^\W_]+|#", spaced.casefold()))


def _by_name(words: str, values: np.ndarray) -> Role | None:
    *before, last = words.split() or [""]
    distinct = len(np.unique(values))
    if _ID.fullmatch(words):
        return Role("IDs", True)
    if _COUNTER.fullmatch(words) or _PANDAS_INDEX.fullmatch(words):
        is_sure = distinct == len(values) or bool(_PANDAS_INDEX.fullmatch(words))
        return Role("row numbers", is_sure)
    if _CODE.fullmatch(words):
        return Role("codes", True)
    if any(map(_YEAR.fullmatch, words.split())):
        if _is_within(values, ((1000, 2200),)):
            return Role("years", not before and bool(_YEAR.fullmatch(last)))
        return Role("years", False) if _YEAR.fullmatch(last) and "per" not in before else None
    if any(map(_DATE.fullmatch, words.split())):
        return Role("dates", False)
    if _CLASS.fullmatch(last):
        return Role("class codes", distinct <= _MOST_CLASSES and all(map(_CLASS.fullmatch, before)))
    if _MAYBE_CLASS.fullmatch(last) and "per" not in before:
        most = _MOST_CLASSES + 1 if values.min() <= 1 else _MOST_UNNAMED_CLASSES
        if distinct <= min(most, len(values) / 2):
            return Role("class codes", False)
    if _MAYBE_ID.fullmatch(words) and distinct > 0.9 * len(values):
        return Role("IDs", False)
    return None


def _by_values(values: np.ndarray, is_unnamed_edge: bool) -> Role | None:
    if len(values) < _FEWEST_REARRANGED:
        return None
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) < 2:
        return None
    if _is_within(values, ((1900, 2050),)):
        return Role("years", False)
    if _is_within(values, _RECENT_SERIAL):
        return Role("dates", False)
    if len(levels) > 0.9 * len(values):
        is_long = levels[0] >= _LEAST_LONG_ID and len(f"{levels[0]:.0f}") == len(
            f"{levels[-1]:.0f}"
        )
        if is_long or (np.diff(values) > 0).all() or (is_unnamed_edge and levels[0] >= 0):
            return Role("IDs", False)
    if levels[0] not in (0, 1) or levels[-1] - levels[0] > 1.2 * len(levels):
        return None
    if len(levels) > _MOST_UNNAMED_CLASSES:
        # A shuffled index of each group has every number equally often, give or take a few rows.
        is_even = counts.var() < 0.25 * counts.mean() - 0.2
        return Role("row numbers", False) if is_even and len(levels) >= 20 else None
    is_in_runs = np.count_nonzero(np.diff(values)) < min(2 * len(levels), len(values) / 8)
    return Role("class codes", False) if is_in_runs or is_unnamed_edge else None


def _unlike(values: np.ndarray, other: np.ndarray) -> bool:
    """Return whether whole numbers differ in kind from another column, as two ratings do not."""
    other = other[~np.isnan(other)]
    if not len(other) or (other % 1).any():
        return True
    return not values.max() / 2.5 <= other.max() <= 2.5 * values.max()


def _counts_up(values: np.ndarray) -> bool:
    """Return whether a column counts the rows, or those of each group, or did before an edit."""
    steps = np.diff(values)
    if len(values) < _FEWEST_REARRANGED:
        return len(values) >= _FEWEST_TO_JUDGE and bool((steps == 1).all())
    is_restart = (steps < 0) & (values[1:] <= values.min() + 1)
    is_counting = ((steps > 0) | is_restart).all() and (steps == 1).mean() > 0.5
    is_reordered = (np.diff(np.sort(values)) == 1).all()
    return bool(is_counting or is_reordered or (steps == 1).mean() > 0.8)


def _is_dates(words: str, values: np.ndarray) -> bool:
    if any(map(_DATE.fullmatch, words.split())) and _is_within(values, _ANY_SERIAL):
        return not _QUANTITY.fullmatch(words) and "to date" not in words
    if len(values) < _FEWEST_TO_JUDGE or not _is_within(values, ((19_000_101, 20_991_231),)):
        return False
    months, days = values // 100 % 100, values % 100
    return (
        not (values % 1).any() and _is_within(months, ((1, 12),)) and _is_within(days, ((1, 31),))
    )


def _is_within(values: np.ndarray, ranges: tuple[tuple[float, float], ...]) -> bool:
    low, high = values.min(), values.max()
    return any(first <= low and high <= last for first, last in ranges)

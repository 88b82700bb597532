"""Columns of numbers that measure nothing: IDs, row numbers, dates and codes for classes.

A column is judged by its name and its values together. Either alone can raise a doubt, but of
values only a counter's are enough to be sure.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mixpyro.data.wording import by_reason, joined, listed

_FEWEST_TO_JUDGE = 4  # in fewer rows, measurements count up by chance
_FEWEST_REARRANGED = 12
_FEWEST_THINNED = 30  # a shorter table that is sorted by a count can look like this
_MOST_CLASSES = 30
_MOST_UNNAMED_CLASSES = 12
_LEAST_LONG_ID = 100_000

# The patterns match a name, or one of its words, as `words_of` spells it.
_UNIT = (
    "(sample|specimen|case|subject|subj|patient|participant|respondent|individual|person|animal|id"
    "|customer|user|student|record|row|obs|observation|object|obj|specobj|source|serial|seq|tag|geo)"
)
_NUMBER = "(number|num|no|nr|nbr|#|code|key|index|idx)"
_ID = re.compile(rf"(.* )?(uu|gu|u)?id|id .*|identifier|{_UNIT}(id|( ?{_NUMBER})+)")
_SUBJECT = re.compile(
    "(subject|subj|patient|participant|respondent|individual|person|animal|customer|user|student"
    rf"|donor|mouse|rat|proband|specimen|sample)( ?(id|name|{_NUMBER}))*|pid|mrn"
)
_COUNTER = re.compile(rf"index|idx|nr|#|key|pid|seqn|mrn|row ?names?|{_UNIT}")
_WORD_IN_ID = ".*(ac|lip|sol|rap|val|gr|[abmou])id$"  # such as acid, lipid and fluid
_MAYBE_ID = re.compile(rf".* (no|nr|nbr|#)|(?!{_WORD_IN_ID}).*id")
_ID_IF_DISTINCT = re.compile(
    rf"(.* )?({_NUMBER}|{_UNIT}|ids|accession|barcode|account|invoice)|\w\wno"
)
_PANDAS_INDEX = re.compile(r"unnamed \d+|index level \d+")
_UNNAMED = re.compile(r"(x|v|var|col|column|field)? ?\d+")
_YEAR = re.compile("years?|yr|yob|jahr|année|annee|año|ano|anno")
_DATE = re.compile(r"(?!candi|up|vali|man)\w*date|datetime|timestamp|dob|datum|fecha|mjd|yyyymm")
_MOMENT = re.compile("(.* )?(time|at|when|created|updated)")
_CLASS = re.compile(
    "p?class(es?)?|clase|klasse|labels?|group|grp|gruppe|cluster|species|category|type|variety"
    "|cultivar|region|country|sexe?|gender|diagnosis"
)
_MAYBE_CLASS = re.compile(
    "target|outcome|status|treatment|trt|arm|condition|site|area|zone|state|province|county|city"
    "|district|island|origin|batch|block|stratum|plot|school|cohort|race|ethnicity|colou?r|rep"
    "|replicate|trial|visit|wave|month|weekday|day|quarter|season"
)
_CODE = re.compile(r"(?!.* of )(.* )?(code|zip|zipcode|postcode|postal|fips)( \d+)?")
_QUANTITY = re.compile(
    r"(.* )?(ages?|counts?|ratings?|score|total|size|length|width|height|depth|weight|mass|price"
    r"|cost|value|income|revenue|salary|wage|population|amount|dose|temp|temperature|mileage|times"
    r"|duration|richness|per|years|months|weeks|days|hours|mm|cm|kg|of code)( .*)?"
    r"|(number|num|no|n|#) (?!id$)\D+"
)
# Spreadsheets count days from 1900, and Unix counts seconds from 1970.
_ANY_SERIAL = ((7_000, 73_000), (1e8, 4e9), (1e11, 4e12))
_RECENT_SERIAL = ((32_874, 49_310), (1e9, 2e9), (1e12, 2e12))


class Role(NamedTuple):
    kind: str  # what the column holds, such as "row numbers"
    is_sure: bool


def roles_of(columns: Mapping[str, np.ndarray]) -> dict[str, Role]:
    """Return what each column holds that may be no measurement."""
    if not (cells := list(columns.values())):
        return {}
    besides = [cells[1], *[None] * (len(cells) - 2), cells[-2]] if len(cells) > 1 else [None]
    found = dict(zip(columns, map(_role_of, columns, cells, besides), strict=True))
    # One shuffled counter is an index, but several are ranks.
    if len(ranks := [name for name in found if _is_shuffled_counter(columns[name])]) > 1:
        found |= {name: _by_name(words_of(name), columns[name]) for name in ranks}
    return {name: role for name, role in found.items() if role}


def _is_shuffled_counter(values: np.ndarray) -> bool:
    is_plausible = np.ptp(values) == len(values) - 1 >= _FEWEST_REARRANGED - 1
    return is_plausible and (np.diff(np.sort(values)) == 1).all() and np.ptp(np.diff(values)) > 0


def _role_of(name: str, values: np.ndarray, beside: np.ndarray | None) -> Role | None:
    """Unnamed IDs and classes stand first or last, and ``beside`` is such a column's neighbour."""
    words, values = words_of(name), values[~np.isnan(values)]
    if not len(values):
        return None
    if _is_dates(words, values):
        return Role("dates", True)
    if (values % 1).any():
        is_moment = _MOMENT.fullmatch(words) and _is_within(values, _RECENT_SERIAL)
        return Role("dates", False) if is_moment else None
    by_name, counting = _by_name(words, values), _counting(values)
    role = counting if counting and not (by_name and by_name.is_sure) else by_name
    if _QUANTITY.fullmatch(words):
        is_still_odd = role and (role.is_sure or counting or role.kind == "years")
        return role._replace(is_sure=False) if role and is_still_odd else None
    is_unnamed_edge = beside is not None and _UNNAMED.fullmatch(words) and _unlike(values, beside)
    by_values = _by_values(values, bool(is_unnamed_edge))
    # Each is only a doubt, but a name and values that both suggest IDs leave none.
    return Role("IDs", True) if role == by_values == ("IDs", False) else role or by_values


def doubts(roles: Mapping[str, Role], verb: str = "may hold") -> str:
    """Name the columns that may be no measurements, each with what it may be instead."""
    by_kind = by_reason({name: role.kind for name, role in roles.items()})
    return joined([f"{listed(names)} {verb} {kind}" for kind, names in by_kind.items()])


def names_a_subject(name: str) -> bool:
    return bool(_SUBJECT.fullmatch(words_of(name)))


def names_an_id(name: str) -> bool:
    return names_a_subject(name) or bool(_ID.fullmatch(words_of(name)))


def names_a_class(name: str) -> bool:
    """Return whether a name is that of classes or of occasions, as "species_id" and "visit" are."""
    return any(
        _CLASS.fullmatch(one) or _MAYBE_CLASS.fullmatch(one) for one in words_of(name).split()
    )


def words_of(name: str) -> str:
    """Spell a name as lower-case words.

    >>> words_of("LINEARobjectID"), words_of("#id"), words_of("Sample_No.")
    ('linearobject id', '# id', 'sample no')
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[^\W\d_])(?=\d)", " ", name)
    return " ".join(re.findall(r"[^\W_]+|#", spaced.casefold().replace("n°", "nr")))


def _by_name(words: str, values: np.ndarray) -> Role | None:
    each, distinct = words.split(), len(np.unique(values))
    if _ID.fullmatch(words) or _PANDAS_INDEX.fullmatch(words):
        return Role("IDs" if _ID.fullmatch(words) else "row numbers", True)
    if _COUNTER.fullmatch(words) or words == "no":
        # These two also name nitric oxide and observed values.
        is_sparse = words in ("no", "obs") and np.ptp(values) > 2 * len(values)
        return Role("row numbers", distinct == len(values) and not is_sparse)
    if _CODE.fullmatch(words):
        return Role("codes", True)
    if any(map(_YEAR.fullmatch, each)):
        if 1000 <= np.median(values[values != 0] if values.any() else values) <= 2200:
            return Role("years", len(each) == 1)
        is_short = words == "year" or (each[-1] in ("year", "yr") and values.min() >= 50)
        return Role("years", False) if is_short else None
    if any(map(_DATE.fullmatch, each)):
        return Role("dates", False)
    is_few = distinct <= min(_MOST_CLASSES + 1, len(values) / 2)
    if is_few and each and all(map(_CLASS.fullmatch, each)):
        return Role("class codes", True)
    is_like_codes = is_few and (values.min() <= 1 or distinct <= _MOST_UNNAMED_CLASSES)
    if is_like_codes and names_a_class(words):
        return Role("class codes", False)
    if _MAYBE_ID.fullmatch(words) or (
        _ID_IF_DISTINCT.fullmatch(words) and distinct > 0.9 * len(values)
    ):
        return Role("IDs", False)
    return Role("class codes", False) if _CLASS.fullmatch(words) else None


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


def _counting(values: np.ndarray) -> Role | None:
    """Find whether a column counts the rows, or those of each group, or did before an edit."""
    steps = np.diff(values)
    if len(values) < _FEWEST_REARRANGED:
        is_exact = len(values) >= _FEWEST_TO_JUDGE and (steps == 1).all()
        return Role("row numbers", True) if is_exact else None
    if (steps == 1).mean() > 0.8 or (np.diff(np.sort(values)) == 1).all():
        return Role("row numbers", True)
    if np.ptp(values) < 2:  # two values that take turns count nothing
        return None
    is_restart = (steps < 0) & (values[1:] <= values.min() + 1)
    is_counting = ((steps > 0) | is_restart).all() and (steps == 1).mean() > 0.5
    return Role("row numbers", len(values) >= _FEWEST_THINNED) if is_counting else None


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

"""The choice of each column's kind, from what the user declared, its type, or its name."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.data.coding import KINDS, TURNS, Coding, Column, as_level, factorized
from mixpyro.data.roles import names_an_id, words_of
from mixpyro.data.wording import counted, listed, quoted

# In place of a model's `kinds`: categories and directions count only where nothing else could fit.
UNDECLARED = "undeclared"
_CATEGORICAL = ("string", "boolean", "categorical")
# So many levels are always categories, and more than the most never are.
_FEW_LEVELS, _SOME_LEVELS, _MOST_LEVELS = 5, 30, 1000
_DIRECTION = re.compile(
    r"(.* )?(\w*(direction|richtung)|w?dir|winddir|wd|bearing|heading|azimuth|aspect|compass"
    r"|orientation|course|angle|hue)s?( .*)?"
)
_SEAM = 1 / 8  # of a turn. Directions that leave less of it free may belong together across it.


class Seen(NamedTuple):
    """What some rows show of one column."""

    counts: Counter | None = None  # the weight of each level, if it is categorical
    order: tuple[Any, ...] = ()  # of the categories that its type declares
    low: float = np.inf
    high: float = -np.inf


def checked_kinds(kinds: Any) -> Any:
    """Return a model's ``kinds`` as None, one for all columns, a tuple, or a frozen mapping."""
    if kinds is None or isinstance(kinds, str):
        return kinds and _checked(kinds)
    if isinstance(kinds, Mapping):
        keys = (int(key) if arguments.is_integer(key) else str(key) for key in kinds)
        return arguments.FrozenMapping(zip(keys, map(_checked, kinds.values()), strict=True))
    if not isinstance(kinds, Iterable):
        raise InputError(f'kinds must map columns to kinds, as {{"n": "count"}}, not {kinds!r}.')
    return tuple(map(_checked, kinds))


def _checked(kind: Any) -> str:
    return arguments.choice("kind of column", kind, KINDS)


def declared_kinds(kinds: Any, names: tuple[str, ...]) -> list[str | None]:
    """Return each column's declared kind, or None."""
    if isinstance(kinds, str):
        return [None if kinds == UNDECLARED else kinds] * len(names)
    if not isinstance(kinds, Mapping):
        if len(kinds) != len(names):
            raise InputError(f"kinds has {len(kinds)} entries for {counted(len(names), 'column')}.")
        return [*kinds]
    found: list[str | None] = [None] * len(names)
    for key, kind in kinds.items():
        if str(key) not in names and key not in range(len(names)):
            raise InputError(f"kinds names the column {key!r}, but the data have {listed(names)}.")
        found[names.index(str(key)) if str(key) in names else key] = kind
    return found


def may_need_coding(kinds: Any, names: tuple[str, ...], types: Iterable[Any]) -> bool:
    """Judge by names and types alone, so that a table of numbers costs no pass over its rows."""
    if kinds != UNDECLARED:
        return kinds is not None
    return all(one.kind in "OUSb" for one in types) or any(map(names_a_direction, names))


def seen_in(
    data: Any, names: tuple[str, ...], declared: Sequence[str | None], weights: Any = None
) -> list[Seen]:
    frame, found = pd.DataFrame(data), []
    for (_, cells), name, kind in zip(frame.items(), names, declared, strict=True):
        if kind == "categorical" or (not kind and pd.api.types.infer_dtype(cells) in _CATEGORICAL):
            places, levels = factorized(cells, name)
            counts: Counter = Counter()
            for level, count in zip(levels, np.bincount(places + 1, weights)[1:], strict=True):
                counts[level] += count * (level is not None)
            order = getattr(cells.dtype, "categories", ())
            found.append(Seen(+counts, tuple(map(as_level, order))))
        elif cells.dtype.kind in "iuf" and cells.count():
            found.append(Seen(low=float(cells.min()), high=float(cells.max())))
        else:
            found.append(Seen())
    return found


def coding_of(
    kinds: Any, names: tuple[str, ...], parts: Iterable[list[Seen]], as_is: Collection[str]
) -> Coding | None:
    """Choose the coding from what each part of the rows shows, or None if all are normal."""
    seen = [_merged(own) for own in zip(*parts, strict=True)]
    has_levels = [one.counts is not None for one in seen]
    if kinds == UNDECLARED and any(has_levels) and not all(has_levels):
        return None  # a stray column of classes would decide the clusters
    columns = []
    for name, kind, own in zip(names, declared_kinds(kinds, names), seen, strict=True):
        if own.counts is not None:
            _refuse_free_text(name, own.counts, is_vouched=bool(kind) or name in as_is)
            columns.append(Column("categorical", _ordered(own)))
            continue
        kind = kind or (name not in as_is and compass_kind(name, own.low, own.high)) or "normal"
        if kind == "angle" and own.high - own.low > 2 * TURNS[kind]:
            raise InputError(
                f"Column {quoted(name)} runs from {own.low:g} to {own.high:g}, but the kind "
                '"angle" is in radians. Did you mean "degrees"?'
            )
        columns.append(Column(kind, is_signed=kind in TURNS and own.low < 0))
    return Coding(tuple(columns)) if {one.kind for one in columns} != {"normal"} else None


def names_a_direction(name: str) -> bool:
    return bool(_DIRECTION.fullmatch(words_of(name)))


def compass_kind(name: str, low: float, high: float) -> str | None:
    """Return the kind of a column that is named as a direction and goes round the circle.

    >>> compass_kind("wind_dir", 0, 350), compass_kind("heading", -3.1, 3.1)
    ('degrees', 'angle')
    >>> compass_kind("knee angle", 40, 170), compass_kind("direction", 0, 6)
    (None, None)
    """
    for kind, turn in TURNS.items() if names_a_direction(name) else ():
        start, slack = -turn / 2 * (low < 0), 1e-3 * turn
        is_codes = kind == "angle" and low % 1 == high % 1 == 0
        is_inside = start - slack <= low and high <= start + turn + slack
        if is_inside and high - low >= (1 - _SEAM) * turn and not is_codes:
            return kind
    return None


def _merged(parts: Sequence[Seen]) -> Seen:
    counts = [one.counts for one in parts if one.counts is not None]
    return Seen(
        sum(counts, Counter()) if counts else None,
        tuple(dict.fromkeys(level for one in parts for level in one.order)),
        min(one.low for one in parts),
        max(one.high for one in parts),
    )


def _ordered(seen: Seen) -> tuple[Any, ...]:
    assert seen.counts is not None
    if seen.order:
        return tuple(level for level in dict.fromkeys(seen.order) if level in seen.counts)
    return tuple(sorted(seen.counts, key=lambda level: (isinstance(level, str), level)))


def is_free_text(name: str, levels: int, rows: float) -> bool:
    """Return whether a column has too many distinct values, beside its rows, for categories."""
    is_id = names_an_id(name) and levels > _FEW_LEVELS
    return is_id or levels > min(max(_FEW_LEVELS, rows / 2), max(_SOME_LEVELS, rows / 10))


def _refuse_free_text(name: str, counts: Counter, is_vouched: bool) -> None:
    # Sampling weights may add up to anything, but each level has a row.
    rows = counts.total() / min(min(counts.values(), default=1.0), 1.0)
    if len(counts) <= _MOST_LEVELS and (is_vouched or not is_free_text(name, len(counts), rows)):
        return
    levels = pd.Series([*counts], dtype=object)
    if (is_number := pd.to_numeric(levels, errors="coerce").notna()).mean() > 0.5:
        among = f", and {quoted(levels[is_number.argmin()])} among them" * (not is_number.all())
        fault = f"holds {len(counts):,} distinct numbers as categories{among}"
        remedy = "Convert it with pandas.to_numeric, or leave it out"
    else:
        fault = f"has {len(counts):,} distinct values, and so looks like IDs or free text"
        remedy = "Leave it out, or group its rare values"
    vouch = ', or give it the kind "categorical"' * (len(counts) <= _MOST_LEVELS)
    raise InputError(f"Column {quoted(name)} {fault}. {remedy}{vouch}.")

"""What the labels on a column's codes say about it, in a file of SPSS, Stata or R."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from mixpyro.data.codes import is_like_code
from mixpyro.data.files.grid import Declared

_NO_ANSWER = re.compile(
    r"(?i)\W*\d*\W*(missing( data| value)?|refus(ed|al)( to .*)?|declined( to .*)?|dk|n/?a|unknown"
    r"|(do|did|does) ?n.?t know.*|can.?(no)?t (choose|say)|no (answer|response|data|opinion)"
    r"|skipped|(not|in) ?(applicable|answered|asked|ascertained|stated|recorded|sure)"
    r"|prefer not.*)\W*"
)
_DEGREE = re.compile(
    r"(?i)agree|satisf|^(low|medium|high|poor|fair|good|excellent|mild|moderate|severe)$"
    r"|\b(strongly|somewhat|very|extremely|slightly|not at all|a (lot|little)|never|rarely|often"
    r"|always)\b"
)
_OPEN_END = re.compile(r"(?i)\bor (more|less|older|over|above)\b|\d\+")
_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_ABBREVIATION, ABBREVIATIONS = re.compile("(?!YES|NO$|TRUE|FALSE)[A-Z]{2,5}"), ("NA", "DK")
_ZERO = re.compile("(?i)none|nil|zero|nothing")
_FEWEST_DEGREES = 3


def missing_codes(labels: Mapping[float, str]) -> list[float]:
    """Return the codes whose labels say that there is no answer, such as 99 for "Refused"."""
    codes = [code for code in labels if not isinstance(code, str)]
    degrees = [code for code in codes if _DEGREE.search(labels[code])] or [0.0]
    # Among other abbreviations, these stand for North America and Denmark.
    if are_abbreviations(labels[code] for code in codes):
        codes = [code for code in codes if labels[code] not in ABBREVIATIONS]
    # In the middle of a rating, "Not sure" is an answer.
    return [
        code
        for code in codes
        if _NO_ANSWER.fullmatch(labels[code]) and not min(degrees) < code < max(degrees)
    ]


def are_abbreviations(words: Iterable[str]) -> bool:
    return sum(bool(_ABBREVIATION.fullmatch(word)) for word in words) >= _FEWEST_DEGREES


def as_numbers(labels: Mapping[float, str], values: np.ndarray) -> np.ndarray:
    """Return the labels in place of the codes if all of them are numbers, as doses may be."""
    levels = _levels(values)
    if not all(_NUMBER.fullmatch(labels.get(level, "")) for level in levels):
        return values
    numbers = [float(labels[level]) for level in levels]
    return np.append(numbers, np.nan)[levels.searchsorted(values)]


def is_categories(declared: Declared, values: np.ndarray) -> bool:
    """Return whether every value has a word for it, and they are no rating or count."""
    if not declared.labels:
        return False
    words = [declared.labels.get(level) for level in _levels(values)]
    labels = [word for word in words if word is not None and not _NUMBER.fullmatch(word)]
    if not labels or len(labels) < len(words):
        return False
    # Programs number categories in alphabetical order, which is seldom that of a rating.
    is_rating = sum(bool(_DEGREE.search(word)) for word in labels) >= 2 and labels != sorted(labels)
    is_ordered = is_rating or declared.is_ordinal or any(map(_OPEN_END.search, labels))
    return len(labels) < _FEWEST_DEGREES or not is_ordered


def off_scale(labels: Mapping[float, str], values: np.ndarray) -> list[float]:
    """Return labelled codes that are off the scale of the other values, and so may be no answer."""
    if not labels or not len(levels := _levels(values)):
        return []
    runs = np.split(levels, np.flatnonzero(np.diff(levels) > 1) + 1)
    plain = [level for level in levels if level not in labels] or max(map(list, runs), key=len)
    low, high = plain[0], plain[-1]

    def is_off(code: float) -> bool:
        # Any other label only names a point of the scale, such as its end.
        is_odd = is_like_code(code) and (code > min(90, high + 1) or code < 0 <= low)
        return is_odd or not 2 * low - high - 1 <= code <= 2 * high - low + 1

    known = (_DEGREE.search, _OPEN_END.search, _NUMBER.fullmatch, _ZERO.fullmatch)
    codes = (code for code in levels.tolist() if code in labels and is_off(code))
    return [code for code in codes if not any(matches(labels[code]) for matches in known)]


def _levels(values: np.ndarray) -> np.ndarray:
    return np.unique(values[~np.isnan(values)])

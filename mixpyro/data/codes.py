"""Codes for a missing value, such as -999, that lie beyond the measurements of their column."""

import math
import re

import numpy as np

from mixpyro.data.frequencies import Frequencies

_SPELLING = re.compile(
    r"[789]|-\d|-?(9[5-9]|99+[4-9]|66+|77+|88+|9+\.9+|88+\.8+)|-(\d)\2+|-100+"
    # These are the ends of integer types, and the fill values of scientific formats.
    r"|-?(3276[678]|6553[45]|214748364[678]|(1|9\.9\d*|3\.4\d*|1\.7\d*)e\+[23]\d)"
)
_MOST_CODES = 6
_TAIL_INDEX = 3.0  # so heavy a tail that the largest income is seldom a surprise
# The gap before a code is at least 1, so many of the tail's scales, and this share of the range.
_LEAST_GAP, _LEAST_SHARE = 2.0, 0.1
_EVIDENCE = 10.0  # in nats
# A repeated value this many ranges away is a code however it is spelled.
_REPEATS, _RANGES, _FEWEST_VALUES = 3, 10, 10


def far_codes(column: Frequencies) -> list[float]:
    """Return the values at either end that are too odd, too far and too frequent for chance."""
    values, counts = column
    low = _at_end(values[::-1], counts[::-1])
    return [*low[::-1], *_at_end(values[len(low) :], counts[len(low) :])]


def far_codes_in(cells: np.ndarray) -> list[float]:
    return far_codes(Frequencies(*np.unique(cells[~np.isnan(cells)], return_counts=True)))


def spelled(value: float) -> str:
    """Return a number as it was typed, although it may have been stored in single precision."""
    with np.errstate(over="ignore"):
        single = np.float32(value)
    is_single = float(single) == value and (abs(value) > 1e19 or not value.is_integer())
    return (str(single) if is_single else repr(float(value))).removesuffix(".0")


def is_like_code(value: float) -> bool:
    """Return whether a number is spelled as codes are.

    >>> [is_like_code(value) for value in (-999.0, 98.0, 99.9, -1.0, 0.0, 120.0)]
    [True, True, True, True, False, False]
    """
    return bool(_SPELLING.fullmatch(spelled(value)))


def _at_end(values: np.ndarray, counts: np.ndarray) -> list[float]:
    """Return the longest run of codes that ends the values, which rise or fall."""
    found = len(values)
    for first in range(len(values) - 1, max(len(values) - 1 - _MOST_CODES, 1), -1):
        rest, code = Frequencies(values[:first], counts[:first]), float(values[first])
        is_odd = is_like_code(code) and _suits(code, rest.values)
        is_remote = abs(code - rest.values[-1]) > _RANGES * abs(rest.values[-1] - rest.values[0])
        is_remote &= code != 0 and counts[first] >= _REPEATS and first >= _FEWEST_VALUES
        if is_remote or (is_odd and _is_beyond(code, counts[first:].sum(), rest)):
            found = first
        elif not is_like_code(code):
            break
    return values[found:].tolist()


def _is_beyond(code: float, repeats: float, rest: Frequencies) -> bool:
    """Weigh a code's digits, and its distance under a generalised Pareto tail of the rest."""
    depths, counts = np.abs(rest.values[::-1] - rest.values[-1]), rest.counts[::-1]
    gap, digits = abs(code - rest.values[-1]), sum(map(str.isdigit, spelled(code)))
    if code <= -90 and rest.values.min() >= 0:
        return True
    passed = np.cumsum(counts)
    edge = min(np.searchsorted(passed, math.sqrt(passed[-1])) + 1, len(counts) - 1)
    scale = max(np.average(depths[edge] - depths[:edge], weights=counts[:edge]), depths[1])
    surprise = _TAIL_INDEX * math.log1p(gap / (_TAIL_INDEX * scale))
    is_apart = gap > _LEAST_GAP * scale and gap >= max(1.0, _LEAST_SHARE * depths[-1])
    return is_apart and repeats * surprise + digits * math.log(10) > _EVIDENCE


def _suits(code: float, values: np.ndarray) -> bool:
    """Return whether anyone would choose this code for a column of these other values."""
    if (code > 0) != (code > values[-1]):
        return False
    if abs(code) < 9:  # these are for answers and counts
        return values.min() >= 0 and (code < 0 or not (values % 1).any())
    # Prices may all end in 9.
    endings = [spelled(float(value))[-1] for value in values[-_FEWEST_VALUES:]]
    return endings.count(spelled(code)[-1]) <= max(len(endings) / 2, 2)

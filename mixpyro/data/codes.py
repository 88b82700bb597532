"""Codes for a missing value, such as -999, that lie beyond the measurements of their column."""

import math
import re

import numpy as np

from mixpyro.data.frequencies import Frequencies

_SPELLING = re.compile(
    r"[789]|-\d|-?(9[5-9]|99+[4-9]|66+|77+|88+|9+\.9+|88+\.8+|(\d)\2\2+)|-(\d)\3|-100|-999\.25"
    # These are the ends of integer types, and the fill values of scientific formats.
    r"|255|-12[78]|-?(3276[678]|6553[45]|214748364[678]|(1|9\.9\d*|3\.4\d*|1\.7\d*)e\+[23]\d)"
)
_MOST_CODES, _MOST_STRAYS = 12, 2
_TAIL_INDEX = 3.0  # so heavy a tail that the largest income is seldom a surprise
# The gap before a code is at least 1, so many of the tail's scales, and this share of the range.
_LEAST_GAP, _LEAST_SHARE = 2.0, 0.1
_MOST_PLAIN = 0.25
_EVIDENCE = 10.0  # in nats
# A repeated value this many ranges away is a code however it is spelled.
_REPEATS, _RANGES, _FEWEST_VALUES = 3, 4, 5


def far_codes(column: Frequencies) -> list[float]:
    """Return the values at either end that are too odd, too far and too frequent for chance."""
    values, counts = column
    low = _at_end(values[::-1], counts[::-1])
    is_left = values > max(low, default=-np.inf)
    return [*low[::-1], *_at_end(values[is_left], counts[is_left])]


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
    """Return the codes that end the values, which rise or fall. A typo or two may be among them."""
    found: list[float] = []
    codes, repeats, strays = found, 0.0, 0.0
    for first in range(len(values) - 1, max(len(values) - 1 - _MOST_CODES, 1), -1):
        rest, value = Frequencies(values[:first], counts[:first]), float(values[first])
        is_remote = counts[first] >= _REPEATS and _is_remote(value, rest.values)
        if is_remote or is_like_code(value):
            codes, repeats = [value, *codes], repeats + counts[first]
        elif (strays := strays + counts[first]) > _MOST_STRAYS:
            break
        if is_remote or (
            codes
            and repeats >= _REPEATS * strays
            and _suits(codes[0], rest.values)
            and _is_beyond(codes[0], value, repeats, rest)
        ):
            found = codes
    return found


def _is_beyond(code: float, nearest: float, repeats: float, rest: Frequencies) -> bool:
    """Weigh a code's digits, and the gap to ``nearest`` under a Pareto tail of the rest."""
    depths, counts = np.abs(rest.values[::-1] - rest.values[-1]), rest.counts[::-1]
    gap, digits = abs(nearest - rest.values[-1]), sum(map(str.isdigit, spelled(code)))
    if code == nearest <= -90 and rest.values.min() >= 0:
        return True
    passed = np.cumsum(counts)
    # So many rows at such plain numbers are a group of rounded values.
    if abs(code) < 99 and repeats > _MOST_PLAIN * (repeats + passed[-1]):
        return False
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
    return not _are_prices(code, values)


def _is_remote(value: float, others: np.ndarray) -> bool:
    """Return whether a value is ranges away from the others, unless they grow as doses do."""
    if len(others) < _FEWEST_VALUES or value in (0, 1):
        return False  # 0 and 1 are often real, however far the rest is
    gap, last, whole = np.abs(others[-1] - [value, others[-2], others[0]])
    return gap > _RANGES * whole > 2 * _RANGES * last and not _are_prices(value, others)


def _are_prices(value: float, others: np.ndarray) -> bool:
    is_nine = [spelled(float(one)).endswith("9") for one in (value, *others[-_MOST_CODES:])]
    return is_nine[0] and sum(is_nine[1:]) > max(len(is_nine) / 2, 2)

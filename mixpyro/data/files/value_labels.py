"""What the labels on a column's codes say about it, in a file of SPSS, Stata or R."""

import re
from collections.abc import Mapping

import numpy as np

from mixpyro.data.files.grid import Declared

_NO_ANSWER = re.compile(
    r"(?i)\W*\d*\W*(missing.*|refus.*|declined.*|(do|did|does) ?n.?t know.*|dk|n/?a|unknown|skipped"
    r"|no (answer|response|data)|(not|in) ?(applicable|answered|asked|ascertained|stated|recorded)"
    r"|prefer not.*)\W*"
)
_DEGREE = re.compile(
    r"(?i)agree|satisf|\b(strongly|somewhat|very|extremely|slightly|not at all|never|rarely|often"
    r"|always|poor|excellent|mild|severe|low|high|or (more|less|older|over|above))\b"
)
_FEWEST_DEGREES = 3


def missing_codes(labels: Mapping[float, str]) -> list[float]:
    """Return the codes whose labels say that there is no answer, such as 99 for "Refused"."""
    codes = [code for code in labels if not isinstance(code, str)]
    return [code for code in codes if _NO_ANSWER.fullmatch(labels[code])]


def is_categories(declared: Declared, values: np.ndarray) -> bool:
    """Return whether every value has a label, and they are not the steps of a rating."""
    labels, levels = declared.labels, np.unique(values[~np.isnan(values)])
    if not labels or not all(level in labels for level in levels):
        return False
    degrees = sum(bool(_DEGREE.search(labels[level])) for level in levels)
    return len(levels) < _FEWEST_DEGREES or not (declared.is_ordinal or degrees >= 2)


def unexplained(declared: Declared, values: np.ndarray) -> list[float]:
    """Return the labelled codes among otherwise plain numbers, which may stand for no answer."""
    labels, levels = declared.labels, np.unique(values[~np.isnan(values)])
    codes = [level for level in levels if level in labels]
    is_partial = len(codes) < len(levels)
    return [code for code in codes if is_partial and not _DEGREE.search(labels[code])]

"""The spelling of a cell in the CSV that the commands write."""

import re

import numpy as np

_FORMULA = re.compile(r"\s*[-+=@\uff0d\uff0b\uff1d\uff20]|[\t\r\n]")
_PLAIN_NUMBER = re.compile(r"\s*[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?\s*")
_SIGNED_NUMBER = re.compile(r"\s*[-+][0-9.,]*\s*")


def as_text(cell: str) -> str:
    """Put an apostrophe before a cell that a spreadsheet would otherwise run as a formula.

    >>> as_text("=1+1"), as_text("-1.5")
    ("'=1+1", '-1.5')
    """
    is_harmless = _PLAIN_NUMBER.fullmatch(cell) or _SIGNED_NUMBER.fullmatch(cell)
    return f"'{cell}" if _FORMULA.match(cell) and not is_harmless else cell


def as_number(cell: str, value: float) -> str:
    """Return the cell as typed if any program would read it rightly, and otherwise its value."""
    if np.isnan(value):
        return ""
    if (sign := cell.strip()[:1]) in ("<", "≤", ">", "≥"):  # a censored cell stays one
        return f"{sign}{value!r}"
    return cell.strip() if _PLAIN_NUMBER.fullmatch(cell) and float(cell) == value else repr(value)

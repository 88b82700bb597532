"""Tables of text, and the figures in their cells."""

from typing import NamedTuple

import numpy as np

from mixpyro.data.wording import printable
from mixpyro.results.record import Record

NAME_LETTERS = 24


class TextTable(NamedTuple):
    """A table whose cells are already formatted as text."""

    caption: str
    header: list[str]
    rows: list[list[str]]


def short_names(record: Record) -> list[str]:
    return [printable(name, NAME_LETTERS) for name in record.names]


def interval(low: float, high: float) -> str:
    ends = (with_spread(end, high - low or 1.0).split()[0] for end in (low, high))
    return " to ".join(ends)


def with_spread(value: float, spread: float) -> str:
    """Format a value and its spread, both rounded to the spread's second significant digit.

    >>> with_spread(54.4812, 5.812), with_spread(2.5e-9, 3.1e-10)
    ('54.5 (5.8)', '2.50e-09 (3.1e-10)')
    """
    places = 1 - int(np.floor(np.log10(float(f"{spread:.1e}"))))
    if -4 <= places <= 6 and abs(value) < 1e10:
        return f"{value:z.{max(places, 0)}f} ({spread:.{max(places, 0)}f})"
    digits = places + int(np.floor(np.log10(max(abs(value), spread))))
    return f"{value:z.{min(digits, 15)}e} ({spread:.1e})"

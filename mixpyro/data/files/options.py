"""The options that a user can give for a file, where its contents do not settle them."""

import dataclasses
from collections.abc import Iterable
from numbers import Real
from typing import Any

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.data.wording import listed

LAYOUT = ("sheet", "header", "delimiter", "decimal", "encoding")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclasses.dataclass(frozen=True)
class Options:
    sheet: str | int | None = None
    header: Any = "auto"
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    na: tuple[str, ...] = ()
    likely_encoding: str | None = None  # of text that is not UTF-8

    def __post_init__(self) -> None:
        if not isinstance(self.sheet, str | None):
            arguments.integer("sheet, if not a name,", self.sheet)
        if self.header is not None and str(self.header) != "auto":
            arguments.integer("header, the number of a row,", self.header)
        arguments.choice("decimal mark", self.decimal, (".", ",", None))
        if self.delimiter is not None:
            arguments.settle(self, delimiter=_checked_delimiter(self.delimiter))
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise InputError(
                    f"Unknown encoding {self.encoding!r}. Common ones are utf-8 and cp1252."
                ) from None

    def na_of(self, column: str) -> tuple[str, ...]:
        """Return the marks of a missing value. One such as ``age=99`` is for that column alone."""
        return tuple(mark.removeprefix(f"{column}=") for mark in self.na)


def texts(name: str, value: Any) -> tuple[str, ...]:
    values = [*value] if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not all(isinstance(item, str | Real) and not isinstance(item, bool) for item in values):
        raise InputError(f"{name} must be a string or a list of strings, not {value!r}.")
    return tuple(map(str, values))


def named_sheet(names: list[str], wanted: str | int) -> str:
    """Return the name of the table that the option ``sheet`` names or numbers."""
    known = {str(at): name for at, name in enumerate(names, 1)} | {name: name for name in names}
    if str(wanted) not in known:
        raise InputError(f"There is no sheet {wanted!r}. The file has {listed(names)}.")
    return known[str(wanted)]


def _checked_delimiter(delimiter: Any) -> str:
    if isinstance(delimiter, str):
        mark = _DELIMITER_NAMES.get(delimiter, delimiter)
        if len(mark) == 1 and mark.isascii() and mark not in '"\r\n\0':
            return mark
    raise InputError(f'delimiter must be one character, "tab" or "space", not {delimiter!r}.')

"""Columns whose names say that they are another's standard error, such as ``age_err``."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from mixpyro._errors import InputError
from mixpyro.data.wording import quoted

_SIGMA = "\N{GREEK SMALL LETTER SIGMA}"
_TIMES = rf"([12])[ _]?(?:s|sd|se|sig|sigma|{_SIGMA})"
# A bare "sd" is not among these, since a texture's or a signal's is a measurement.
_WORD = rf"{_TIMES}|(?:std|standard)?[\W_]?err(?:or)?s?|sem?|unc(?:ert(?:ainty)?)?|sigma|{_SIGMA}"
_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"(?P<of>.+?)[\W_]+(?:{_WORD})(?:[\W_]+{_TIMES})?[\W_]*",
        r"(?P<of>.+?)(?:err|error)",
        rf"(?:{_WORD}|e)[\W_]+(?P<of>.+?)[)\]]?",
        r"s ?[\[(](?P<of>.+)[\])]",
        r"± ?(?P<of>.+)",
    )
]
_UNIT = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]$")
_TWICE = re.compile(rf"(?<![^\W_])(?=2){_TIMES}(?![^\W_])", re.IGNORECASE)


def measured_by(name: str, columns: Iterable[str]) -> str | None:
    """Return the column whose error a name stands for, or None. Either may end in a unit."""
    others = [column for column in columns if column != name]
    known = {_UNIT.sub("", column).strip().casefold(): column for column in others}
    known |= {column.strip().casefold(): column for column in others}
    for spelling in (name.strip(), _UNIT.sub("", name).strip()):
        for form in _FORMS:
            if (match := form.fullmatch(spelling)) and match["of"].casefold() in known:
                return known[match["of"].casefold()]
    return None


def error_columns(columns: Mapping[str, np.ndarray]) -> dict[str, str]:
    """Map each column that is named as an error, and is never negative, to the one measured."""
    named = [name for name in columns if any(form.search(name) for form in _FORMS)]
    found = {name: measured_by(name, columns) for name in named if not (columns[name] < 0).any()}
    return {name: column for name, column in found.items() if column and not found.get(column)}


def standard_errors(name: str, cells: np.ndarray, column: str, values: np.ndarray) -> np.ndarray:
    """Return one standard error in the measurement's unit, if the name says two or a percentage."""
    cells = cells / 2 if len(_TWICE.findall(name)) > len(_TWICE.findall(column)) else cells
    if "%" in name and "%" not in column:
        return cells * np.abs(values) / 100
    own, other = (_UNIT.search(text) for text in (name, column))
    is_unit = own and not re.fullmatch(rf"{_WORD}|abs", own[1].strip(), re.IGNORECASE)
    if own and other and is_unit and own[1] != other[1] and own[1] not in column:
        raise InputError(
            f"Column {quoted(name)} is not in the unit of {quoted(column)}. Convert it, or leave "
            "it out with --exclude."
        )
    return cells

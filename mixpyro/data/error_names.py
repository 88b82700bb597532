"""Column names that say that a column is another's standard error, such as ``age_err``."""

import re
from collections.abc import Iterable, Sequence

_WORD = r"(?:[12]\s?(?:s|sd|se|σ|sigma)|(?:std|standard)?[\W_]?err(?:or)?s?|se|sem|unc(?:ert(?:ainty)?)?|sig(?:ma)?|σ)"
# The name of the measurement is the first group. A bare "sd" may be a feature, as a texture's is.
_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"(.+?)[\W_]+{_WORD}[)\]]?",
        r"(.+?)(?:err|error)",
        rf"(?:{_WORD}|e)[\W_]+(.+?)[)\]]?",
        r"s\s?[\[(](.+)[\])]",
        r"±\s?(.+)",
    )
]
_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")


def measured_by(name: str, columns: Iterable[str]) -> str | None:
    """Return the column whose error a name stands for, or None. Units in brackets may differ."""
    others = [column for column in columns if column != name]
    known = {_UNIT.sub("", column).strip().casefold(): column for column in others}
    known |= {column.strip().casefold(): column for column in others}
    for spelling in dict.fromkeys([name.strip(), _UNIT.sub("", name).strip()]):
        for form in _FORMS:
            if (match := form.fullmatch(spelling)) and match[1].casefold() in known:
                return known[match[1].casefold()]
    return None


def error_columns(columns: Sequence[str]) -> dict[str, str]:
    """Map each name that stands for an error to the column that it is the error of."""
    found = {name: measured_by(name, columns) for name in columns}
    return {name: column for name, column in found.items() if column and not found[column]}

"""The classes and categories in a sheet's columns."""

from collections.abc import Iterable, Mapping, Sequence

import pandas as pd
import pyarrow as pa

from mixpyro.data.files import spelling, value_labels
from mixpyro.data.files.grid import Sheet
from mixpyro.data.files.options import Options
from mixpyro.data.files.reader import Reader
from mixpyro.data.kinds import is_free_text

GROUPING = ("text", "categories")
_MAYBE_CLASSES = {"none", "nil"}


def known_classes(sheet: Sheet, name: str, options: Options, as_is: Sequence[str]) -> pd.Series:
    """Read a column of classes: numbers if all are plainly written ones, and otherwise text.

    A word such as "none" may be a class. So is any word, even NA, that the file declares as one.
    """
    Reader(sheet.without(*set(sheet.names) - {name}), options).refuse_uncalculated(name)
    cells, about = pd.Series(sheet.shown(name), dtype=object), sheet.about(name)
    unanswered = [about.labels[code] for code in value_labels.missing_codes(about.labels)]
    cells = cells.mask(cells.isin(set(unanswered) - set(value_labels.ABBREVIATIONS)))
    text = cells.map(lambda cell: "" if pd.isna(cell) else str(cell).strip())
    is_coded = pa.types.is_dictionary(sheet.columns[sheet.names.index(name)].type)
    is_declared = about.labels or about.role == "categories" or is_coded
    unknown = {""} if is_declared else set(spelling.MISSING - _MAYBE_CLASSES)
    unknown -= {"-"} if (text == "+").any() else set()
    unknown |= {spelling.plain(mark) + end for mark in options.na_of(name) for end in ("", ".0")}
    text = text.mask(text.map(spelling.plain).isin(unknown))
    is_plain = text.dropna().str.fullmatch(r"-?(0|[1-9][0-9]{0,14})(\.0+)?").all()
    return pd.to_numeric(text) if is_plain and name not in as_is else text


def categories_in(
    reader: Reader, names: Iterable[str], kinds: Mapping[str, str]
) -> dict[str, pd.Series]:
    """Read the columns that hold words, or codes that the file has words for."""
    found, sheet = {}, reader.sheet
    for name in (name for name in names if kinds.get(name, "categorical") == "categorical"):
        content, labels = reader.other_content(name), sheet.about(name).labels
        if content is None:  # a rating is a number, unless it is declared categorical
            is_coded = bool(labels) and (
                name in kinds or value_labels.is_categories(sheet.about(name), reader.numbers(name))
            )
        else:
            is_flag = pa.types.is_boolean(reader.cells[name].type)
            is_coded = content in GROUPING or is_flag or name in kinds
        if is_coded:
            cells = known_classes(sheet, name, reader.options, [])
            found[name] = _in_declared_order(cells, sheet, name)
    return found


def idle_reason(name: str, cells: pd.Series) -> str | None:
    """Say why a column of categories can tell no classes apart, if it cannot."""
    if (levels := cells.nunique()) < 2:
        return "constant" if levels else "no values"
    return "IDs or free text" if is_free_text(name, levels, cells.count()) else None


def _in_declared_order(cells: pd.Series, sheet: Sheet, name: str) -> pd.Series:
    stored, labels = sheet.columns[sheet.names.index(name)], sheet.about(name).labels
    order = [*labels.values()]
    if pa.types.is_dictionary(stored.type):
        order = pd.Series(stored.to_pandas()).cat.categories.tolist()
    present = cells.dropna().unique().tolist()
    order = [level for level in (str(one).strip() for one in order) if level in present]
    return cells.astype(pd.CategoricalDtype([*dict.fromkeys(order + sorted(present))]))

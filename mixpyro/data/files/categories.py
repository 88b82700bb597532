"""The classes and categories in a sheet's columns."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from mixpyro._errors import InputError
from mixpyro.data.files import spelling, value_labels
from mixpyro.data.files.grid import Sheet
from mixpyro.data.files.options import Options
from mixpyro.data.files.reader import UNLIKE_UNITS, Reader
from mixpyro.data.kinds import is_free_text
from mixpyro.data.wording import listed, quoted

GROUPING = ("text", "categories")
MAYBE_CLASSES = {"none", "nil"}
_WHOLE = r"-?(0|[1-9][0-9]{0,14})(\.0+)?"
_STEP = re.compile(r"([^\d.,]+ |[<>≤≥]=?)?\d+( ?[+-]| ?[-\u2013=:]? \D.*|[-\u2013]\d+)?")
_MOST_STEPS = 12
_RARE = 0.1  # of the rows
_SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|VALUE!|REF!|NUM!|NULL!|SPILL!|NAME\?)")


class Kinds(NamedTuple):
    """The kinds that the user declared: of some columns, and of the other columns of numbers."""

    named: Mapping[str, str] = {}
    rest: str | None = None
    worded: Collection[str] = ()  # columns whose categories are text, even if these rows have none


def known_classes(sheet: Sheet, name: str, options: Options, as_is: Sequence[str]) -> pd.Series:
    """Read a column of classes: numbers if all are plainly written ones, and otherwise text.

    A word such as "none" may be a class. So is any word, even NA, that the file declares as one.
    """
    places, words = _words(sheet, name, options)
    words = words.mask(_are_marks(words, sheet, name))
    is_plain = words.dropna().str.fullmatch(_WHOLE).all()
    words = pd.to_numeric(words) if is_plain and name not in as_is else words
    return words.take(places).reset_index(drop=True)


def categories_in(
    reader: Reader, names: Iterable[str], kinds: Kinds, as_is: Collection[str]
) -> tuple[dict[str, pd.Series], dict[str, list[str]]]:
    """Read the columns that hold words, or codes that the file has words for, with their notes."""
    found, notes = {}, {}
    for name in names:
        if _holds_categories(reader, name, kinds):
            found[name], notes[name] = _answers(reader, name, name in as_is)
            if name in as_is and name in kinds.named:  # nothing was left to guess
                notes[name] = []
    _refuse_second_header(found, reader.sheet)
    return found, notes


def idle_reason(name: str, cells: pd.Series) -> str | None:
    """Say why a column of categories can tell no classes apart, if it cannot."""
    levels, count = cells.nunique(), cells.count()
    if levels < 2:
        return (
            "no values" if not levels else "one answer and blanks" if cells.hasnans else "constant"
        )
    is_remarks = levels == count < len(cells) / 2
    return "IDs or free text" if is_remarks or is_free_text(name, levels, count) else None


def folded(level: Any) -> str:
    """Return what the spellings of one answer have in common."""
    return _tidy(str(level).translate(spelling.PLAIN_CHARACTERS)).casefold().removesuffix(".")


def _tidy(word: str) -> str:
    return " ".join(unicodedata.normalize("NFC", word).replace("\ufeff", "").split())


def _holds_categories(reader: Reader, name: str, kinds: Kinds) -> bool:
    if kinds.named.get(name, "categorical") != "categorical":
        return False
    content, about = reader.other_content(name), reader.sheet.about(name)
    is_declared = name in kinds.named or kinds.rest == "categorical"
    if content is not None:
        is_flag = pa.types.is_boolean(reader.cells[name].type)
        return content in (*GROUPING, UNLIKE_UNITS) or is_flag or name in kinds.named
    if name in reader.numerals and (reader.numerals[name].has_words or name in kinds.worded):
        return is_declared or _are_steps(_words(reader.sheet, name, reader.options)[1])
    # A rating is a number, unless it is declared categorical.
    return bool(about.labels) and (
        value_labels.is_categories(about, reader.numbers(name)) or is_declared
    )


def _are_steps(words: pd.Series) -> bool:
    """Return whether these are a few answers such as 1, 2 and "3 or more"."""
    steps = {spelling.plain(word) for word in words.dropna()} - spelling.MISSING
    return len(steps) <= _MOST_STEPS and all(map(_STEP.fullmatch, steps))


def _words(sheet: Sheet, name: str, options: Options) -> tuple[np.ndarray, pd.Series]:
    """Return each row's place among the distinct cells, and their text unless surely missing."""
    Reader(sheet.without(*set(sheet.names) - {name}), options).refuse_uncalculated(name)
    labels, cells = sheet.about(name).labels, pd.Series(sheet.shown(name), dtype=object)
    if pa.types.is_nested(sheet.columns[sheet.names.index(name)].type):
        cells = cells.map(str, na_action="ignore")
    places, found = pd.factorize(cells, use_na_sentinel=False)
    words = pd.Series(["" if pd.isna(cell) else _written(cell) for cell in found])
    marks = {"", *(spelling.plain(m) + end for m in options.na_of(name) for end in ("", ".0"))}
    unanswered = {labels[code] for code in value_labels.missing_codes(labels)}
    unanswered -= set(value_labels.ABBREVIATIONS)
    unanswered |= {label for code, label in labels.items() if str(code).lower() in marks}
    marks |= {mark.removesuffix(".0") for mark in marks}
    is_missing = words.map(spelling.plain).isin(marks) | words.isin(map(str.strip, unanswered))
    return places, words.mask(is_missing)


def _written(cell: Any) -> str:
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell).strip()


def _is_declared(sheet: Sheet, name: str) -> bool:
    about, stored = sheet.about(name), sheet.columns[sheet.names.index(name)]
    return bool(about.labels) or about.role == "categories" or pa.types.is_dictionary(stored.type)


def _are_marks(words: pd.Series, sheet: Sheet, name: str) -> pd.Series:
    """Find the words, such as NA, that usually mean no answer."""
    marks = set() if _is_declared(sheet, name) else set(spelling.MISSING - MAYBE_CLASSES)
    marks -= {"-", "--", "---"} if words.isin(["+", "++"]).any() else set()
    return words.fillna("").map(spelling.plain).isin(marks) & words.notna()


def _answers(reader: Reader, name: str, is_as_is: bool) -> tuple[pd.Series, list[str]]:
    """Read a column as a categorical, and say what had to be guessed."""
    sheet, notes = reader.sheet, []
    places, words = _words(sheet, name, reader.options)
    if (is_error := words.fillna("").str.fullmatch(_SPREADSHEET_ERROR).to_numpy(bool)).any():
        raise InputError(
            f"{reader.cell(name, int(is_error[places].argmax()))}, a spreadsheet's error. Correct "
            "it, or declare it missing with --na."
        )
    if not is_as_is:
        is_mark = _are_marks(words, sheet, name)
        # Among other abbreviations, NA may be North America.
        if words.isin(["NA"])[is_mark].any() and value_labels.are_abbreviations(words.dropna()):
            notes.append(f"Read 'NA' in {quoted(name)} as missing; --as-is makes it an answer.")
        words = words.mask(is_mark)
    if not (is_as_is or _is_declared(sheet, name)):
        words, merged = _spelled_alike(words, np.bincount(places))
        if merged:
            notes.append(
                f"Read {listed(merged)} in {quoted(name)} as {listed(merged.values())}; --as-is "
                "keeps spellings apart."
            )
    if not _is_declared(sheet, name) and (
        doubtful := [word for word in words.dropna() if spelling.plain(word) in spelling.MISSING]
    ):
        notes.append(f"Took {quoted(doubtful[0])} in {quoted(name)} for an answer; see --na.")
    return _categorical(words, places, _declared_order(sheet, name), is_as_is), notes


def _spelled_alike(words: pd.Series, counts: np.ndarray) -> tuple[pd.Series, dict[str, str]]:
    """Give each answer its commonest spelling, and name those that were changed."""
    words = words.map(_tidy, na_action="ignore")
    ranked = pd.Series(counts).groupby(words).sum().sort_values(ascending=False, kind="stable")
    usual = {folded(word): word for word in reversed(ranked.index)}
    if len(usual) < 2:  # case is all that tells them apart, as in the genotypes AA, Aa and aa
        return words, {}
    spelled = {word: usual[folded(word)] for word in ranked.index}
    return words.map(spelled), {word: own for word, own in spelled.items() if word != own}


def _declared_order(sheet: Sheet, name: str) -> list[str]:
    stored = sheet.columns[sheet.names.index(name)]
    if pa.types.is_dictionary(stored.type):
        return [*map(_written, pd.Series(stored.to_pandas()).cat.categories)]
    return [*map(_written, sheet.about(name).labels.values())]


def _categorical(
    words: pd.Series, places: np.ndarray, order: list[str], is_as_is: bool
) -> pd.Series:
    """Type the levels as pandas would, and put them in the file's own order or else sort them."""
    present = words.dropna().unique().tolist()
    levels: dict[str, Any] = {word: word for word in present}
    if not is_as_is and all(re.fullmatch(_WHOLE, word) for word in present):
        levels = {word: int(float(word)) for word in present}
    elif not is_as_is and all(folded(word) in ("true", "false") for word in present):
        levels = {word: folded(word) == "true" for word in present}
    declared = [levels[word] for word in order if word in levels]
    categories = [*dict.fromkeys(declared + sorted(levels.values()))]
    at = {level: code for code, level in enumerate(categories)}
    codes = np.array([at[levels[word]] if word in levels else -1 for word in words])
    return pd.Series(pd.Categorical.from_codes(codes[places], categories))


def _refuse_second_header(found: Mapping[str, pd.Series], sheet: Sheet) -> None:
    """Refuse the names in a row of answers, where two files were joined."""
    is_name = np.array([cells.isin([name]) for name, cells in found.items()], bool)
    # Under a tick box, the name is the answer.
    if len(found) > 1 and 0 < is_name.mean() < _RARE and (is_name == is_name[0]).all():
        raise InputError(f"Row {sheet.rows[is_name[0].argmax()]} repeats the header. Delete it.")

"""The user's rows, written back with what a fit says about each."""

import re
from typing import Any

import numpy as np
import pandas as pd

from mixpyro.api.groups import Groups
from mixpyro.api.result import Fit
from mixpyro.cli.source import Source
from mixpyro.data.files.grid import distinct_names
from mixpyro.models.predictive import most_probable

_FORMULA = re.compile(r"\s*[-+=@\uff0d\uff0b\uff1d\uff20]|[\t\r\n]")
_PLAIN_NUMBER = re.compile(r"\s*[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?\s*")
_SIGNED_NUMBER = re.compile(r"\s*[-+][0-9.,]*\s*")


def verdicts(fit: Fit, source: Source, rows: Any, groups: Groups | None) -> pd.DataFrame:
    """Return what the fit says of the source's used ``rows``, and nothing for the dropped ones."""
    shares = fit.predict_proba(rows)
    names, labels = [*range(fit.k), "noise"][: shares.shape[1]], most_probable(shares, fit.k)
    frame = pd.DataFrame(shares, source.used.index, [f"probability_{name}" for name in names])
    frame.insert(0, "cluster", pd.array(labels, dtype="Int64"))
    frame["uncertainty"] = 1 - shares.max(axis=1)
    if hasattr(fit, "classes"):
        frame["class"] = class_names(fit)[labels]
    if groups is not None:
        frame["group"] = pd.array(groups.predict(rows), dtype="Int64")
    return frame.reindex(source.numbers.index)


def class_names(fit: Fit) -> np.ndarray:
    return np.array([as_text(str(name)) for name in fit.classes], dtype=object)


def asked_groups(fit: Fit, option: int | str | None) -> Groups | None:
    return None if option is None else fit.groups(option if isinstance(option, int) else None)


def labelled_csv(found: pd.DataFrame, source: Source) -> str:
    """Return the labelled rows as CSV, with commas and decimal points whatever the source used."""
    sheet = source.sheet
    headers = distinct_names([as_text(name) for name in sheet.names])
    columns = {}
    for header, name, cells in zip(headers, sheet.names, sheet.columns, strict=True):
        is_fitted = name in source.numbers and source.numbers[name].dtype == float
        shown = cells.to_pylist() if is_fitted else sheet.shown(name)
        texts = ["" if cell is None else str(cell) for cell in shown]
        written = map(_as_number, texts, source.numbers[name]) if is_fitted else map(as_text, texts)
        columns[header] = list(written)
    added = found.set_axis(distinct_names(list(found), taken=list(columns)), axis=1)
    return pd.DataFrame(columns).join(added).to_csv(index=False, lineterminator="\n")


def csv_file(text: str) -> bytes:
    # Excel takes a file for UTF-8 only when it has a byte-order mark.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def as_text(cell: str) -> str:
    """Put an apostrophe before a cell that a spreadsheet would otherwise run as a formula.

    >>> as_text("=1+1"), as_text("-1.5")
    ("'=1+1", '-1.5')
    """
    is_harmless = _PLAIN_NUMBER.fullmatch(cell) or _SIGNED_NUMBER.fullmatch(cell)
    return f"'{cell}" if _FORMULA.match(cell) and not is_harmless else cell


def _as_number(cell: str, value: float) -> str:
    """Return the cell as typed if any program would read it rightly, and otherwise its value."""
    if np.isnan(value):
        return ""
    return cell.strip() if _PLAIN_NUMBER.fullmatch(cell) and float(cell) == value else repr(value)

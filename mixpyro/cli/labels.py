"""The user's rows, written back with what a fit says about each."""

from typing import Any

import numpy as np
import pandas as pd

from mixpyro.api.groups import Groups
from mixpyro.api.result import Fit
from mixpyro.cli.cells import as_number, as_text
from mixpyro.cli.source import Source
from mixpyro.data.files.grid import distinct_names
from mixpyro.models.predictive import most_probable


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
    columns = {header: _written(source, n) for header, n in zip(headers, sheet.names, strict=True)}
    added = found.set_axis(distinct_names(list(found), taken=list(columns)), axis=1)
    return pd.DataFrame(columns).join(added).to_csv(index=False, lineterminator="\n")


def _written(source: Source, name: str) -> list[str]:
    """Return a column as the fit read it, or as the file shows it if the fit did not."""
    sheet = source.sheet
    read = (
        source.numbers if source.covariates is None or name in source.numbers else source.covariates
    )
    if name in read and read[name].dtype == float:
        cells = sheet.columns[sheet.names.index(name)].to_pylist()
        return [*map(as_number, map(str, cells), read[name])]
    cells = (
        read[name].astype(object).where(read[name].notna(), None)
        if name in read
        else sheet.shown(name)
    )
    return ["" if cell is None else as_text(str(cell)) for cell in cells]


def csv_file(text: str) -> bytes:
    # Excel takes a file for UTF-8 only when it has a byte-order mark.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")

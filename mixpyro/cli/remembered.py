"""New rows for a saved fit, read as its own table was."""

import contextlib
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixpyro._errors import InputError
from mixpyro.api.result import Fit
from mixpyro.cli import errors
from mixpyro.cli.cells import as_text
from mixpyro.cli.outputs import is_header_of_labels
from mixpyro.cli.source import file_named, fitted_columns, given_options, names_in
from mixpyro.data.codes import is_like_code
from mixpyro.data.error_names import measured_by
from mixpyro.data.files.columns import Measurements, codes_in, matching_names, refuse_codes
from mixpyro.data.files.formats import sheet_in
from mixpyro.data.files.grid import Sheet
from mixpyro.data.files.options import Options
from mixpyro.data.intake import READING
from mixpyro.data.predictors import Predictors
from mixpyro.data.wording import quoted

_FAR = 10.0  # in the spreads of each component


def read_as_fitted(fit: Fit, options: Namespace) -> tuple[Sheet, Measurements, Any]:
    """Return the file's cells, the fit's columns, and their errors or None."""
    sheet, found, reading = _read(fit, options)
    _refuse_codes(fit, sheet, found.frame, names_in(options.as_is, sheet))
    if not fit.record.table.has_errors:
        return sheet, found, None
    names = {column: name for name in sheet.names if (column := measured_by(name, found.frame))}
    names |= (fit.record.table.reading or {}).get("errors", {})
    pairs = {of: name for of, name in names.items() if name in sheet.names and of in found.frame}
    own, note = (
        None,
        "The fit allowed for errors, but this file has none, so its rows count as exact.",
    )
    if pairs:
        own, note = errors.read(sheet, pairs, found.frame, reading)
    return sheet, found._replace(notes=(*found.notes, note)), own


def _read(fit: Fit, options: Namespace) -> tuple[Sheet, Measurements, Options]:
    """Read a file with the fit's missing codes, and with its layout if the file is of that kind."""
    known, given = fit.record.table.reading or {}, given_options(options)
    given |= {"na": (*known.get("na", ()), *given["na"]), "likely_encoding": known.get("encoding")}
    data = file_named(options.file)
    layout = {
        name: known[name] for name in ("sheet", "header", "delimiter", "decimal") if name in known
    }
    attempts = [Options(**layout | given)]
    if known.get("encoding"):  # which a binary format needs outright
        attempts.append(replace(attempts[0], encoding=given.get("encoding", known["encoding"])))
    for reading in attempts if layout else ():
        with contextlib.suppress(InputError):
            sheet = sheet_in(data, reading)
            if sheet.delimiter == known["separator"] and not _is_labels(sheet):
                matching_names(sheet, fit.columns)
                return sheet, _columns(fit, sheet, reading), reading
    sheet = sheet_in(data, reading := Options(**given))
    if _is_labels(sheet):
        # Our own file puts an apostrophe before a name that a spreadsheet would run.
        predictors = fit.record.table.predictors
        own = {
            as_text(name): name
            for name in (*fit.columns, *(predictors.columns if predictors else ()))
        }
        sheet = sheet._replace(names=[own.get(name, name) for name in sheet.names])
    return sheet, _columns(fit, sheet, reading), reading


def _is_labels(sheet: Sheet) -> bool:
    return sheet.delimiter == "," and is_header_of_labels(sheet.names)


def _columns(fit: Fit, sheet: Sheet, reading: Options) -> Measurements:
    """Read the fit's columns, in the units that they had."""
    found = fitted_columns(fit.columns, sheet, reading, fit.record.table.coding, censors=True)
    units = (fit.record.table.reading or {}).get("units", {})
    for name, fitted in zip(found.frame, fit.columns, strict=True):
        now, then = found.frame.attrs[READING]["units"].get(name), units.get(fitted)
        if now and then and now != then:
            raise InputError(f"Column {quoted(name)} is in {now}, but the fit's was in {then}.")
        if name in (limits := found.frame.attrs[READING]["limits"]):
            limits[fitted] = limits[name]
    return found


def read_covariates(
    fit: Fit, predictors: Predictors, sheet: Sheet, options: Namespace
) -> Measurements:
    given, known = given_options(options), fit.record.table.reading or {}
    given |= {"na": (*known.get("na", ()), *given["na"])}
    if sheet.delimiter == known.get("separator") and not _is_labels(sheet):
        given.setdefault("decimal", known.get("decimal"))
    reading = Options(**given)
    return fitted_columns([*predictors.columns], sheet, reading, predictors.coding, censors=False)


def _refuse_codes(fit: Fit, sheet: Sheet, frame: pd.DataFrame, as_is: list[str]) -> None:
    """Refuse a code that is far from every component, even among few rows."""
    settled, codes = {*as_is, *(fit.record.table.reading or {}).get("as_is", ())}, {}
    spreads = np.sqrt(np.diagonal(fit.covariances, axis1=1, axis2=2))
    for at, name in enumerate(frame):
        if (
            settled.isdisjoint((name, fit.columns[at]))
            and fit.record.table.kind(at) != "categorical"
        ):
            limits = frame.attrs[READING]["limits"].get(name, ())
            values = frame[name][~frame[name].isin(limits)].dropna().unique()
            is_far = np.abs(values[:, None] - fit.means[:, at]) > _FAR * spreads[:, at]
            far = values[is_far.all(axis=1)].tolist()
            odd = set(filter(is_like_code, far))
            # Where ordinary numbers are as far, the rows are just of another kind.
            odd = odd if 2 * len(odd) >= len(far) else set()
            own = codes_in(sheet, name, frame[name].to_numpy())
            codes[name] = sorted(
                odd | {c for c in own if c in far or c in sheet.about(name).labels}
            )
    refuse_codes(sheet, frame.select_dtypes("number"), codes)

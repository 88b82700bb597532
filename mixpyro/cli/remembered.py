"""New rows for a saved fit, read as its own table was."""

import contextlib
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from mixpyro._errors import InputError
from mixpyro.api.result import Fit
from mixpyro.cli.labels import as_text
from mixpyro.cli.outputs import LABEL_COLUMNS
from mixpyro.cli.source import file_named, fitted_columns, given_options, names_in
from mixpyro.data.codes import is_like_code
from mixpyro.data.files.columns import Measurements, matching_names, refuse_codes
from mixpyro.data.files.formats import sheet_in
from mixpyro.data.files.grid import Sheet
from mixpyro.data.files.options import Options

_FAR = 10.0  # in the spreads of each component


def read_as_fitted(fit: Fit, options: Namespace) -> tuple[Sheet, Measurements]:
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
                return _columns(fit, sheet, reading, options)
    sheet = sheet_in(data, reading := Options(**given))
    if _is_labels(sheet):
        # Our own file puts an apostrophe before a name that a spreadsheet would run.
        own = {as_text(name): name for name in fit.columns}
        sheet = sheet._replace(names=[own.get(name, name) for name in sheet.names])
    return _columns(fit, sheet, reading, options)


def _is_labels(sheet: Sheet) -> bool:
    return sheet.delimiter == "," and bool(LABEL_COLUMNS.search(",".join(sheet.names)))


def _columns(fit: Fit, sheet: Sheet, reading: Options, options: Namespace) -> Any:
    """Read the fit's columns, and refuse a code that is far from every component."""
    settled = (fit.record.table.reading or {}).get("as_is", ())
    loose = {name.casefold() for name in settled}
    as_is = [*names_in(options.as_is, sheet), *(n for n in sheet.names if n.casefold() in loose)]
    found = fitted_columns(fit.columns, sheet, replace(reading, as_is=tuple(dict.fromkeys(as_is))))
    spreads, far = np.sqrt(np.diagonal(fit.covariances, axis1=1, axis2=2)), {}
    for at, (name, cells) in enumerate(found.frame.items()):
        if name not in as_is and fit.columns[at] not in settled:
            values = cells.dropna().unique()
            is_far = np.abs(values[:, None] - fit.means[:, at]) > _FAR * spreads[:, at]
            # Where ordinary numbers are as far, the rows are just of another kind.
            remote = values[is_far.all(axis=1)].tolist()
            odd = list(filter(is_like_code, remote))
            far[name] = odd if 2 * len(odd) >= len(remote) else []
    refuse_codes(sheet, far, {})
    return sheet, found

"""The command ``mixpyro predict``, which assigns new rows to the components of a saved fit."""

import json
import sys
from argparse import Namespace
from typing import Any

import pandas as pd

from mixpyro._cli import labels
from mixpyro._cli.source import check_outputs, open_sheet, reading_options, source_of, tell
from mixpyro._errors import InputError
from mixpyro._load import load
from mixpyro.data.files.columns import Measurements, measurements
from mixpyro.data.files.grid import Sheet
from mixpyro.data.files.options import Options
from mixpyro.data.wording import counted, listed
from mixpyro.results.fit import Fit


def run(options: Namespace) -> None:
    check_outputs({"--labels": options.labels}, [options.file, options.fit])
    fit = load(options.fit)
    reading = reading_options(options)
    sheet = open_sheet(options.file, reading)
    refuser = None if fit.model._integrates_missing else f"a {fit.model._title}"
    found = _fitted_columns(fit, sheet, reading)
    source = source_of(sheet, found, drop=options.drop_missing, refuser=refuser)
    verdicts = labels.verdicts(fit, source)

    if options.labels is not None:
        labels.write_csv(labels.labelled_csv(verdicts, source), options.labels)
    tell("note", source.notes)
    if options.json:
        print(json.dumps(_as_json(fit, verdicts)))
    elif options.labels is None:
        sys.stdout.write(labels.labelled_csv(verdicts, source))


def _fitted_columns(fit: Fit, sheet: Sheet, reading: Options) -> Measurements:
    """Find the fit's columns by name if both it and the file have names, or else by position."""
    is_named = not all(name[:1] == "x" and name[1:].isdecimal() for name in fit.columns)
    if (is_named and sheet.has_header) or set(fit.columns) <= set(sheet.names):
        return measurements(sheet, fit.columns, reading)
    everything = sheet.names if len(sheet.names) == len(fit.columns) else None
    frame, notes = measurements(sheet, everything, reading, keep_constant=True)
    if frame.shape[1] != len(fit.columns):
        raise InputError(
            f"The fit has {counted(len(fit.columns), 'column')} ({listed(fit.columns)}), but the "
            f"file has {frame.shape[1]} of numbers. Give it a header with the fit's names."
        )
    note = f"Took {listed(frame.columns)} for {listed(fit.columns)}, by position."
    return Measurements(frame, (*notes, note))


def _as_json(fit: Fit, verdicts: pd.DataFrame) -> dict[str, Any]:
    """Return the predictions as JSON values, in which a dropped row keeps its place as null."""
    is_used = verdicts["cluster"].notna()

    def by_row(values: Any) -> list[Any]:
        rows = values.to_numpy(dtype=object).tolist()
        return [row if used else None for row, used in zip(rows, is_used, strict=True)]

    return {
        "n_rows": len(verdicts),
        "columns": fit.columns,
        "k": fit.k,
        "labels": by_row(verdicts["cluster"]),
        "probabilities": by_row(verdicts.filter(like="probability")),
        "uncertainty": by_row(verdicts["uncertainty"]),
    }

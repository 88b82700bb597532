"""The roles of a file's columns in a fit: measurements, categories, weights, labels and more."""

from argparse import Namespace
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from mixpyro._errors import InputError
from mixpyro.cli import errors
from mixpyro.cli.source import (
    Source,
    file_named,
    given_options,
    names_in,
    source_of,
    with_covariates,
)
from mixpyro.cli.subjects import repeating_ids
from mixpyro.data.error_names import measured_by
from mixpyro.data.files.categories import known_classes
from mixpyro.data.files.columns import excluding, matching_names, measurements
from mixpyro.data.files.formats import sheet_in
from mixpyro.data.files.grid import Sheet
from mixpyro.data.files.options import Options
from mixpyro.data.files.reader import Reader
from mixpyro.data.intake import READING
from mixpyro.data.wording import quoted


def read(options: Namespace, model: Any) -> tuple[Source, dict[str, Any], Any]:
    """Read the columns to fit and all that goes with their rows, and spell the model's kinds."""
    reading = Options(**given_options(options))
    sheet = sheet_in(file_named(options.file), reading)
    wanted = None if options.columns is None else names_in([options.columns], sheet)
    rest = excluding(sheet, names_in(options.exclude, sheet), wanted)
    as_is = names_in(options.as_is, sheet)
    roles = dict.fromkeys(wanted or (), "columns")

    def claim(name: str, flag: str) -> None:
        if roles.setdefault(name, flag) != flag:
            raise InputError(f"{name!r} cannot be in both --{roles[name]} and --{flag}.")

    covariates = [] if options.covariates is None else names_in([options.covariates], sheet)
    for name in covariates:
        claim(name, "covariates")
    kinds = None if model is None else model.column_kinds
    if isinstance(kinds, Mapping) and kinds:
        kinds = dict(zip(matching_names(sheet, [*kinds]), kinds.values(), strict=True))
    declared = kinds if isinstance(kinds, dict) else None if kinds is None else {}

    by_row, notes = {}, tuple[str, ...]()
    given = {flag: getattr(options, flag) for flag in ("weights", "known", "subjects")}
    if given["subjects"] is None:
        taken = {
            *roles,
            *as_is,
            *(declared or ()),
            *matching_names(sheet, [*filter(None, given.values())]),
        }
        if found_ids := repeating_ids(rest, [n for n in rest.names if n not in taken], reading):
            given["subjects"] = found_ids
            notes = (
                f"Took {quoted(found_ids)} for subjects, since its IDs repeat; --subjects none "
                "counts every row as independent.",
            )
    elif given["subjects"].lower() == "none" and given["subjects"] not in sheet.names:
        given["subjects"] = None
    for flag, argument, read_column in (
        ("weights", "sample_weight", _weights),
        ("known", "labels", known_classes),
        ("subjects", "subjects", known_classes),
    ):
        if given[flag] is not None:
            (name,) = matching_names(sheet, [given[flag]])
            claim(name, flag)
            by_row[argument] = read_column(sheet, name, reading, as_is).to_numpy()
    for name in (named := errors.named_in(options.errors, sheet)):
        claim(name, "errors")

    rest = rest.without(*(name for name in roles if roles[name] != "columns"))
    found = measurements(rest, wanted, reading, as_is, declared)
    found, columns = found._replace(notes=(*found.notes, *notes)), list(found.frame)
    if options.errors is None:
        spare = (name for name in rest.names if name not in columns and measured_by(name, columns))
        named = {name: None for name in spare if Reader(rest, reading).other_content(name) is None}
    if pairs := errors.paired(named, columns):
        by_row["errors"], note = errors.read(sheet, pairs, found.frame, reading)
        found = found._replace(notes=(*found.notes, note))
        found.frame.attrs[READING]["errors"] = pairs
    found.frame.attrs[READING]["drop_missing"] = options.drop_missing
    source = source_of(sheet, found, drop=options.drop_missing, refuser=None)

    if options.covariates is not None:
        own = measurements(sheet, covariates, reading, as_is, declared or {})
        source = with_covariates(source, own, drop=options.drop_missing)
        by_row["covariates"] = _with_declared(own.frame, declared or {})
    if declared:
        model = replace(
            model, kinds={n: kind for n, kind in declared.items() if n not in covariates}
        )
    return source, {argument: values[source.is_used] for argument, values in by_row.items()}, model


def _with_declared(covariates: pd.DataFrame, kinds: Mapping[str, str]) -> pd.DataFrame:
    """Make a covariate of numbers categorical, if ``--kinds`` says so."""
    own = {name: kinds[name] for name in covariates if name in kinds}
    if odd := [name for name in own if own[name] not in ("categorical", "normal")]:
        raise InputError(f"The covariate {quoted(odd[0])} can only be normal or categorical.")
    return covariates.astype({name: "category" for name in own if own[name] == "categorical"})


def _weights(sheet: Sheet, name: str, reading: Options, as_is: list[str]) -> pd.Series:
    weights = measurements(sheet, [name], reading, as_is).frame[name]
    if not (is_valid := weights >= 0).all():
        raise InputError(
            f"Row {sheet.rows[is_valid.argmin()]} of column {name!r} is missing or negative. "
            "--weights needs a number for every row."
        )
    return weights

"""The roles of a file's columns in a fit: measurements, categories, weights, labels and more."""

import csv
import shlex
from argparse import Namespace
from collections.abc import Iterator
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
from mixpyro.data.files.categories import Kinds, folded, known_classes
from mixpyro.data.files.columns import excluding, matching_names, measurements
from mixpyro.data.files.formats import sheet_in
from mixpyro.data.files.grid import Sheet
from mixpyro.data.files.options import Options
from mixpyro.data.files.reader import Reader
from mixpyro.data.intake import READING
from mixpyro.data.kinds import checked_kinds
from mixpyro.data.roles import names_a_class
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
    kinds = _kinds(options.kinds)
    spelled = matching_names(sheet, [*kinds.named])
    kinds = kinds._replace(named=dict(zip(spelled, kinds.named.values(), strict=True)))
    takes_kinds = model is not None and model.column_kinds is not None

    by_row, notes = {}, tuple[str, ...]()
    given = {flag: getattr(options, flag) for flag in ("weights", "known", "subjects")}
    if given["subjects"] is None:
        taken = {
            *roles,
            *as_is,
            *kinds.named,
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
    found = measurements(rest, wanted, reading, as_is, kinds if takes_kinds else None)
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
        if odd := [
            n for n in covariates if kinds.named.get(n) not in (None, "categorical", "normal")
        ]:
            raise InputError(f"The covariate {quoted(odd[0])} can only be normal or categorical.")
        own = measurements(sheet, covariates, reading, as_is, Kinds(kinds.named), censors=False)
        own = own._replace(notes=(*own.notes, *_on_coded(own.frame, {*as_is, *kinds.named})))
        source = with_covariates(source, own)
        by_row["covariates"] = own.frame
    if unused := [name for name in kinds.named if name not in (*columns, *covariates)]:
        raise InputError(
            f"--kinds names {quoted(unused[0])}, which is not among the fitted columns."
        )
    if takes_kinds and options.kinds is not None:
        model = replace(model, kinds=_of_columns(kinds, found.frame))
    return source, {argument: values[source.is_used] for argument, values in by_row.items()}, model


def declares_fitted_kinds(options: Namespace) -> bool:
    """Return whether ``--kinds`` is about more than covariates, which any model may have."""
    kinds, covariates = _kinds(options.kinds), options.covariates or ""
    own = {*map(folded, (covariates, *_pieces(covariates)))}
    return kinds.rest is not None or not own.issuperset(map(folded, kinds.named))


def _kinds(text: str | None) -> Kinds:
    """Parse the value of ``--kinds``.

    >>> _kinds("categorical, visits=count")[:2]
    ({'visits': 'count'}, 'categorical')
    """
    if text is None:
        return Kinds()
    pairs = [piece.rpartition("=") for piece in _pieces(text)]
    found = {name.strip(): kind.strip().lower() for name, _, kind in pairs}
    if not found or len(found) < len(pairs):
        raise InputError(
            "--kinds takes one kind for each column that it names and one for the rest, such as "
            f"categorical,visits=count, not {text!r}."
        )
    checked_kinds(found)
    rest = found.pop("", None)
    return Kinds(found, rest)


def _pieces(text: str) -> list[str]:
    return next(csv.reader([" ".join(text.split())], skipinitialspace=True), [])


def _of_columns(kinds: Kinds, frame: pd.DataFrame) -> dict[str, str]:
    rest = dict.fromkeys(frame.select_dtypes("number"), kinds.rest) if kinds.rest else {}
    return rest | {name: kind for name, kind in kinds.named.items() if name in frame}


def _on_coded(covariates: pd.DataFrame, settled: set[str]) -> Iterator[str]:
    """Say which covariates get one slope although they are named like codes of classes."""
    for name, cells in covariates.select_dtypes("number").items():
        if name not in settled and names_a_class(str(name)) and cells.nunique() > 2:
            yield (
                f"Took the covariate {quoted(name)} for a quantity. If its numbers are codes, give "
                f"--kinds {shlex.quote(str(name))}=categorical."
            )


def _weights(sheet: Sheet, name: str, reading: Options, as_is: list[str]) -> pd.Series:
    weights = measurements(sheet, [name], reading, as_is, censors=False).frame[name]
    if not (is_valid := weights >= 0).all():
        raise InputError(
            f"Row {sheet.rows[is_valid.argmin()]} of column {name!r} is missing or negative. "
            "--weights needs a number for every row."
        )
    return weights

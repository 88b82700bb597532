"""The columns of a file that hold standard errors."""

import csv
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mixpyro._errors import InputError
from mixpyro.data.error_names import measured_by, standard_errors
from mixpyro.data.files.columns import matching_names, measurements
from mixpyro.data.files.grid import Sheet
from mixpyro.data.files.options import Options
from mixpyro.data.wording import joined, listed, quoted


def named_in(text: str | None, sheet: Sheet) -> dict[str, str | None]:
    """Parse ``--errors`` into each error column, and any measured column that it names."""
    found: dict[str, str | None] = {}
    pieces = (
        [text] if text in sheet.names else next(csv.reader([text or ""], skipinitialspace=True))
    )
    for piece in pieces:
        *column, name = matching_names(
            sheet, [piece] if piece in sheet.names else piece.split("=", 1)
        )
        found[name] = column[0] if column else None
    return found


def paired(named: Mapping[str, str | None], columns: Sequence[str]) -> dict[str, str]:
    """Map fitted columns to their error columns: as given, by their names, or else in order."""
    found = {name: column or measured_by(name, columns) for name, column in named.items()}
    if not any(found.values()) and len(found) == len(columns):
        found = dict(zip(found, columns, strict=True))
    pairs: dict[str, str] = {}
    for name, column in found.items():
        if column is None or column not in columns:
            raise InputError(
                f"It is not clear which of {listed(columns)} has its errors in {quoted(name)}. "
                f"Write --errors COLUMN={name}."
            )
        if pairs.setdefault(column, name) != name:
            raise InputError(
                f"Both {quoted(pairs[column])} and {quoted(name)} hold errors of {quoted(column)}. "
                "Name one in --errors."
            )
    return pairs


def read(
    sheet: Sheet, pairs: Mapping[str, str], values: pd.DataFrame, reading: Options
) -> tuple[np.ndarray, str]:
    """Return the errors of all ``values``, and a note that says where they come from."""
    cells = measurements(sheet, [*pairs.values()], reading, sheet.names, censors=False).frame
    errors, clauses = pd.DataFrame(0.0, values.index, values.columns), []
    for column, name in pairs.items():
        own, measured = cells[name].to_numpy(), values[column].to_numpy()
        if not (is_valid := (own >= 0) | np.isnan(measured)).all():
            raise InputError(
                f"Row {sheet.rows[is_valid.argmin()]} of column {quoted(name)} is missing or "
                "negative. Give a standard error there, or 0 for an exact value."
            )
        errors[column] = found = standard_errors(name, own, column, measured)
        converted = " (converted to one standard error)" * (found is not own)
        clauses.append(f"those of {quoted(column)} from {quoted(name)}{converted}")
    return errors.to_numpy(), f"Allowed for standard errors, with {joined(clauses)}."

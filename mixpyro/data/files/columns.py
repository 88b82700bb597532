"""Decide which columns of a sheet are measurements."""

import re
import shlex
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixpyro._errors import InputError
from mixpyro.data.codes import far_codes_in, spelled
from mixpyro.data.coding import as_level
from mixpyro.data.error_names import error_columns
from mixpyro.data.files import value_labels
from mixpyro.data.files.categories import GROUPING, Kinds, categories_in, idle_reason
from mixpyro.data.files.grid import Sheet
from mixpyro.data.files.options import LAYOUT, Options
from mixpyro.data.files.reader import Reader
from mixpyro.data.intake import READING
from mixpyro.data.misleading import on_codes
from mixpyro.data.roles import Role, roles_of
from mixpyro.data.tallies import frequency_column
from mixpyro.data.wording import by_reason, listed, quoted

_FEWEST_CONSTANT = 4  # in fewer rows, measurements repeat by chance
WITH_CATEGORIES = "--model latent-class"
AS_CATEGORIES = "--kinds {}=categorical"


class Measurements(NamedTuple):
    frame: pd.DataFrame
    notes: tuple[str, ...]
    doubtful: Mapping[str, Role] = {}  # the columns that were kept, but may be no measurements


def measurements(
    sheet: Sheet,
    wanted: Sequence[str] | None,
    options: Options,
    as_is: Sequence[str] = (),
    kinds: Kinds | None = None,
    *,
    censors: bool = True,
) -> Measurements:
    """Read the wanted columns, or else all but those that are surely no measurements.

    With ``kinds``, even if it declares none, categories are read too. Without ``censors``, a cell
    such as <0.5 is refused.
    """
    names = sheet.names if wanted is None else matching_names(sheet, wanted)
    if not names or len(set(names)) < len(names):
        raise InputError(f"Name at least one column, and each only once, not {names}.")
    remedy = WITH_CATEGORIES if kinds is None else AS_CATEGORIES
    reader = Reader(sheet, options, f" To fit it as categories, give {remedy}.", censors=censors)
    levels, guesses = ({}, {}) if kinds is None else categories_in(reader, names, kinds, as_is)
    named = {} if kinds is None else kinds.named
    is_spared = {*as_is, *named}.__contains__
    reasons = {
        name: (None if is_spared(name) else idle_reason(name, levels[name]))
        if name in levels
        else reader.other_content(name)
        for name in (() if wanted else names)
    }
    left_out = {
        n: why for n, why in reasons.items() if why and not (is_spared(n) and why == "codes")
    }
    left_out = {n: why for n, why in left_out.items() if n not in named}
    levels = {name: cells for name, cells in levels.items() if name not in left_out}
    values = {n: reader.numbers(n) for n in names if n not in left_out and n not in levels}
    found = roles_of(values) | {n: role for n in values if (role := _idle(sheet, n, values[n]))}
    roles = {name: role for name, role in found.items() if not (wanted or is_spared(name))}
    errors = (
        {} if wanted else {n: of for n, of in error_columns(values).items() if not is_spared(n)}
    )
    roles |= dict.fromkeys(errors, Role("errors of other columns", True))
    keys = {
        name: values[name]
        for name in values
        if name not in errors and (name not in roles or roles[name].kind != "IDs")
    }
    groups = [reader.cells[name].to_pandas() for name in left_out if left_out[name] in GROUPING]
    groups += levels.values()
    # Bins that count up are no row numbers. The fit will ask for their frequencies as weights.
    if counts := frequency_column(keys, (pd.factorize(cells)[0] for cells in groups)):
        roles = {name: role for name, role in roles.items() if role.kind != "row numbers"}
    idle = {name: role.kind for name, role in roles.items() if role.is_sure}
    # If the file has no other columns, these are kept after all.
    if len(idle) < len(values) + len(levels):
        left_out |= idle
        values = {name: column for name, column in values.items() if name not in idle}
    has_categories = kinds is None and not {*GROUPING}.isdisjoint(left_out.values())
    if not (values or levels):
        raise InputError(
            f"The file has no column of numbers{' or categories' * (kinds is not None)}: it has "
            f"{_reasons(left_out)}. If the columns were split wrongly, give --delimiter or "
            "--header." + f" To fit categories, give {WITH_CATEGORIES}." * has_categories
        )
    limits = {name: reader.limits[name] for name in values if name in reader.limits}
    codes = {n: codes_in(sheet, n, values[n], limits.get(n, ())) for n in values if n not in as_is}
    refuse_codes(sheet, values, codes)
    notes = [*sheet.notes, *dict.fromkeys(reader.notes)]
    notes += [note for name in levels for note in guesses[name]]
    if left_out:
        also = f", and {WITH_CATEGORIES} takes categories too" * has_categories
        notes.append(f"Left out {_reasons(left_out)}; --columns chooses the columns{also}.")
    found_cells = values | levels
    found_cells |= {
        n: _as_levels(values[n]) for n in values if n in named and named[n] == "categorical"
    }
    frame = pd.DataFrame({n: found_cells[n] for n in names if n in found_cells}, copy=False)
    frame.attrs[READING] = {name: getattr(options, name) for name in (*LAYOUT, "na")} | {
        "separator": sheet.delimiter,
        "units": {name: reader.numerals[name].unit for name in values if name in reader.numerals},
        "as_is": [*as_is],
        "chosen": [*frame] * bool(wanted),
        "frequencies": counts,
        "limits": limits,
    }
    doubtful = {name: roles[name] for name in values if name in roles and frame.shape[1] > 1}
    return Measurements(frame, tuple(notes), doubtful)


def _as_levels(values: np.ndarray) -> pd.Series:
    return pd.Series(values).astype("category").cat.rename_categories(as_level)


def codes_in(sheet: Sheet, name: str, values: np.ndarray, limits: Any = ()) -> list[float]:
    found = {*far_codes_in(values), *value_labels.off_scale(sheet.about(name).labels, values)}
    return sorted(found.difference(limits))


def refuse_codes(sheet: Sheet, values: Any, codes: Mapping[str, list[float]]) -> None:
    """Refuse the codes of these columns, and suggest options that spare other columns' values."""
    facts, options = [on_codes(codes)], []
    for name, code in ((key, one) for key in codes for one in codes[key]):
        if label := sheet.about(name).labels.get(code):
            facts.append(f"The file labels {spelled(code)} as {quoted(label)}.")
        is_real = any(code not in codes.get(n, ()) and (values[n] == code).any() for n in values)
        options.append("--na=" + shlex.quote(f"{name}=" * is_real + spelled(code)))
    if options:
        raise InputError(
            f"{' '.join(dict.fromkeys(facts))} If so, give {' '.join(dict.fromkeys(options))}. If "
            "the values are real, name their columns in --as-is."
        )


def excluding(sheet: Sheet, names: Sequence[str] | None, wanted: Sequence[str] | None) -> Sheet:
    """Return the sheet without the columns that the user excluded."""
    if not names:
        return sheet
    if wanted is not None:
        raise InputError("Give either the columns to read or those to exclude, not both.")
    rest = sheet.without(*matching_names(sheet, names))
    if not rest.names:
        raise InputError("Every column is excluded. Leave at least one to read.")
    return rest


def matching_names(sheet: Sheet, wanted: Sequence[str]) -> list[str]:
    """Return the sheet's own spelling of each name, which may differ in case or spacing."""
    found = []
    for name in wanted:
        alike = [own for own in sheet.names if _loose(own) == _loose(name)]
        if name not in sheet.names and len(alike) != 1:
            raise InputError(
                f"The file has no column {quoted(name)}. Its columns are {listed(sheet.names)}."
            )
        found.append(name if name in sheet.names else alike[0])
    return found


def _idle(sheet: Sheet, name: str, values: np.ndarray) -> Role | None:
    present, declared = values[~np.isnan(values)], sheet.about(name)
    if not len(present):
        return Role("no values", True)
    if re.fullmatch(r"x\d+", name) and len(present) <= min(3, len(values) / 10):
        return Role("a few cells beside the table", True)
    if len(present) >= _FEWEST_CONSTANT and not np.ptp(present):
        return Role("constant", True)
    return Role("categories", True) if value_labels.is_categories(declared, values) else None


def _reasons(left_out: dict[str, str]) -> str:
    groups = by_reason(left_out)
    return ", ".join(f"{listed(names, most=50)} ({why})" for why, names in groups.items())


def _loose(name: str) -> str:
    return " ".join(name.split()).casefold()

"""The categories of new rows, matched to those that a fit knows."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from mixpyro._errors import InputError
from mixpyro.cli.cells import as_text
from mixpyro.data.coding import as_level
from mixpyro.data.files import spelling
from mixpyro.data.files.categories import MAYBE_CLASSES, folded
from mixpyro.data.files.grid import Sheet
from mixpyro.data.wording import listed, quoted

_MISSING, _UNSEEN = -1, -2


def as_fitted(cells: pd.Series, levels: tuple[Any, ...], sheet: Sheet) -> pd.Series:
    """Return the cells as the fit's levels, however the file spells them."""
    name = str(cells.name)
    exact = {str(level): at for at, level in enumerate(levels)}
    exact = {as_text(text): at for text, at in exact.items()} | exact  # as our own files escape it
    loose: dict[str, int] = {}
    for text, at in exact.items():
        loose[folded(text)] = at if loose.get(folded(text), at) == at else _UNSEEN
    stored = {label.strip(): code for code, label in sheet.about(name).labels.items()}

    def place(cell: Any) -> int:
        text = str(as_level(cell))
        if text in exact:
            return exact[text]
        if spelling.plain(text) in spelling.MISSING - MAYBE_CLASSES:
            return _MISSING
        if folded(text) in loose:
            return loose[folded(text)]
        with contextlib.suppress(ValueError):  # the fit may know a label's code, or 1 for 1.0
            return levels.index(float(stored.get(text, text)))
        # Among numbers, the fit too read "None" as missing.
        is_text = any(isinstance(level, str) for level in levels)
        return _UNSEEN if is_text or spelling.plain(text) not in MAYBE_CLASSES else _MISSING

    places, found = pd.factorize(cells)
    codes = np.array([*map(place, found), _MISSING])[places]
    if (is_new := codes == _UNSEEN).any():
        raise InputError(
            f"Row {sheet.rows[is_new.argmax()]} of column {quoted(name)} holds "
            f"{quoted(as_level(cells[is_new].iloc[0]))}, a category that the fit never saw. It "
            f"knows {listed(levels)}. Correct the cell, or declare it missing with --na."
        )
    return pd.Series(pd.Categorical.from_codes(codes, [*levels]))

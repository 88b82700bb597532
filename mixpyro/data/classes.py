"""Known labels: the classes that they name, and each row's position among those."""

from collections.abc import Iterator, Mapping, Set
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mixpyro._errors import InputError
from mixpyro.data import coercion
from mixpyro.data.cells import refuse_other_order
from mixpyro.data.codes import is_like_code
from mixpyro.data.table import Table
from mixpyro.data.wording import counted, quoted
from mixpyro.numerics.arrays import empty_rows


def checked_labels(labels: Any, data: pd.DataFrame | np.ndarray) -> pd.Series:
    """Return a label for each row of the data, which is missing where the class is unknown."""
    return one_for_each_row("labels", "class", labels, data)


def one_for_each_row(
    name: str, kind: str, given: Any, data: pd.DataFrame | np.ndarray
) -> pd.Series:
    given = coercion.from_arrow(given)
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    if isinstance(given, Mapping | Set | Iterator) or np.isscalar(given):
        hint = " For a column of a frame, pass x.pop(name)." * isinstance(given, str)
        raise InputError(f"{name} must hold a {kind} for each row, not {quoted(given)}.{hint}")
    if not isinstance(given, pd.Series | pd.Categorical):
        # As objects, a NaN among text does not become the text "nan".
        cells: Any = np.ma.asarray(given, dtype=None if hasattr(given, "dtype") else object)
        given = cells.astype(object).filled(np.nan) if np.ma.is_masked(cells) else cells.data
    if given.shape not in ((len(data),), (len(data), 1)):
        raise InputError(
            f"{name} has shape {given.shape}, but the data have {counted(len(data), 'row')}. "
            f"Give one for each, and None where the {kind} is unknown."
        )
    refuse_other_order(name, given, data)
    return pd.Series(given.ravel() if isinstance(given, np.ndarray) else given)


def with_own_weights(table: Table) -> Table:
    """Return the table whose labelled rows have their own shares of the classes for weights."""
    counts = np.sum(table.labelled.over_pieces(_class_counts, len(table.classes)), axis=0)
    return table.but(class_weights=tuple((counts / counts.sum()).tolist()))


def _class_counts(rows: np.ndarray, weights: np.ndarray, classes: int) -> np.ndarray:
    is_known = ~np.isnan(rows[:, -1])
    return np.bincount(rows[is_known, -1].astype(int), weights[is_known], classes)


def labels_that_count(labels: Any, values: np.ndarray, weights: np.ndarray | None) -> list[Any]:
    """Return the distinct labels of the rows that have a value and a positive weight."""
    counts = np.ones(len(values), dtype=bool) if weights is None else weights > 0
    counts[empty_rows(values)] = False
    return _distinct(labels[counts])


def ordered_classes(names: list[Any], dtype: Any = None) -> tuple[Any, ...]:
    """Return the classes in the order of their categories, if they have any, or else sorted."""
    if not names:
        raise InputError("No row that counts has a label. Label some rows, or leave labels out.")
    texts, numbers = ([n for n in names if isinstance(n, str) is kind] for kind in (True, False))
    if texts and numbers:
        raise InputError(
            f"The labels mix text, such as {texts[0]!r}, with numbers, such as {numbers[0]!r}. "
            "Make them all one or the other, with None where the class is unknown."
        )
    if isinstance(dtype, pd.CategoricalDtype):
        return tuple(name for name in _distinct(dtype.categories) if name in set(names))
    others = [abs(number) for number in numbers if not is_like_code(float(number))]
    bound = 10 * max([9, *others])
    if len(set(numbers)) > 2 and (code := next((n for n in numbers if abs(n) > bound), None)):
        raise InputError(
            f"The label {code} looks like a code for unknown. If so, write None or give "
            f"--na={code}. If it is a class, give the labels as text (--as-is)."
        )
    return tuple(sorted(set(names)))


def positions(labels: Any, classes: tuple[Any, ...]) -> np.ndarray:
    """Return each label's position among the classes, (n,), or NaN if it has none."""
    codes, found = pd.factorize(pd.Series(labels))
    places = {name: at for at, name in enumerate(classes)}
    return np.array([*(places.get(label, np.nan) for label in found), np.nan], dtype=float)[codes]


def _distinct(labels: Any) -> list[Any]:
    """Return the labels that occur, as Python's own text and numbers. Blank text is no label."""
    try:
        found = pd.Series(labels).dropna().unique()
    except TypeError:
        raise InputError("Each label must be text or a number, not a list or an array.") from None
    return [_plain(label) for label in found if not (isinstance(label, str) and not label.strip())]


def _plain(label: Any) -> Any:
    if isinstance(label, str | bool | np.bool_):
        return str(label) if isinstance(label, str) else bool(label)
    if not isinstance(label, Real) or not np.isfinite(float(label)):
        raise InputError(f"A label must be text or a finite number, not {label!r}.")
    return int(label) if label % 1 == 0 else float(label)  # type: ignore[call-overload]

"""Checks on the arguments of models, priors and methods."""

import difflib
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from mixpyro._errors import InputError


class FrozenMapping(Mapping):
    """A hashable mapping, so that a model which holds one can be hashed too."""

    def __init__(self, items: Iterable[tuple[Any, Any]]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: Any) -> Any:
        return self._items[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


def is_integer(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def integer(name: str, value: Any, least: int = 1) -> int:
    if not is_integer(value) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def number(name: str, value: Any, *, zero: bool = False) -> float:
    """Check and return a finite positive number, or with ``zero`` a non-negative one."""
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    if not is_real or not math.isfinite(value) or value < 0 or (value == 0 and not zero):
        kind = "a number of at least 0" if zero else "a positive number"
        raise InputError(f"{name} must be {kind}, not {value!r}.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def choice(name: str, value: Any, options: Collection[str | None]) -> Any:
    if (value is None or isinstance(value, str)) and value in options:
        return value
    close = difflib.get_close_matches(str(value), [str(option) for option in options], n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    listed = ", ".join(repr(option) for option in options)
    raise InputError(f"Unknown {name} {value!r}. Choose from {listed}.{hint}")


def frozen_array(name: str, value: Any, max_ndim: int) -> Any:
    """Return finite numbers as a float or nested tuples, which can be hashed and saved."""
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numeric, not {value!r}.") from None
    if array.ndim > max_ndim or array.size == 0 or not np.isfinite(array).all():
        kind = ("a finite number", "a finite number or vector", "a finite number, vector or matrix")
        raise InputError(f"{name} must be {kind[max_ndim]}, not {value!r}.")
    return _nested_tuples(array)


def _nested_tuples(array: np.ndarray) -> Any:
    return float(array) if array.ndim == 0 else tuple(_nested_tuples(row) for row in array)


def per_column(name: str, value: Any, d: int) -> np.ndarray:
    """Return one number for all columns, or one for each, as an array of shape (d,)."""
    array = np.asarray(value, dtype=float)
    if array.shape not in ((), (d,)):
        raise InputError(
            f"{name} has shape {array.shape}, but the data have {d} columns. "
            f"Give one number or {d}."
        )
    return np.broadcast_to(array, (d,)).copy()


def settle(frozen: object, **fields: object) -> None:
    """Store checked values on a frozen dataclass, from its ``__post_init__``."""
    for name, value in fields.items():
        object.__setattr__(frozen, name, value)

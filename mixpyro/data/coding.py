"""What kind of value each column holds, and the numbers that stand for categories.

Normal and log-normal columns make up the *normal block*. A table whose columns are all normal has
no coding.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixpyro._errors import InputError
from mixpyro.data.cells import checked_values
from mixpyro.data.wording import listed, quoted
from mixpyro.numerics.arrays import namespace

KINDS = ("normal", "lognormal", "categorical", "count", "angle", "degrees")
TURNS = {"angle": 2 * math.pi, "degrees": 360.0}


class Column(NamedTuple):
    kind: str = "normal"
    levels: tuple[Any, ...] = ()  # the categories, as text, numbers or booleans
    is_signed: bool = False  # whether an angle starts half a turn before 0

    @property
    def is_text(self) -> bool:
        return any(isinstance(level, str) for level in self.levels)

    @property
    def is_boolean(self) -> bool:
        return [*map(repr, self.levels)] == ["False", "True"]  # as 0 and 1 would equal them

    @property
    def codes(self) -> tuple[float, ...]:
        """The number that a table holds for each level: the level itself, or else its position."""
        return tuple(map(float, range(len(self.levels)) if self.is_text else self.levels))

    def coded(self, cells: pd.Series, name: str, counts: Any = True) -> np.ndarray:
        """Return the codes. An unknown level is refused, unless its row never ``counts``."""
        places, found = factorized(cells, name)
        known: dict[Any, float] = dict(zip(map(str, self.levels), self.codes, strict=True))
        known |= dict(zip(self.levels, self.codes, strict=True)) | {None: np.nan}
        codes = np.array([*(known.get(one, known.get(str(one), np.inf)) for one in found), np.nan])
        if (is_new := np.isinf(codes[places]) & counts).any():
            raise InputError(
                f"Column {quoted(name)} holds {quoted(found[places[is_new.argmax()]])} in row "
                f"{is_new.argmax()} (counting from 0), a category that the fit never saw. It knows "
                f"{listed(self.levels)}. Correct the cell, or make it missing."
            )
        return np.where(np.isinf(codes), np.nan, codes)[places]

    def on_circle(self, angles: np.ndarray) -> np.ndarray:
        """Return the cosines and sines, (n, 2), of angles (n, 1)."""
        return np.cos(2 * np.pi * (angles / TURNS[self.kind] - [0, 0.25]))

    def decoded(self, codes: np.ndarray) -> Any:
        """Undo ``coded``."""
        return pd.Categorical.from_codes(pd.Index(self.codes).get_indexer(codes), [*self.levels])


@dataclass(frozen=True)
class Coding:
    columns: tuple[Column, ...]

    @classmethod
    def of(cls, saved: Any) -> "Coding | None":
        return saved and cls(tuple(Column(*column) for column in saved))

    def places(self, *kinds: str) -> np.ndarray:
        return np.flatnonzero([column.kind in kinds for column in self.columns])

    @cached_property
    def normal(self) -> np.ndarray:
        """The places of the normal block's columns."""
        return self.places("normal", "lognormal")

    @cached_property
    def is_log(self) -> np.ndarray:
        """Which of the block's columns are logarithms."""
        return np.isin(self.normal, self.places("lognormal"))

    @property
    def has_text(self) -> bool:
        return any(column.is_text for column in self.columns)

    @property
    def nameless(self) -> "Coding":
        """The same with codes for levels, which is all that the arithmetic needs."""
        return Coding(tuple(column._replace(levels=column.codes) for column in self.columns))

    def normal_values(self, x: Any, least: Any = 1.0) -> Any:
        """Return the block of rows (..., d), with ``least`` for a value that has no logarithm."""
        xp, own = namespace(x), x[..., self.normal]
        if not self.is_log.any():
            return own
        return xp.where(self.is_log, xp.log(xp.where(own <= 0, least, own)), own)

    def values(self, data: Any, names: tuple[str, ...], counts: Any = True) -> np.ndarray:
        """Return the cells of a frame or an array as checked numbers."""
        frame = pd.DataFrame(data, copy=False)
        values, numbers = np.empty(frame.shape), self.places(*set(KINDS) - {"categorical"})
        if len(numbers):
            own = tuple(names[at] for at in numbers)
            values[:, numbers] = checked_values(frame.iloc[:, numbers], own)
        for at in self.places("categorical"):
            values[:, at] = self.columns[at].coded(frame.iloc[:, at], names[at], counts)
        for at in self.places("count"):
            if (is_odd := (values[:, at] < 0) | (values[:, at] % 1 > 0)).any():
                raise InputError(
                    f"Column {quoted(names[at])} holds {values[is_odd.argmax(), at]:g} in row "
                    f"{is_odd.argmax()} (counting from 0), but a count is a whole number from 0 "
                    "up. Correct the cell, make it missing, or give the column another kind."
                )
        values.flags.writeable = False
        return values

    def frame(self, values: np.ndarray, names: tuple[str, ...]) -> pd.DataFrame:
        """Undo ``values``."""
        columns = zip(names, self.columns, values.T, strict=True)
        return pd.DataFrame(
            {name: one.decoded(own) if one.levels else own for name, one, own in columns}
        )


def values_of(data: Any, names: tuple[str, ...], coding: Coding | None, counts: Any = True) -> Any:
    return checked_values(data, names) if coding is None else coding.values(data, names, counts)


def factorized(cells: Any, name: str) -> tuple[np.ndarray, list[Any]]:
    """Return each cell's place among the distinct levels, or -1, and those. A blank one is None."""
    try:
        places, found = pd.factorize(cells)
    except TypeError:
        raise InputError(f"Each cell of column {quoted(name)} must be text or a number.") from None
    return places, [*map(as_level, found)]


def as_level(cell: Any) -> Any:
    if isinstance(cell, bool | np.bool_):
        return bool(cell)
    if isinstance(cell, Real) and math.isfinite(cell):
        return int(cell) if cell % 1 == 0 else float(cell)  # type: ignore[call-overload]
    return str(cell).strip() or None

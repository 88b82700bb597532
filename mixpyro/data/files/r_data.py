"""R's rds files and saved workspaces.

rdata parses them, and converts each bare vector. Its own frames would lose a column whose name
repeats, the shape of a matrix of text, and everything beside an object that it cannot convert.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mixpyro._errors import InputError
from mixpyro.data.files.grid import Declared, Sheet
from mixpyro.data.files.options import Options, named_sheet
from mixpyro.data.wording import listed, quoted


class _Object:
    def __init__(self, node: Any, convert: Callable[[Any], Any]) -> None:
        self._node, self._convert, self.kind = node, convert, node.info.type.name
        self.about = dict(self._pairs(node.attributes))
        self.is_frame = self.kind == "VEC" and "data.frame" in self["class"]
        self.is_vector = self.kind in ("LGL", "INT", "REAL", "STR") and len(self["dim"]) < 3

    def __getitem__(self, attribute: str) -> list[Any]:
        return self.about[attribute].values().tolist() if attribute in self.about else []

    def values(self) -> np.ndarray:
        values = self._convert(replace(self._node, attributes=None))
        return values.astype(values.dtype.newbyteorder("="))

    def items(self) -> list[tuple[str, "_Object"]]:
        if self.kind != "VEC":
            return list(self._pairs(self._node))
        names = self["names"] or [f"x{at + 1}" for at in range(len(self._node.value))]
        items = [_Object(item, self._convert) for item in self._node.value]
        return [(name or "", item) for name, item in zip(names, items, strict=True)]

    def _pairs(self, node: Any) -> Iterator[tuple[str, "_Object"]]:
        while node is not None and node.info.type.name == "LIST" and node.tag is not None:
            yield str(self._convert(node.tag)), _Object(node.value[0], self._convert)
            node = node.value[1]


def r_sheet(data: bytes, options: Options) -> Sheet:
    """Read a data frame, a matrix or a vector."""
    import rdata

    # R's NA is a signalling NaN, and rdata warns of text that declares no encoding.
    with warnings.catch_warnings(action="ignore"), np.errstate(invalid="ignore"):
        try:
            parsed = rdata.parser.parse_data(data)
        except ValueError as error:  # as for the arguments that a fitted model keeps
            raise NotImplementedError(error) if "RObjectType" in str(error) else error from None
        encoding = options.encoding or parsed.extra.encoding or "utf-8"
        convert = partial(rdata.conversion.convert, default_encoding=encoding)
        objects = dict(_tables("", _Object(parsed.object, convert)))
        name = _best(objects) if options.sheet is None else named_sheet([*objects], options.sheet)
        names, cells, declared = zip(*_columns(name, objects[name]), strict=True)
    nothing = pa.nulls(max(map(len, cells)))
    sheet = Sheet.typed(names, [one if len(one) else nothing for one in cells], declared)
    note = f"Read the object {quoted(name)}; --sheet picks another."
    is_guess = options.sheet is None and len(objects) > 1
    return sheet._replace(notes=(note,) * is_guess, has_header=any(names))


def _tables(name: str, found: _Object) -> Iterator[tuple[str, _Object]]:
    """Yield what may be data in a list or a workspace, less what R hides, such as its seed."""
    if found.is_frame or found.is_vector:
        yield name or "x1", found
        return
    for label, item in (pair for pair in found.items() if not pair[0].startswith(".")):
        yield from _tables(f"{name}${label}".lstrip("$"), item)


def _best(objects: dict[str, _Object]) -> str:
    """Name the only frame, or else matrix, or else vector. Tables inside a list come later."""
    ranks = {
        n: (not (o.is_frame or o["dim"][1:]), "$" in n, not o.is_frame) for n, o in objects.items()
    }
    if not (tables := [name for name in ranks if ranks[name] == min(ranks.values())]):
        raise InputError("The R file holds no data frame, matrix or vector. Save one of those.")
    if len(tables) > 1:
        raise InputError(f"The R objects {listed(tables)} each hold data. Pick one with --sheet.")
    return tables[0]


def _columns(name: str, table: _Object, prefix: str = "") -> Iterator[tuple[str, Any, Declared]]:
    """Yield the named columns. A matrix or a frame inside a frame is spread out, as R shows it."""
    if table.is_frame:
        for label, column in table.items():
            yield from _columns(f"{prefix}{label}", column, f"{prefix}{label}.")
    elif not table.is_vector:
        yield name, [], Declared("not numbers")
    elif width := sum(table["dim"][1:]):
        given = table.about["dimnames"].items()[1][1] if "dimnames" in table.about else None
        numbered = [at + 1 if prefix else "" for at in range(width)]
        labels = given.values() if given is not None and given.is_vector else numbered
        for own, cells in zip(labels, table.values().reshape(width, -1), strict=True):
            yield f"{prefix}{own}", pa.array(cells, from_pandas=True), Declared()
    else:
        yield name, *_vector(table)


def _vector(column: _Object) -> tuple[pa.Array, Declared]:
    values, classes = column.values(), column["class"]
    if "factor" in classes:
        levels = np.array([None, *column["levels"]], dtype=object)
        return pa.array(levels[np.ma.filled(values, 0)]), Declared("categories")
    if "integer64" in classes:  # whose bytes would be read as a tiny real number
        values = np.ma.masked_equal(values.view("i8"), -(2**63))
    if "Date" in classes or "POSIXct" in classes:
        seconds = pa.array(np.ma.masked_invalid(values * (86_400.0 if "Date" in classes else 1.0)))
        moments = seconds.cast(pa.int64(), safe=False).cast(pa.timestamp("s"))
        return moments.cast(pa.date32()) if "Date" in classes else moments, Declared()
    # These are the missing codes and the labels that haven brings from SPSS or Stata.
    cells, words = pd.Series(values), column.about.get("labels")
    is_code = cells.isin(column["na_values"])
    is_code |= cells.between(*column["na_range"]) if column["na_range"] else False
    labels = dict(zip(column["labels"], words["names"], strict=False)) if words is not None else {}
    return pa.array(cells.mask(is_code), from_pandas=True), Declared(labels=labels)

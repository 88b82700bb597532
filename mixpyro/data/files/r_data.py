"""R's rds files and saved workspaces."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from mixpyro._errors import InputError
from mixpyro.data.files.grid import Declared, Sheet
from mixpyro.data.files.options import Options, named_sheet
from mixpyro.data.wording import listed, quoted


class _Column(NamedTuple):
    values: Any  # None for what no table can hold, such as a function
    declared: Declared = Declared()


class _List(NamedTuple):
    items: list[tuple[str, Any]]  # names may repeat, and rdata's own dicts would lose a column
    is_frame: bool = False


_UNREADABLE = _Column(None, Declared("not numbers"))


def r_sheet(data: bytes, options: Options, kind: str) -> Sheet:
    """Read a data frame, a matrix or a vector."""
    objects = dict(_objects("", _contents(data, options.encoding)))
    name = (
        _the_table(objects) if options.sheet is None else named_sheet(list(objects), options.sheet)
    )
    named = list(_columns(name, objects[name]))
    cells = [_cells(column.values) for _, column in named]
    nothing = pa.nulls(max((len(one) for one in cells if one is not None), default=0))
    sheet = Sheet.typed(
        [label for label, _ in named],
        [nothing if one is None else one for one in cells],
        [column.declared for _, column in named],
    )
    is_guess = options.sheet is None and len(objects) > 1
    return sheet._replace(
        notes=(f"Read the object {quoted(name)}; --sheet picks another.",) * is_guess,
        has_header=any(label for label, _ in named),
    )


def _objects(name: str, found: Any) -> Iterator[tuple[str, Any]]:
    """Yield the objects in a list or a workspace, less those that R hides, such as its seed."""
    if not isinstance(found, _List) or found.is_frame:
        yield name or "x1", found
        return
    for label, item in (pair for pair in found.items if not pair[0].startswith(".")):
        yield from _objects(f"{name}${label}".lstrip("$"), item)


def _contents(data: bytes, encoding: str | None) -> Any:
    import rdata

    is_workspace = data.startswith(b"RD")
    constructors: Any = {
        "factor": _factor,
        "Date": partial(_dates, "D"),
        "POSIXct": partial(_dates, "s"),
        "haven_labelled": _labelled,
        # Its bytes are an integer's, and would be read as a tiny real number.
        "integer64": lambda bits, _: np.ma.masked_equal(bits.astype("f8").view("i8"), -(2**63)),
    }
    # R's NA is a signalling NaN.
    with warnings.catch_warnings(), np.errstate(invalid="ignore"):
        # These are about classes, such as a tibble's, that add nothing to the values.
        warnings.simplefilter("ignore", UserWarning)
        try:
            parsed = rdata.parser.parse_data(data, extension=".rda" if is_workspace else ".rds")
        except ValueError as error:  # as for the arguments that a fitted model keeps
            raise NotImplementedError(error) if "RObjectType" in str(error) else error from None
        encoding = encoding or parsed.extra.encoding or "utf-8"
        convert = partial(
            rdata.conversion.convert, constructor_dict=constructors, default_encoding=encoding
        )
        if is_workspace:
            pairs = _pairs(parsed.object, convert)
            return _List([(name, _converted(one, convert)) for name, one in pairs])
        return _converted(parsed.object, convert)


def _pairs(node: Any, convert: Callable[[Any], Any]) -> Iterator[tuple[str, Any]]:
    """Yield the names and the unconverted values of a workspace, or of an object's attributes."""
    while node is not None and node.info.type.name == "LIST":
        yield str(convert(node.tag)), node.value[0]
        node = node.value[1]


def _converted(node: Any, convert: Callable[[Any], Any]) -> Any:
    """Convert each item of a list alone, so that one that rdata cannot read spoils no other."""
    import xarray as xr

    if node.info.type.name == "VEC":
        attributes = dict(_pairs(node.attributes, convert))
        about = {n: convert(attributes[n]) for n in ("names", "class") if n in attributes}
        names, classes = about.get("names", ()), about.get("class", ())
        items = [_converted(item, convert) for item in node.value]
        labels = [name or "" for name in names] or [f"x{at + 1}" for at in range(len(items))]
        return _List(list(zip(map(str, labels), items, strict=True)), "data.frame" in classes)
    try:
        attributes = dict(_pairs(node.attributes, convert))
        if node.info.type.name == "STR" and "dim" in attributes:  # whose shape rdata forgets
            cells = convert(node).reshape(convert(attributes["dim"]), order="F")
            names = convert(attributes["dimnames"].value[-1]) if "dimnames" in attributes else None
            return xr.DataArray(cells, {} if names is None else {f"dim_{cells.ndim - 1}": names})
        return convert(node)
    except Exception:  # rdata promises no class of error
        return _UNREADABLE


def _factor(codes: Any, attributes: Mapping[str, Any]) -> _Column:
    levels = np.array([None, *attributes["levels"]], dtype=object)
    return _Column(levels[np.ma.filled(_plain(codes), 0)], Declared("categories"))


def _dates(unit: Any, counts: Any, attributes: Mapping[str, Any]) -> _Column:
    counts = np.ma.masked_invalid(1.0 * _plain(counts)).filled(np.nan)
    return _Column(pd.to_datetime(counts, unit=unit))


def _labelled(values: Any, attributes: Mapping[str, Any]) -> _Column:
    """Read a column that haven brought from SPSS or Stata, with its labels and missing codes."""
    column = pd.Series(_plain(values))
    column = column.mask(column.isin(attributes.get("na_values", ())))
    if "na_range" in attributes:
        column = column.mask(column.between(*attributes["na_range"]))
    codes: Any = attributes.get("labels")
    has_words = hasattr(codes, "to_series")
    labels = {code: word for word, code in codes.to_series().items()} if has_words else {}
    return _Column(column.to_numpy(), Declared(labels=labels))


def _the_table(objects: dict[str, Any]) -> str:
    """Return the name of the only data frame, or else of the only matrix, or else vector."""
    frames = [name for name, one in objects.items() if getattr(one, "is_frame", False)]
    arrays = [[n for n, one in objects.items() if getattr(one, "ndim", 0) == d] for d in (2, 1)]
    ranks = (frames, *arrays)
    # The workspace's own objects come before the parts of any list, such as a fitted model.
    tables = next(filter(None, [*([n for n in r if "$" not in n] for r in ranks), *ranks]), [])
    if not tables:
        raise InputError("The R file holds no data frame, matrix or vector. Save one of those.")
    if len(tables) > 1:
        raise InputError(f"The R objects {listed(tables)} each hold data. Pick one with --sheet.")
    return tables[0]


def _columns(name: str, table: Any, prefix: str = "") -> Iterator[tuple[str, _Column]]:
    """Yield the named columns. A matrix or a frame inside a frame is spread out, as R shows it."""
    if isinstance(table, _List) and table.is_frame:
        for label, column in table.items:
            yield from _columns(f"{prefix}{label}", column, f"{prefix}{label}.")
    elif getattr(table, "ndim", 0) == 2:
        values = _plain(table)
        labels = getattr(table, "indexes", {}).get(getattr(table, "dims", [None])[-1])
        if labels is None:
            labels = [at if prefix else "" for at in range(1, values.shape[1] + 1)]
        for label, column in zip(labels, values.T, strict=True):
            yield f"{prefix}{label}", _Column(column)
    elif getattr(table, "ndim", 0) == 1:
        yield name, _Column(_plain(table))
    else:
        yield name, table if isinstance(table, _Column) else _UNREADABLE


def _plain(values: Any) -> Any:
    """Return an R vector or matrix without its names."""
    return values.values if hasattr(values, "dims") else values


def _cells(values: Any) -> pa.Array | None:
    if values is None or values.dtype.kind == "c":
        return None
    if isinstance(values, np.ndarray):
        values = values.astype(values.dtype.newbyteorder("="))
    return pa.array(values, from_pandas=True)

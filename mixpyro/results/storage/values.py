"""Nested values as JSON beside named arrays. Nothing here can run code when it is read.

Every JSON object has one key, which says what it stands for. Classes go by their public names,
so the format does not depend on where the package keeps them.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mixpyro import _errors
from mixpyro._errors import InputError, MixpyroWarning
from mixpyro.models import registry
from mixpyro.models.base import Model, Prior
from mixpyro.models.family import Family

Arrays = dict[str, np.ndarray]

_WARNINGS = {name: kind for name, kind in vars(_errors).items() if name.endswith("Warning")}


def encoded(value: Any, name: str, arrays: Arrays) -> Any:
    """Return ``value`` as JSON, and put its numeric arrays in ``arrays``, keyed from ``name``."""

    def fields(items: Any) -> dict[str, Any]:
        return {key: encoded(item, f"{name}.{key}".lstrip("."), arrays) for key, item in items}

    match value:
        case np.generic():
            return {"scalar": [value.dtype.str, value.item()]}
        case None | bool() | int() | float() | str():
            return value
        case np.ndarray() if value.dtype.kind in "biuf" and value.size:
            arrays[name] = value
            return {"array": name}
        case np.ndarray():  # netCDF has no empty arrays, and is particular about text
            return {"listed": [value.dtype.str, value.shape, value.ravel().tolist()]}
        case range():
            return {"range": [value.start, value.stop, value.step]}
        case list() | tuple():
            items = list(fields(enumerate(value)).values())
            return items if isinstance(value, list) else {"tuple": items}
        case Mapping():
            return {"mapping": [list(pair) for pair in fields(value.items()).items()]}
        case pd.DataFrame():
            types = [str(dtype) for dtype in value.dtypes]
            return {"frame": [fields((key, _plain(value[key])) for key in value), types]}
        case MixpyroWarning():
            return {"warning": [type(value).__name__, str(value)], "code": value.code}
        case Model() | Prior() | Family():
            names = [field.name for field in dataclasses.fields(value) if field.init]  # type: ignore[arg-type]
            arguments = fields((key, getattr(value, key)) for key in names)
            if isinstance(value, Family):
                return {"family": [registry.name_of(value), arguments]}
            return {"declared": [_declared_name(value), arguments]}
    raise InputError(
        f"{name} is a {type(value).__name__}, which a saved fit cannot hold. Use numbers, text "
        "and tuples of them."
    )


def decoded(value: Any, arrays: Arrays, classes: Mapping[str, type]) -> Any:
    """Undo ``encoded``. ``classes`` holds the models and priors by their public names."""

    def fields(items: Any) -> dict[Any, Any]:
        return {key: decoded(item, arrays, classes) for key, item in dict(items).items()}

    match value:
        case list():
            return [decoded(item, arrays, classes) for item in value]
        case {"scalar": [dtype, item]}:
            return np.array(item, dtype)[()]
        case {"array": name}:
            return arrays[name]
        case {"listed": [dtype, shape, items]}:
            return np.array(items, dtype).reshape(shape)
        case {"range": bounds}:
            return range(*bounds)
        case {"tuple": items}:
            return tuple(decoded(items, arrays, classes))
        case {"mapping": pairs}:
            return fields(pairs)
        case {"frame": [columns, types]}:
            return pd.DataFrame(fields(columns)).astype(dict(zip(columns, types, strict=True)))
        case {"warning": [name, message]}:
            return _WARNINGS.get(name, MixpyroWarning)(message, code=value.get("code", ""))
        case {"declared": [name, arguments]}:
            if name not in classes:
                raise ValueError(f"this version has no model or prior called {name!r}")
            return classes[name](**fields(arguments))
        case {"family": [name, arguments]}:
            return _family(name, fields(arguments))
        case dict():
            raise ValueError(f"this version has no kind of value called {next(iter(value))!r}")
    return value


def _family(name: str, arguments: dict[str, Any]) -> Family:
    kind = registry.family_named(name)
    try:
        return kind(**arguments)
    except TypeError as error:
        raise InputError(
            f"The registered {name} does not take the saved fields {arguments} ({error}). Register "
            "the class as it was when the fit was saved."
        ) from None


def _plain(column: pd.Series) -> Any:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return column.to_numpy()
    return [None if pd.isna(cell) else cell for cell in column]


def _declared_name(value: Model | Prior) -> str:
    name = type(value).__name__
    if not type(value).__module__.startswith("mixpyro."):
        raise InputError(f"A saved fit can hold only mixpyro's own classes, and {name} is not one.")
    return name

"""A study's file: a line of JSON for each finished fit, so that a crash loses at most one."""

import dataclasses
import functools
import hashlib
import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mixpyro._errors import InputError
from mixpyro.data.atomic import writable_path

Key = tuple[str, str, int]  # design, candidate, replicate
Row = dict[str, Any]

_OPENING = b'{"design": '


class Journal:
    """The rows of results so far. Without a path they are kept in memory only."""

    def __init__(self, path: Any) -> None:
        self.path = None if path is None else writable_path(path)
        self.rows: dict[Key, Row] = {}
        content = self.path.read_bytes() if self.path and self.path.exists() else b""
        self._is_torn = not content.endswith(b"\n") and bool(content)
        for line in content.splitlines():
            if not _OPENING.startswith(line[: len(_OPENING)]):
                raise _foreign(path)
            try:
                row = json.loads(line)
            except ValueError:  # cut short by a crash, so its fit runs again
                continue
            if not {"candidate", "replicate", "definition"} <= row.keys():
                raise _foreign(path)
            self.rows[_key(row)] = row

    def add(self, row: Row) -> None:
        if self.path is not None:
            line = b"\n" * self._is_torn + json.dumps(row).encode() + b"\n"
            try:
                with self.path.open("ab") as file:
                    file.write(line)
                    file.flush()
                    os.fsync(file.fileno())
            except OSError as error:
                raise InputError(
                    f"Cannot write {str(self.path)!r}: {error.strerror or error}. The rows "
                    "already there are kept, and the same call resumes from them."
                ) from error
            self._is_torn = False
        self.rows[_key(row)] = row


def fingerprint(*values: Any) -> str:
    """Return a hash of settings that is the same in every process. Code counts by its name only."""
    return hashlib.sha256(json.dumps(_plain(values)).encode()).hexdigest()[:16]


def _plain(value: Any) -> Any:
    """Reduce a value to JSON types, in a form that does not depend on the process."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray | np.generic | pd.Series | pd.DataFrame):
        return _plain(np.asarray(value).tolist())
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return sorted(([str(key), _plain(item)] for key, item in value.items()), key=str)
    if isinstance(value, functools.partial):
        return _plain([value.func, value.args, value.keywords])
    if hasattr(value, "__qualname__"):
        return value.__qualname__
    if hasattr(value, "get_params"):
        settings = value.get_params(deep=False)
    elif dataclasses.is_dataclass(value):
        settings = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    else:
        # Other objects may hold anything, so only their simple public attributes are read.
        attributes = getattr(value, "__dict__", {}).items()
        settings = {
            name: item
            for name, item in attributes
            if not name.startswith("_") and isinstance(item, str | int | float)
        }
    return [type(value).__name__, _plain(settings)]


def _key(row: Row) -> Key:
    return row["design"], row["candidate"], row["replicate"]


def _foreign(path: Any) -> InputError:
    return InputError(f"{str(path)!r} holds something other than a study. Give another path.")

"""The files that a command writes, and which existing files they may replace."""

import contextlib
import csv
import io
import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path

from mixpyro._errors import InputError
from mixpyro.data.atomic import writable_path, write_files

# A name that the table already had is numbered, as in cluster_2.
_LABEL_COLUMNS = re.compile(
    r",cluster(_\d+)?(,probability_(\d+|noise)(_\d+)?)+,uncertainty(_\d+)?"
    r"(,class(_\d+)?)?(,group(_\d+)?)?\Z"
)
_LONGEST_HEADER = 2**22


class Outputs:
    """A command's output files by option. They are checked at once, and written together."""

    def __init__(self, paths: dict[str, str | None], inputs: Iterable[str], *, force: bool) -> None:
        self._paths = {option: name for option, name in paths.items() if name is not None}
        self._inputs, self._force = list(inputs), force
        self._check()

    def write(self, contents: dict[str, bytes]) -> None:
        self._check()  # a file may have appeared during a long fit
        write_files({self._paths[option]: content for option, content in contents.items()})

    def _check(self) -> None:
        taken = {_identity(name): "the input" for name in self._inputs}
        for option, name in self._paths.items():
            if name == "-":
                raise InputError(f"{option} needs the name of a file, not -.")
            path = writable_path(name)
            if role := taken.get(_identity(name)):
                raise InputError(f"{option} {name} would overwrite {role}. Give another path.")
            taken[_identity(name)] = f"the file of {option}"
            kind, is_ours = _KINDS[option]
            if not self._force and path.exists() and path.stat().st_size:
                with contextlib.suppress(OSError, csv.Error):
                    if is_ours(path):
                        continue
                raise InputError(
                    f"{option} {name} would overwrite a file that is not {kind}. Give another "
                    "path, or --force to replace it."
                )


def _identity(name: str) -> object:
    """Return a value that is equal for all names of one file, standard input included."""
    path = os.path.realpath(os.path.expanduser(name)) if "\0" not in name else name
    try:
        status = os.fstat(sys.stdin.fileno()) if name == "-" else os.stat(path)
    except (AttributeError, OSError, ValueError):  # no such file, or no descriptor behind stdin
        return path
    return status.st_dev, status.st_ino


def _holds_labels(path: Path) -> bool:
    with path.open(encoding="utf-8", errors="replace", newline="") as file:
        header = next(csv.reader(io.StringIO(file.read(_LONGEST_HEADER), newline="")), [])
    return is_header_of_labels(header)


def is_header_of_labels(names: list[str]) -> bool:
    return bool(_LABEL_COLUMNS.search(",".join(names)))


def _holds_report(path: Path) -> bool:
    from mixpyro.api.report import is_report

    return is_report(path)


def _holds_fit(path: Path) -> bool:
    from mixpyro.results.storage.netcdf import is_saved_fit

    return is_saved_fit(path)


_KINDS = {
    "--labels": ("a table of mixpyro's labels", _holds_labels),
    "--report": ("a mixpyro report", _holds_report),
    "--save": ("a saved mixpyro fit", _holds_fit),
}

"""The reading and writing of the netCDF file, with its groups, version and checksum."""

import contextlib
import copy
import dataclasses
import hashlib
import io
import json
import os
import platform
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np

from mixpyro._errors import InputError
from mixpyro._version import __version__
from mixpyro.data.atomic import refuse_to_replace, write_files
from mixpyro.data.detached import refuse_without_rows
from mixpyro.data.wording import printable
from mixpyro.results.record import Record
from mixpyro.results.storage import values
from mixpyro.results.storage.contents import contents_of, record_of
from mixpyro.results.storage.migrations import migrated
from mixpyro.results.without_rows import without_rows

FORMAT_VERSION = 7
_VERSION = "mixpyro_format_version"
_GROUP = "mixpyro"
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_LIBRARIES = ("jax", "numpyro", "numpy", "scipy", "pandas", "xarray", "arviz")
# ArviZ's groups that grow with the rows are written up to this many values (20 MB).
_MOST_EXPORTED_VALUES = 2_500_000


def write(record: Record, path: str | os.PathLike[str], rows: bool) -> None:
    refuse_to_replace(path, is_saved_fit, "a saved mixpyro fit")
    write_files({path: file_of(record, rows)})


def file_of(record: Record, rows: bool) -> bytes:
    """Build the file in memory, since HDF5 crashes the process after a failed write to disk."""
    from xarray.backends import H5NetCDFStore

    if rows and not record.table.has_rows:
        refuse_without_rows()
    arrays: values.Arrays = {}
    description = json.dumps(
        values.encoded(contents_of(record if rows else without_rows(record)), "", arrays)
    )
    tree, buffer = _for_arviz(record, rows), io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        for node in tree.subtree:
            store = H5NetCDFStore(file, group=node.path, mode="w")
            node.to_dataset(inherit=False).dump_to_store(store)
        file.attrs[_VERSION] = FORMAT_VERSION
        file.attrs["library_versions"] = json.dumps(library_versions())
        group = file.create_group(_GROUP)
        group.attrs["description"] = description
        group.attrs["sha256"] = _checksum(description, arrays)
        for name, array in arrays.items():
            _put(group, name, array)
    return buffer.getvalue()


def is_saved_fit(path: Path) -> bool:
    with contextlib.suppress(OSError), h5py.File(path, "r") as file:
        return _VERSION in file.attrs
    return False


def read(path: str | os.PathLike[str], classes: Mapping[str, type]) -> Record:
    name = repr(str(path))
    file_path = _hdf5_path(path)
    try:
        # On a damaged file, h5netcdf would fail a second time as it cleans up.
        with h5py.File(file_path, "r") as file:
            version = _checked_version(file.attrs, name)
            group = file[_GROUP]
            description, checksum = group.attrs["description"], group.attrs["sha256"]
            arrays = {key: _got(item) for key, item in group.items() if not item.is_scale}
        if checksum != _checksum(description, arrays):
            raise ValueError("its checksum does not match")
        contents = values.decoded(json.loads(description), arrays, classes)
        return record_of(migrated(contents, version))
    except InputError:
        raise
    except Exception as error:  # HDF5 reports damage through errors of many classes
        raise InputError(
            f"{name} is cut off or damaged ({printable(str(error), 120)}). Copy it again from "
            "its source, or repeat the fit."
        ) from error


def library_versions() -> dict[str, str]:
    found = {"mixpyro": __version__, "python": platform.python_version()}
    return found | {library: metadata.version(library) for library in _LIBRARIES}


def _for_arviz(record: Record, rows: bool) -> Any:
    """Return ArviZ's groups, for other programs. :func:`read` ignores them, so they may change."""
    from mixpyro.results.arviz_export import tree_of

    table = copy.copy(record.table)
    for field in ("columns", "classes"):
        if not all(str(name).isprintable() for name in getattr(table, field)):
            # HDF5 cannot hold every string.
            vars(table)[field] = tuple(map(ascii, getattr(table, field)))
    record = dataclasses.replace(record, table=table)
    draws = record.draws["weights"][..., 0].size if record.draws else 1
    is_small = draws * table.total <= _MOST_EXPORTED_VALUES
    # A row's log-likelihood under many draws could be solved for the row.
    pointwise = None if is_small and rows else False
    tree = tree_of(record, log_likelihood=pointwise, predictive=False, simulates_prior=False)
    if not rows or table.n * table.d > _MOST_EXPORTED_VALUES:
        tree = tree.drop_nodes(["observed_data", "constant_data"], errors="ignore")
    return tree


def _put(group: Any, name: str, array: np.ndarray) -> None:
    dimensions = {f"{name}.axis{at}": size for at, size in enumerate(array.shape)}
    group.dimensions.update(dimensions)
    is_flag = array.dtype == bool  # netCDF has no such type; the attribute is xarray's convention
    variable = group.create_variable(name, tuple(dimensions), np.int8 if is_flag else array.dtype)
    variable[...] = array
    if is_flag:
        variable.attrs["dtype"] = "bool"


def _got(variable: Any) -> np.ndarray:
    array = np.asarray(variable[...])
    return array.astype(bool) if variable.attrs.get("dtype") == "bool" else array


def _checksum(description: str, arrays: values.Arrays) -> str:
    digest = hashlib.sha256(description.encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)
    return digest.hexdigest()


def _hdf5_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a saved fit, not {type(path).__name__}.")
    try:
        found = Path(path).expanduser()
        with found.open("rb") as file:
            start = file.read(len(_SIGNATURE))
    except (OSError, RuntimeError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {str(path)!r}: {reason}.") from None
    if not _SIGNATURE.startswith(start):
        raise InputError(_foreign(repr(str(path))))
    return found


def _checked_version(attributes: Any, name: str) -> int:
    if _VERSION not in attributes:
        raise InputError(_foreign(name))
    if (version := int(np.ravel(attributes[_VERSION])[0])) > FORMAT_VERSION:
        raise InputError(
            f"{name} was saved by a newer mixpyro, in format {version}. This is mixpyro "
            f"{__version__}, which reads formats up to {FORMAT_VERSION}. Upgrade it."
        )
    return version


def _foreign(name: str) -> str:
    return f"{name} is not a saved mixpyro fit. Give a file that fit.save or --save wrote."

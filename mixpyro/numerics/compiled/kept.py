"""Compiled programs on disk, so that a later process neither traces nor compiles them.

An entry is machine code that will run, so only this user's own, whole entries are read. Its name is
a digest of all that could change the program. Rows are arguments, and no part of any entry.
"""

import dataclasses
import hashlib
import os
import pickle
import platform
import re
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs

from mixpyro._version import __version__

SWITCH = "MIXPYRO_NO_CACHE"
# The serialisation is experimental, and a fault in it could crash the process. Add a version only
# once tests/numerics/test_kept.py passes with it.
TESTED_VERSIONS = ("0.10.2", "0.12.1", "0.12.2")
_MOST_BYTES = 256 * 2**20
_OURS = re.compile(r"[0-9a-f]{64}\.program.*")
_LIBRARIES = ("jax", "jaxlib", "numpyro", "numpy", "scipy")
_KNOWN_PACKAGES = ("mixpyro", "builtins", "numpyro", "jax")


class ForeignError(Exception):
    """A program depends on a user's code, which may change unseen, or hold their data."""


def is_wanted() -> bool:
    return os.environ.get(SWITCH, "") in ("", "0")


def is_possible() -> bool:
    is_tested = jax.__version__ in TESTED_VERSIONS and os.name == "posix"
    return is_tested and jax.default_backend() == "cpu"


def user_folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME")
    return Path(base) / "mixpyro" if base else platformdirs.user_cache_path("mixpyro")


def name_of(signature: Any) -> str:
    """Return the name of the program with this signature, or raise ``ForeignError``."""
    facts = _circumstances(), os.environ.get("XLA_FLAGS"), _spelled(signature)
    return f"{hashlib.sha256(repr(facts).encode()).hexdigest()}.program"


def program(name: str, inputs: Any, lower: Callable[[], jax.stages.Lowered]) -> Any:
    """Load the named program, whose arguments have the tree ``inputs``, or compile and keep it."""
    # Whatever is wrong with the folder or an entry must cost only time.
    with suppress(Exception):
        return _loaded(_folder() / name, inputs)
    compiled, is_new = _compiled(lower())
    if is_new:
        with suppress(Exception):
            _keep(_folder() / name, compiled)
    return compiled


def _folder() -> Path:
    folder = user_folder() / "programs"
    for own in (folder.parent, folder):
        own.mkdir(mode=0o700, parents=True, exist_ok=True)
        _check_private(own.stat())
    return folder


def _check_private(status: os.stat_result) -> None:
    if status.st_uid != os.getuid() or status.st_mode & 0o022:
        raise PermissionError("Others could have written this.")


def _loaded(path: Path, inputs: Any) -> Any:
    from jax.experimental.serialize_executable import deserialize_and_load

    with path.open("rb") as file:
        _check_private(os.fstat(file.fileno()))
        seal, body = file.read(32), file.read()
    if seal != _seal(path, body):
        raise ValueError("The entry is damaged, or is another program's.")
    _load_lapack()
    executable, outputs = pickle.loads(body)
    with suppress(OSError):
        path.touch()
    return deserialize_and_load(executable, inputs, outputs, execution_devices=jax.devices()[:1])


def _compiled(lowered: jax.stages.Lowered) -> tuple[Any, bool]:
    """Compile, and say whether that took place. A program from JAX's cache is kept without code."""
    hits = set[int]()

    def listen(event: str, **_: Any) -> None:
        if event.endswith("compilation_cache/cache_hits"):
            hits.add(threading.get_ident())

    jax.monitoring.register_event_listener(listen)
    try:
        return lowered.compile(), threading.get_ident() not in hits
    finally:
        jax.monitoring.unregister_event_listener(listen)


def _keep(path: Path, compiled: Any) -> None:
    from jax.experimental.serialize_executable import serialize

    executable, _, outputs = serialize(compiled)
    body = pickle.dumps((executable, outputs))
    with tempfile.NamedTemporaryFile(dir=path.parent, prefix=path.name, delete=False) as file:
        file.write(_seal(path, body) + body)
    os.replace(file.name, path)
    entries = [(own.stat(), own) for own in path.parent.iterdir() if _OURS.fullmatch(own.name)]
    room = _MOST_BYTES
    for status, own in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        if (room := room - status.st_size) < 0:
            own.unlink(missing_ok=True)


def _seal(path: Path, body: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + body).digest()


@cache
def _load_lapack() -> None:
    """JAX binds LAPACK when it first lowers a call of it. Before that, a loaded program crashes."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


@cache
def _circumstances() -> tuple[Any, ...]:
    """Describe the code and the processor. Hosts that share a home may differ in other ways."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        source.update(path.read_bytes())
    features = np.show_config("dicts").get("SIMD Extensions")
    machine = platform.node(), platform.machine(), platform.python_version(), features
    return __version__, source.hexdigest(), [*map(version, _LIBRARIES)], machine


def _spelled(value: Any) -> Any:
    """Return a static value in a form whose ``repr`` is the same in every process."""
    if value is None or type(value) in (bool, int, float, str) or isinstance(value, np.generic):
        return value
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _spelled(value.node_data()), [*map(_spelled, value.children())]
    if isinstance(value, type):
        if value.__module__.partition(".")[0] not in _KNOWN_PACKAGES:
            raise ForeignError
        return value.__module__, value.__qualname__
    if isinstance(value, tuple | list):
        return _spelled(type(value)), [*map(_spelled, value)]
    if dataclasses.is_dataclass(value):
        fields = (field.name for field in dataclasses.fields(value) if field.compare)
        return _spelled(type(value)), [_spelled(getattr(value, name)) for name in fields]
    raise ForeignError

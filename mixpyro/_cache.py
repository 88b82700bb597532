"""JAX's persistent compilation cache, as one opt-in call."""

import contextlib
import os
import re
import time
import warnings
import zlib
from pathlib import Path

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from mixpyro import _arguments as arguments
from mixpyro._errors import MixpyroWarning
from mixpyro.numerics.compiled.kept import user_folder

_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
_UNBOUNDED = -1
_CLOCK_SLACK = 2.0  # seconds by which a file's time may lag


def enable_compilation_cache(
    directory: str | os.PathLike[str] | None = None, *, max_megabytes: float = 256
) -> Path | None:
    """Turn on JAX's cache on disk, so that your own programs compile only once.

    The built-in models keep their programs anyway. This also serves your own families, and all else
    that the process compiles. Another call switches to another folder. A read-only or damaged
    folder costs time but never fails a fit.

    Parameters
    ----------
    directory : path, optional
        By default ``mixpyro`` in the user's cache folder, which honours ``XDG_CACHE_HOME``.
    max_megabytes : float
        To stay within this size, JAX removes the least recently used programs as it adds others.

    Returns
    -------
    The folder in use, or None if it cannot be created.
    """
    limit = int(arguments.number("max_megabytes", max_megabytes) * 2**20)
    try:
        folder = (user_folder() if directory is None else Path(directory)).expanduser().absolute()
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        entries = list(folder.glob("*-cache"))
    except (OSError, RuntimeError):
        return None
    if foreign := [path.name for path in entries if not _ENTRY.fullmatch(path.name)]:
        warnings.warn(
            f"The cache has no bound on its size, since JAX would remove {foreign[0]!r} to keep "
            "it. Give it a folder of its own.",
            MixpyroWarning,
            stacklevel=2,
        )
        limit = _UNBOUNDED
    try:
        _heal(folder, [path for path in entries if path.name not in foreign])
    except OSError:
        limit = _UNBOUNDED  # under a bound, even reading writes to the folder
    # JAX compiles afresh after a failed read or write, and the user can do nothing about either.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    warnings.filterwarnings("ignore", "Cache value for key .* exceeds the maximum cache size")
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", limit)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
    reset_cache()  # JAX reads these settings only once
    return folder


def _heal(folder: Path, entries: list[Path]) -> None:
    """Remove damaged entries, which JAX never rewrites. Only those that changed are read."""
    stamp, now = folder / ".checked", time.time() - _CLOCK_SLACK
    since = stamp.stat().st_mtime if stamp.exists() else 0.0
    for path in entries:
        with contextlib.suppress(FileNotFoundError):  # another process may have evicted it
            status, used = path.stat(), path.with_name(path.name.removesuffix("cache") + "atime")
            if max(status.st_mtime, status.st_ctime) >= since and not _is_whole(path.read_bytes()):
                path.unlink()
                used.unlink()
            elif not used.exists():
                # An entry written with no bound lacks this file, and JAX 0.10 then cannot evict.
                used.write_bytes(status.st_mtime_ns.to_bytes(8, "little"))
    stamp.write_bytes(b"")
    os.utime(stamp, (now, now))


def _is_whole(entry: bytes) -> bool:
    """Return whether an entry decompresses. JAX uses Zstandard where it can, and otherwise zlib."""
    try:
        if entry.startswith(_ZSTANDARD):
            import pyarrow as pa

            return bool(pa.CompressedInputStream(pa.BufferReader(entry), "zstd").read())
        return bool(zlib.decompress(entry))
    except (OSError, zlib.error):
        return False

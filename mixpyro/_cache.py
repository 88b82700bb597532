"""JAX's persistent compilation cache, as one opt-in call."""

import contextlib
import os
import warnings
from pathlib import Path

import jax
import platformdirs

from mixpyro import _arguments as arguments


def enable_compilation_cache(
    directory: str | os.PathLike[str] | None = None, *, max_megabytes: float = 256
) -> Path | None:
    """Keep compiled programs on disk, so that later processes start sooner.

    JAX has one cache for the whole process, so your own compiled functions go there too. Call this
    before the first fit. A read-only or damaged folder costs time but never fails a fit.

    Parameters
    ----------
    directory : path, optional
        By default ``mixpyro`` in the user's cache folder, which honours ``XDG_CACHE_HOME``.
    max_megabytes : float
        Each call first removes the least recently used programs beyond this size.

    Returns
    -------
    The folder in use, or None if it cannot be created.
    """
    limit = arguments.number("max_megabytes", max_megabytes) * 2**20
    folder = _user_folder() if directory is None else Path(directory)
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        _prune(folder, limit)
    except OSError:
        return None
    # JAX compiles afresh after a failed read or write, and the user can do nothing about either.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
    return folder


def _user_folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME")
    return Path(base) / "mixpyro" if base else platformdirs.user_cache_path("mixpyro")


def _prune(folder: Path, limit: float) -> None:
    """Remove empty programs, and the least recently used beyond ``limit`` bytes.

    Only files that JAX named are touched, as the folder may be the user's own.
    """
    entries = []
    for path in folder.glob("jit_*-cache"):
        with contextlib.suppress(OSError):
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    kept = 0
    for _, size, path in sorted(entries, reverse=True):
        kept += size
        if kept > limit or size == 0:
            with contextlib.suppress(OSError):
                path.unlink()

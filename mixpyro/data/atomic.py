"""Atomic writes, which leave a file either complete or as it was before."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mixpyro._errors import InputError


def writable_path(path: Any) -> Path:
    """Return the file that ``path`` leads to through any links, or raise if it is not writable."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"Give the path of a file to write, not {path!r}.")
    target = Path(os.path.realpath(os.path.expanduser(path)))
    exists = os.path.exists(target)
    if not os.path.isdir(target.parent):
        reason = f"there is no folder {str(target.parent)!r}"
    elif exists and not target.is_file():
        reason = "it is a folder" if target.is_dir() else "it is not a regular file"
    elif not os.access(target.parent, os.W_OK) or (exists and not os.access(target, os.W_OK)):
        reason = "permission is denied"
    else:
        return target
    raise InputError(f"Cannot write {str(path)!r}: {reason}. Give another path.")


@contextlib.contextmanager
def replacing(path: Any) -> Iterator[Path]:
    """Yield a temporary path to write, which replaces ``path`` once the block succeeds."""
    target = writable_path(path)
    draft = target.with_name(f".mixpyro-{uuid.uuid4().hex}.tmp")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {str(path)!r}: {error.strerror or error}.") from error
    finally:
        draft.unlink(missing_ok=True)

"""Atomic writes, which leave a file either complete or as it was before."""

import contextlib
import os
import shutil
import signal
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from mixpyro._errors import InputError

_FATAL_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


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


def refuse_to_replace(path: Any, is_ours: Callable[[Path], bool], kind: str) -> None:
    if (target := writable_path(path)).exists() and target.stat().st_size and not is_ours(target):
        raise InputError(
            f"{str(path)!r} exists and is not {kind}. Give another path, or delete it."
        )


def write_files(contents: Mapping[Any, bytes]) -> None:
    """Write a draft beside each path, and rename the drafts once all of them are complete."""
    targets = {path: writable_path(path) for path in contents}
    drafts = {path: targets[path].with_name(f".mixpyro-{uuid.uuid4().hex}.tmp") for path in targets}
    with _removing(list(drafts.values())):
        try:
            for path, draft in drafts.items():
                with draft.open("xb") as file:
                    if targets[path].exists():
                        shutil.copymode(targets[path], draft)
                    file.write(contents[path])
                    file.flush()
                    os.fsync(file.fileno())
            for path, draft in drafts.items():
                draft.replace(targets[path])
        except OSError as error:
            raise InputError(f"Cannot write {str(path)!r}: {error.strerror or error}.") from error


@contextlib.contextmanager
def _removing(drafts: list[Path]) -> Iterator[None]:
    """Remove the drafts after the block, even if a signal ends the process without unwinding."""

    def remove() -> None:
        for draft in drafts:
            draft.unlink(missing_ok=True)

    def remove_and_die(number: int, _: Any) -> None:
        remove()
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    is_main = threading.current_thread() is threading.main_thread()
    unhandled = [
        one for one in _FATAL_SIGNALS if is_main and signal.getsignal(one) == signal.SIG_DFL
    ]
    for number in unhandled:
        signal.signal(number, remove_and_die)
    try:
        yield
    finally:
        remove()
        for number in unhandled:
            signal.signal(number, signal.SIG_DFL)

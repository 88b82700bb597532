"""The cores and the memory that this process may use, within any container's limits."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path

_GROUPS, _MEMBERSHIPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


@cache
def usable_cores() -> int:
    from joblib import cpu_count

    return cpu_count()


def usable_memory() -> int:
    """Return the bytes that this process may still take, of the machine or under any limit."""
    import psutil

    process = psutil.Process()
    held = process.memory_info()
    limits = [number for group in _control_groups() for number in _numbers(group)]
    spare = [min([psutil.virtual_memory().total, *limits]) - held.rss]
    # These are what ulimit -v and -d set, as clusters do.
    for name, used in (("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")):
        if hasattr(psutil, name) and (limit := process.rlimit(getattr(psutil, name))[0]) > 0:
            spare.append(limit - getattr(held, used))
    return min(spare)


def _control_groups() -> Iterator[Path]:
    """Yield the process's own group and those above it, each of which may limit its memory.

    Version 1 has a tree for each controller. Version 2 has one tree, and names no controller.
    """
    for line in _text(_MEMBERSHIPS).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            tree, own = _GROUPS / (controllers and "memory"), Path(path.lstrip("/"))
            yield from (tree / group for group in (own, *own.parents))


def _numbers(group: Path) -> list[int]:
    """Read a group's limit, if it has one. No limit is written as "max" or as -1."""
    words = [_text(group / name).strip() for name in ("memory.max", "memory.limit_in_bytes")]
    return [int(word) for word in words if word.isdecimal() and int(word)]


def _text(file: Path) -> str:
    try:
        return file.read_text(errors="surrogateescape")
    except OSError:
        return ""

"""The cores and the memory that this process may use, within any container's limits."""

import math
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path

_GROUPS, _MEMBERSHIPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min([cores or 1, *_cpu_quotas()]))


def usable_memory() -> int:
    """Return the physical memory in bytes, or the container's limit if that is lower."""
    import psutil

    limits = (
        _numbers(group / "memory.max", group / "memory.limit_in_bytes")
        for group in _control_groups("memory")
    )
    return min([psutil.virtual_memory().total, *(found[0] for found in limits if found)])


@cache
def _cpu_quotas() -> list[float]:
    names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    pairs = (_numbers(*(group / name for name in names)) for group in _control_groups("cpu"))
    return [pair[0] / pair[1] for pair in pairs if len(pair) == 2]


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield the process's own group and those above it, each of which may set a limit.

    Version 1 has a tree for each controller. Version 2 has one tree, and names no controller.
    """
    for line in _text(_MEMBERSHIPS).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            tree, own = _GROUPS / (controllers and controller), Path(path.lstrip("/"))
            yield from (tree / group for group in (own, *own.parents))


def _numbers(*files: Path) -> list[int]:
    """Read the positive integers in these files. No limit is written as "max" or as -1."""
    words = [word for file in files for word in _text(file).split()]
    return [int(word) for word in words if word.isdecimal() and int(word)]


def _text(file: Path) -> str:
    try:
        return file.read_text(errors="surrogateescape")
    except OSError:
        return ""

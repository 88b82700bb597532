"""The README's test command in a fresh clone, beside importing JAX and NumPyro."""

import os
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Figure, command, import_seconds, once

CORES = 2
ROOT = Path(__file__).parents[1]


def figures() -> Iterator[Figure]:
    (tests,) = re.findall(r"^\./run pytest[^#\n]*", (ROOT / "README.md").read_text(), re.MULTILINE)
    yardstick = import_seconds()
    with tempfile.TemporaryDirectory() as clone:
        command(["git", "clone", "--quiet", str(ROOT), clone])
        taken = once(lambda: command([*_outside_this_environment(clone), *tests.split()]))
    detail = f"{taken / yardstick:.0f} times `import jax, numpyro`, which took {yardstick:.2f} s"
    yield Figure("The README's tests in a fresh clone", taken / 60, "minutes", 3, True, detail)


def _outside_this_environment(folder: str) -> list[str]:
    """The start of a command that runs in a folder, with the system's Python and no test cache."""
    path = os.pathsep.join(one for one in os.get_exec_path() if not one.startswith(sys.prefix))
    return ["env", "-C", folder, "-u", "VIRTUAL_ENV", "-u", "MIXPYRO_TEST_CACHE", f"PATH={path}"]

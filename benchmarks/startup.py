"""The whole process of the first command, beside importing JAX and NumPyro."""

import tempfile
from collections.abc import Iterator

from benchmarks.harness import Figure, import_seconds, once, python

CORES = 2


def figures() -> Iterator[Figure]:
    yardstick = import_seconds()
    with tempfile.TemporaryDirectory() as cache:

        def command() -> None:
            python("-m", "mixpyro", "fit", "example:faithful", XDG_CACHE_HOME=cache)

        cold, warm = once(command), min(once(command) for _ in range(3))
    for state, taken, target in [("an empty", cold, 10), ("a filled", warm, 3)]:
        yield Figure(
            f"`mixpyro fit example:faithful` with {state} cache",
            taken / yardstick,
            "times the import of JAX and NumPyro",
            target,
            at_most=True,
            detail=f"{taken:.1f} s against {yardstick:.2f} s",
        )

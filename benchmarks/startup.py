"""A whole new process: the default fit beside mclust's, and the samplers."""

import tempfile
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from benchmarks import mclust
from benchmarks.harness import (
    Figure,
    command,
    import_seconds,
    in_turn,
    once,
    public_table,
    python,
    write_bytecode,
)

CORES = 2
_FIT = """
import pandas, mixpyro
print(mixpyro.fit(pandas.read_csv("{path}"), {arguments}).summary())
"""
_CONVERGED = """
import pandas, mixpyro
fit = mixpyro.fit(pandas.read_csv("{path}"), {arguments})
print(fit.summary())
assert fit.converged
"""
_SAMPLERS = {  # with the most times the yardstick that a first and a second process may take
    "reversible jump": ("method='reversible-jump'", 14, 7),
    "NUTS at K = 3": ("mixpyro.GaussianMixture(3), 'nuts'", 11, 6),
}
_SENSITIVITY = """
import pandas, mixpyro
print(mixpyro.sensitivity(pandas.read_csv("{path}"), None))
"""
_ROUNDS = 3


def ours(path: str, arguments: str = "", script: str = _FIT, **environment: str) -> float:
    code = script.format(path=path, arguments=arguments)
    return once(partial(python, "-W", "ignore", "-c", code, **environment))


def theirs(path: str) -> float:
    return once(partial(command, ["Rscript", "-e", mclust.WHOLE_PROCESS.format(path=path).strip()]))


def figures() -> Iterator[Figure]:
    write_bytecode()
    with tempfile.TemporaryDirectory() as folder:
        for name in ("penguins", "crabs", "wine"):
            if (x := public_table(name)) is None:
                continue
            pd.DataFrame(x).add_prefix("x").to_csv(path := f"{folder}/{name}.csv", index=False)
            mine, peer = in_turn(partial(ours, path), partial(theirs, path))
            work, detail = f"Read, fit and summarise {name}", f"{mine:.2f} s against {peer:.2f} s"
            yield Figure(work, mine / peer, "times mclust's", 1, True, detail)
        yield from _samplers(f"{folder}/penguins.csv")


def _samplers(path: str) -> Iterator[Figure]:
    """Each round has an empty cache folder, its own seed and its own yardstick."""
    firsts = {}
    for name, (arguments, *targets) in _SAMPLERS.items():
        rounds = []
        for seed in range(_ROUNDS):
            with tempfile.TemporaryDirectory() as cache:
                fit = partial(
                    ours, path, f"{arguments}, seed={seed}", _CONVERGED, XDG_CACHE_HOME=cache
                )
                rounds.append([fit(), fit(), import_seconds()])
        *taken, yardstick = np.median(rounds, axis=0)
        firsts[name] = taken[0]
        for which, own, target in zip(("first", "second"), taken, targets, strict=True):
            unit, detail = "times `import jax, numpyro`", f"{own:.1f} s against {yardstick:.2f} s"
            work = f"Penguins by {name}, {which} process"
            yield Figure(work, own / yardstick, unit, target, True, detail)
    with tempfile.TemporaryDirectory() as cache:
        own, first = ours(path, "", _SENSITIVITY, XDG_CACHE_HOME=cache), firsts["reversible jump"]
    work, detail = "Penguins' default sensitivity", f"{own:.1f} s against {first:.1f} s"
    yield Figure(work, own / first, "times a first fit", 3, True, detail)

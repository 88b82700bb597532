"""A whole new process with no cache: the default fit beside mclust's, and the samplers."""

import tempfile
from collections.abc import Iterator
from functools import partial

import pandas as pd

from benchmarks import mclust
from benchmarks.harness import Figure, command, import_seconds, in_turn, once, public_table, python

CORES = 2
_FIT = """
import pandas, mixpyro
print(mixpyro.fit(pandas.read_csv("{path}"), {arguments}).summary())
"""
_SAMPLERS = {
    "reversible jump": "method='reversible-jump'",
    "NUTS at K = 3": "mixpyro.GaussianMixture(3), 'nuts'",
}


def ours(path: str, arguments: str = "") -> float:
    return once(partial(python, "-W", "ignore", "-c", _FIT.format(path=path, arguments=arguments)))


def theirs(path: str) -> float:
    return once(partial(command, ["Rscript", "-e", mclust.WHOLE_PROCESS.format(path=path).strip()]))


def figures() -> Iterator[Figure]:
    yardstick = import_seconds()
    with tempfile.TemporaryDirectory() as folder:
        for name in ("penguins", "crabs", "wine"):
            if (x := public_table(name)) is None:
                continue
            pd.DataFrame(x).add_prefix("x").to_csv(path := f"{folder}/{name}.csv", index=False)
            mine, peer = in_turn(partial(ours, path), partial(theirs, path))
            work, detail = f"Read, fit and summarise {name}", f"{mine:.2f} s against {peer:.2f} s"
            yield Figure(work, mine / peer, "times mclust's", 1, True, detail)
        for name, arguments in _SAMPLERS.items():
            taken = ours(f"{folder}/penguins.csv", arguments)
            unit, detail = "times `import jax, numpyro`", f"{taken:.1f} s against {yardstick:.2f} s"
            yield Figure(f"Penguins by {name}", taken / yardstick, unit, 8, True, detail)

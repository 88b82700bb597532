"""The peak memory of each large request, beside the figure by which it would be refused.

Each request runs in a new process, after a small one of its kind has loaded the libraries. It runs
again under a cap of just that figure, as ``ulimit -d`` sets one. The variable ``REQUESTS`` may hold
a pattern that picks some.
"""

import ast
import gzip
import os
import re
import resource
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import mixpyro
from benchmarks.harness import Figure, clusters, peak_bytes, python, resident_bytes
from mixpyro.data import limits

_SMALL = 0.002


def table(share, rows=1_200_000):
    values = np.random.default_rng(0).normal(size=(4000, 5)).round(2)
    return pd.DataFrame(np.resize(values, (int(share * rows), 5)), columns=list("abcde"))


def titled(frame, title="Survey", **style):
    return title + "\n" + frame.to_csv(index=False, **style)


def _write_r(frame, path):
    import rdata

    rdata.write_rds(path, frame)


def _write_readstat(kind, frame, path):
    import pyreadstat

    getattr(pyreadstat, f"write_{kind}")(frame, path)


ARFF = "@relation r\n" + "".join(f"@attribute {name} real\n" for name in "abcde") + "@data\n"
FILES = {
    "csv": lambda x, path: path.write_text(titled(x)),
    "csv of single digits": lambda x, path: path.write_text(titled((x * 2 % 5).astype(int))),
    "csv of long numbers": lambda x, path: path.write_text(titled(x[: len(x) // 3] / 7)),
    "csv with NA, decimal commas and an emoji": lambda x, path: path.write_text(
        titled(x.mask(x > 2), "Survey \N{BIRD}", sep=";", decimal=",", na_rep="NA"), "utf-8"
    ),
    "gzip": lambda x, path: path.write_bytes(gzip.compress(titled(x).encode(), 1)),
    "arff": lambda x, path: path.write_text(ARFF + x[::2].to_csv(index=False, header=False)),
    "parquet": lambda x, path: x.to_parquet(path),
    "npy": lambda x, path: np.save(path.open("wb"), x.to_numpy()),
    "xlsx": lambda x, path: x[::6].to_excel(path.open("wb"), index=False),
    "sav": lambda x, path: _write_readstat("sav", x[::2], path),
    "xpt": lambda x, path: _write_readstat("xport", x[::2], path),
    "rds": _write_r,
}


def _fit(n, d, model, share, method=None, holes=0):
    x = clusters(max(int(n * share), 300), d if share == 1 else min(d, 8), 3)[0]
    x[:holes:3, 0] = np.nan
    return partial(mixpyro.fit, x, model, method)


def _fitted(n, method="em"):
    return mixpyro.fit(clusters(max(n, 50), 2, 2)[0], mixpyro.GaussianMixture(2, "VVV"), method)


WORK = {
    "fit, 2,000,000 x 8": partial(_fit, 2_000_000, 8, mixpyro.GaussianMixture(range(1, 5), "VVV")),
    "fit, 8,000,000 x 1": partial(_fit, 8_000_000, 1, mixpyro.GaussianMixture(range(1, 4))),
    "fit, 400 x 300": partial(_fit, 400, 300, mixpyro.GaussianMixture(range(1, 7), "VVV")),
    "fit with holes, 1,000,000 x 8": partial(
        _fit, 10**6, 8, mixpyro.GaussianMixture(3, "VVV"), holes=10**6
    ),
    "fit of all structures, 300 x 100": partial(_fit, 300, 100, mixpyro.GaussianMixture()),
    "fit by optimisation, 600,000 x 4": partial(
        _fit, 600_000, 4, mixpyro.GaussianMixture(3, "VVV"), method="optimize"
    ),
    "fit by reversible jump, 400,000 x 4": partial(
        _fit,
        400_000,
        4,
        mixpyro.GaussianMixture(),
        method=mixpyro.ReversibleJump(draws=3, warmup=3, chains=2, thin=1),
    ),
    "bootstrap_test": lambda share: partial(_fitted(int(2e6 * share)).bootstrap_test, 1, 1),
    "sample": lambda share: partial(_fitted(300).sample, int(5e6 * share)),
    "co_clustering": lambda share: _fitted(int(4000 * share), "variational").co_clustering,
    "log_likelihood": lambda share: partial(
        _fitted(int(1e4 * share), "variational").to_arviz, log_likelihood=True, predictive=False
    ),
    "predictive": lambda share: partial(
        _fitted(int(5e3 * share), "variational").to_arviz, log_likelihood=False, predictive=True
    ),
    "envelope": lambda share: partial(_fitted(int(2e4 * share)).plot, "envelope", simulations=200),
    "design": lambda share: partial(
        mixpyro.designs.Design([1, 1], [0, 1]).sample, n=int(5e6 * share)
    ),
}


class _Noting(float):
    """Unlimited memory, which notes what is asked of it."""

    most = 0.0

    def __lt__(self, size):
        _Noting.most = max(_Noting.most, size)
        return False


def measure(name, folder, cap):
    """Print the reckoned and the true growth of this process."""
    warnings.simplefilter("ignore")

    def request(share):
        path = Path(folder) / str(share)
        return partial(mixpyro.read_table, path) if name in FILES else WORK[name](share)

    request(_SMALL)()
    work = request(1)
    limits.usable_memory = lambda: _Noting("inf")
    if cap:
        most = psutil.Process().memory_info().data + cap
        resource.setrlimit(resource.RLIMIT_DATA, (most, most))
    Path("/proc/self/clear_refs").write_text("5")  # forgets the earlier peak
    before = resident_bytes()
    work()
    print((int(_Noting.most), peak_bytes() - before))


def figures():
    for name in (one for one in [*FILES, *WORK] if re.search(os.environ.get("REQUESTS", ""), one)):
        with tempfile.TemporaryDirectory() as folder:
            for share in (_SMALL, 1) if name in FILES else ():
                FILES[name](table(share), Path(folder) / str(share))
            reckoned, peak = ast.literal_eval(python("-m", __name__, name, folder, "0"))
            try:
                python("-m", __name__, name, folder, str(reckoned))
                detail = "ran under the cap"
            except subprocess.CalledProcessError:
                detail = "**failed under the cap**"
            if name in FILES:
                detail += f"; {peak / (Path(folder) / '1').stat().st_size:.1f} times the file"
        yield Figure(
            name, peak / reckoned, "of the limit", 1, True, f"{peak / 1e6:.0f} MB; {detail}"
        )


if __name__ == "__main__":
    measure(sys.argv[1], sys.argv[2], int(sys.argv[3]))

"""The default search on a million rows, in iterations of scikit-learn, and its memory."""

import time
import warnings
from collections.abc import Iterator

import mixpyro
from benchmarks import em_iteration
from benchmarks.harness import Figure, clusters, once, peak_bytes

N, D = 1_000_000, 8


def figures() -> Iterator[Figure]:
    warnings.simplefilter("ignore")
    x = clusters(N, D, em_iteration.K)[0]
    ours, peak = once(lambda: mixpyro.fit(x), time.process_time), peak_bytes()
    theirs = em_iteration.theirs(N, D, "full")
    work, detail = f"Default search, n = {N:,}, d = {D}", f"{ours:.1f} s against {theirs:.2f} s"
    yield Figure(work, ours / theirs, "scikit-learn iterations at K = 10", 50, True, detail)
    yield Figure("Its peak memory, with the table", peak / 1e9, "GB", 1, True)

"""The table of 14 structures and K = 1..30 at the size of Fraley and Raftery's MRI example.

mclust needs many minutes for it.
"""

import time
import warnings
from collections.abc import Iterator

import mixpyro
from benchmarks import mclust
from benchmarks.harness import Figure, clusters


def figures() -> Iterator[Figure]:
    warnings.simplefilter("ignore", mixpyro.MixpyroWarning)
    x = clusters(24_000, 4, 15, spread=2.5)[0]
    start = time.process_time()
    fit = mixpyro.fit(x, mixpyro.GaussianMixture(range(1, 31)))
    ours, bic = time.process_time() - start, fit.selection["bic"].max()
    theirs, their_bic = mclust.table_seconds_and_bic(x, 30, repeats=1)
    yield Figure(
        "14 x 30 table, n = 24,000, d = 4, against mclustBIC",
        theirs / ours,
        "times faster",
        5,
        detail=f"{ours:.0f} s against {theirs:.0f} s",
    )
    detail = f"{bic:,.1f} against {their_bic:,.1f}"
    yield Figure("Its best BIC, less mclust's", bic - their_bic, "", 0, detail=detail)

"""The whole table of 14 structures and 9 values of K, warm, beside mclustBIC."""

import time
import warnings
from collections.abc import Iterator
from functools import partial

import mixpyro
from benchmarks import mclust
from benchmarks.harness import Figure, seconds


def figures() -> Iterator[Figure]:
    warnings.simplefilter("ignore", mixpyro.MixpyroWarning)
    for name in ("faithful", "iris", "banknote"):
        x = mixpyro.datasets.load(name).to_numpy(dtype=float)
        # mclust stops at a gain of 1e-5 of the log-likelihood. Our tolerance is per row.
        tol = 1e-5 * abs(mixpyro.fit(x).log_likelihood) / len(x)
        one_start = mixpyro.GaussianMixture(prior=None), mixpyro.EM(init="hierarchical", tol=tol)
        theirs = mclust.table_seconds_and_bic(x, 9, repeats=5)[0]
        for search, arguments, target in [("its start", one_start, 3), ("our defaults", (), 1)]:
            ours = seconds(partial(mixpyro.fit, x, *arguments), 5, time.process_time)
            yield Figure(
                f"14 x 9 table on {name} with {search}, against mclustBIC",
                theirs / ours,
                "times faster",
                target,
                detail=f"{ours:.2f} s against {theirs:.2f} s",
            )

"""The whole table of 14 structures and 9 values of K, warm, beside mclustBIC."""

import time
import warnings
from collections.abc import Iterator
from functools import partial

import mixpyro
from benchmarks import mclust
from benchmarks.harness import Figure, in_turn, seconds


def figures() -> Iterator[Figure]:
    warnings.simplefilter("ignore", mixpyro.MixpyroWarning)
    for name in ("faithful", "iris", "banknote"):
        x = mixpyro.datasets.load(name).to_numpy(dtype=float)
        # mclust stops at a gain of 1e-5 of the log-likelihood. Our tolerance is per row.
        tol = 1e-5 * abs(mixpyro.fit(x).log_likelihood) / len(x)
        one_start = mixpyro.GaussianMixture(prior=None), mixpyro.EM(init="hierarchical", tol=tol)
        theirs, single, default = in_turn(
            lambda x=x: mclust.table_seconds_and_bic(x, 9, repeats=2)[0],
            partial(seconds, partial(mixpyro.fit, x, *one_start), 2, time.process_time),
            partial(seconds, partial(mixpyro.fit, x), 2, time.process_time),
        )
        for search, ours, target in [("its start", single, 3), ("our defaults", default, 1)]:
            yield Figure(
                f"14 x 9 table on {name} with {search}, against mclustBIC",
                theirs / ours,
                "times faster",
                target,
                detail=f"{ours:.2f} s against {theirs:.2f} s",
            )

"""The bootstrap of a maximum-likelihood fit, warm, beside MclustBootstrap."""

import time
from collections.abc import Iterator
from functools import partial

import mixpyro
from benchmarks import mclust
from benchmarks.harness import Figure, in_turn, seconds

REPLICATES = 999


def figures() -> Iterator[Figure]:
    for name, structure, k in (
        ("faithful", "VVV", 2),
        ("faithful", "EEE", 3),
        ("diabetes", "VVV", 3),
    ):
        x = mixpyro.datasets.load(name).to_numpy(dtype=float)
        peer = partial(mclust.bootstrap_seconds_and_labels, x, structure, k, REPLICATES)
        fit = mixpyro.fit(
            x, mixpyro.GaussianMixture(k, structure, prior=None), mixpyro.EM(peer()[1])
        )
        theirs, ours = in_turn(
            lambda peer=peer: peer()[0],
            partial(seconds, partial(fit.bootstrap, REPLICATES), 1, time.process_time),
            rounds=3,
        )
        work = f"{REPLICATES} bootstrap refits of {name}, {structure}, K = {k}, against mclust"
        yield Figure(
            work, theirs / ours, "times faster", 5, detail=f"{ours:.2f} s against {theirs:.2f} s"
        )

"""How a multiple-scale iteration grows with the number of columns."""

import math
import warnings
from collections.abc import Iterator

import mixpyro
from benchmarks.harness import Figure, clusters, in_turn, iteration_timer

K = 3


def timer(n: int, d: int):
    x, labels = clusters(n, d, K)
    model, many = mixpyro.MultiScaleMixture(K), 2 + 40_000_000 // (n * d**2)
    return iteration_timer(
        lambda count: mixpyro.fit(x, model, mixpyro.EM(labels, tol=0, max_iter=count)), 2, many
    )


def figures() -> Iterator[Figure]:
    warnings.simplefilter("ignore", mixpyro.MixpyroWarning)
    for n in (250, 2000):
        narrow, wide = (1e3 * t for t in in_turn(timer(n, 10), timer(n, 40)))
        work = f"Multiple-scale iteration, n = {n:,}, K = {K}, from d = 10 to d = 40"
        detail = f"{narrow:.2f} and {wide:.1f} ms"
        yield Figure(work, math.log(wide / narrow, 4), "as a power of d", 3, True, detail)

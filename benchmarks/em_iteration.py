"""One EM iteration on a large table, beside scikit-learn, on one core and on two."""

import json
import sys
import time
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.harness import Figure, clusters, in_turn, iteration_timer, python, seconds

CORES = 2
K = 10


def ours(n: int, d: int, covariance: str) -> float:
    import mixpyro

    x, labels = clusters(n, d, K)
    model = mixpyro.GaussianMixture(K, covariance, prior=None)
    start = mixpyro.fit(x[:5000], model, mixpyro.EM(init=labels[:5000], tol=0, max_iter=1))

    def run(iterations: int) -> None:
        mixpyro.fit(x, model, mixpyro.EM(init=start, tol=0, max_iter=iterations))

    iterations = 8 if (d, covariance) == (50, "full") else 60 if n > 100_000 else 100
    return iteration_timer(run, 2, 2 + iterations)()


def theirs(n: int, d: int, covariance: str) -> float:
    from sklearn.mixture import GaussianMixture

    x = clusters(n, d, K)[0]
    settings = {"covariance_type": covariance, "init_params": "random_from_data", "tol": 0}

    def run(iterations: int) -> None:
        GaussianMixture(K, max_iter=iterations, random_state=0, **settings).fit(x)

    return iteration_timer(run, 1, 3 if n * d > 5e6 else 5 if covariance == "full" else 21)()


def product_rate() -> float:
    """The machine's float64 operations per second in a large matrix product."""
    matrix = np.random.default_rng(0).random((1500, 1500))
    return 2 * 1500**3 / seconds(partial(np.matmul, matrix, matrix), 5, time.perf_counter)


def measured(function, *arguments, cores: int = 1) -> float:
    call = json.dumps([function.__name__, arguments])
    return float(python("-m", __name__, call, cores=cores))


def figures() -> Iterator[Figure]:
    for n, d, covariance, target in [
        (1_000_000, 8, "full", 30),
        (100_000, 8, "diag", 5),
        (100_000, 50, "diag", 5),
        (100_000, 50, "full", 2),
    ]:
        sides = [(ours, 1), (theirs, 1)] + [(ours, 2)] * (n == 1_000_000)
        mine, peer, *shared = in_turn(
            *(partial(measured, side, n, d, covariance, cores=cores) for side, cores in sides)
        )
        work = f"EM iteration, {covariance}, n = {n:,}, d = {d}, K = {K}, against scikit-learn"
        detail = f"{1e3 * mine:.0f} ms against {1e3 * peer:.0f} ms"
        yield Figure(work, peer / mine, "times faster", target, detail=detail)
        for both in shared:
            # Two products of K x features x n, each at two operations a term.
            rate, peak = 4 * K * n * (d + 1) * (d + 2) / 2 / mine, measured(product_rate)
            detail = f"{rate / 1e9:.1f} of {peak / 1e9:.1f} GFLOP/s"
            yield Figure(
                "Its share of the matrix-product rate", 100 * rate / peak, "%", detail=detail
            )
            detail = f"{1e3 * both:.0f} ms"
            yield Figure("The same on two cores", mine / both, "times one core", 1.6, detail=detail)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, arguments = json.loads(sys.argv[1])
    print(globals()[name](*arguments))

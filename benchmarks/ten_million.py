"""Time and peak memory of a whole fit at one and ten million rows."""

import resource
import sys
from collections.abc import Iterator
from functools import partial

from benchmarks.harness import Figure, clusters, in_turn, once, python

CORES = 2
D, K, ITERATIONS = 8, 10, 10


def measure(name: str) -> tuple[float, ...]:
    """The seconds of a warm fit at each size, and the process's peak bytes."""
    import mixpyro

    x = clusters(10**7, D, K)[0]
    settings = {"em": mixpyro.EM, "variational": mixpyro.Variational}[name]
    method = settings(init="kmeans", starts=1, tol=0, max_iter=ITERATIONS)

    def timed(n: int) -> float:
        return once(lambda: mixpyro.fit(x[:n], mixpyro.GaussianMixture(K, "VVV"), method))

    sizes = [partial(timed, n) for n in (10**6, 10**7)]
    in_turn(*sizes, rounds=1)  # compiles
    return *in_turn(*sizes, rounds=3), 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def figures() -> Iterator[Figure]:
    for name in ("em", "variational"):
        small, large, peak = map(float, python("-W", "ignore", "-m", __name__, name).split())
        work = f'"{name}", n = 10,000,000, d = {D}, K = {K}, {ITERATIONS} iterations'
        detail = f"{large:.1f} s against {small:.1f} s"
        yield Figure(f"{work}: time", large / small, "times that at a tenth", 10, True, detail)
        data = 8 * D * 10**7 / 1e9
        detail = f"the data are {data:.2f} GB"
        yield Figure(f"{work}: peak memory", peak / 1e9, "GB", round(3 * data + 1, 2), True, detail)


if __name__ == "__main__":
    print(*measure(sys.argv[1]))

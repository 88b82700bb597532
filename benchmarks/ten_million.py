"""Time and peak memory of a whole fit at one and ten million rows."""

import resource
import sys
from collections.abc import Iterator

from benchmarks.harness import Figure, clusters, once, python

CORES = 2
D, K, ITERATIONS = 8, 10, 10


def measure(n: int, name: str) -> tuple[float, float]:
    """The seconds of a second fit, and the process's peak bytes."""
    import mixpyro

    x = clusters(n, D, K)[0]
    settings = {"em": mixpyro.EM, "variational": mixpyro.Variational}[name]
    method = settings(init="kmeans", starts=1, tol=0, max_iter=ITERATIONS)

    def work() -> None:
        mixpyro.fit(x, mixpyro.GaussianMixture(K, "VVV"), method)

    work()
    return once(work), 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def figures() -> Iterator[Figure]:
    for name in ("em", "variational"):
        (small, _), (large, peak) = (
            map(float, python("-W", "ignore", "-m", __name__, str(n), name).split())
            for n in (10**6, 10**7)
        )
        work = f'"{name}", n = 10,000,000, d = {D}, K = {K}, {ITERATIONS} iterations'
        detail = f"{large:.1f} s against {small:.1f} s"
        yield Figure(f"{work}: time", large / small, "times that at a tenth", 10, True, detail)
        data = 8 * D * 10**7 / 1e9
        detail = f"the data are {data:.2f} GB"
        yield Figure(f"{work}: peak memory", peak / 1e9, "GB", round(3 * data + 1, 2), True, detail)


if __name__ == "__main__":
    print(*measure(int(sys.argv[1]), sys.argv[2]))

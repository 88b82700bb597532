"""Time and peak memory of a fixed amount of work, at n rows and at ten times as many."""

import sys
from collections.abc import Iterator

import numpy as np

from benchmarks.harness import Figure, clusters, peak_bytes, python, resident_bytes, seconds

CORES = 2
# Each method's smaller number of rows, its columns and its K.
SIZES = {
    "em": (10**6, 8, 10),
    "variational": (10**6, 8, 10),
    "reversible-jump": (10**4, 4, 5),
    "intervals": (10**5, 4, 3),
}


def measure(name: str, factor: int) -> tuple[float, int, int]:
    """The seconds of a warm fit, the process's peak bytes, and its bytes before it had rows."""
    import mixpyro

    n, d, k = SIZES[name]
    if name == "reversible-jump":
        model = mixpyro.GaussianMixture(range(1, 8), "VVV")
        method = mixpyro.ReversibleJump(draws=20, warmup=0, chains=2, thin=10, init_k=k)
    else:
        settings = mixpyro.Variational if name == "variational" else mixpyro.EM
        model = mixpyro.GaussianMixture(k, "VVV")
        method = settings(init="kmeans", starts=1, tol=0, max_iter=10)
    before, x = resident_bytes(), clusters(n * factor, d, k)[0]
    if name == "intervals":
        x[:, :2], x[:, 2:] = x[:, :2].round(), x[:, 2:].clip(*np.quantile(x[:, 2:], [0.1, 0.9], 0))
    return seconds(lambda: mixpyro.fit(x, model, method), 2), peak_bytes(), before


def figures(names=("em", "variational", "reversible-jump")) -> Iterator[Figure]:
    for name in names:
        n, d, k = SIZES[name]
        (quick, low, idle), (slow, high, _) = (
            map(float, python("-W", "ignore", "-m", __name__, name, factor).split())
            for factor in ("1", "10")
        )
        work, unit = f'"{name}", n = {10 * n:,}, d = {d}, K = {k}', "times that at a tenth"
        yield Figure(f"{work}: time", slow / quick, unit, 11, True, f"{slow:.1f} and {quick:.1f} s")
        detail = f"{high / 1e9:.2f} and {low / 1e9:.2f} GB, of which imports {idle / 1e9:.2f}"
        growth = (high - idle) / (low - idle)
        yield Figure(f"{work}: peak memory", growth, unit, 11, True, detail)


if __name__ == "__main__":
    print(*measure(sys.argv[1], int(sys.argv[2])))

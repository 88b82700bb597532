"""Whether pruning changes the model that the default search chooses.

    python -m benchmarks.studies.pruning {simulated,sized} FIRST_SEED LAST_SEED
    python -m benchmarks.studies.pruning FOLDER [NAME ...]

The folder holds CSV files with a column "label". Each table's row is printed as it finishes.
"""

import sys
import time
import warnings
from collections.abc import Iterator

import numpy as np
from scipy import stats

import mixpyro
from benchmarks.harness import real_tables
from mixpyro.models.common.structures import NAMES


def simulated(seed: int) -> np.ndarray:
    """A table of random size, structure, overlap and tails."""
    rng = np.random.default_rng(seed)
    d, k = rng.choice([2, 2, 3, 3, 5, 5, 8, 8, 14]), rng.integers(1, 9)
    n = int(np.exp(rng.uniform(np.log(60), np.log(250 if d > 12 else 1500))))

    def each(letter, draw, identity):
        first = draw()
        return [{"I": identity, "E": first}.get(letter, draw()) for _ in range(k)]

    volume, shape, orientation = rng.choice(NAMES)
    volumes = each(volume, lambda: rng.lognormal(0, 0.6), 1.0)
    shapes = each(shape, lambda: rng.lognormal(0, 0.8, d), np.ones(d))
    axes = each(orientation, lambda: stats.ortho_group(d).rvs(random_state=rng), np.eye(d))
    centres = rng.uniform(2, 10) / np.sqrt(d) * rng.standard_normal((k, d))
    labels = rng.choice(k, n, p=rng.dirichlet(np.full(k, 3.0)))
    noise = rng.standard_normal((n, d))
    if (kind := rng.integers(4)) == 0:
        noise /= np.sqrt(rng.chisquare(5, (n, 1)) / 5)
    elif kind == 1:
        noise = 2 * np.expm1(noise / 2)
    factors = np.array([v * a * s for v, s, a in zip(volumes, shapes, axes, strict=True)])
    return centres[labels] + np.einsum("nij,nj->ni", factors[labels], noise)


def sized(seed: int) -> np.ndarray:
    """The same with a common factor that hides the groups, as size does among animals."""
    x, rng = simulated(seed), np.random.default_rng(seed + 1)
    sizes = rng.normal(size=(len(x), 1)) * rng.uniform(3, 12) * x.std()
    return x + sizes * rng.uniform(0.5, 1.5, x.shape[1])


def tables(source: str, *rest: str) -> Iterator[tuple[str, np.ndarray]]:
    if design := {"simulated": simulated, "sized": sized}.get(source):
        return ((str(seed), design(seed)) for seed in range(int(rest[0]), int(rest[1]) + 1))
    return real_tables(source, *rest)


def main() -> None:
    warnings.simplefilter("ignore", mixpyro.MixpyroWarning)
    print("| Table | Pruned search | Whole search | BIC lost | Cells pruned | Share of the time |")
    for name, x in tables(*sys.argv[1:]):
        found = []
        for prune in (True, False):
            start, fit = time.process_time(), mixpyro.fit(x, method=mixpyro.EM(prune=prune))
            bic = fit.selection.query("chosen")["bic"].item()
            found.append((f"{fit.structure}, {fit.k}", bic, time.process_time() - start, fit))
        (quick, quick_bic, quick_time, fit), (whole, whole_bic, whole_time, _) = found
        count = (fit.selection["status"] == "pruned").sum()
        print(
            f"| {name} | {quick} | {whole} | {whole_bic - quick_bic:z.1f} | {count} "
            f"| {quick_time / whole_time:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()

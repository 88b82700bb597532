"""How much ``fit.groups()`` gains on ``fit.labels``, on simulated groups of several shapes.

    python -m benchmarks.studies.groups [--replicates N] [--seed S]

The rule was settled on seed 0. ``real_tables`` reports on real groups.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
from scipy.stats import ortho_group
from sklearn.metrics import adjusted_rand_score

import mixpyro
from benchmarks.studies.defaults import markdown

SIZES = ((360, 1), (180, 2), (1000, 2), (360, 4), (180, 8), (360, 8))


def curved(n, d, rng):
    rows = rng.normal(size=(n, d))
    rows[:, -1] += rng.uniform(0.4, 1) * rows[:, 0] ** 2 * (d > 1)
    return rows


def two_halves(n, d, rng):
    """Two subgroups that leave no clear dip between them, as the sexes of one species may."""
    return (
        rng.normal(size=(n, d)) + rng.uniform(2, 2.8) * rng.integers(2, size=(n, 1)) * np.eye(d)[0]
    )


SHAPES = {
    "normal": lambda n, d, rng: rng.normal(size=(n, d)),
    "normal, unequal": lambda n, d, rng: rng.normal(size=(n, d)),
    "skewed": lambda n, d, rng: rng.gamma(rng.uniform(1, 6, d), size=(n, d)),
    "lognormal": lambda n, d, rng: np.exp(
        0.4 * (rng.normal(size=(n, d)) + rng.normal(size=(n, 1)))
    ),
    "heavy": lambda n, d, rng: rng.normal(size=(n, d)) / np.sqrt(rng.chisquare(4, (n, 1))),
    "uniform": lambda n, d, rng: rng.uniform(size=(n, d)),
    "curved": curved,
    "two halves": two_halves,
}


def table(shape, n, d, rng):
    """Return two to five groups, each 3 to 7 of its own and a neighbour's s.d. from the nearest."""
    count, apart = rng.integers(2, 6 if n > 200 else 4), rng.uniform(3, 7)
    sizes, groups = 15 + rng.multinomial(n - 15 * count, rng.dirichlet([4] * count)), []
    common = rng.random() < 0.5
    for size in sizes:
        if not (common and groups):
            turn = ortho_group.rvs(d, random_state=rng) if d > 1 else np.ones((1, 1))
            stretch = np.exp(rng.uniform(-0.6, 0.6, d))
        rows = SHAPES[shape](size, d, rng)
        rows = (rows - rows.mean(axis=0)) / rows.std(axis=0) * stretch @ turn
        rows *= np.exp(rng.uniform(-1, 1) * (1.0 if "unequal" in shape else 0.3))
        origin = groups[rng.integers(len(groups))].mean(axis=0) if groups else 0.0
        step = rng.normal(size=d)
        rows += origin
        while any(_distance(rows, other) < apart for other in groups):
            rows += 0.05 * step / np.linalg.norm(step)
        groups.append(rows)
    return np.vstack(groups), np.repeat(np.arange(count), sizes)


def _distance(one, other):
    covariances = [np.atleast_2d(np.cov(rows.T)) for rows in (one, other)]
    gap = one.mean(axis=0) - other.mean(axis=0) + 1e-12
    along = np.linalg.solve(sum(covariances), gap)
    return gap @ along / np.mean([np.sqrt(along @ each @ along) for each in covariances])


def fits(replicates, seed):
    cells = itertools.product(range(replicates), SIZES, SHAPES)
    for at, (_, (n, d), shape) in enumerate(cells):
        x, truth = table(shape, n, d, np.random.default_rng([seed, at]))
        with warnings.catch_warnings(action="ignore"):
            yield shape, mixpyro.fit(x), truth


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=5)
    parser.add_argument("--seed", type=int, default=1)
    options, rows = parser.parse_args(), []
    for shape, fit, truth in fits(options.replicates, options.seed):
        groups, count = fit.groups(), truth.max() + 1
        before, after = (adjusted_rand_score(truth, one.labels) for one in (fit, groups))
        rows.append([shape, fit.k == count, groups.n == count, before, after, after < before - 0.1])
        rows[-1] += [len(groups.plausible) == 1, count in groups.plausible]
        print(*rows[-1], flush=True)
    columns = [
        "shape",
        "right K",
        "right n",
        "components' index",
        "groups' index",
        "lost 0.1",
        "clear",
        "plausible",
    ]
    found = pd.DataFrame(rows, columns=columns).set_index("shape")
    print(markdown(found.groupby("shape", sort=False).mean().round(2)))
    print(f"Over all {len(found)} tables:", found.mean().round(3).to_dict())
    print("Right n, by whether it was clear:", found.groupby("clear")["right n"].mean().to_dict())


if __name__ == "__main__":
    main()

"""How often the defaults find the true K on the kinds of table that mislead a mixture.

    python -m benchmarks.studies.true_k [KIND ...] [--replicates N] [--seed S]

Each kind takes turns through 1 to 10 columns. The defaults were tuned on seed 0.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy.stats import ortho_group

import mixpyro
from benchmarks.studies.defaults import markdown

COLUMNS = (1, 2, 3, 5, 10)


def centres(k, d, apart, rng):
    """Place each centre this far from an earlier one, and no nearer to any."""
    found = np.zeros((1, d))
    while len(found) < k:
        step = rng.normal(size=d)
        new = rng.choice(found) + apart * step / np.linalg.norm(step)
        if np.linalg.norm(found - new, axis=1).min() > 0.999 * apart:
            found = np.vstack([found, new])
    return found


def clusters(sizes, d, apart, rng, df=None):
    """Clusters whose s.d. run from 0.5 to 1 along axes of their own."""
    parts = []
    for size, centre in zip(sizes, centres(len(sizes), d, apart, rng), strict=True):
        turn = ortho_group.rvs(d, random_state=rng) if d > 1 else np.ones((1, 1))
        rows = rng.normal(size=(size, d)) * rng.uniform(0.5, 1, d) @ turn
        parts.append(centre + (rows / np.sqrt(rng.chisquare(df, (size, 1)) / df) if df else rows))
    return np.vstack(parts)


def units(d, rng):
    return clusters([80, 70, 50], d, 6, rng) * 10 ** rng.uniform(-3, 3, d), 3


def many(d, rng):
    k = rng.integers(10, 21)
    return centres(k, d, 10, rng).repeat(40, axis=0) + rng.normal(size=(40 * k, d)), k


def grid(d, rng):
    sides = [rng.integers(10, 16)] if d == 1 else rng.integers(3, 6, 2)
    places = np.indices(sides).reshape(len(sides), -1).T
    places = np.pad(10.0 * places, ((0, 0), (0, d - len(sides))))
    return places.repeat(40, axis=0) + rng.normal(size=(40 * len(places), d)), len(places)


def scattered(d, rng):
    x = clusters([300 // (k := rng.integers(2, 4))] * k, d, 7, rng)
    return np.vstack([x, x.mean(axis=0) + rng.uniform(-18, 18, (10, d))]), k


def heavy(d, rng):
    return clusters([200] * 3, d, 8, rng, df=rng.uniform(2, 5)), 3


def narrow(d, rng):
    x = clusters([35, 150, 60], d, 7, rng)
    x[:35, -1] = x[:35, -1].mean() + rng.normal(0, 10 ** rng.uniform(-2, -1), 35)
    return x, 3


def rare(d, rng):
    x = clusters([20_000, 20_000], d, 6, rng)
    step = rng.normal(size=d)
    return np.vstack([x, 20 * step / np.linalg.norm(step) + rng.normal(0, 0.5, (30, d))]), 3


def triplicates(d, rng):
    return centres(k := rng.integers(2, 6), d, 100, rng).repeat(3, 0) + rng.normal(
        size=(3 * k, d)
    ), k


def small(d, rng):
    """More columns take more rows to fit, and so more distance to tell clusters apart."""
    return clusters([50] * 3, d, 4 + d / 2, rng), 3


def single(d, rng):
    factor = np.eye(d) + rng.uniform(0, 1) * rng.normal(size=(d, d))
    rows = rng.normal(size=(rng.choice([20, 50, 200, 1000]), d)) @ factor
    return rows * 10 ** rng.uniform(-1, 1, d), 1


MULTI_SCALE = mixpyro.MultiScaleMixture()
KINDS = {
    "Mixed units": (units, None),
    "Mixed units, multiple-scale": (units, MULTI_SCALE),
    "10 to 20 clusters": (many, None),
    "A grid of 9 to 25 clusters": (grid, None),
    "Ten scattered rows": (scattered, None),
    "Heavy tails": (heavy, None),
    "Narrow in one column": (narrow, None),
    "A rare group in 40,000 rows": (rare, None),
    "Triplicates": (triplicates, None),
    "Small clusters, multiple-scale": (small, MULTI_SCALE),
    "Single normal": (single, None),
    "Single normal, multiple-scale": (single, MULTI_SCALE),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", help="parts of their names")
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1)
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    for name, (table, model) in KINDS.items():
        if options.kinds and not any(part in name for part in options.kinds):
            continue
        for at in range(options.replicates):
            d, start = COLUMNS[at % len(COLUMNS)], time.process_time()
            x, k = table(d, np.random.default_rng([options.seed, at]))
            fit = mixpyro.fit(x, model)
            is_plain = type(fit.model) is mixpyro.GaussianMixture and not fit.noise_weight
            rows.append([name, fit.k == k, is_plain, time.process_time() - start])
            if fit.k != k:
                print(f"{name} {at}, {x.shape}: K = {fit.k}, not {k};", fit.structure, flush=True)
    found = pd.DataFrame(rows, columns=["Kind", "True K", "Plain Gaussian", "Seconds"])
    print(markdown(found.groupby("Kind", sort=False).mean().round(2)))


if __name__ == "__main__":
    main()

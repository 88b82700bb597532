"""How often the defaults find the true K, and their intervals the truth, where data are dependent.

    python -m benchmarks.studies.dependence [KIND ...] [--replicates N] [--seed S]

Batteries take turns through 8 to 30 columns, one to three factors and 100 to 1,000 rows. The
defaults were tuned on seed 0. Each replicate is printed as it finishes.
"""

import argparse
import time
import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import mixpyro
from benchmarks.studies.defaults import markdown

COLUMNS, FACTORS, ROWS = (8, 12, 15, 20, 30), (1, 2, 3), (100, 200, 400, 1000)
APART = 5.0  # the Mahalanobis distance between any two groups


class Case(NamedTuple):
    x: np.ndarray
    k: int
    given: dict[str, Any] = {}  # noqa: RUF012 - never changed
    truth: np.ndarray | None = (
        None  # each component's weight and means, where intervals are checked
    )


def battery(at, rng, *, has_groups, is_rated):
    """Each score loads on one trait, and the traits are correlated."""
    d, q, n = COLUMNS[at % 5], FACTORS[at % 3], ROWS[at % 4]
    pattern = (np.arange(d)[:, None] % q == np.arange(q)) * rng.uniform(0.55, 0.85, (d, 1))
    common = pattern @ (0.7 * np.eye(q) + 0.3) @ pattern.T
    root = np.linalg.cholesky(common + np.diag(1 - np.diag(common)))
    k = int(rng.integers(2, 4)) if has_groups else 1
    corners = np.linalg.qr(rng.normal(size=(d, k)))[0].T * APART / np.sqrt(2)
    x = (rng.normal(size=(n, d)) + (corners - corners.mean(axis=0))[np.arange(n) % k]) @ root.T
    if is_rated:
        x = np.clip(np.round(3 + rng.uniform(-0.5, 0.5, d) + 1.1 * x / x.std(axis=0)), 1, 5)
    return Case(x, k)


def population(at, n, rng):
    """Return each unit's group and mean, and the truth, for one to three groups in a row."""
    d, k = (2, 4, 6, 3)[at % 4], 1 + at % 3
    means, shares = np.outer(np.arange(k), np.full(d, APART / np.sqrt(d))), 2.0 + np.arange(k)
    groups = rng.choice(k, n, p=shares / shares.sum())
    return groups, means[groups], np.column_stack([shares / shares.sum(), means])


def unrelated_weights(at, rng):
    _, means, truth = population(at, 600, rng)
    weights = rng.lognormal(0, (0.5, 0.8, 1.0)[at // 3 % 3], 600) * 10 ** rng.uniform(-2, 4)
    return Case(rng.normal(means), len(truth), {"sample_weight": weights}, truth)


def informative_weights(at, rng):
    """Rows of the first group, and high ones in the last column, are drawn more often."""
    groups, means, truth = population(at, 6000, rng)
    x = rng.normal(means)
    chances = 0.03 * np.where(groups == 0, 3, 1) * np.where(x[:, -1] > means[:, -1], 2, 1)
    is_drawn = rng.random(len(x)) < chances
    given = {"sample_weight": 1 / chances[is_drawn]}
    return Case(x[is_drawn], len(truth), given, truth)


def repeated_subjects(at, rng):
    """A hundred subjects have 2 to 8 rows each, or 20, which they explain 20% to 98% of."""
    _, means, truth = population(at, 100, rng)
    share, sizes = (0.98, 0.8, 0.5, 0.2, 0.9)[at % 5], rng.integers(2, 9, 100) if at % 2 else 20
    subjects = np.arange(100).repeat(sizes)
    x = rng.normal(rng.normal(means, np.sqrt(share))[subjects], np.sqrt(1 - share))
    return Case(x, len(truth), {"subjects": subjects}, truth)


def cells_of_patients(at, rng):
    """Four patients have 500 cells each, of four types in their own shares, and a small shift."""
    d, patients = (2, 4, 6, 10)[at % 4], np.arange(4).repeat(500)
    types = np.concatenate([rng.choice(4, 500, p=own) for own in rng.dirichlet([2] * 4, 4)])
    centres = APART * np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) @ np.eye(2, d)
    x = rng.normal(centres[types] + rng.normal(0, 0.2, (4, d))[patients])
    return Case(x, 4, {"subjects": patients})


KINDS = {
    "One population, numbers": partial(battery, has_groups=False, is_rated=False),
    "One population, ratings": partial(battery, has_groups=False, is_rated=True),
    "Groups, numbers": partial(battery, has_groups=True, is_rated=False),
    "Groups, ratings": partial(battery, has_groups=True, is_rated=True),
    "Unrelated weights": unrelated_weights,
    "Informative weights": informative_weights,
    "Repeated subjects": repeated_subjects,
    "Cells of four patients": cells_of_patients,
}


def covered(fit, truth):
    """Return whether each 90% interval of a weight or a mean holds its true value."""
    draws = fit.bootstrap(200).draws
    low, high = np.quantile(np.dstack([draws["weights"][0], draws["means"][0]]), [0.05, 0.95], 0)
    return ((low <= truth) & (truth <= high))[:, int(fit.k == 1) :].ravel()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", help="parts of their names")
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1)
    options, rows = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    for name, case_of in KINDS.items():
        if options.kinds and not any(part in name for part in options.kinds):
            continue
        found, hits = [], []
        for at in range(options.replicates):
            case, start = case_of(at, np.random.default_rng([options.seed, at])), time.time()
            fit = mixpyro.fit(case.x, as_is=True, **case.given)
            found.append((fit.k == case.k, time.time() - start))
            if case.truth is not None and fit.k == case.k:
                hits.extend(covered(fit, case.truth))
            verdict = f"K = {fit.k} of {case.k}, {fit.structure}, {found[-1][1]:.1f} s"
            print(f"{name} {at}, {case.x.shape}: {verdict}", flush=True)
        rows[name] = [*np.mean(found, axis=0), np.mean(hits) if hits else np.nan]
    table = pd.DataFrame.from_dict(rows, "index", columns=["True K", "Seconds", "Coverage"])
    print(markdown(table.rename_axis("Kind").round(2)))


if __name__ == "__main__":
    main()

"""The default answer on narrow groups, on single normals and on well-specified tables.

    python -m benchmarks.studies.ordinary_data STUDY [--replicates N]

Each fit is written to the folder as it finishes and a run resumes from there, so empty it after a
change to the library.
"""

import argparse
import itertools
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import ortho_group

import mixpyro
from benchmarks.studies.defaults import REPORTED, markdown
from mixpyro.designs import Design, arnaud

COLUMNS, RATIOS = (1, 2, 5), (1, 3, 10, 30, 100, 300, 1000)


def unequal_spreads(ratio, d, shapes, rng):
    """Return two groups with s.d. near 1, 10 apart, and one that is ``ratio`` times as wide."""
    groups, shape = [], np.eye(d)
    for centre, spread in ((0, 1), (10, 1), (15 + 4 * ratio, ratio)):
        if d > 1 and (shapes == "own" or (shapes == "common" and not groups)):
            shape = ortho_group.rvs(d, random_state=rng) * rng.uniform(0.6, 1.2, d)
        rows = spread * rng.normal(size=(rng.integers(60, 200), d)) @ shape.T
        groups.append(rows + centre * np.eye(d)[0])
    return groups


def spreads(ratio, d, shapes, method, rng):
    groups = unequal_spreads(ratio, d, shapes, rng)
    fit = mixpyro.fit(np.vstack(groups), method=method)
    own = np.array([rows.std(axis=0, ddof=1) for rows in groups])
    is_close = fit.k == 3 and (np.abs(np.sqrt(fit.variances) / own - 1) < 0.2).all()
    return {"right K": fit.k == 3, "and every s.d. within 20%": is_close}


def nulls(kind, n, d, rng):
    x = rng.normal(size=(n, d))
    if "rounded" in kind:
        step = rng.choice([0.1, 0.3, 1.0])
        x = step * np.round(x / step + rng.uniform(size=d))
    if "imputed" in kind:
        for column in x.T:
            gaps = rng.permutation(n) < rng.integers(1, min(n // 5, 10) + 1)
            column[gaps] = column[~gaps].mean()
    return {"K = 1": mixpyro.fit(x).k == 1}


def cautions(design, rng):
    drawn, model = WELL_SPECIFIED[design]
    diagnosis = mixpyro.fit(drawn.sample(rng.integers(2**31))[0], model).diagnose()
    return {"any caution": bool(diagnosis.cautions), "text": " ".join(diagnosis.cautions)}


WELL_SPECIFIED = {
    **{
        name: (design, mixpyro.GaussianMixture())
        for name, design in REPORTED.items()
        if isinstance(design, Design) and name != "outliers"
    },
    "Student t": (Design([120, 80], [[0], [10]], [[1], [0.5]], df=4), mixpyro.StudentMixture()),
    "Arnaud 1": (arnaud(1), mixpyro.MultiScaleMixture(range(1, 6))),
}
# The function, the levels of each of its arguments, and the replicates.
STUDIES = {
    "spreads": (
        spreads,
        {"ratio": RATIOS, "d": COLUMNS, "shapes": ("round", "common", "own"), "method": ["em"]},
        10,
    ),
    "backends": (
        spreads,
        {
            "ratio": (1, 30, 1000),
            "d": COLUMNS,
            "shapes": ["own"],
            "method": ["variational", "reversible-jump"],
        },
        3,
    ),
    "nulls": (
        nulls,
        {
            "kind": ("raw", "rounded", "imputed", "rounded, imputed"),
            "n": (20, 50, 200, 1000),
            "d": COLUMNS,
        },
        10,
    ),
    "wide-nulls": (nulls, {"kind": ["raw"], "n": [30], "d": [13]}, 20),
    "cautions": (cautions, {"design": WELL_SPECIFIED}, 20),
}


def run(function, factors, replicates, seed, path):
    """Return a row for each fit, and make those that the file does not hold yet."""
    rows = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    cells = list(itertools.product(*factors.values()))
    tasks = list(itertools.product(range(replicates), range(len(cells))))
    for replicate, cell in tasks[len(rows) :]:
        levels = dict(zip(factors, cells[cell], strict=True))
        with warnings.catch_warnings(action="ignore"):
            found = function(**levels, rng=np.random.default_rng([seed, replicate, cell]))
        rows.append(levels | found)
        with path.open("a") as file:
            print(json.dumps(rows[-1], default=bool), file=file)
    return pd.DataFrame(rows[: len(tasks)])


def run_as_asked(studies, description, prefix=""):
    """Run the study that the command line names, and return its factors and its rows."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", type=Path, default=Path("build/studies"))
    options = parser.parse_args()
    function, factors, replicates = studies[options.study]
    options.folder.mkdir(parents=True, exist_ok=True)
    path = options.folder / f"{prefix}{options.study}-{options.seed}.jsonl"
    return factors, run(function, factors, options.replicates or replicates, options.seed, path)


def main():
    factors, found = run_as_asked(STUDIES, __doc__)
    scores = list(found.select_dtypes(bool))
    for factor in (name for name, levels in factors.items() if len(levels) > 1):
        print(markdown(found.groupby(factor)[scores].mean().round(3)))
    print(f"Over all {len(found)} tables:", found[scores].mean().round(3).to_dict())


if __name__ == "__main__":
    main()

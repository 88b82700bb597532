"""The simulations and the Old Faithful example of Arnaud et al. (2019), beside our results.

    python -m benchmarks.studies.arnaud_tables {readings,tables,faithful,eliminations} [--samples N]

"readings" asks which equation their "scale matrix" belongs to, and "eliminations" is their Figure
4. "tables" writes each fit as it finishes, so empty build/studies after a change to the library.
"""

import argparse
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import mixpyro
from mixpyro import EM, GaussianMixture, MultiScaleMixture, Variational, designs, priors

K, STARTS, TOL, ITERATIONS = range(1, 11), 10, 1e-7, 5000
# How many of ten samples gave each K in Tables 1 and 2, and the K chosen for Old Faithful.
PUBLISHED = {
    "GM+BIC": ({3: 2, 4: 8}, {3: 1, 4: 9}, 3),
    "BayesianGM+BIC": ({3: 4, 4: 3, 5: 1, 6: 1, 7: 1}, {3: 1, 4: 9}, 3),
    "MMP+BIC": ({3: 10}, {3: 10}, 2),
    "TypeIIML": ({3: 8, 4: 2}, {3: 10}, 3),
    "TypeIIML+πtest": ({3: 9, 4: 1}, {3: 10}, 3),
    "TypeIIML+FEtest": ({3: 10}, {3: 10}, 2),
    "SparseDirichlet": ({3: 9, 4: 1}, {3: 10}, 3),
    "SparseDirichlet+πtest": ({3: 10}, {3: 10}, 3),
    "SparseDirichlet+FEtest": ({3: 10}, {3: 10}, 2),
}
DESIGNS = {f"Table {table}": designs.arnaud(table) for table in (1, 2)}
MATRIX, TAIL_WEIGHTS = np.array([2.0, 0.2]), np.array([2.0, 100.0])
# The squared Student scales, if the matrix is the A of each of their three ways to write a density.
READINGS = {3: MATRIX / TAIL_WEIGHTS, 4: MATRIX, 5: 1 / (MATRIX * TAIL_WEIGHTS)}


def procedure(name: str):
    """Return the model and the method of one row, at the settings of the paper's section 6."""
    if name.endswith("GM+BIC"):
        prior = priors.FraleyRaftery() if name.startswith("Bayesian") else None
        return GaussianMixture(K, prior=prior), EM("hierarchical")
    if name == "MMP+BIC":
        return MultiScaleMixture(K, prior=None), EM("kmeans", STARTS, TOL, ITERATIONS)
    weights, _, test = name.partition("+")
    model = MultiScaleMixture(K, priors.Arnaud(), None if weights == "TypeIIML" else 1e-3)
    elimination = {"": None, "πtest": "weight", "FEtest": "free-energy"}[test]
    method = Variational(elimination, "trimmed", STARTS, TOL, ITERATIONS, tail_step="plain")
    return model, method


def chosen_k(x, name: str, seed: int = 0) -> int:
    with warnings.catch_warnings(action="ignore", category=mixpyro.MixpyroWarning):
        return mixpyro.fit(x, *procedure(name), seed=seed).k


def in_words(counts: dict[int, int]) -> str:
    return ", ".join(f"{k:.0f}:{count}" for k, count in sorted(counts.items()))


def readings(samples: int = 20) -> None:
    """The Gaussian mixture's K tells the readings apart, and does not depend on random starts."""
    print("| Equation | Table 1 | Table 2 |\n| --- | --- | --- |")
    for equation, squares in READINGS.items():
        cells = []
        for gap in (2, 1):
            means = [[0, -gap], [0, 0], [0, gap]]
            design = designs.Design([300] * 3, means, squares**0.5, df=2 * TAIL_WEIGHTS)
            found = (chosen_k(design.sample(seed)[0], "GM+BIC") for seed in range(samples))
            cells.append(in_words(Counter(found)))
        print(f"| {equation} | {' | '.join(cells)} |", flush=True)


def tables(samples: int = 10) -> None:
    (folder := Path("build/studies")).mkdir(parents=True, exist_ok=True)
    procedures = {name: procedure(name) for name in PUBLISHED}
    fits = mixpyro.study(DESIGNS, procedures, samples, path=folder / "arnaud.jsonl").results
    print("| Procedure | Table 1 | Paper | Table 2 | Paper | Seconds |\n" + "| --- " * 6 + "|")
    for name, (*published, _) in PUBLISHED.items():
        own, cells = fits[fits["candidate"] == name], [name]
        for design, theirs in zip(DESIGNS, published, strict=True):
            cells += [in_words(Counter(own["k"][own["design"] == design])), in_words(theirs)]
        print(f"| {' | '.join(cells)} | {own['seconds'].mean():.1f} |")


def faithful(samples: int = 5) -> None:
    """There is one table, so the repeats differ only in their starts."""
    x = mixpyro.datasets.load("faithful")
    print("| Procedure | Old Faithful | Paper |\n| --- | --- | --- |")
    for name, (*_, published) in PUBLISHED.items():
        ours = Counter(chosen_k(x, name, seed) for seed in range(samples))
        print(f"| {name} | {in_words(ours)} | {published} |", flush=True)


def eliminations(samples: int = 1) -> None:
    for seed in range(samples):
        for name in ("SparseDirichlet+FEtest", "SparseDirichlet+πtest"):
            fit = mixpyro.fit(DESIGNS["Table 1"].sample(seed)[0], *procedure(name))
            print(name, "eliminates at iterations", *np.add(fit.record.details["eliminations"], 1))


def main() -> None:
    parts = {part.__name__: part for part in (readings, tables, faithful, eliminations)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--samples", type=int, nargs=1, default=[])
    options = parser.parse_args()
    parts[options.part](*options.samples)


if __name__ == "__main__":
    main()

"""Tables 1 and 2 of Arnaud et al. (2019), and their Old Faithful example, beside our results.

python -m benchmarks.studies.arnaud_tables [--samples 10] [--starts 10] [--rows MMP+BIC ...]
"""

import argparse
import warnings
from collections import Counter

import numpy as np

import mixpyro
from mixpyro import EM, GaussianMixture, MultiScaleMixture, Variational, priors

K = range(1, 11)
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
GAPS = (2.0, 1.0)


def procedure(name: str, starts: int = 10):
    """The model and the method of one row."""
    if name.endswith("GM+BIC"):
        prior = priors.FraleyRaftery() if name.startswith("Bayesian") else None
        return GaussianMixture(K, prior=prior), EM("hierarchical")
    if name == "MMP+BIC":
        return MultiScaleMixture(K, prior=None), EM()
    weights, _, test = name.partition("+")
    model = MultiScaleMixture(K, priors.Arnaud(), None if weights == "TypeIIML" else 1e-3)
    elimination = {"": None, "πtest": "weight", "FEtest": "free-energy"}[test]
    tail_step = "ridge" if test == "FEtest" else "plain"
    return model, Variational(elimination, "trimmed", starts, tail_step=tail_step)


def sample(gap: float, seed: int) -> np.ndarray:
    """The paper's matrix diag(2, 0.2) is read as the precisions of its equation 5."""
    rng = np.random.default_rng([int(gap), seed])
    tails, precisions = np.array([2.0, 100.0]), np.array([2.0, 0.2])
    x = rng.standard_t(2 * tails, (900, 2)) / np.sqrt(tails * precisions)
    return x + np.outer(rng.integers(-1, 2, 900), [0, gap])


def chosen_k(x, name: str, starts: int = 10) -> int:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mixpyro.MixpyroWarning)
        return mixpyro.fit(x, *procedure(name, starts)).k


def in_words(counts: dict[int, int]) -> str:
    return ", ".join(f"{k}: {count}" for k, count in sorted(counts.items()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=10)
    parser.add_argument("--starts", type=int, default=10)
    parser.add_argument("--rows", nargs="+", choices=PUBLISHED, default=list(PUBLISHED))
    options = parser.parse_args()
    print("| Procedure | Table 1 | Paper | Table 2 | Paper | Old Faithful | Paper |")
    print("| --- " * 7 + "|")
    for name in options.rows:
        cells = [name]
        for gap, published in zip(GAPS, PUBLISHED[name], strict=False):
            tables = (sample(gap, seed) for seed in range(options.samples))
            ours = Counter(chosen_k(x, name, options.starts) for x in tables)
            cells += [in_words(ours), in_words(published)]
        faithful = chosen_k(mixpyro.datasets.load("faithful"), name, options.starts)
        print(
            "| " + " | ".join([*cells, str(faithful), str(PUBLISHED[name][2])]) + " |", flush=True
        )


if __name__ == "__main__":
    main()

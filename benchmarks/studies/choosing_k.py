"""How often default variational EM finds the true K, for each family on data of its own kind.

    python -m benchmarks.studies.choosing_k [--samples 10] [--families multi-scale gaussian ...]

A cluster's scales fall evenly from 1 to 0.5 over random axes, so a gap is in units of the largest
scale. Under shared axes each cluster takes those scales in an order of its own, and K runs
to 10 rather than to that model's default of 32.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
from scipy.stats import ortho_group

import mixpyro

MODELS = {
    "multi-scale": mixpyro.MultiScaleMixture(),
    "gaussian": mixpyro.GaussianMixture(),
    "shared-axes": mixpyro.SharedAxesMixture(k=range(1, 11)),
}


class Design(NamedTuple):
    n: int
    d: int
    weights: tuple[float, ...]
    gap: float  # between neighbouring centres, which lie on a circle
    df: tuple[float, ...]  # repeated over the axes, in the multiple-scale family only

    def sample(self, family: str, rng: np.random.Generator) -> np.ndarray:
        n, d, k = self.n, self.d, len(self.weights)
        angles = 2 * np.pi * np.arange(k) / k
        centres = np.zeros((k, d))
        if k > 1:
            radius = self.gap / (2 * np.sin(np.pi / k))
            centres[:, :2] = radius * np.column_stack([np.cos(angles), np.sin(angles)])
        scales = np.tile(np.linspace(1, 0.5, d), (k, 1))
        axes = ortho_group.rvs(d, size=k, random_state=rng).reshape(k, d, d)
        if family == "shared-axes":
            axes, scales = axes[np.zeros(k, dtype=int)], rng.permuted(scales, axis=1)
        df = np.resize(self.df if family == "multi-scale" else LIGHT, d)
        labels = rng.choice(k, size=n, p=np.divide(self.weights, sum(self.weights)))
        along = scales[labels] * rng.standard_t(df, (n, d))
        return centres[labels] + (axes[labels] @ along[..., None])[..., 0]

    def cells(self) -> list[str]:
        tails = ", ".join("normal" if df in LIGHT else f"{df:g}" for df in self.df)
        weights = ":".join(f"{weight:g}" for weight in self.weights)
        gap = f"{self.gap:g}" if self.gap else ""
        return [str(len(self.weights)), str(self.d), str(self.n), weights, gap, tails]


LIGHT = (1e12,)
DESIGNS = (
    Design(500, 2, (1,), 0, LIGHT),
    Design(500, 2, (1,), 0, (2, 3)),
    Design(250, 10, (1,), 0, (4, 1e12)),
    Design(500, 2, (1, 1), 4, (4, 30)),
    Design(500, 2, (1, 1, 1), 4.5, (5, 30)),
    Design(500, 3, (4, 3, 2, 1), 5, (4, 1e12)),
    Design(500, 2, (19, 1), 9, (3, 10)),
    Design(500, 2, (2, 1, 1), 10, (1, 2)),
    Design(1000, 2, (6, 5, 4, 3, 2), 6, (4, 1e12)),
    Design(500, 5, (6, 5, 4, 3, 2), 8, (3, 20)),
    Design(500, 10, (5, 3, 2), 8, (4, 30)),
)


def chosen_ks(family: str, index: int, samples: int) -> list[int]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mixpyro.MixpyroWarning)
        tables = (
            DESIGNS[index].sample(family, np.random.default_rng([index, seed]))
            for seed in range(samples)
        )
        return [mixpyro.fit(x, MODELS[family], "variational").k for x in tables]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=10)
    parser.add_argument("--families", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--designs", nargs="+", type=int, default=range(len(DESIGNS)))
    options = parser.parse_args()
    header = ["K", "d", "n", "Weights", "Gap", "Degrees of freedom", *options.families]
    print("| " + " | ".join(header) + " |\n" + "| --- " * len(header) + "|")
    hits = dict.fromkeys(options.families, 0)
    for index in options.designs:
        design = DESIGNS[index]
        cells = design.cells()
        for family in options.families:
            ks = chosen_ks(family, index, options.samples)
            wrong = [str(k) for k in sorted(ks) if k != len(design.weights)]
            hits[family] += len(ks) - len(wrong)
            cells.append(
                str(len(ks) - len(wrong)) + (f" (K = {', '.join(wrong)})" if wrong else "")
            )
        print("| " + " | ".join(cells) + " |", flush=True)
    totals = [f"{count} of {len(options.designs) * options.samples}" for count in hits.values()]
    print("| All | | | | | | " + " | ".join(totals) + " |")


if __name__ == "__main__":
    main()

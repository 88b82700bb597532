"""The evidence for the default Gaussian prior, starts and tolerance, as in the manual.

    python -m benchmarks.studies.defaults {prior,search,peers,costly} [--replicates N]

"prior" and "search" compare our own settings on the tuning designs. "peers" and "costly" run the
default, mclust and scikit-learn on the other designs, and need Rscript with mclust. A run resumes
from the files in the folder, so empty it after a change to the library.
"""

import argparse
import dataclasses
import functools
import io
from pathlib import Path

import numpy as np
import pandas as pd

import mixpyro
from benchmarks.studies.peers import Mclust, SklearnBIC, mclust_table
from mixpyro import EM, GaussianMixture, priors
from mixpyro.designs import Design, ring, zhang


def in_units(design, units):
    covariances = design.covariances * np.outer(units, units)
    return Design.from_covariances(design.sizes, design.means * units, covariances)


def tapered(d, least):
    return np.geomspace(1, least, d)


@functools.cache
def labelled(name):
    if name == "thyroid":
        frame = pd.read_csv(io.StringIO(mclust_table(name)))
        return frame.iloc[:, 1:].to_numpy(), frame.iloc[:, 0].to_numpy()
    return mixpyro.datasets.load(name).to_numpy(), mixpyro.datasets.labels(name).to_numpy()


def split(name, rng):
    """Four fifths of a public table to fit, and the rest to hold out."""
    x, labels = labelled(name)
    fitted = rng.permutation(len(x)) >= len(x) // 5
    return x[fitted], labels[fitted], x[~fitted]


def tables(*names):
    return {name: functools.partial(split, name) for name in names}


TUNING = {
    "small": ring([20, 15, 15], 5, 2, [1, 0.5]),
    "narrow in broad": Design([100, 50], [0, 1.5], [[2], [0.3]]),
    "overlap": zhang(3),
    "thin": ring([60, 50, 40], 2.5, 4, tapered(4, 0.1), seed=1),
    "unequal": ring([150, 35, 15], 5, 3, [[1.5], [0.7], [0.25]] * tapered(3, 0.5), seed=2),
    "coarse": ring([100, 100], 4, 2, [1, 0.6], seed=3, rounding=1.0),
    "wide": ring([70, 50], 5, 13, tapered(13, 0.3), seed=4),
    "one cluster": ring([30], d=3, scales=tapered(3, 0.3), seed=5),
    "small and narrow": ring([100, 15, 15], 6, 2, [[2], [0.05], [0.2]] * tapered(2, 0.5), seed=6),
    "eight columns": ring([120, 30, 25], 6, 8, [[0.5], [1], [2]] * tapered(8, 0.4), seed=7),
}
REPORTED = {
    "one cluster, small": ring([50], d=2, scales=[1, 0.3], seed=10),
    "one column": Design([90, 70, 40], [0, 4, 9], [[1], [0.6], [1.5]]),
    "few rows": ring([25, 20, 15], 5, 4, tapered(4, 0.4), seed=12),
    "Zhang 2": zhang(2),
    "Zhang 5": zhang(5),
    "close": ring([80, 70, 50], 3, 2, [1, 0.5], seed=13),
    "unequal sizes": ring([180, 15, 5], 6, 2, [1, 0.6], seed=14),
    "unequal spreads": ring([70, 70, 60], 4, 3, [[2], [0.5], [0.1]] * tapered(3, 0.6), seed=15),
    "mixed units": in_units(ring([80, 70, 50], 5, 4, tapered(4, 0.5), seed=16), [1e-3, 1, 30, 1e3]),
    "rounded": ring([90, 60, 50], 5, 3, tapered(3, 0.5), seed=17, rounding=1.0),
    "outliers": ring([70, 70, 50], 6, 2, [1, 0.6], seed=18, outliers=10),
    **tables("banknote", "thyroid"),
}
COSTLY = {
    "one cluster, wide": ring([200], d=15, scales=tapered(15, 0.2), seed=11),
    "fifteen columns": ring([90, 60, 50], 6, 15, tapered(15, 0.5), seed=19, axes=np.eye(15)),
    "large": ring([1600, 1200, 1000, 700, 400, 100], 4, 2, [1, 0.5], seed=20),
}


@dataclasses.dataclass(frozen=True)
class Varied(priors.Hierarchical):
    """The default prior with its scale, and the shape of its factors, multiplied."""

    factor: float = 1.0
    firmness: float = 1.0

    def sizes(self, *arguments):
        sizes = super().sizes(*arguments)
        return sizes and sizes._replace(shape=self.firmness * sizes.shape)

    def column_shape(self, structure):
        shape = super().column_shape(structure)
        return shape and self.firmness * shape

    def _defaults(self, *arguments):
        default = super()._defaults(*arguments)
        return default._replace(scale=self.factor * default.scale)


def one_start(prior):
    return GaussianMixture(range(1, 7), prior=prior), EM("hierarchical")


def five_structures(method):
    return GaussianMixture(range(1, 7), ["VII", "VVI", "EEE", "VEV", "VVV"]), method


PEERS = {
    "default": None,
    "mclust": Mclust(),
    "mclust with prior": Mclust(prior=True),
    "scikit-learn": SklearnBIC(),
}
SCORES = {"right_k": "Right K", "ari": "Adjusted Rand index", "log_density": "Log density"}
# Designs, candidates and replicates.
STUDIES = {
    "prior": (
        TUNING,
        {
            "default": one_start(priors.Hierarchical()),
            "scale / 3": one_start(Varied(factor=1 / 3)),
            "scale x 3": one_start(Varied(factor=3.0)),
            "shape / 3": one_start(Varied(firmness=1 / 3)),
            "shape x 3": one_start(Varied(firmness=3.0)),
            "Conjugate": one_start(priors.Conjugate()),
            "no prior": one_start(None),
        },
        20,
    ),
    "search": (
        TUNING,
        {
            "default": five_structures(EM()),
            "one hierarchical start": five_structures(EM("hierarchical")),
            "10 starts": five_structures(EM(starts=10)),
            "tol 1e-3": five_structures(EM(tol=1e-3)),
            "tol 1e-7": five_structures(EM(tol=1e-7)),
        },
        20,
    ),
    "peers": (REPORTED, PEERS, 20),
    "costly": (COSTLY, PEERS, 2),
}


def markdown(table):
    table = table.reset_index()
    lines = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def overall(found):
    """The default's own scores, and each other candidate's differences from them."""
    summary, gaps = found.summary(), found.summary(against="default")
    table = summary[["fits", "failed"]].copy()
    for score, title in SCORES.items():
        table[title] = [f"{summary[score]['default']:.3f}"] + [
            f"{gap:+.3f} ± {error:.3f}" for gap, error in gaps[[score, f"{score}_error"]].to_numpy()
        ]
    return table


def by_design(found):
    """Each cell lists the candidates in order. Log densities are less the default's."""
    summary = found.summary(by_design=True)
    gaps = found.summary(by_design=True, against="default")["log_density"]
    cells = {
        "Right K": (summary["right_k"] * summary["fits"]).map("{:.0f}".format),
        "Adjusted Rand index": summary["ari"].map("{:.2f}".format),
        "Log density less the default's": gaps.map("{:+,.2f}".format),
    }
    joined = {title: column.groupby("design").agg(" / ".join) for title, column in cells.items()}
    return pd.DataFrame({"fits": summary["fits"].groupby("design").first(), **joined})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--folder", type=Path, default=Path("build/studies"))
    options = parser.parse_args()
    designs, candidates, replicates = STUDIES[options.study]
    options.folder.mkdir(parents=True, exist_ok=True)
    run = functools.partial(
        mixpyro.study,
        candidates=candidates,
        replicates=options.replicates or replicates,
        path=options.folder / f"{options.study}.jsonl",
    )
    found = run(designs)
    print(markdown(by_design(found)), markdown(overall(found)), sep="\n")
    if "rounded" in designs:
        # The peers fail so badly on this design that it would decide the means.
        others = {name: design for name, design in designs.items() if name != "rounded"}
        print("Without the rounded design:", markdown(overall(run(others))), sep="\n")


if __name__ == "__main__":
    main()

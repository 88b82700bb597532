"""The default answer on labelled public tables, beside mclust's.

    python -m benchmarks.studies.real_tables FOLDER [NAME ...]

FOLDER holds NAME.csv, with numeric columns and then the recorded classes as ``label``. It needs
Rscript with mclust. These tables are for reporting: tune on simulations.
"""

import argparse
import warnings
from pathlib import Path

import pandas as pd
from sklearn.metrics import adjusted_rand_score

import mixpyro
from benchmarks.studies.defaults import markdown
from benchmarks.studies.peers import Mclust

NAMES = "penguins wine thyroid crabs ais possum romanglass darts biopsy ecoli glass"


def scores(path):
    x = pd.read_csv(path)
    classes = x.pop("label")
    with warnings.catch_warnings(action="ignore"):
        fit = mixpyro.fit(x, as_is=True)
    peer = Mclust(random_state=0).fit(x)
    return {
        "Classes": classes.nunique(),
        "K": fit.k,
        "Index": adjusted_rand_score(classes, fit.labels),
        "Groups": fit.groups().n,
        "Groups' index": adjusted_rand_score(classes, fit.groups().labels),
        "mclust's K": peer.n_components_,
        "mclust's index": adjusted_rand_score(classes, peer.predict(x.to_numpy())),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=NAMES.split())
    options = parser.parse_args()
    rows = {name: scores(options.folder / f"{name}.csv") for name in options.names}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("Table")
    print(markdown(table.round(2)))
    print("Mean adjusted Rand index:", table.filter(like="ndex").mean().round(3).to_dict())


if __name__ == "__main__":
    main()

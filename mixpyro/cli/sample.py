"""The command ``mixpyro sample``, which draws new rows from a saved fit."""

import sys
from argparse import Namespace

import pandas as pd

from mixpyro.api.load import load
from mixpyro.cli.cells import as_text
from mixpyro.cli.labels import class_names
from mixpyro.data.coding import as_level
from mixpyro.data.files.grid import distinct_names


def run(options: Namespace) -> None:
    fit = load(options.fit)
    rows, labels = fit.sample(options.n, options.seed, labels=True)
    kinds = zip(pd.DataFrame(rows).items(), fit.kinds.values(), strict=True)
    cells = [_written(own, kind) for (_, own), kind in kinds]
    columns = [*cells, labels, *([class_names(fit)[labels]] if hasattr(fit, "classes") else [])]
    names = distinct_names([*map(as_text, fit.columns), "cluster", "class"])
    frame = pd.DataFrame(dict(zip(names, columns, strict=False)))
    sys.stdout.write(frame.to_csv(index=False, lineterminator="\n"))


def _written(cells: pd.Series, kind: str) -> pd.Series:
    if kind == "categorical":
        return cells.map(lambda level: as_text(str(as_level(level))))
    return cells.astype("Int64") if kind == "count" else cells

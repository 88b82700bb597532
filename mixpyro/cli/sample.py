"""The command ``mixpyro sample``, which draws new rows from a saved fit."""

import sys
from argparse import Namespace

import pandas as pd

from mixpyro.api.load import load
from mixpyro.cli.labels import as_text, class_names
from mixpyro.data.files.grid import distinct_names


def run(options: Namespace) -> None:
    fit = load(options.fit)
    rows, labels = fit.sample(options.n, options.seed, labels=True)
    cells = [
        own.map(lambda level: as_text(str(level))) if own.dtype == "category" else own
        for _, own in pd.DataFrame(rows).items()
    ]
    columns = [*cells, labels, *([class_names(fit)[labels]] if hasattr(fit, "classes") else [])]
    names = distinct_names([*map(as_text, fit.columns), "cluster", "class"])
    frame = pd.DataFrame(dict(zip(names, columns, strict=False)))
    sys.stdout.write(frame.to_csv(index=False, lineterminator="\n"))

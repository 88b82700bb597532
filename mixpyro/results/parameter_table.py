"""The table of each parameter's mean, spread and interval over relabelled draws."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mixpyro.data.predictors import INTERCEPT
from mixpyro.models.logit import COEFFICIENTS
from mixpyro.models.predictive import flattened
from mixpyro.results.categories import PROBABILITIES, levels_of
from mixpyro.results.record import Record

INTERVAL = (0.05, 0.95)


def parameter_table(record: Record) -> pd.DataFrame:
    rows = {
        key: (values.mean(), values.std(), *np.quantile(values, INTERVAL))
        for key, values in _scalars(record)
    }
    index = pd.MultiIndex.from_tuples(rows, names=["component", "parameter", "column"])
    columns = ["mean", "sd", *(f"{level:.0%}" for level in INTERVAL)]
    return pd.DataFrame(list(rows.values()), index, columns)


def _scalars(record: Record) -> Iterator[tuple[tuple, np.ndarray]]:
    draws, family = flattened(record.draws), record.family
    centre, spread = ("mean", "sd") if family.reports_moments else ("location", "scale")
    shown = {
        "weight": draws["weights"],
        centre: draws["means"],
        spread: np.sqrt(np.diagonal(draws["covariances"], axis1=-2, axis2=-1)),
        **family.summary_rows(draws),
    }
    table, labels, others = record.table, record.labels, {}
    if levels := levels_of(table):
        others["probability"] = [f"{one.name}={one.level}" for one in levels], draws[PROBABILITIES]
    if table.predictors:
        others["coefficient"] = [INTERCEPT, *table.predictors.terms], draws[COEFFICIENTS]
    for component in range(record.k):
        for name, values in shown.items():
            own = values[:, component].reshape(len(values), -1).T
            for at, column in enumerate(table.columns if values.ndim > 2 else [""]):
                if values.ndim == 2 or table.kind(at) != "categorical":
                    yield (labels[component], name, column), own[at]
        for name, (columns, values) in others.items():
            for column, one in zip(columns, values[:, component].T, strict=True):
                yield (labels[component], name, column), one
    if "noise_weight" in draws:
        yield (labels[-1], "weight", ""), draws["noise_weight"]

"""The parametric bootstrap test of K components against K + 1 (McLachlan 1987).

The likelihood ratio has no chi-squared law here, since K lies on the edge of K + 1. So tables are
simulated from the fit at K, and each is searched exactly as the user's table is.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from mixpyro._errors import InputError
from mixpyro.data.beside import covariates_of, errors_of
from mixpyro.data.table import Table
from mixpyro.inference.method import Method
from mixpyro.inference.run import Run
from mixpyro.models import predictive
from mixpyro.models.base import Model
from mixpyro.results.record import Record
from mixpyro.results.replicates import as_recorded, rounded_like

_BATCH = 5


def ratio_test(record: Record, method: Method, k: int, replicates: int, run: Run) -> dict[str, Any]:
    """Return one row of the table of tests."""
    table, alone = record.table, Run(run.seed, progress=False)
    pair = record.model.narrowed(record.structure, [k, k + 1], table.d)
    try:
        statistic = _statistic(pair, method, table, alone)
        if np.isnan(statistic):
            raise InputError(
                f"The fit at K = {k} is singular, so there is nothing to simulate from."
            )
        null = method.fit(record.model.narrowed(record.structure, k, table.d), table, alone).whole()
    finally:
        table.release_rows()
    batches = [range(at, min(at + _BATCH, replicates)) for at in range(0, replicates, _BATCH)]
    tasks = [(null, pair, method, run.seed, batch) for batch in batches]
    simulated = np.concatenate(run.map(_simulated_statistics, tasks, f"K = {k} against {k + 1}"))
    simulated = simulated[~np.isnan(simulated)]
    return {
        "k": k,
        "against": k + 1,
        "statistic": statistic,
        "p_value": (1 + (simulated >= statistic).sum()) / (1 + len(simulated)),
        "replicates": len(simulated),
    }


def _statistic(pair: Model, method: Method, table: Table, run: Run) -> float:
    """Return twice the gain in log-likelihood, which is 0 if the larger fit fails."""
    selection = method.fit(pair, table, run).whole().selection
    found: pd.Series = selection.set_index("k")["log_likelihood"]
    fewer, more = found.reindex(list(pair.k_prior))
    return np.nan if np.isnan(fewer) else 2 * float(np.fmax(more - fewer, 0.0))


def _simulated_statistics(
    null: Record, pair: Model, method: Method, seed: int, numbers: range
) -> np.ndarray:
    found = np.full(len(numbers), np.nan)
    for at, number in enumerate(numbers):
        table = _simulated_table(null, Run(seed).rng(11, null.k, number))
        with suppress(InputError):
            found[at] = _statistic(pair, method, table, Run(seed, progress=False))
    return found


def _simulated_table(null: Record, rng: np.random.Generator) -> Table:
    """Simulate rows with the table's errors, rounding, limits, holes and classes, unweighted."""
    table = null.table
    like, weights = table.labelled.counted_rows
    ends, n = np.cumsum(weights), round(weights.sum())
    like = like[np.searchsorted(ends, (np.arange(n) + 0.5) * ends[-1] / n)]
    drawn, known = predictive.drawn_labels(null.parameters, n, rng), None
    if (terms := covariates_of(like, table.d)) is not None:
        drawn = predictive.labels_given(null.parameters, terms, rng)
        drawn[drawn == null.k] = predictive.NOISE_LABEL
    if table.classes:
        known = like[:, -1]
        drawn = np.where(np.isnan(known), drawn, known).astype(int)
    values = predictive.simulate(null.underlying, null.noise_box, null.parameters, drawn, rng)
    errors = errors_of(like, table.d)
    values = rounded_like(null, as_recorded(null, values, rng, errors))
    values[np.isnan(like[:, : table.d])] = np.nan
    about: dict[str, Any] = table.about | {"is_sampled": False, "n_subjects": 0}
    return Table(values, **about, known=known, errors=errors, covariates=terms)

"""Class means of an outcome that took no part in the fit (Bolck, Croon and Hagenaars 2004).

A row's expected outcome is its probabilities times the class means. Equating that to the outcomes
within each label gives their estimate. Its error has two parts, which are uncorrelated if the
outcome depends on the fitted columns only through the class: that of the outcomes given the fit,
and that of the fit (Bakk, Oberski and Vermunt 2014).
"""

from typing import Any

import numpy as np
import pandas as pd

from mixpyro._errors import InputError
from mixpyro.data.beside import without_covariates
from mixpyro.data.codes import far_codes_in
from mixpyro.data.intake import as_table
from mixpyro.data.misleading import on_codes
from mixpyro.data.table import Table
from mixpyro.data.wording import counted
from mixpyro.models import predictive
from mixpyro.models.parameters import Parameters
from mixpyro.results.memberships import Memberships
from mixpyro.results.record import Record

_ILL_CONDITIONED = 1e10


def checked_outcome(y: Any, fitted: Table, as_is: bool) -> Table:
    if fitted.is_distributed:
        raise InputError("This needs the rows in memory. Fit x.compute(), or a sample of it.")
    outcome = as_table(y, kinds={}, as_is=as_is)
    if outcome.is_distributed or outcome.values.shape != (fitted.n, 1):
        raise InputError(
            f"y must be one column in memory, with a value or NaN for each of the fit's "
            f"{counted(fitted.n, 'row')}. It has shape {(outcome.n, outcome.d)}."
        )
    if outcome.kind(0) not in ("normal", "categorical"):
        raise InputError("y is a direction, which has no plain mean. Pass its cosine or its sine.")
    if not as_is and (fact := on_codes({outcome.columns[0]: far_codes_in(outcome.values[:, 0])})):
        raise InputError(f"{fact} Make those cells NaN, or give as_is=True.")
    return outcome


def outcome_means(record: Record, outcome: Table, refits: Parameters) -> pd.DataFrame:
    """``refits`` are relabelled mixtures, along one axis, whose spread is the doubt of the fit."""
    table, column = record.table, outcome.coding and outcome.coding.columns[0]
    is_used = (table.row_weights > 0) & ~np.isnan(outcome.values[:, 0])
    rows, weights, y = (
        a[is_used] for a in (table.labelled.values, table.row_weights, outcome.values)
    )
    levels = column.levels if column and not column.is_boolean else ()
    y = 1.0 * (y == column.codes) if column and levels else y

    memberships = Memberships.of(record)
    shares = memberships.probabilities(rows)
    # A covariate may bear on the outcome itself, so it must have no say in the labels.
    labels = memberships.probabilities(without_covariates(rows, table.d)).argmax(axis=1)
    assigned = (labels == np.arange(shares.shape[1])[:, None]) * weights
    confusion = assigned @ shares
    if not np.linalg.cond(confusion) < _ILL_CONDITIONED:
        raise InputError(
            f"No row with an outcome is labelled {record.names[assigned.sum(axis=1).argmin()]}, so "
            "that component's mean cannot be told from the others'. Fit a smaller k."
        )
    means = np.linalg.solve(confusion, totals := assigned @ y)

    influences = np.linalg.inv(confusion).T[labels, :, None] * (y - shares @ means)[:, None]
    variances = _variances(table, is_used, influences)
    crossed = [assigned @ one for one in predictive.memberships(record.observed, refits, rows)]
    variances += np.var(np.linalg.pinv(np.concatenate(crossed)) @ totals, axis=0, ddof=1)

    columns = (
        pd.MultiIndex.from_product([["mean", "error"], levels]) if levels else ["mean", "error"]
    )
    index = pd.Index(record.labels, name="component")
    return pd.DataFrame(np.hstack([means, np.sqrt(variances)]), index, columns)


def _variances(table: Table, is_used: np.ndarray, influences: np.ndarray) -> np.ndarray:
    """Sum squared influences over what was drawn independently: copies, rows or subjects."""
    weights = table.row_weights[is_used, None, None]
    if not table.has_design:
        return (weights * influences**2).sum(axis=0)
    units = np.flatnonzero(is_used) if table.subjects is None else table.subjects[is_used]
    sums = np.zeros((units.max() + 1, *influences.shape[1:]))
    np.add.at(sums, units, weights * influences)
    return (sums**2).sum(axis=0)

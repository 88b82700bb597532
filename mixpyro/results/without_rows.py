"""A record that can be shared without its data, and the return of the rows to it."""

from dataclasses import replace
from typing import Any

import numpy as np

from mixpyro._errors import InputError
from mixpyro.data import sealing
from mixpyro.data.detached import TableWithoutRows, totals_of
from mixpyro.data.table import Table
from mixpyro.results.adequacy import model_cautions, what_is_checked
from mixpyro.results.classification import assignment_sums
from mixpyro.results.hierarchy import merges, suggested_labels
from mixpyro.results.memberships import own_labels
from mixpyro.results.record import Record
from mixpyro.results.summary_parts import membership

# A chain's state and its library follow single rows, and the cells' widths change at their values.
_SEALED = ("chain", "library_", "bank_", "rounding_")
_BY_ROW = ("sample_weight", "known", "errors", "subjects", "covariates")
_SAME_TOTALS = 1e-6  # in standard deviations, which allows for another order of summation


def without_rows(record: Record) -> Record:
    """Return the record with the totals of its table, and with all that its summaries need."""
    if not (table := record.table).has_rows:
        return record
    # The labels of a Dask collection are lazy, and stay with its rows.
    by_row = () if table.is_distributed else (own_labels, suggested_labels)
    wanted: Any = (membership, assignment_sums, model_cautions, what_is_checked, merges, *by_row)
    details = {key: one for key, one in record.details.items() if not key.startswith(_SEALED)}
    totals = totals_of(table, record.noise_box)
    bare = replace(
        record, table=TableWithoutRows(table.about, totals, _seal(record)), details=details
    )
    bare.findings.update({finding.key: finding(record) for finding in wanted})
    return bare


def with_rows(record: Record, given: Table) -> Record:
    """Return the whole record, if the rows are those that were fitted."""
    fitted = record.table
    if (seal := _seal(record) if fitted.has_rows else vars(fitted)["seal"]) is None:
        return replace(record, table=_rows_of_cluster(fitted, given))
    if given.is_distributed:
        raise InputError("This fit was made from rows in memory. Pass x.compute().")
    holes = np.isnan(given.values)
    # The command line leaves out empty rows, or with --drop-missing all that have a hole.
    for kept in (slice(None), ~holes.all(axis=1), ~holes.any(axis=1)):
        if len(values := given.values[kept]) == fitted.n:
            private = sealing.unsealed(seal, sealing.key_of(values, fitted.mean, fitted.covariance))
            if private is not None:
                by_row: Any = {name: private.pop(name, None) for name in _BY_ROW}
                table = Table(values, **fitted.about, **by_row)
                return replace(record, table=table, details=record.details | private)
    raise _other_data(fitted, given)


def _seal(record: Record) -> np.ndarray | None:
    if (table := record.table).is_distributed:
        return None
    private = {key: one for key, one in record.details.items() if key.startswith(_SEALED)}
    private |= {name: value for name in _BY_ROW if (value := getattr(table, name)) is not None}
    return sealing.sealed(private, sealing.key_of(table.values, table.mean, table.covariance))


def _rows_of_cluster(fitted: Table, given: Table) -> Table:
    """Check rows against a fit to a Dask collection, which has only their totals and no order."""
    if fitted.classes or fitted.is_weighted or fitted.has_errors or fitted.predictors:
        raise InputError(
            "The weights, labels, errors and covariates of a Dask collection are not saved, so its "
            "rows cannot be given back. Load the fit alone, and pass them to fit.predict."
        )
    spreads = np.sqrt(np.diag(fitted.covariance))
    gaps = (given.covariance - fitted.covariance) / spreads[:, None], given.mean - fitted.mean
    if given.n != fitted.n or not (np.abs(np.vstack(gaps)) <= _SAME_TOTALS * spreads).all():
        raise _other_data(fitted, given)
    vars(given).update(fitted.about)
    return given


def _other_data(fitted: Table, given: Table) -> InputError:
    sizes = f", with {fitted.n:,} rows and not {given.n:,}" * (fitted.n != given.n)
    return InputError(f"The fit is of other data{sizes}. Pass the same rows, in their order.")

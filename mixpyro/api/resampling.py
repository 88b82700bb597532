"""The checks and the choice of a backend for a fit's bootstrap, and for its test of K."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pandas as pd

from mixpyro import _arguments as arguments
from mixpyro._errors import DataWarning, InputError, MixpyroWarning
from mixpyro._names import public
from mixpyro.data import limits
from mixpyro.inference.bootstrap import SCHEMES, bootstrapped
from mixpyro.inference.em.method import missing_mode
from mixpyro.inference.likelihood_ratio import ratio_test
from mixpyro.inference.run import Run
from mixpyro.models.parameters import Parameters
from mixpyro.models.predictive import evenly_spaced, flattened
from mixpyro.numerics.context import float64, one_blas_thread
from mixpyro.results import relabel
from mixpyro.results.record import Record, Result

_TEST_TOL = 1e-6
_NOTABLE_FAILURES = 0.1
_FEW_REFITS, _MOST_REFITS = 50, 200


def bootstrap(record: Record, replicates: Any, resample: Any, run: Run) -> Record:
    replicates = arguments.integer("replicates", replicates, 2)
    arguments.choice("resample", resample, SCHEMES)
    if record.predicts_from_draws:
        raise InputError(
            f'A fit by "{record.method}" has intervals already, in parameter_summary(). To '
            'bootstrap the mode, fit by "em" or "optimize".'
        )
    _refuse_without_mode(record, "The bootstrap")
    known = record.warnings
    with float64() if record.method == "optimize" else one_blas_thread:
        if record.method == "variational":
            record = _nearest_mode(record)
        record = bootstrapped(record, replicates, resample, run)
    for warning in record.warnings:
        if warning not in known:
            warnings.warn(warning, stacklevel=3)
    return record


def refits(record: Record) -> Parameters:
    """Return some mixtures, along one axis, that spread as the fit's estimates would."""
    if not (record.predicts_from_draws or record.is_bootstrap or missing_mode(record.model)):
        if "_refits" not in vars(record):
            own = bootstrap(record, _FEW_REFITS, "dirichlet", Run(record.seed)).draws
            own = relabel.matched(record.observed, record.table, flattened(own), record.parameters)
            vars(record)["_refits"] = own
        return vars(record)["_refits"]
    return evenly_spaced(record.membership_draws or flattened(record.draws), _MOST_REFITS)


def bootstrap_test(record: Record, k: Any, replicates: Any, run: Run) -> pd.DataFrame:
    table, replicates = record.table, arguments.integer("replicates", replicates)
    least = max(len(table.classes), 1)
    if k is None:
        k = range(max(record.k - 1, least), record.k + 1)
    counts = [arguments.integer("k", one, least) for one in (k if isinstance(k, Iterable) else [k])]
    if not counts:
        raise InputError("k must hold at least one number of components to test.")
    _refuse_without_mode(record, "The test")
    if table.is_all_labelled:
        raise InputError("Every row has a label, so K is the number of classes.")
    if isinstance(record.model.concentration, tuple):
        raise InputError("A concentration for each component fixes K. Fit with one for all.")
    if max(counts) >= (distinct := len(table.distinct_rows.values)):
        raise InputError(f"{distinct:,} distinct rows are too few for k={max(counts) + 1}.")
    limits.check_memory(
        64 * table.total * table.d, f"Simulating {table.total:,.0f} rows", "Fit fewer."
    )
    by_em = record.family.offers("em_updates") or record.method == "em"
    method = public("EM")(tol=_TEST_TOL) if by_em else public("Optimize")(tol=_TEST_TOL)
    with method.context():
        found = pd.DataFrame([ratio_test(record, method, one, replicates, run) for one in counts])
    if (failures := replicates - found["replicates"].min()) > _NOTABLE_FAILURES * replicates:
        message = (
            f"{failures:,} of {replicates:,} simulated tables had no sound fit and were left out, "
            "so the p-value is unreliable. Use a prior or a simpler structure."
        )
        warnings.warn(MixpyroWarning(message, code="failed_refits"), stacklevel=3)
    return found.set_index("k")


def _refuse_without_mode(record: Record, work: str) -> None:
    if record.table.is_distributed:
        raise InputError(f"{work} needs the rows in memory. Fit x.compute(), or a sample of it.")
    if reason := missing_mode(record.model):
        raise InputError(f"{work} compares modes, and {reason}. Use another prior.")


def _nearest_mode(record: Record) -> Record:
    model = record.model.narrowed(record.structure, record.k, record.table.d)
    run = Run(record.seed, progress=False)
    mode = public("EM")(Result(record)).fit(model, record.table, run).whole()
    of_data = [one for one in record.warnings if isinstance(one, DataWarning)]
    return replace(mode, warnings=(*of_data, *mode.warnings))

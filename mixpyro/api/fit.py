"""The main entry point, which matches a model with a method, checks the data, and fits."""

import dataclasses
import warnings
from contextlib import nullcontext
from functools import partial
from typing import Any

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro._names import DEFAULT_METHODS, METHODS, MODELS, public
from mixpyro.api.load import fit_of
from mixpyro.api.pilots import Procedure, default_model, fit_with_labels, with_subjects_discounted
from mixpyro.api.result import Fit
from mixpyro.data import checks
from mixpyro.data.impossible import numbered_in
from mixpyro.data.intake import as_table
from mixpyro.data.kinds import UNDECLARED
from mixpyro.data.misleading import refuse_misleading
from mixpyro.data.table import Table
from mixpyro.data.weighting import weighted
from mixpyro.inference.em.method import missing_mode
from mixpyro.inference.k_range import fit_with_room
from mixpyro.inference.method import Method
from mixpyro.inference.run import Run
from mixpyro.models.base import Model
from mixpyro.models.family import Family
from mixpyro.models.logit import COEFFICIENTS
from mixpyro.models.weights import allowed_counts
from mixpyro.numerics.context import float64
from mixpyro.results.fine_steps import narrower_spreads


def fit(
    x: Any,
    model: Model | None = None,
    method: str | Method | None = None,
    *,
    seed: int = 0,
    sample_weight: Any = None,
    weighting: str = "auto",
    subjects: Any = None,
    labels: Any = None,
    errors: Any = None,
    covariates: Any = None,
    as_is: Any = None,
    progress: bool | None = None,
    executor: Any = None,
) -> Fit:
    """Fit a mixture model to a table.

    Parameters
    ----------
    x : array, list, Series, dict of columns, Arrow table, or pandas, polars or Dask frame
        A row for each observation. One-dimensional input is one column, and the fields of a
        structured array are named columns.
    model : Model, optional
        By default a Gaussian mixture with any covariance structure, and K from 1 to 9 or beyond.
        Noise or Student t components replace it if they do better with fewer components. A frame
        of categories alone, or with a compass direction, gets :class:`LatentClassMixture`.
    method : str or settings object, optional
        ``"em"``, ``"optimize"``, ``"variational"``, ``"svi"``, ``"nuts"`` or
        ``"reversible-jump"``, or an object such as ``NUTS(draws=2000)``. Gaussian and Student
        mixtures default to EM, multiple-scale ones to variational EM, shared axes to reversible
        jump, and a family of your own to optimisation.
    seed : int
        The same seed gives the same result, on any executor.
    sample_weight : array of shape (n,), optional
        How much each row counts.
    weighting : "auto", "repeats" or "sampling"
        Whether a weight counts copies of its row, or is a survey's, whose scale means nothing. By
        default weights with fractions are sampling weights. Whole ones are repeats if some are 1 or
        2 or the rows lie on a grid, and are otherwise refused.
    subjects : array of shape (n,), optional
        Each row's subject, as text or numbers. A subject's rows count for as much as they are
        independent, and the bootstrap draws whole subjects.
    labels : array of shape (n,), optional
        Known classes, as text or numbers, with None or NaN where a row's class is unknown. The
        first components are then the classes, which ``fit.classes`` names. Any others are new.
        Labelled rows need not be a random sample of the table.
        Reversible jump takes no labels, so shared axes then default to variational EM.
    errors : array, frame or mapping, optional
        The known standard error of each cell, (n, d), or of each column. A mapping gives those of
        some columns, as arrays or as names of columns of ``x``, which are then not fitted. The
        components describe the values without their errors.
    covariates : frame, array or names of columns of ``x``, optional
        What predicts each row's component, by a multinomial logit. Named columns are not fitted.
        Text and categoricals get a term for each category but the first. Variational EM and
        reversible jump take no covariates, so a built-in model then defaults to EM, or to NUTS if
        its posterior has no mode.
    as_is : str, list of str or True, optional
        Columns to fit although they look like IDs or frequencies, or hold what look like codes for
        missing values. Such columns are otherwise refused. ``True`` stands for all.
    progress : bool, optional
        By default a bar with the time left appears on long work, in a terminal or a notebook.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where starts, candidates and chains run. By default, on threads of this process.

    Examples
    --------
    >>> import mixpyro
    >>> mixpyro.fit(mixpyro.datasets.load("faithful"), mixpyro.GaussianMixture(covariance="VVV")).k
    2
    """
    is_declared, model = model is not None, checked_model(model)
    backend = checked_method(method, model, labels is not None, covariates is not None)
    run = Run.checked(seed, progress, executor)
    reading = {"kinds": model.column_kinds if is_declared else UNDECLARED, "as_is": as_is}
    table = as_table(x, sample_weight, labels, errors, subjects, covariates=covariates, **reading)
    if table.coding is not None and not is_declared:
        is_declared, model = True, checked_model(None, table)
    if table.is_distributed and executor is not None:
        # The rows cannot travel to the tasks, so the executor runs the passes over them instead.
        table, run = table.on(executor), dataclasses.replace(run, executor=None)  # type: ignore[attr-defined]
    _refuse_unusable_input(model, backend, table)
    table = table if x is table else weighted(table, weighting)
    counts = allowed_counts(model, table)
    refuse_misleading(table, as_is)
    notices = checks.check_fittable(table, min(counts), max(counts))
    table = with_subjects_discounted(table)
    notices += (*model.notices(table),)
    numbering = nullcontext() if table.is_distributed else numbered_in(table.values)
    with backend.context(), run.bar(0, "Fitting"), numbering:
        model.check_rows(table)
        _refuse_unsupported_pair(model, backend, table)
        try:
            fitted = partial(fit_with_labels, _procedure(model, is_declared))
            record = fitted(backend, model, table, run)
            if spreads := narrower_spreads(record):
                record = fitted(backend, model.but(spreads=spreads), table, run)
                record = dataclasses.replace(record, model=record.model.but(spreads=None))
        finally:
            table.release_rows()
    record.table.release_rows()
    if record.model.is_discrete(record.parameters):
        # Counts pile up by nature. Only fitted components show that a family is discrete.
        notices = tuple(notice for notice in notices if notice.code not in ("piles", "binary"))
    record = dataclasses.replace(record, warnings=(*notices, *record.warnings))
    for warning in record.warnings:
        warnings.warn(warning, stacklevel=2)
    return fit_of(record)


def _procedure(model: Model, is_declared: bool) -> Procedure:
    if not is_declared:
        from mixpyro.api.challenge import best_of_three

        return best_of_three
    if model.has_right_angles:
        from mixpyro.api.right_angles import fit_at_right_angles

        return fit_at_right_angles
    return fit_with_room


def checked_model(model: Any, table: Table | None = None) -> Model:
    if model is None:
        return default_model(table)
    if not isinstance(model, Model):
        options = ", ".join(f"mixpyro.{name}()" for name in MODELS.values())
        options += ", mixpyro.Mixture(family)"
        hint = f" Did you mean method={model!r}?" if str(model) in METHODS else ""
        if isinstance(model, Family):
            hint = f" Did you mean mixpyro.Mixture({model!r})?"
        raise InputError(f"model must be one of {options}, not {model!r}.{hint}")
    return model


def checked_method(
    method: Any, model: Model, has_labels: bool = False, has_covariates: bool = False
) -> Method:
    if isinstance(method, Method):
        return method
    if method is None:
        method = DEFAULT_METHODS.get(type(model).__name__, "em")
        if has_covariates and not public(METHODS[method]).takes_covariates:
            method = "nuts" if missing_mode(model) else "em"
        if has_labels and not public(METHODS[method]).takes_labels:
            method = "variational"
    return public(METHODS[arguments.choice("method", method, METHODS)])()


def _refuse_unusable_input(model: Model, backend: Method, table: Table) -> None:
    name = f'method "{backend.name}"'
    if table.is_distributed and not backend.takes_distributed:
        raise InputError(
            f"The {name} needs the rows in memory. Pass x.compute(), or use "
            '"em" or "variational", which run on a Dask collection.'
        )
    if table.classes and not backend.takes_labels:
        raise InputError(
            f'The {name} does not take known labels. Use "em", "variational", "optimize", "svi" '
            'or "nuts".'
        )
    if table.predictors and not backend.takes_covariates:
        raise InputError(
            f'The {name} does not take covariates. Use "em", "optimize", "svi" or "nuts".'
        )
    if table.predictors and COEFFICIENTS in model.bind(table)[0].family.parameters:
        raise InputError(f"With covariates, a family cannot call a parameter {COEFFICIENTS!r}.")
    if table.has_errors:
        checks.refuse_errors(model)


def _refuse_unsupported_pair(model: Model, backend: Method, table: Table) -> None:
    if (reason := backend.refusal(model, table)) is None:
        return
    methods = [checked_method(name, model) for name in METHODS]
    methods = [one for one in methods if one.takes_labels or not table.classes]
    methods = [one for one in methods if one.takes_covariates or not table.predictors]
    with float64():
        able = [one.name for one in methods if one.refusal(model, table) is None]
    others = ", ".join(f'"{name}"' for name in able) or "none"
    raise InputError(
        f'The method "{backend.name}" cannot fit this {type(model).__name__}: {reason}. '
        f"Methods that can: {others}."
    )

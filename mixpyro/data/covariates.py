"""The checks on covariates, which are read as a table of their own."""

from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np

from mixpyro._errors import InputError
from mixpyro.data import coercion
from mixpyro.data.codes import far_codes
from mixpyro.data.frequencies import frequencies
from mixpyro.data.misleading import on_codes
from mixpyro.data.predictors import INTERCEPT, Predictors
from mixpyro.data.scales import RESIDUE, correlation
from mixpyro.data.table import Table
from mixpyro.data.wording import counted, listed, quoted

_COLLINEAR = 1e-10
_OF_INDICATOR = 0.5  # the s.d. of an even one. By its own, a rare level would have no prior.


def parted(x: Any, covariates: Any, keeps: bool = False) -> tuple[Any, Any]:
    """Take covariates that are given by their names out of the frame ``x``, unless it ``keeps``."""
    names = [covariates] if isinstance(covariates, str) else covariates
    if not (isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)):
        return x, covariates
    x = x if coercion.library_of(x).startswith("dask") else coercion.frame_or_array(x)
    own = dict(zip(map(str, getattr(x, "columns", ())), getattr(x, "columns", ()), strict=True))
    if absent := [name for name in names if name not in own]:
        # Then they are one covariate's categories.
        if not isinstance(covariates, str) and len(names) == len(x):
            return x, covariates
        raise InputError(f"covariates names {listed(absent)}, which the data lack as a column.")
    if not names:
        return x, None
    labels = [own[name] for name in names]
    return x if keeps else x.drop(columns=labels), x[labels]


def predictors_of(own: Table, fitted: Collection[str], as_is: Collection[str]) -> Predictors:
    """Return the predictors of a table of covariates, whose terms must differ from each other."""
    columns = own.columns if own.named else tuple(f"z{at + 1}" for at in range(own.d))
    predictors = Predictors(columns, own.named, own.coding)
    if both := [name for name in columns if name in fitted and own.named]:
        raise InputError(
            f"{listed(both)} cannot be both a fitted column and a covariate. Leave it out of the "
            "data, or give covariates by their names, which takes them out."
        )
    coercion.refuse_repeated_names((INTERCEPT, *predictors.terms))
    own.map_rows(partial(terms_of, predictors))  # which names a missing cell by its row
    low, high = own.profile.low, own.profile.high
    if (is_constant := ~(high - low > RESIDUE * np.maximum(-low, high))).any():
        raise InputError(f"The covariate {quoted(columns[is_constant.argmax()])} is constant.")
    found = zip(columns, own.derived(frequencies), strict=True)
    if fact := on_codes({name: far_codes(column) for name, column in found if name not in as_is}):
        raise InputError(
            f"{fact} Drop those rows. If the values are real, name the covariate in as_is= (on "
            "the command line, --as-is)."
        )
    centre = np.sum(own.over_pieces(_sums, predictors), axis=0) / own.total
    covariance = np.sum(own.over_pieces(_scatter, predictors, centre), axis=0) / own.total
    values, axes = np.linalg.eigh(correlation(covariance))
    if values[0] < _COLLINEAR:
        names = [
            term for term, part in zip(predictors.terms, axes[:, 0], strict=True) if part**2 > 1e-6
        ]
        raise InputError(
            f"The covariates {listed(names)} are collinear, so their effects cannot be told apart. "
            "Leave one out."
        )
    scale = np.where(predictors.is_indicator, _OF_INDICATOR, np.sqrt(np.diag(covariance)))
    return predictors._replace(centre=centre, scale=scale)


def terms_of(predictors: Predictors, values: np.ndarray) -> np.ndarray:
    """Return the terms of these coded covariates, of which none may be missing."""
    if (is_missing := np.isnan(values)).any():
        row, column = np.argwhere(is_missing)[0]
        raise InputError(
            f"The covariate {quoted(predictors.columns[column])} is missing in "
            f"{counted(int(is_missing[:, column].sum()), 'row')}, first in row {row} (counting "
            "from 0). The model says nothing of a covariate's own values, so drop those rows, "
            "fill them in, or give them a category."
        )
    return predictors.matrix(values)


def _sums(values: np.ndarray, weights: np.ndarray, predictors: Predictors) -> np.ndarray:
    return weights @ terms_of(predictors, values)


def _scatter(
    values: np.ndarray, weights: np.ndarray, predictors: Predictors, centre: Any
) -> np.ndarray:
    gaps = predictors.matrix(values) - centre
    return (gaps.T * weights) @ gaps

"""The comparison of several models and methods on one table, by their scores on held-out rows."""

import contextlib
import time
import warnings
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError, SelectionWarning
from mixpyro.api.pilots import with_subjects_discounted
from mixpyro.data.intake import as_table
from mixpyro.data.kinds import UNDECLARED
from mixpyro.data.limits import check_memory
from mixpyro.data.misleading import refuse_misleading
from mixpyro.data.table import Table
from mixpyro.data.weighting import weighted
from mixpyro.data.wording import counted
from mixpyro.inference.run import Run
from mixpyro.studies.candidates import (
    Candidate,
    Fitted,
    Pair,
    checked_candidates,
    failure,
    warnings_kept_quiet,
)
from mixpyro.studies.comparison import Comparison
from mixpyro.studies.scores import adjusted_rand_index, mean_and_error
from mixpyro.studies.tasks import as_finished


class _Attempt(NamedTuple):
    seconds: float
    fitted: Fitted | None = None  # of the whole table
    log_densities: np.ndarray | None = None  # of a fold's held-out rows
    converged: bool | None = None
    error: str = ""


class Folds:
    """The part of each row's weight that each fold holds out.

    Holding a weighted row out whole would take an entire bin from binned data, and no candidate
    could predict it. Under a design, though, a row or a subject is one unit, and stays whole.
    """

    def __init__(self, table: Table, count: int, rng: np.random.Generator) -> None:
        weights = np.ones(table.n) if table.sample_weight is None else table.sample_weight
        units, kind = (
            (np.arange(table.n), "row") if table.subjects is None else (table.subjects, "subject")
        )
        dealt = rng.permutation(np.unique(units[weights > 0]))
        if count > len(dealt):
            raise InputError(
                f"folds={count} is more than the {counted(len(dealt), kind)}. Ask for fewer."
            )
        check_memory(16 * table.n * count, f"Keeping {count:,} folds", "Ask for fewer.")
        # First copies are dealt in turn, so that no fold is empty. Repeats fall at random.
        repeats, parts = np.maximum(np.ceil(weights) - 1, 0) * (not table.has_design), 0 * units
        parts[dealt] = np.arange(len(dealt)) % count
        self._shares = rng.multinomial(repeats.astype(np.int64), [1 / count] * count).astype(float)
        self._shares[np.arange(table.n), parts[units]] += weights - repeats

    def fold(self, table: Table, part: int) -> tuple[Table, np.ndarray]:
        """Return the table to fit, and the rows held out."""
        remaining = np.delete(self._shares, part, axis=1).sum(axis=1)
        kept = remaining > 0
        rest = replace(
            table,
            values=table.values[kept],
            sample_weight=None if table.sample_weight is None else remaining[kept],
            subjects=None if table.subjects is None else table.subjects[kept],
        )
        return rest, table.values[self._shares[:, part] > 0]

    def held_out_weights(self) -> np.ndarray:
        """Return the weights of the held-out rows, fold after fold."""
        return self._shares.T[self._shares.T > 0]


def compare(
    x: Any,
    candidates: Any,
    *,
    labels: Any = None,
    folds: int | None = 5,
    seed: int = 0,
    sample_weight: Any = None,
    weighting: str = "auto",
    subjects: Any = None,
    as_is: Any = None,
    progress: bool | None = None,
    executor: Any = None,
) -> Comparison:
    """Fit several models and methods to one table, and rank them by cross-validated log density.

    That score means the same for every candidate. BIC, the free energy (the evidence lower bound,
    or ELBO) and posterior probabilities do not, so each candidate uses its own only to choose its
    K, which it does afresh in every fold. A candidate that raises an error becomes a row with its
    message.

    Parameters
    ----------
    x : array, list, Series, or pandas or polars frame
    candidates : dict or list
        A candidate is a model, a ``(model, method)`` pair, or a scikit-learn estimator. The model
        None stands for the default, as in :func:`fit`. A dict gives them names. An estimator is
        any object with ``fit`` and ``predict``. A copy is fitted, with a ``random_state`` of None
        set from ``seed``, and a search stands for its best estimator. Its K is ``n_components_``,
        or else the number of its labels other than -1.
    labels : array of shape (n,), optional
        Known classes, for the adjusted Rand index. Rows with a missing class are left out of it.
    folds : int or None
        Each candidate is fitted once to all rows and once without each fold. With ``None`` there
        is no cross-validation, and so no ranking.
    seed, sample_weight, weighting, subjects, progress
        As in :func:`fit`. The repeats that a weight stands for are dealt among the folds. A row
        with a sampling weight, and a subject, go to one fold whole.
    as_is : optional
        As in :func:`fit`.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where the fits run. By default they run here, one after another.

    Returns
    -------
    Comparison
        The result, with ``table``, ``fits`` and ``plot()``.

    Examples
    --------
    >>> import mixpyro
    >>> models = {f"K = {k}": mixpyro.GaussianMixture(k, "VVV") for k in (1, 2)}
    >>> mixpyro.compare(mixpyro.datasets.load("faithful"), models).table.index[0]
    'K = 2'
    """
    candidates, run = checked_candidates(candidates), Run.checked(seed, progress, executor)
    # Kinds change no number, so each candidate's table differs only in its coding.
    read = partial(as_table, x, sample_weight, subjects=subjects, as_is=as_is)
    kinds = {name: one.kinds for name, one in candidates.items() if isinstance(one, Pair)}
    widest = min(kinds.values(), key=lambda own: (own is None, own == UNDECLARED), default=None)
    table = weighted(read(kinds=widest), weighting)
    if table.is_distributed:
        raise InputError("compare needs the rows in memory. Pass x.compute(), or a sample of it.")
    refuse_misleading(table, as_is)
    table = with_subjects_discounted(table)
    tables = dict.fromkeys(candidates, table)
    for name, own in kinds.items() if table.coding is not None else ():
        try:
            tables[name] = replace(table, coding=read(kinds=own).coding)
        except InputError as error:
            raise InputError(f"For the candidate {name!r}: {error}") from None
    labels = None if labels is None else _checked_labels(labels, x, table)
    split = None if folds is None else Folds(table, arguments.integer("folds", folds, 2), run.rng())
    recording = None if folds is None else _shared_recording(candidates, tables)
    parts = [None, *range(folds or 0)]
    tasks = {
        (name, part): (candidate, tables[name], split, part, recording, run.seed)
        for name, candidate in candidates.items()
        for part in parts
    }
    with warnings_kept_quiet(), contextlib.closing(as_finished(_try, tasks, run, "Fits")) as done:
        attempts = dict(done)
    rows, fits, scores = {}, {}, {}
    for name in candidates:
        whole, *refits = (attempts[name, part] for part in parts)
        rows[name] = _row(whole, refits, labels, table)
        if whole.fitted is not None:
            fits[name] = whole.fitted.result
            if refits and all(refit.log_densities is not None for refit in refits):
                scores[name] = np.concatenate([refit.log_densities for refit in refits])
    _report_errors({name: row["error"] for name, row in rows.items()}, any_fitted=bool(fits))
    if split is not None:
        for name, cells in _ranking(scores, split.held_out_weights()).items():
            rows[name] |= cells
    return Comparison(rows, fits, has_folds=split is not None, has_labels=labels is not None)


def _shared_recording(candidates: dict[str, Candidate], tables: dict[str, Table]) -> Any:
    """Return the first steps and limits that a candidate has, if all can be scored by them."""
    models = {name: one.model for name, one in candidates.items() if isinstance(one, Pair)}
    recordings = []
    for name, model in models.items():
        with contextlib.suppress(InputError):  # which the candidate's own row will report
            recordings.append(model.bind(tables[name])[0].recording.for_results)
    recordings.sort(key=lambda one: (not one.has_limits, not one.has_intervals))
    if sum(model.takes_intervals for model in models.values()) == len(candidates):
        return next(iter(recordings), None)
    if any(one.has_limits for one in recordings):
        message = (
            "The table is censored, but some candidates know no limits. So all are scored by their "
            "plain densities, which favour a component on the pile at a limit."
        )
        warnings.warn(SelectionWarning(message, code="piles"), stacklevel=3)
    return None


def _try(
    candidate: Candidate,
    table: Table,
    split: Folds | None,
    part: int | None,
    recording: Any,
    seed: int,
) -> _Attempt:
    """Fit the whole table, or all but one fold."""
    own, held_out = table, None
    if split is not None and part is not None:
        own, held_out = split.fold(table, part)

    def named(values: np.ndarray) -> Any:
        if table.coding is not None and table.coding.has_text:
            return table.coding.frame(values, table.columns)
        return pd.DataFrame(values, columns=list(table.columns)) if table.named else values.copy()

    began = time.perf_counter()
    try:
        fitted = candidate.fit(named(own.values), seed, own)
        seconds = time.perf_counter() - began
        if held_out is None:
            return _Attempt(seconds, fitted)
        return _Attempt(
            seconds, None, fitted.log_densities(named(held_out), recording), fitted.converged
        )
    except Exception as error:
        where = "" if part is None else f"Without fold {part + 1}: "
        return _Attempt(time.perf_counter() - began, error=where + failure(error))


def _row(
    whole: _Attempt, refits: list[_Attempt], labels: np.ndarray | None, table: Table
) -> dict[str, Any]:
    errors = (attempt.error for attempt in (whole, *refits) if attempt.error)
    row: dict[str, Any] = {"seconds": whole.seconds, "error": next(errors, "")}
    if whole.fitted is None:
        return row
    row |= whole.fitted.description()
    if labels is not None:
        row["ari"] = adjusted_rand_index(labels, whole.fitted.labels, table.sample_weight)
    if refits:
        row["refit_seconds"] = np.median([refit.seconds for refit in refits])
    if unsettled := sum(refit.converged is False for refit in refits):
        note = f"{unsettled} of the {len(refits)} cross-validation fits did not converge."
        row["warnings"] = f"{row['warnings']} {note}".lstrip()
    return row


def _ranking(scores: dict[str, np.ndarray], weights: np.ndarray) -> dict[str, dict[str, float]]:
    """Return each candidate's mean log density, and its difference from the best with an error.

    Differences are taken row by row, which cancels most of the noise in the means.
    """
    means = {name: mean_and_error(values, weights)[0] for name, values in scores.items()}
    best = max(means, key=means.__getitem__, default="")
    cells = {}
    for name, values in scores.items():
        is_finite = np.isfinite(means[name])
        gap = mean_and_error(values - scores[best], weights) if is_finite else (-np.inf, np.inf)
        cells[name] = {"log_density": means[name], "difference": gap[0], "difference_error": gap[1]}
    return cells


def _report_errors(errors: dict[str, str], any_fitted: bool) -> None:
    told = " ".join(f"{name!r}: {error}" for name, error in errors.items() if error)
    if not any_fitted:
        raise InputError(f"No candidate could be fitted. {told}")
    if told:
        count = counted(sum(map(bool, errors.values())), "candidate")
        warnings.warn(
            SelectionWarning(f"The ranking lacks {count}. {told}", code="unranked"), stacklevel=3
        )


def _checked_labels(labels: Any, x: Any, table: Table) -> np.ndarray:
    known = np.asarray(labels, dtype=object)
    if known.shape != (table.n,):
        raise InputError(
            f"labels has shape {known.shape}, but the data have {counted(table.n, 'row')}. "
            "Give one label for each."
        )
    is_indexed = isinstance(labels, pd.Series) and isinstance(x, pd.Series | pd.DataFrame)
    if is_indexed and not labels.index.equals(x.index):
        raise InputError(
            "labels and the data have different indexes. Pass labels.loc[x.index] to match by "
            "label, or an array to match by position."
        )
    counts = True if table.sample_weight is None else table.sample_weight > 0
    if (pd.notna(known) & counts).sum() < 2:
        raise InputError("labels must give the class of at least two rows.")
    return known

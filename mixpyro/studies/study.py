"""Simulation studies: every candidate on every design, many times over."""

import contextlib
import dataclasses
import os
import time
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError, InterruptedWarning
from mixpyro.inference.run import Run
from mixpyro.studies.candidates import (
    Candidate,
    checked_candidates,
    checked_names,
    count_of_groups,
    failure,
    warnings_kept_quiet,
)
from mixpyro.studies.design import Design
from mixpyro.studies.journal import Journal, Key, Row, fingerprint
from mixpyro.studies.scores import adjusted_rand_index
from mixpyro.studies.tables import Study
from mixpyro.studies.tasks import as_finished

_HELD_OUT_ROWS = 2000


def study(
    designs: Mapping[str, Any],
    candidates: Any,
    replicates: int = 10,
    *,
    path: str | os.PathLike[str] | None = None,
    seed: int = 0,
    progress: bool | None = None,
    executor: Any = None,
) -> Study:
    """Fit every candidate to tables simulated from every design, and score each fit.

    All candidates see the same tables. A table depends only on the seed, the design and its name,
    and the replicate, so adding designs, candidates or replicates changes no other row. A fit that
    raises an error becomes a row with its message, but an error in a design stops the study.

    Under a ``Design``, ``log_density`` is the mean over 2,000 fresh, unrounded rows. Outliers count
    as a class of their own in ``ari``.

    Parameters
    ----------
    designs : dict
        From names to :class:`~mixpyro.designs.Design` objects, or to functions of a NumPy
        generator that return ``(x, labels)`` or ``(x, labels, held_out_rows)``. The true K is the
        number of distinct labels other than -1.
    candidates : dict or list
        As in :func:`compare`.
    replicates : int
        The number of tables from each design.
    path : path, optional
        A file that receives a line of JSON as each fit finishes. Fits already there, even failed
        ones, are not run again, so the same call resumes a stopped study.
    seed : int
        The same seed gives the same rows on any executor, except for the timings.
    progress : bool, optional
        By default a bar appears on long work, in a terminal or a notebook.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where the fits run. By default they run here, one after another.

    Returns
    -------
    Study
        The result, with ``results``, ``k_table()``, ``summary()`` and ``plot()``. After Ctrl-C it
        holds the fits that had finished.

    Examples
    --------
    >>> import mixpyro
    >>> designs = {"apart": mixpyro.designs.zhang(1)}
    >>> found = mixpyro.study(designs, {"EEI": mixpyro.GaussianMixture(covariance="EEI")}, 3)
    >>> found.results["k"].tolist()
    [3, 3, 3]
    """
    designs, candidates = _checked_designs(designs), checked_candidates(candidates)
    run, journal = Run.checked(seed, progress, executor), Journal(path)
    definitions = {
        (design, candidate): fingerprint(run.seed, designs[design], candidates[candidate])
        for design in designs
        for candidate in candidates
    }
    _refuse_redefinitions(journal, definitions)
    # Replicates run outermost, so that a study stopped early is balanced.
    keys: list[Key] = [
        (*cell, replicate)
        for replicate in range(arguments.integer("replicates", replicates))
        for cell in definitions
    ]
    tasks = {
        key: (key, designs[key[0]], candidates[key[1]], run.seed)
        for key in keys
        if key not in journal.rows
    }
    try:
        rows = contextlib.closing(as_finished(_trial, tasks, run, "Study"))
        with warnings_kept_quiet(), rows as finished:
            for key, row in finished:
                journal.add(row | {"definition": definitions[key[:2]]})
    except KeyboardInterrupt:
        if not (done := sum(key in journal.rows for key in keys)):
            raise
        advice = "Give a path to be able to resume." if path is None else "Call again to resume."
        message = f"The study stopped after {done:,} of {len(keys):,} fits. {advice}"
        warnings.warn(InterruptedWarning(message, code="interrupted"), stacklevel=2)
    return Study([journal.rows[key] for key in keys if key in journal.rows], designs, candidates)


def _trial(key: Key, design: Any, candidate: Candidate, seed: int) -> Row:
    """Simulate a table, fit one candidate to it, and return the row of results.

    An error in the fit goes into the row. An error in the design is the study's own, and is raised.
    """
    name, _, replicate = key
    streams = [Run(seed).rng(int(fingerprint(name), 16), replicate, use) for use in range(2)]
    x, labels, held_out = _simulated(name, design, streams[0])
    fit_seed = int(streams[1].integers(2**31))
    row: Row = dict(zip(("design", "candidate", "replicate"), key, strict=True))
    row |= {"true_k": count_of_groups(labels), "seed": fit_seed}
    began = time.perf_counter()
    try:
        fitted = candidate.fit(x, fit_seed)
        seconds = time.perf_counter() - began
        scores: Row = {"ari": adjusted_rand_index(labels, fitted.labels)}
        if (densities := fitted.log_densities(held_out)) is not None:
            scores["log_density"] = float(densities.mean())
    except Exception as error:
        return row | {"seconds": time.perf_counter() - began, "error": failure(error)}
    return row | fitted.description() | scores | {"seconds": seconds}


def _simulated(name: str, design: Any, rng: np.random.Generator) -> tuple[Any, np.ndarray, Any]:
    if isinstance(design, Design):
        # On rounded rows, spikes raise a density without limit, so it is scored on unrounded ones.
        exact = dataclasses.replace(design, rounding=0.0)
        return *design.sample(rng), exact.sample(rng, n=_HELD_OUT_ROWS)[0]
    drawn = design(rng)
    is_tuple = isinstance(drawn, tuple) and len(drawn) in (2, 3)
    if not is_tuple or np.shape(drawn[1]) != np.shape(drawn[0])[:1]:
        raise InputError(
            f"The design {name!r} must return (x, labels) or (x, labels, held_out_rows), with one "
            "label for each row of x."
        )
    return drawn[0], np.asarray(drawn[1]), drawn[2] if len(drawn) == 3 else None


def _checked_designs(designs: Any) -> dict[str, Any]:
    if not isinstance(designs, Mapping):
        raise InputError(
            'designs must be a dict from names to designs, as {"close": mixpyro.designs.zhang(3)}, '
            f"not {designs!r}."
        )
    for name, design in designs.items():
        if not isinstance(design, Design) and not callable(design):
            raise InputError(
                f"The design {name!r} must be a Design or a function of a generator, "
                f"not a {type(design).__name__}."
            )
    return checked_names(list(designs.items()), "design")


def _refuse_redefinitions(journal: Journal, definitions: dict[tuple[str, str], str]) -> None:
    for (design, candidate, _), row in journal.rows.items():
        if definitions.get((design, candidate), row["definition"]) != row["definition"]:
            raise InputError(
                f"{str(journal.path)!r} holds fits of {candidate!r} to {design!r} that were made "
                "with other settings or another seed. Restore those, give what changed a new "
                "name, or use another path."
            )

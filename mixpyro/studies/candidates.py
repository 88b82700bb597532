"""One interface to the candidates of a comparison: a model and method, or an outside estimator."""

import copy
import dataclasses
import inspect
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mixpyro._errors import InputError, MixpyroWarning
from mixpyro.api.fit import checked_method, checked_model, fit
from mixpyro.api.result import Fit
from mixpyro.data.kinds import UNDECLARED
from mixpyro.data.recording import Recording
from mixpyro.data.table import Table
from mixpyro.inference.method import Method
from mixpyro.models.base import Model


class Fitted(NamedTuple):
    """A fitted candidate, described in the terms that all candidates share."""

    result: Any  # a Fit, or the fitted estimator
    k: int
    structure: str | None
    labels: np.ndarray
    converged: bool | None  # None if the estimator does not say
    log_prob: Callable[[Any], np.ndarray] | None  # None without a density in the table's units
    warnings: tuple[str, ...] = ()

    def description(self) -> dict[str, Any]:
        """Return the cells that this fit has in a table of results."""
        return {
            "k": self.k,
            "structure": self.structure,
            "converged": self.converged,
            "warnings": " ".join(self.warnings),
        }

    def log_densities(self, rows: Any, recording: Recording | None = None) -> np.ndarray | None:
        """Score rows by a recording that all candidates share, or else as exact values."""
        if self.log_prob is None or rows is None:
            return None
        log_prob = self.log_prob
        if isinstance(self.result, Fit):
            shared = recording or Recording.exact(len(self.result.columns))
            shared = dataclasses.replace(shared, coding=self.result.record.table.coding)
            log_prob = Fit(dataclasses.replace(self.result.record, recording=shared)).log_prob
        found = np.asarray(log_prob(rows), dtype=float)
        # A mean would pass over NaN, and so reward a candidate for breaking down.
        if found.shape != (len(rows),) or np.isnan(found).any():
            raise ValueError("The fit does not give a log density for every held-out row.")
        return found


@dataclass(frozen=True)
class Pair:
    """A candidate that is a mixpyro model with a method."""

    model: Model
    method: Method
    is_declared: bool = True

    @property
    def name(self) -> str:
        model = _in_brief(self.model) if self.is_declared else "the default"
        return f"{model} by {_in_brief(self.method)}"

    @property
    def kinds(self) -> Any:
        return self.model.column_kinds if self.is_declared else UNDECLARED

    def fit(self, x: Any, seed: int, table: Table | None = None) -> Fitted:
        """Fit the rows ``x``, with whatever their ``table`` says about them."""
        with warnings_kept_quiet():
            found = fit(
                x if table is None else dataclasses.replace(table),  # with summaries of its own
                self.model if self.is_declared else None,
                self.method,
                seed=seed,
                as_is=True,
                progress=False,
            )
        found.record.whole()
        notes = tuple(str(warning) for warning in found.record.warnings)
        return Fitted(
            found, found.k, found.structure, found.labels, found.converged, found.log_prob, notes
        )


@dataclass(frozen=True)
class Estimator:
    """A candidate with scikit-learn's ``fit``, and its ``predict`` or ``labels_``."""

    template: Any

    @property
    def name(self) -> str:
        is_sklearn = hasattr(self.template, "get_params")
        return " ".join(repr(self.template).split()) if is_sklearn else type(self.template).__name__

    def fit(self, x: Any, seed: int, table: Table | None = None) -> Fitted:
        estimator, weights = self._fresh(seed), None if table is None else table.sample_weight
        if table is not None and table.n_subjects and not table.is_sampled:
            weights = (
                weights if "sample_weight" in inspect.signature(estimator.fit).parameters else None
            )
        estimator.fit(x, **({} if weights is None else {"sample_weight": weights}))
        chosen = getattr(estimator, "best_estimator_", estimator)
        last = chosen.steps[-1][1] if hasattr(chosen, "steps") else chosen
        labels = np.asarray(last.labels_ if hasattr(last, "labels_") else chosen.predict(x))
        converged = getattr(last, "converged_", None)
        return Fitted(
            result=estimator,
            k=int(getattr(last, "n_components_", count_of_groups(labels))),
            structure=getattr(last, "covariance_type", None),
            labels=labels,
            converged=None if converged is None else bool(converged),
            log_prob=chosen.score_samples if _has_density(chosen) else None,
        )

    def _fresh(self, seed: int) -> Any:
        """Return an unfitted copy, seeded wherever the user left the seed open."""
        if not hasattr(self.template, "get_params"):
            return copy.deepcopy(self.template)
        from sklearn.base import clone

        estimator = clone(self.template)
        open_seeds = {
            name: seed % 2**32
            for name, value in estimator.get_params().items()
            if name.rpartition("__")[2] == "random_state" and value is None
        }
        return estimator.set_params(**open_seeds)


Candidate = Pair | Estimator


def checked_candidates(candidates: Any) -> dict[str, Candidate]:
    """Return the candidates by name, from a mapping or a list whose members name themselves."""
    if isinstance(candidates, Mapping):
        named = [(name, _candidate(value)) for name, value in candidates.items()]
    elif isinstance(candidates, list | tuple):
        named = [(candidate.name, candidate) for candidate in map(_candidate, candidates)]
    else:
        raise InputError(
            f"candidates must be a list, or a dict from names to candidates, not {candidates!r}."
        )
    return checked_names(named, "candidate")


def checked_names(named: list[tuple[Any, Any]], noun: str) -> dict[str, Any]:
    names = [name for name, _ in named]
    if not names:
        raise InputError(f"Give at least one {noun}.")
    for name in names:
        if not isinstance(name, str):
            raise InputError(f"The name of a {noun} must be text, not {name!r}.")
        if names.count(name) > 1:
            raise InputError(f"Two {noun}s are called {name!r}. Name them in a dict.")
    return dict(named)


def count_of_groups(labels: np.ndarray) -> int:
    """Count the distinct labels, leaving out the -1 that marks noise."""
    return len(set(labels.tolist()) - {-1})


def failure(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


def warnings_kept_quiet() -> warnings.catch_warnings:
    """Return a context that silences mixpyro's warnings, which go into a fit's row instead.

    Warning filters belong to the whole process, so the code that starts threads enters this context
    too, and is the last to restore them.
    """
    return warnings.catch_warnings(action="ignore", category=MixpyroWarning)


def _candidate(value: Any) -> Candidate:
    if value is None or isinstance(value, Model):
        value = value, None
    if isinstance(value, tuple | list) and len(value) == 2:
        model = checked_model(value[0])
        return Pair(model, checked_method(value[1], model), value[0] is not None)
    clusters = hasattr(value, "predict") or hasattr(value, "fit_predict")
    if hasattr(value, "fit") and clusters and not isinstance(value, type):
        return Estimator(value)
    raise InputError(
        "A candidate is a model, a (model, method) pair, or an estimator with fit and predict, "
        f"not {value!r}. Pairs go inside the list: [(model, method), ...]."
    )


def _has_density(estimator: Any) -> bool:
    """Return whether ``score_samples`` is a log density of the rows as they were given.

    A pipeline's density is that of its transformed rows, and an outlier detector's score is no
    density.
    """
    if not hasattr(estimator, "score_samples") or len(getattr(estimator, "steps", ())) > 1:
        return False
    if not hasattr(estimator, "__sklearn_tags__"):
        return True
    return estimator.__sklearn_tags__().estimator_type in ("density_estimator", "DensityEstimator")


def _in_brief(value: Any) -> str:
    """Describe a model, prior or method by the arguments that differ from its defaults."""
    if not dataclasses.is_dataclass(value):
        return f"<{type(value).__name__}>" if hasattr(value, "shape") else repr(value)
    fields = dataclasses.fields(value)
    needed = [
        f.name for f in fields if f.init and f.default is f.default_factory is dataclasses.MISSING
    ]
    plain = type(value)(**{name: getattr(value, name) for name in needed})  # type: ignore[misc]
    changed = [
        f"{field.name}={brief}"
        for field in fields
        if field.repr
        and (brief := _in_brief(getattr(value, field.name)))
        != (None if field.name in needed else _in_brief(getattr(plain, field.name)))
    ]
    return f"{type(value).__name__}({', '.join(changed)})"

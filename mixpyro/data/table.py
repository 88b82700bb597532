"""The checked data of one fit, with the summaries that priors and starts need."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self, TypeVar

import numpy as np

from mixpyro.data import scales
from mixpyro.data.beside import with_known
from mixpyro.data.coding import Coding
from mixpyro.data.distinct_rows import KEPT_ROWS, WeightedRows, smallest, smallest_hashes
from mixpyro.data.impossible import numbered_in
from mixpyro.data.labelling import Labelling
from mixpyro.data.observations import LocalRows, Rows, blocks_of
from mixpyro.data.predictors import Predictors
from mixpyro.data.profile import Profile, merged_profile, pieces, profile_of
from mixpyro.numerics.arrays import empty_rows

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Table:
    """The rows of a fit, in the user's units. Every summary counts a weight as so many repeats.

    Backends that accept a distributed table use the summaries and ``rows``, never ``values``.
    """

    values: np.ndarray  # (n, d) float64; NaN marks a missing cell
    columns: tuple[str, ...]
    sample_weight: np.ndarray | None = None
    named: bool = False  # whether the names came from the user
    classes: tuple[Any, ...] = ()  # those that known labels name; component c is class c
    known: np.ndarray | None = None  # (n,) each row's position among them, or NaN if unknown
    reading: dict[str, Any] | None = None  # how its file was read, if it came from one
    errors: np.ndarray | None = None  # (n, d) each cell's standard error, or 0
    subjects: np.ndarray | None = None  # (n,) each row's, numbered from 0
    # With either of these, the weights add up to an effective sample size.
    n_subjects: int = 0
    is_sampled: bool = False
    # The fields of `labelling`. By default each class is one component, with one weight for all.
    kin: tuple[int, ...] = ()
    class_weights: tuple[float, ...] = ()
    coding: Coding | None = None  # unless all columns are normal
    predictors: Predictors | None = None  # of membership
    covariates: np.ndarray | None = None  # (n, terms) their values

    ABOUT = (
        *("columns", "named", "classes", "reading"),
        *("n_subjects", "is_sampled", "kin", "class_weights", "coding", "predictors"),
    )
    is_distributed = False
    has_rows = True  # which a saved fit's table may not

    def marked_limits(self, name: str) -> list[float | None]:
        """Return the floor and the ceiling that a column's file marked, as by <0.5."""
        return (self.reading or {}).get("limits", {}).get(name, [None, None])

    @property
    def about(self) -> dict[str, Any]:
        """The fields that say nothing of any row."""
        return {name: getattr(self, name) for name in self.ABOUT}

    def but(self, **changes: Any) -> Self:
        """Return a copy that keeps any summaries, so change nothing that those have read."""
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), **changes)
        vars(changed).pop("_rows", None)
        return changed

    def reweighted(self, function: Callable[[Any], Any]) -> "Table":
        return replace(self, sample_weight=function(self.sample_weight))

    @property
    def as_recorded(self) -> "Table":
        """The table for finding ties, where a heavy sampling weight is no pile of equal values."""
        return self.derived(_unweighted) if self.is_sampled else self

    @property
    def has_design(self) -> bool:
        """Whether the rows came by sampling weights or from subjects, so that no weight repeats."""
        return self.is_sampled or self.n_subjects > 0

    @property
    def labelling(self) -> Labelling:
        return Labelling(self.kin or tuple(range(len(self.classes))), self.class_weights)

    @property
    def n(self) -> int:
        return len(self.values)

    @property
    def d(self) -> int:
        return len(self.columns)

    @property
    def normal_columns(self) -> np.ndarray:
        """The places of the columns that are normal or log-normal."""
        return np.arange(self.d) if self.coding is None else self.coding.normal

    def kind(self, column: int) -> str:
        return "normal" if self.coding is None else self.coding.columns[column].kind

    @property
    def total(self) -> float:
        """The sample size: the summed weight of the rows that hold a value."""
        return self.profile.total

    @property
    def labelled(self) -> "Table":
        """The table with any ``errors`` and ``covariates``, and last ``known``, or else itself.

        Those then stay with their row through sampling, blocking and travel to a worker.
        """
        return self._with_known if self.classes or self.has_errors or self.predictors else self

    @cached_property
    def has_errors(self) -> bool:
        return self.errors is not None

    @cached_property
    def is_weighted(self) -> bool:
        return self.sample_weight is not None

    @cached_property
    def labelled_weight(self) -> float:
        return float(self.labelled.profile.observed[-1]) if self.classes else 0.0

    @property
    def is_all_labelled(self) -> bool:
        return self.labelled_weight > self.total * (1 - 1e-12)

    @cached_property
    def _with_known(self) -> "Table":
        values = with_known(self.values, self.known, self.errors, self.covariates)
        return Table(values, self.labelled_columns, self.sample_weight)

    @property
    def labelled_columns(self) -> tuple[str, ...]:
        errors = (f"error of {name}" for name in self.columns)
        if self.predictors:
            return *self.columns, *errors, *self.predictors.terms, "class"
        return *self.columns, *(errors if self.has_errors else ()), "class"

    @property
    def counted_rows(self) -> WeightedRows:
        """The rows of positive weight, in their order, with their weights."""
        if (weights := self.sample_weight) is None:
            return WeightedRows(self.values, np.ones(self.n))
        return WeightedRows(self.values[weights > 0], weights[weights > 0])

    @property
    def row_weights(self) -> np.ndarray:
        """How much each row counts, (n,), which is nothing if it has no values."""
        weights = np.ones(self.n) if self.sample_weight is None else self.sample_weight.copy()
        weights[empty_rows(self.values)] = 0.0
        return weights

    def completed(self, rows: np.ndarray) -> np.ndarray:
        """Return rows less the centre, with missing cells at the mean and nothing beside them."""
        values = rows[:, : self.d]
        return np.where(np.isnan(values), self.mean, values) - self.centre

    def over_pieces(self, function: Callable[..., T], *arguments: Any) -> list[T]:
        """Call ``function(values, weights, *arguments)`` on each piece of the rows that count."""
        return [function(*piece, *arguments) for piece in pieces(self.values, self.sample_weight)]

    def map_rows(self, function: Callable[[np.ndarray], np.ndarray]) -> Any:
        """Apply a row-wise function to all rows. The result is lazy for a distributed table."""
        with numbered_in(self.values):
            return function(self.values)

    @cached_property
    def profile(self) -> Profile:
        hashes = smallest(np.concatenate(self.over_pieces(smallest_hashes)))
        return merged_profile(self.over_pieces(profile_of, hashes[-1]))

    @cached_property
    def centre(self) -> np.ndarray:
        """The column medians, (d,), which all arithmetic subtracts from the rows."""
        middle = self.profile.low / 2 + self.profile.high / 2
        found = scales.medians(*self.profile.distinct_rows)
        return np.where(np.isnan(found), middle, found)

    @cached_property
    def mean(self) -> np.ndarray:
        sums = np.sum(self.over_pieces(_sum_about, self.centre), axis=0)
        return self.centre + sums / self.profile.observed

    @cached_property
    def covariance(self) -> np.ndarray:
        """The covariance, (d, d), with divisor ``total`` and missing cells at the column mean."""
        return np.sum(self.over_pieces(_scatter_about, self.mean), axis=0) / self.total

    @cached_property
    def distinct_rows(self) -> WeightedRows:
        """A sample of distinct rows, with missing cells filled and weights totalling ``total``."""
        values, weights = self.profile.distinct_rows
        filled = np.where(np.isnan(values), self.mean, values)
        return WeightedRows(filled, weights * (self.total / weights.sum()))

    @cached_property
    def robust_scales(self) -> np.ndarray:
        return scales.robust_scales(self.profile.distinct_rows)

    @property
    def pilot_rows(self) -> WeightedRows:
        """The rows from which the size of a cluster is estimated."""
        return self.distinct_rows

    @cached_property
    def within_covariance(self) -> np.ndarray:
        found = scales.within_covariance(self.pilot_rows)
        if not self.profile.has_missing:
            return found
        # A column gets back the variance that it lost when its holes were put at its mean.
        return found + np.diag(np.diag(found) * (self.total / self.profile.observed - 1))

    def derived(self, function: Callable[..., T], *arguments: Hashable) -> T:
        """Return ``function(self, *arguments)``, computed once however many candidates ask."""
        memo, key = self.__dict__.setdefault("_derived", {}), (function, *arguments)
        if key not in memo:
            memo[key] = function(self, *arguments)
        return memo[key]

    def extent(self, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows' least and greatest coordinates along each column of ``axes``."""
        ends = np.array(self.over_pieces(_extent, self.mean, axes))
        return ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)

    def rows(self, recording: Any, scales: np.ndarray | None = None) -> Rows:
        """Return all rows as observations. If few are distinct, copies become weights."""
        key = recording, None if scales is None else scales.tobytes()
        if key not in (built := vars(self).setdefault("_rows", {})):
            distinct = self.labelled.profile.distinct_rows
            is_short = len(distinct.values) < KEPT_ROWS and not self.is_sampled
            if is_short and (self.is_distributed or len(distinct.values) < 0.8 * self.n):
                built[key] = self.some_rows(*distinct, recording, scales)
            else:
                built[key] = self.unmerged_rows(recording, scales)
        return built[key]

    def some_rows(self, values: np.ndarray, weights: Any, recording: Any, scales: Any) -> LocalRows:
        """Return rows of ``labelled`` as observations, in columns divided by any ``scales``."""
        blocks = self.cutter(recording, scales)(values, weights)
        total = sum(len(block) if block.weight is None else block.weight.sum() for block in blocks)
        return LocalRows(blocks, float(total))

    def cutter(self, recording: Any, scales: Any) -> Callable[..., list]:
        """Return ``blocks_of`` for this table's rows and weights, which can travel without it."""
        about: Any = {
            "centre": self.centre,
            "labelling": self.labelling,
            "predictors": self.predictors,
        }
        return partial(blocks_of, recording=recording, scales=scales, **about)

    def unmerged_rows(self, recording: Any, scales: Any) -> Any:
        return self.some_rows(self.labelled.values, self.sample_weight, recording, scales)

    def release_rows(self) -> None:
        """Free the blocked copy of the data, which a finished fit has no use for."""
        vars(self).pop("_rows", None)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_rows"}


def _unweighted(table: Table) -> Table:
    return table.reweighted(lambda weights: (weights > 0) * 1.0).but(is_sampled=False)


def _sum_about(values: np.ndarray, weights: np.ndarray, origin: np.ndarray) -> np.ndarray:
    return weights @ _gaps(values, origin)


def _scatter_about(values: np.ndarray, weights: np.ndarray, origin: np.ndarray) -> np.ndarray:
    gaps = _gaps(values, origin)
    return (gaps.T * weights) @ gaps


def _extent(
    values: np.ndarray, weights: np.ndarray, origin: np.ndarray, axes: np.ndarray
) -> np.ndarray:
    along = _gaps(values, origin) @ axes
    return np.stack([along.min(axis=0), along.max(axis=0)]) + origin @ axes


def _gaps(values: np.ndarray, origin: np.ndarray) -> np.ndarray:
    gaps = values - origin
    gaps[np.isnan(gaps)] = 0.0
    return gaps

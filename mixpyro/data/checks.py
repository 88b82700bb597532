"""Checks of whether a table can be fitted at all, and warnings about its features."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mixpyro._errors import DataWarning, InputError, MixpyroWarning
from mixpyro.data import limits
from mixpyro.data.misleading import roles
from mixpyro.data.roles import doubts
from mixpyro.data.scales import RESIDUE
from mixpyro.data.table import Table
from mixpyro.data.ties import ties
from mixpyro.data.views import normal_table
from mixpyro.data.wording import columns_are, counted, joined, listed, percent, quoted
from mixpyro.numerics.arrays import empty_rows

_FEWEST_ROWS = 3
_MANY_CLASSES = 20
_MOST_NAMED = 6
_COLLINEAR = 1e-9
_NEARLY_COLLINEAR = 1e-5
_LEAVE_OUT = "(on the command line, with --exclude)"
_FIRST_LOOK_ROWS = 500
_CLEARLY_THICK = 1e-3
_INVOLVED = 1e-3


def refuse_missing(table: Table, method: str) -> None:
    if table.is_distributed:
        if not table.profile.has_missing:
            return
        where = "The data have missing cells"
    else:
        # A sum is NaN if any of its terms is, and needs no temporary.
        if not (has_gap := np.isnan(table.values.sum(axis=0))).any():
            return
        rows = np.flatnonzero(np.isnan(table.values.sum(axis=1)))
        where = (
            f"{columns_are(_names(table, has_gap), 'has', 'have')} missing cells (NaN) in "
            f"{counted(len(rows), 'row')}, first in row {rows[0]} (counting from 0)"
        )
    raise InputError(
        f"{where}, which {method} cannot use. Drop those rows, with x.dropna() or "
        "--drop-missing, or fit a built-in model, which integrates missing cells out."
    )


def refuse_errors(model: Any) -> None:
    if not model.takes_intervals:
        raise InputError(
            "A family of your own cannot take errors, since only its density is known. "
            "GaussianMixture and the other built-in models can."
        )


def check_fittable(table: Table, smallest_k: int, largest_k: int) -> tuple[MixpyroWarning, ...]:
    """Raise an error for a table that no mixture fits, and otherwise return any warnings."""
    limits.check_fit_size(0 if table.is_distributed else table.n, table.d, largest_k)
    refuse_few_rows(table, smallest_k)
    _refuse_flat_columns(table)
    checks = {
        "collinear": _on_collinearity,
        "rows": _on_rows,
        "binary": _on_binary_columns,
        "columns": _on_columns,
        "classes": _on_classes,
        "categories": _on_categories,
    }
    return tuple(DataWarning(text, code=code) for code, on in checks.items() for text in on(table))


def refuse_few_rows(table: Table, smallest_k: int) -> None:
    if table.total < _FEWEST_ROWS:
        if table.has_design:
            raise InputError(
                f"By their {'subjects' if table.n_subjects else 'weights'} the rows are worth "
                f"{table.total:.3g} independent ones, and a mixture needs at least {_FEWEST_ROWS}."
            )
        if table.sample_weight is None:
            raise InputError(
                f"The data have only {counted(table.total, 'row')} with values. A mixture needs "
                f"at least {_FEWEST_ROWS}, and each row should be one observation."
            )
        raise InputError(
            f"sample_weight adds up to {table.total:.3g}, and a mixture needs at least "
            f'{_FEWEST_ROWS} rows. If the weights are relative, give weighting="sampling".'
        )
    if (distinct := len(table.profile.distinct_rows.values)) < smallest_k:
        raise InputError(
            f"The data have only {counted(distinct, 'distinct row')}, too few for {smallest_k} "
            f"components. Use k={distinct} or less."
        )


def _refuse_flat_columns(table: Table) -> None:
    low, high = table.profile.low, table.profile.high
    if (is_constant := ~(high - low > RESIDUE * np.maximum(-low, high))).any():
        raise InputError(
            f"{columns_are(_names(table, is_constant))} constant, and a column with no spread "
            f"has no density. Leave such columns out {_LEAVE_OUT}."
        )
    if (is_tiny := high - low < limits.SMALLEST_SPREAD).any():
        raise InputError(
            f"{columns_are(_names(table, is_tiny), 'varies', 'vary')} by less than the limit of "
            f"{limits.SMALLEST_SPREAD:g}. Rescale such columns, or take logs."
        )


def _on_collinearity(table: Table) -> Iterator[str]:
    if not len(table.normal_columns):
        return
    table = normal_table(table)
    distinct = len(table.profile.distinct_rows.values)
    if distinct <= table.d:
        yield (
            f"The data have {counted(distinct, 'distinct row')} for {table.d:,} columns, too few "
            "to determine a full covariance, so the result leans on the prior. Spherical or "
            "diagonal covariances, or fewer columns, ask less of the data."
        )
        return
    found = _dependence(table.profile.distinct_rows.values)
    if found.thickness >= _NEARLY_COLLINEAR:
        return
    names, spare = _names(table, found.involved), _names(table, found.redundant)
    choice = "one of them, such as " * (len(spare) == 1)
    remedy = f"Leave out {choice}{listed(spare, len(spare))} {_LEAVE_OUT}."
    if found.thickness < _COLLINEAR:
        relation = "duplicates, up to their units" if len(names) == 2 else "collinear"
        some = "one follows" if len(spare) == 1 else f"{len(spare):,} follow"
        raise InputError(
            f"Columns {listed(names)} are {relation}: {some} exactly from the rest, so the rows "
            f"have no density. {remedy}"
        )
    yield f"Columns {listed(names)} are nearly collinear, which can decide the fit. {remedy}"


def _on_rows(table: Table) -> Iterator[str]:
    if table.is_distributed:
        return
    if len(empty := empty_rows(table.values)):
        yield (
            f"There are no values in {counted(len(empty), 'row')}, first in row {empty[0]} "
            "(counting from 0). Such a row adds nothing to the fit, and its probabilities are "
            "the mixing weights."
        )


def _on_binary_columns(table: Table) -> Iterator[str]:
    values = table.profile.distinct_rows.values
    is_end = (values == table.profile.low) | (values == table.profile.high) | np.isnan(values)
    is_normal = np.isin(np.arange(table.d), table.normal_columns)
    if (is_binary := is_end.all(axis=0) & is_normal).any():
        yield (
            f"{columns_are(_names(table, is_binary), 'has', 'have')} only two values, which cannot "
            "show both a mean and a spread. Components may also split along such a column. "
            'LatentClassMixture fits it as the kind "categorical".'
        )


def _on_columns(table: Table) -> Iterator[str]:
    if doubtful := roles(table):
        yield (
            f"Every column is fitted as a measurement, but {doubts(doubtful)}. Such a column can "
            f"decide the clusters, so leave it out {_LEAVE_OUT}, or confirm it with as_is=."
        )


def on_piles(table: Table, limits: np.ndarray) -> Iterator[str]:
    """Yield a warning about piles at ends that are no ``limits``, and one about point masses."""
    at_ends, inside = [], []
    for column in table.normal_columns:
        name, found, (low, high) = table.columns[column], ties(table)[column], limits[:, column]
        values, counts = found.column
        for at in (at for at in found.piles if low < values[at] < high):
            share, value = percent(counts[at] / counts.sum()), f"{values[at]:.10g}"
            if end := {0: "floor", len(values) - 1: "ceiling"}.get(at):
                at_ends.append(
                    f"column {quoted(name)} has {share} of its rows at its {end} of {value}"
                )
            else:
                inside.append(f"column {quoted(name)} has {share} of its rows at {value}")
    if at_ends:
        yield (
            f"Values pile up at the end of a scale: {_some_of(at_ends)}. This model has no limit "
            "there, so a component may describe the pile rather than a group. A built-in model "
            "takes limits=. If the value is a code for unknown, make those cells missing."
        )
    if inside:
        yield (
            f"One repeated value makes a point mass: {_some_of(inside)}. A component may describe "
            "that value rather than a group. If it was filled in, or is a code for unknown, make "
            "those cells missing. If it is real, count its rows apart and fit the others."
        )


def _some_of(clauses: list[str]) -> str:
    if len(clauses) > _MOST_NAMED:
        clauses = [*clauses[: _MOST_NAMED - 1], f"there are {len(clauses) - _MOST_NAMED + 1} more"]
    return joined(clauses)


def _on_classes(table: Table) -> Iterator[str]:
    classes = table.classes
    if len(classes) > _MANY_CLASSES and 2 * len(classes) > table.labelled_weight:
        yield (
            f"The labels name {len(classes):,} classes, most with a single row. They should be "
            "each row's class, not its ID or a measurement."
        )
    if classes[:1] == (-1,) and classes != (-1, 1):
        yield (
            "The label -1 is taken for a class. If it means unknown, as in scikit-learn, write "
            "None or NaN instead."
        )
    for other, name in _spelled_alike(classes):
        yield (
            f"The labels {quoted(other)} and {quoted(name)} are taken for two classes. If they "
            "are one, spell them alike."
        )


def _on_categories(table: Table) -> Iterator[str]:
    coded: list[Any] = [own for own in (table, table.predictors) if getattr(own, "coding", None)]
    for own in coded:
        for name, column in zip(own.columns, own.coding.columns, strict=True):
            for pair in _spelled_alike(column.levels)[:1]:
                yield (
                    f"In column {quoted(name)}, {listed(pair)} are taken for two categories. If "
                    "they are one, spell them alike."
                )


def _spelled_alike(names: tuple[Any, ...]) -> list[tuple[str, str]]:
    first: dict[str, str] = {}
    texts = (name for name in names if isinstance(name, str))
    pairs = [(first.setdefault(name.strip().casefold(), name), name) for name in texts]
    return [(other, name) for other, name in pairs if other != name]


def _names(table: Table, chosen: np.ndarray) -> list[str]:
    return [table.columns[at] for at in np.flatnonzero(chosen)]


class _Dependence(NamedTuple):
    thickness: float  # of the rows in their thinnest direction, from 0 to 1
    involved: np.ndarray  # a mask of the columns of all thin directions
    redundant: np.ndarray  # and of those that follow from earlier ones


def _dependence(values: np.ndarray) -> _Dependence:
    """Find the directions in which the rows are flat.

    A correlation matrix cannot tell collinear columns from two clusters far apart. So each row is
    taken as a direction from a central row, where its distance no longer counts.
    """
    complete = values[~np.isnan(values).any(axis=1)]
    step = len(complete) // max(_FIRST_LOOK_ROWS, 4 * values.shape[1])
    if step > 1 and (found := _weakest(complete[::step])).thickness > _CLEARLY_THICK:
        return found
    return _weakest(complete)


def _weakest(rows: np.ndarray) -> _Dependence:
    involved, redundant = np.zeros((2, rows.shape[1]), dtype=bool)
    varies = (rows != rows[:1]).any(axis=0)
    if varies.sum() < 2 or len(rows) <= rows.shape[1]:
        return _Dependence(1.0, involved, redundant)
    rows = rows[:, varies]
    gaps = np.abs(rows - np.quantile(rows, 0.5, axis=0, method="lower"))
    units = np.array([np.quantile(gap[gap > 0], 0.25) for gap in gaps.T])
    units = np.maximum(units, 1e-100 * gaps.max(axis=0))
    directions = (rows - rows[(gaps / units).sum(axis=1).argmin()]) / units
    lengths = np.abs(directions).max(axis=1, keepdims=True)
    # The direction to a very close row is mostly rounding error, so it is not scaled up.
    directions /= np.maximum(lengths, 1.0)
    norms = np.linalg.norm(directions, axis=0)
    triangle = np.linalg.qr(directions / np.maximum(norms, 1e-300), mode="r")
    _, singular, axes = np.linalg.svd(triangle)
    thickness = singular / singular[0]
    thin = np.abs(
        axes[thickness < (_COLLINEAR if thickness[-1] < _COLLINEAR else _NEARLY_COLLINEAR)]
    )
    involved[varies] = (thin > _INVOLVED * thin.max(axis=1, keepdims=True)).any(axis=0)
    # The diagonal is each column's distance from those before it.
    redundant[np.flatnonzero(varies)[np.abs(np.diag(triangle)).argsort()[: len(thin)]]] = True
    return _Dependence(float(thickness[-1]), involved, redundant)

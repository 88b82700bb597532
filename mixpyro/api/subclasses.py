"""Several components for a known class, as in mclust's discriminant analysis."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mixpyro._errors import InputError
from mixpyro.api.pilots import judged_by, score
from mixpyro.data.checks import check_fittable
from mixpyro.data.table import Table
from mixpyro.inference.em.method import EM
from mixpyro.inference.k_range import fit_with_room
from mixpyro.inference.run import Run
from mixpyro.models.base import Model
from mixpyro.models.weights import MAX_COMPONENTS
from mixpyro.results.memberships import own_labels
from mixpyro.results.record import Record
from mixpyro.results.scores import ranked

_FIRST_RANGE = 5  # of a class's components, which grows as the default range of K does


def with_subclasses(model: Model, table: Table, run: Run) -> Table:
    """Return the table whose classes are divided into components, as many in all as ``k`` allows.

    A joint fit decides between one component each, the components of each class by itself, and
    those of all rows together. Labelled rows start in them, and may then move within their class.
    """
    classes, judge = len(table.classes), judged_by(model, table)
    most = _FIRST_RANGE if model.has_default_k else max(model.k_prior) - classes + 1
    totals = range(classes, MAX_COMPONENTS + 1) if model.has_default_k else [*model.k_prior]
    found = [table]
    if most > 1:
        found.append(_divided(table, _within_classes(judge, table, most, totals, run)))
    if most > 1 and not table.is_all_labelled:  # few labels may not show what the others do
        pooled = _fit_of(judge, table, np.ones(table.n, dtype=bool), range(1, classes + most), run)
        found += [_divided(table, _where_most(table, own_labels(pooled)))] if pooled else []
    distinct = {own.labelling.kin: own for own in reversed(found) if len(own.classes) in totals}
    if not distinct:
        raise InputError(
            f"The {classes} classes cannot be divided into k={model.k!r} components. Allow "
            f"k={classes}, or leave k out."
        )

    def joint_score(own: Table) -> float:
        alone = judge.but(k=len(own.classes))
        return score(EM().fit(alone, own, run).whole()) if len(distinct) > 1 else 0.0

    return max(distinct.values(), key=joint_score)


def _divided(table: Table, groups: np.ndarray) -> Table:
    """Give each class a component for each of the groups among its rows."""
    assert table.known is not None
    rows = ~np.isnan(table.known) & (table.row_weights > 0)
    pairs, places = np.unique(np.c_[table.known, groups][rows], axis=0, return_inverse=True)
    kin, known = pairs[:, 0].astype(int).tolist(), np.full(table.n, np.nan)
    known[rows] = places.ravel()
    names = [
        f"{table.classes[own]}" + f" ({at - kin.index(own) + 1})" * (kin.count(own) > 1)
        for at, own in enumerate(kin)
    ]
    return replace(table, classes=tuple(names), known=known, kin=tuple(kin))


def _where_most(table: Table, groups: np.ndarray) -> np.ndarray:
    """Move each row whose group is mostly of another class to its own class's largest group."""
    assert table.known is not None
    rows, known = ~np.isnan(table.known), np.nan_to_num(table.known).astype(int)
    counts = np.zeros((len(table.classes), groups.max() + 1))
    np.add.at(counts, (known[rows], groups[rows]), table.row_weights[rows])
    return np.where(counts.argmax(axis=0)[groups] == known, groups, counts.argmax(axis=1)[known])


def _within_classes(
    model: Model, table: Table, most: int, totals: Iterable[int], run: Run
) -> np.ndarray:
    """Return each row's component in its class, under the counts with the best summed BIC."""
    members = [table.known == at for at in range(len(table.classes))]
    fits = [_fit_of(model, table, rows, range(1, most + 1), run) for rows in members]
    best = {0: (0.0, tuple[int, ...]())}  # for each total, its score and each class's count
    for scores in map(_scores_by_k, fits):
        options = [(s + own, (*ks, k)) for s, ks in best.values() for k, own in scores.items()]
        best = {sum(ks): (s, ks) for s, ks in sorted(options)}
    _, counts = max((best[total] for total in totals if total in best), default=best[min(best)])
    groups = np.zeros(table.n)
    for rows, fit, k in zip(members, fits, counts, strict=True):
        if k > 1 and (fit := fit if fit and fit.k == k else _fit_of(model, table, rows, k, run)):
            groups[rows] = own_labels(fit)
    return groups


def _fit_of(model: Model, table: Table, rows: Any, k: range | int, run: Run) -> Record | None:
    """Return None if these rows cannot be fitted alone, as too few cannot."""
    weights = None if table.sample_weight is None else table.sample_weight[rows]
    own = Table(
        table.values[rows], table.columns, weights, is_sampled=table.is_sampled, coding=table.coding
    )
    with suppress(InputError):
        if np.isfinite(own.profile.low).all():
            check_fittable(own, 1, np.max(k))
            grows = model.has_default_k and isinstance(k, range)
            alone = model.but(k=k, has_default_k=grows, concentration=1.0)
            return fit_with_room(EM(), alone, own, run).whole()
    return None


def _scores_by_k(fit: Record | None) -> dict[int, float]:
    """Return the best BIC at each K, where none exceeds that of the chosen fit."""
    if fit is None:
        return {1: 0.0}
    found = ranked(fit).groupby("k")["bic"].max().clip(upper=score(fit) - 1e-3)
    return {1: float(found.min()) - 1} | found.to_dict() | {fit.k: score(fit)}

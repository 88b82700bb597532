"""Several components for a known class, as in the analysis of Hastie and Tibshirani (1996)."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from mixpyro._errors import InputError
from mixpyro.api.pilots import judged_by, score
from mixpyro.data.checks import check_fittable
from mixpyro.data.table import Table
from mixpyro.inference.em.method import EM
from mixpyro.inference.run import Run
from mixpyro.models.base import Model
from mixpyro.results.memberships import own_labels
from mixpyro.results.record import Record
from mixpyro.results.scores import ranked

_MOST_IN_A_CLASS = 9


def with_subclasses(model: Model, table: Table, run: Run) -> Table:
    """Return the table whose classes are divided into components, as many in all as ``k`` allows.

    Each class is fitted by itself. Its labelled rows start in the components found, and may then
    move between them. The division stands only if it also beats one component each in a joint fit.
    """
    classes, judge = len(table.classes), judged_by(model, table)
    most = _MOST_IN_A_CLASS if model.has_default_k else max(model.k_prior) - classes + 1
    totals = range(classes, classes * most + 1) if model.has_default_k else model.k_prior
    if most == 1:
        return table
    fits = [_fit_of_class(judge, table, at, range(1, most + 1), run) for at in range(classes)]
    best = {0: (0.0, tuple[int, ...]())}  # for each total, its score and each class's count
    for scores in map(_scores_by_k, fits):
        options = [(s + own, (*ks, k)) for s, ks in best.values() for k, own in scores.items()]
        best = {sum(ks): (s, ks) for s, ks in sorted(options)}
    if not (allowed := [best[total] for total in totals if total in best]):
        raise InputError(
            f"The {classes} classes cannot be divided into k={model.k!r} components. Allow "
            f"k={classes}, or leave k out."
        )
    if max(counts := max(allowed)[1]) == 1:
        return table

    assert table.known is not None
    known, kin = table.known.copy(), np.arange(classes).repeat(counts)
    for at, (fit, k) in enumerate(zip(fits, counts, strict=True)):
        fit = fit if k == 1 or (fit and fit.k == k) else _fit_of_class(judge, table, at, k, run)
        own = own_labels(fit) if fit and k > 1 else 0
        known[table.known == at] = np.searchsorted(kin, at) + own
    names = tuple(
        f"{name} ({at + 1})" if k > 1 else str(name)
        for name, k in zip(table.classes, counts, strict=True)
        for at in range(k)
    )
    divided = replace(table, classes=names, known=known, kin=tuple(kin.tolist()))
    if classes not in totals:
        return divided
    one, several = (
        score(EM().fit(judge.but(k=len(own.classes)), own, run).whole()) for own in (table, divided)
    )
    return divided if several > one else table


def _fit_of_class(model: Model, table: Table, at: int, k: range | int, run: Run) -> Record | None:
    """Return None if the class's rows cannot be fitted alone, as too few cannot."""
    rows = table.known == at
    weights = None if table.sample_weight is None else table.sample_weight[rows]
    own = Table(table.values[rows], table.columns, weights, is_sampled=table.is_sampled)
    with suppress(InputError):
        if np.isfinite(own.profile.low).all():
            check_fittable(own, 1, np.max(k))
            return (
                EM().fit(model.but(k=k, has_default_k=False, concentration=1.0), own, run).whole()
            )
    return None


def _scores_by_k(fit: Record | None) -> dict[int, float]:
    """Return the best BIC at each K, where none exceeds that of the chosen fit."""
    if fit is None:
        return {1: 0.0}
    found = ranked(fit).groupby("k")["bic"].max().clip(upper=score(fit) - 1e-3)
    return {1: float(found.min()) - 1} | found.to_dict() | {fit.k: score(fit)}

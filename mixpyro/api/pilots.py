"""What a quick fit must settle first: how alike a subject's rows are, and whom labels stand for."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mixpyro._names import public
from mixpyro.data.checks import refuse_few_rows
from mixpyro.data.classes import with_own_weights
from mixpyro.data.scales import pilot_cells
from mixpyro.data.subjects import balanced, discounted, likeness_within
from mixpyro.data.table import Table
from mixpyro.inference.em.method import EM
from mixpyro.inference.k_range import cut_short
from mixpyro.inference.method import Method
from mixpyro.inference.run import Run
from mixpyro.models.base import Model
from mixpyro.results.memberships import own_labels
from mixpyro.results.record import Record

Procedure = Callable[[Method, Model, Table, Run], Record]

_MOST_ROUNDS, _SETTLED = 3, 0.15


def with_subjects_discounted(table: Table) -> Table:
    """Count a subject's rows for as much as they are independent within the components.

    The components depend on that in turn, so the two are updated until the sample size settles.
    This takes the default Gaussians and one seed, so every fit of a table has the same weights.
    """
    if table.subjects is None or table.n_subjects:
        return table
    weights = balanced(table.subjects, table.row_weights, 1.0)
    weights *= table.profile.counted / weights.sum()
    cells, counts = np.zeros(table.n, dtype=int), weights > 0
    cells[counts] = pilot_cells(table.completed(table.values[counts]), weights[counts])
    found = discounted(table, likeness_within(table, cells))
    for _ in range(_MOST_ROUNDS if 1 < found.n_subjects < found.profile.counted else 0):
        refuse_few_rows(found, 1)
        about: Any = {"errors": table.errors, "coding": table.coding}
        plain = Table(table.values, table.columns, found.sample_weight, **about)
        groups = own_labels(EM().fit(default_model(table), plain, Run(0, False)).whole())
        before, found = found, discounted(table, likeness_within(table, groups.astype(int)))
        if abs(np.log(found.total / before.total)) < _SETTLED:
            break
    refuse_few_rows(found, 1)
    return found


def fit_with_labels(
    fitted: Procedure, method: Method, model: Model, table: Table, run: Run
) -> Record:
    """Let the labelled rows share the others' weights, unless weights of their own score higher.

    Known controls, or equally many rows of each class, would otherwise distort the weights. Only EM
    and optimisation can score both fits by one criterion, so EM decides for the other methods.
    """
    if not table.classes or table.is_all_labelled:
        return fitted(method, model, table, run)
    own = with_own_weights(table)
    if method.name not in ("em", "optimize"):
        judge = judged_by(model, table)
        together, apart = (score(EM().fit(judge, one, run).whole()) for one in (table, own))
        return fitted(method, model, own if apart > together else table, run)
    shared = fitted(method, model, table, run)
    try:
        other = shared if shared.is_interrupted else fitted(method, model, own, run).whole()
    except KeyboardInterrupt:
        return cut_short(shared)
    return max(shared, other, key=score)


def default_model(table: Table | None) -> Model:
    return public("LatentClassMixture" if table and table.coding else "GaussianMixture")()


def judged_by(model: Model, table: Table) -> Model:
    """Return the model, or if EM cannot fit it, the default one with the same K."""
    if EM().refusal(model, table) is None:
        return model
    return default_model(table).but(k=model.k, has_default_k=model.has_default_k)


def score(record: Record) -> float:
    """Return the chosen fit's criterion, rounded so that one fit under two names is a tie."""
    cells = record.selection
    return round(cells[record.settings["criterion"]][cells["chosen"]].item(), 4)

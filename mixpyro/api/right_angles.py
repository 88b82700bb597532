"""Divisors of the columns under which a model's axes are at right angles.

Dividing by the spreads skews axes that were at right angles in the raw columns, and a mixture then
spends overlapping components on one cluster. Which ratios of the columns undo that can be learned,
in any units. They are taken if they save a component and pay for themselves as parameters.
"""

import numpy as np
from scipy.optimize import minimize

from mixpyro._errors import InputError
from mixpyro.data.intake import as_table
from mixpyro.data.sample import SAMPLE_ROWS, sample
from mixpyro.data.table import Table
from mixpyro.inference.k_range import cut_short, fit_with_room
from mixpyro.inference.method import Method
from mixpyro.inference.run import Run
from mixpyro.inference.starts.fitted import start_from
from mixpyro.inference.variational.method import Variational
from mixpyro.models import predictive
from mixpyro.models.base import Model
from mixpyro.models.parameters import rescaled
from mixpyro.results.record import Record

_OVERLAP = 0.25  # the Bhattacharyya coefficient of two normal clusters 3.3 s.d. apart
_MOST_FITS, _STEP = 12, 1e-5


def fit_at_right_angles(method: Method, model: Model, table: Table, run: Run) -> Record:
    is_open = model.standardize == "auto" and model.standardizes(table.d) and not table.classes
    if not (is_open and method.chooses_k and len(model.k_prior) > 1):
        return fit_with_room(method, model, table, run)
    if method.name not in ("em", "variational"):
        if Variational().refusal(model, table) is None:
            pilot = fit_with_room(Variational(starts=3), model, table, run).whole()
            model = model.but(standardize=_better_divisors(pilot, run) or "auto")
        return fit_with_room(method, model, table, run)
    record = fit_with_room(method, model, table, run)
    try:
        if record.is_interrupted or (divisors := _better_divisors(record, run)) is None:
            return record
        other = fit_with_room(method, model.but(standardize=divisors), table, run).whole()
    except KeyboardInterrupt:
        return cut_short(record)
    return other if other.k < record.k else record


def _better_divisors(record: Record, run: Run) -> tuple[float, ...] | None:
    """Join the two components that overlap most, and seek the divisors that suit the rest."""
    if record.k - 1 not in record.model.k_prior:
        return None
    rows = sample(record.table, SAMPLE_ROWS)
    start = start_from(record.bound(), record.observed, rows, record.parameters)
    roots = np.sqrt(start.memberships * rows.weights / start.counts[:, None].clip(1e-300))
    overlaps = np.triu(roots @ roots.T, 1)
    if overlaps.max() < _OVERLAP:
        return None
    kept, joined = np.unravel_index(overlaps.argmax(), overlaps.shape)
    fewer = np.delete(start.memberships, joined, axis=0)
    fewer[kept] += start.memberships[joined]

    table = as_table(start.values + record.table.centre, rows.weights)
    spreads, root_n = record.parameters["column_scales"][0], np.sqrt(table.total)
    fits: list[tuple[float, tuple[float, ...]]] = []

    def refit(memberships: np.ndarray, divisors: np.ndarray) -> tuple[float, Record]:
        k, given = len(memberships), tuple(divisors.tolist())
        model = record.model.but(k=k, standardize=given, limits=None)
        found = Variational(init=memberships.T, tol=1e-6).fit(model, table, run).whole()
        prior = np.log(record.model.k_prior[k])
        return found.selection["penalised_free_energy"].item() + prior, found

    def loss(steps: np.ndarray) -> tuple[float, np.ndarray]:
        """A unit of ``steps`` is a few standard errors, which suits the optimiser's first."""
        divisors = spreads * np.exp(3 * (steps - steps.mean()) / root_n)
        score, found = refit(fewer, divisors)
        fits.append((score, found.model.standardize))
        slopes = _slopes(found)
        return -found.log_likelihood, -3 * (slopes - slopes.mean()) / root_n

    try:
        bar, _ = refit(start.memberships, spreads)
        options = {"maxfun": _MOST_FITS, "maxls": 4, "gtol": 0.05}
        minimize(loss, np.zeros(table.d), method="L-BFGS-B", jac=True, options=options)
    except InputError:  # a component has emptied
        return None
    score, divisors = max(fits)
    return divisors if score - (table.d - 1) * np.log(root_n) > bar else None


def _slopes(record: Record) -> np.ndarray:
    """Return the log-likelihood's derivatives in the log divisors, at fixed means and axes."""
    fit, found = record.parameters, []
    for factors in np.exp(_STEP * np.eye(record.table.d)):
        moved = rescaled(fit, factors) | {"means": fit["means"]}
        moved["column_scales"] = fit["column_scales"] * factors
        found.append(predictive.log_likelihood(record.observed, moved, record.table))
    return (np.array(found) - record.log_likelihood) / _STEP

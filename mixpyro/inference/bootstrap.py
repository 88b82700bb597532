"""The bootstrap of a point fit, which refits from its values under resampled row weights.

The structure, K, the prior's hyperparameters and the cells' widths stay those of the fit. Leaving
out the refits in which a component vanishes or collapses would narrow the intervals, so they count.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from mixpyro._errors import InputError, MixpyroWarning
from mixpyro.data import limits
from mixpyro.data.table import Table
from mixpyro.inference.ascent import Stopping
from mixpyro.inference.em.search import ModeProblem
from mixpyro.inference.run import Run
from mixpyro.inference.selection import has_vanished
from mixpyro.models import predictive
from mixpyro.models.bound import BoundModel
from mixpyro.models.parameters import Parameters
from mixpyro.results import relabel
from mixpyro.results.record import BOOTSTRAP_FAILURES, Record

SCHEMES = ("multinomial", "dirichlet")
_LARGEST_BATCH, _BATCH_CELLS = 100, 200_000
# A refit stops at this gain in the log density. Stopping sooner would shorten the intervals.
_LEAST_GAIN, _LEAST_TOL, _MOST_ITERATIONS = 1e-4, 1e-11, 5000
_NOTABLE_FAILURES = 0.05


def bootstrapped(record: Record, replicates: int, scheme: str, run: Run) -> Record:
    """Return the record with the refits as its draws."""
    table, bound = record.table, record.bound()
    limits.check_memory(
        32 * replicates * sum(np.size(value) for value in record.parameters.values()),
        f"Keeping {replicates:,} refits",
        "Ask for fewer.",
    )
    if table.n_subjects == 1:
        raise InputError("The bootstrap draws whole subjects, and all rows are of one.")
    by_em = record.method == "em"
    size = int(np.clip(_BATCH_CELLS // table.n, 1, _LARGEST_BATCH)) if by_em else 5
    fitted = _in_slot_order(bound, record.parameters)
    tasks = [(bound, fitted, scheme, size, run.seed, at) for at in range(-(-replicates // size))]
    try:
        if by_em and run.executor is None and not table.has_design:
            ModeProblem(bound, [record.k]).rows  # noqa: B018 - built once, before threads ask for it together
        batches = run.map(_by_em if by_em else _by_optimiser, tasks, "Bootstrap")
    finally:
        table.release_rows()
    found = [one for batch in batches for one in batch][:replicates]
    sound = [one for one in found if one is not None]
    failures = replicates - len(sound)
    if len(sound) < 2:
        raise InputError(f"{failures:,} of {replicates:,} refits failed. Use a smaller k.")
    draws = {name: np.array([one[name] for one in sound]) for name in record.parameters}
    vanished = has_vanished(draws["weights"], bound, lambda: draws).sum()
    notices = _notices(int(vanished), failures, replicates)
    draws = relabel.matched(record.observed, table, draws, record.parameters)
    earlier = [one for one in record.warnings if one.code != "failed_refits"]
    return replace(
        record,
        draws={name: values[None] for name, values in draws.items()},
        settings=record.settings
        | {
            "bootstrap_replicates": replicates,
            "bootstrap_resample": scheme,
            "bootstrap_seed": run.seed,
        },
        details=record.details | {BOOTSTRAP_FAILURES: np.array(failures)},
        warnings=(*earlier, *notices),
    )


def _notices(vanished: int, failures: int, replicates: int) -> list[MixpyroWarning]:
    texts = {
        f"In {vanished:,} of {replicates:,} refits a component vanished, so it rests on very few "
        "rows, and its intervals reach out to the prior. Compare a smaller k.": vanished,
        f"{failures:,} of {replicates:,} refits broke down and are left out, so the intervals may "
        "be too narrow. Use a simpler structure or a smaller k.": failures,
    }
    least = _NOTABLE_FAILURES * replicates
    return [MixpyroWarning(text, code="failed_refits") for text in texts if texts[text] > least]


def _in_slot_order(bound: BoundModel, fitted: Parameters) -> Parameters:
    """Match components to unequal concentrations, by each weight's excess over its rows."""
    k, table = len(fitted["weights"]), bound.table
    if bound.model.prior is None or np.ndim(bound.model.concentration) == 0 or table.classes:
        return fitted
    (x, weights), powers = table.counted_rows, bound.weights.powers(k)
    counts = weights @ predictive.probabilities(bound.observed, fitted, x)
    excess = fitted["weights"] * (table.total + powers.sum()) - counts[:k]
    return predictive.reordered(fitted, np.argsort(excess)[np.argsort(np.argsort(powers[:k]))])


def _resampled(table: Table, weights: np.ndarray, places: Any, *resampling: Any) -> np.ndarray:
    """Draw sets of weights with the same total, for the rows at these places in the table.

    A row of weight w counts as w rows. Under a design, rows or subjects are instead drawn whole and
    with equal chances, and one fewer than there are (Rao and Wu 1988).
    """
    if not table.has_design:
        return _drawn(weights, round(weights.sum()), *resampling)
    units = np.unique(
        places if table.subjects is None else table.subjects[places], return_inverse=True
    )[1]
    drawn = weights * _drawn(np.ones(units.max() + 1), int(units.max()), *resampling)[:, units]
    return drawn * (weights.sum() / drawn.sum(axis=1, keepdims=True))


def _drawn(weights: np.ndarray, count: int, scheme: str, size: int, seed: int, batch: int) -> Any:
    rng, counts, total = Run(seed).rng(10, batch), weights[weights > 0], weights.sum()
    if scheme == "multinomial":
        drawn = rng.multinomial(count, counts / total, size)
    else:
        drawn = rng.standard_gamma(counts, (size, len(counts)))  # type: ignore[assignment]
    resampled = np.zeros((size, *weights.shape))
    resampled[:, weights > 0] = drawn * (total / drawn.sum(axis=1, keepdims=True))
    return resampled


def _by_em(bound: BoundModel, fitted: Parameters, *resampling: Any) -> list[Parameters | None]:
    """Where a resample has no maximum likelihood, its mode under the default prior serves."""
    problem, places = _on_rows_to_draw(ModeProblem(bound, [k := len(fitted["weights"])]))
    weights = _resampled(bound.table, problem.rows.row_weights(), places, *resampling)
    found = _refits(problem, fitted, weights)
    if bound.model.prior is None and (failed := [at for at, one in enumerate(found) if not one]):
        guarded = _on_rows_to_draw(ModeProblem(bound.under_default_prior(), [k]))[0]
        again = _refits(guarded, fitted, weights[failed])
        for at, one in zip(failed, again, strict=True):
            found[at] = one
    return found


def _on_rows_to_draw(problem: ModeProblem) -> tuple[Any, np.ndarray | None]:
    """Under a design, keep equal rows apart, and return each one's place in the table."""
    if not (table := problem.bound.table).has_design:
        return problem, None
    rows = table.unmerged_rows(problem.bound.recording, problem.scales)
    return problem.on(rows), np.concatenate([block.places for block in rows.blocks])


def _refits(problem: Any, fitted: Parameters, weights: np.ndarray) -> list[Parameters | None]:
    stopping = Stopping(max(_LEAST_GAIN / problem.bound.table.total, _LEAST_TOL), _MOST_ITERATIONS)
    first = problem.at(fitted)
    climbs = [replace(first, weighting=at) for at in range(len(weights))]
    return [
        None if one.is_singular else problem.parameters(one)
        for one in problem.on(problem.rows.reweighted(weights)).advance(climbs, stopping)
    ]


def _by_optimiser(
    bound: BoundModel, fitted: Parameters, *resampling: Any
) -> list[Parameters | None]:
    import jax

    from mixpyro.inference.gradient.modes import log_posterior, maximise
    from mixpyro.inference.gradient.starts import start_at

    start = start_at(bound, fitted)
    target, found = start.target(bound), []
    padded, places = np.asarray(target.density.sample_weight), np.arange(bound.table.n)
    if bound.table.sample_weight is not None:
        places = places[bound.table.sample_weight > 0]
        places = np.pad(places, (0, len(padded) - len(places)), mode="edge")
    for weights in _resampled(bound.table, padded, places, *resampling):
        density = replace(target.density, sample_weight=jax.device_put(weights))
        mode = maximise(
            log_posterior(target)._replace(density=density), start.coordinates, _LEAST_GAIN, 1000
        )
        found.append(
            target.mixtures(mode.preconditioner.origin)[0] if mode.status != "not_finite" else None
        )
    return found

"""The challenge of a default Gaussian fit by noise and by Student t components.

Scattered rows and heavy tails cost a Gaussian mixture components of their own. So a challenger
first runs a heat from the winner's partition, in which it must score higher with fewer components.
Only then does it get a whole search, which includes the winner's K if the heat speaks for that too.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from mixpyro._errors import InputError
from mixpyro.api.pilots import score
from mixpyro.data.sample import SAMPLE_ROWS, Sample, far_rows, sample
from mixpyro.data.table import Table
from mixpyro.inference.ascent import Outcome, Stopping
from mixpyro.inference.em.method import EM, SEARCH_TOL
from mixpyro.inference.em.search import ModeProblem
from mixpyro.inference.k_range import cut_short, fit_with_room
from mixpyro.inference.method import Method
from mixpyro.inference.run import Run
from mixpyro.inference.search import MARGIN, best_outcomes
from mixpyro.inference.starts.fitted import start_from
from mixpyro.inference.starts.partitions import with_noise
from mixpyro.models import predictive
from mixpyro.models.base import Model
from mixpyro.models.bound import BoundModel
from mixpyro.models.observed import Observed
from mixpyro.models.parameters import Parameters
from mixpyro.models.partition import Start
from mixpyro.models.student import StudentMixture
from mixpyro.results.challenge import MOST_NOISE, Challenge, Entry
from mixpyro.results.record import Record

_HEAT, _CHECK = Stopping(10 * SEARCH_TOL, 50), Stopping(10 * SEARCH_TOL, 5)
_DROPPED = 2  # of the lightest components, and of the broadest


def best_of_three(method: Method, model: Model, table: Table, run: Run) -> Record:
    """Fit whichever of the Gaussian model and its challengers EM finds the best."""
    if (earlier := getattr(method, "resume", None)) is not None:
        return method.fit(earlier.model, table, run)
    if not method.chooses_k:
        return method.fit(model, table, run)
    rivals = _challengers(model)
    if isinstance(method, EM):
        return _challenged(fit_with_room(method, model, table, run), method, rivals, run)
    rivals = {kind: one for kind, one in rivals.items() if method.refusal(one, table) is None}
    free = {kind: one.but(covariance="VVV") for kind, one in rivals.items()}
    pilot = fit_with_room(EM(), model.but(covariance="VVV"), table, run)
    challenge = Challenge.of(_challenged(pilot, EM(), free, run).whole().details)
    if challenge is None:
        return fit_with_room(method, model, table, run)
    record = fit_with_room(method, rivals.get(challenge.winner, model), table, run)
    return replace(record, details=record.details | challenge.details())


def _challengers(model: Model) -> dict[str, Model]:
    return {"noise": model.but(noise=True), "student": StudentMixture().but(spreads=model.spreads)}


def _challenged(record: Record, method: EM, rivals: dict[str, Model], run: Run) -> Record:
    """Return the best of a Gaussian fit and its challengers, with a note of the contest."""
    if record.is_interrupted or record.k == min(record.bound().k_prior):
        return record
    found = {"gaussian": record}
    try:
        for kind, model in rivals.items():
            no_more = model.but(k=range(1, record.k + 1), has_default_k=False)
            if (own := _best_of(no_more, record, method, run)) is not None:
                found[kind] = own
    except KeyboardInterrupt:
        return cut_short(record)
    entries = {kind: Entry(one.k, score(one)) for kind, one in found.items()}
    challenge = Challenge([*rivals], entries)
    return replace(found[challenge.winner], details=challenge.details())


def _best_of(model: Model, winner: Record, method: EM, run: Run) -> Record | None:
    """Return a challenger's best fit, or None if it loses its heat."""
    table, bar = winner.table, score(winner)
    problem = ModeProblem(
        BoundModel(model, table, winner.structure), [*model.k_prior], method.criterion
    )
    rows, starts, best = _rows_of(winner), {}, -np.inf
    tried = _trial(problem, rows)
    for outcome in _heat(problem, rows, winner, tried):
        k, fit = outcome.climb.k, problem.parameters(outcome.climb)
        starts[k] = [start_from(problem.bound, problem.bound.observed, rows, fit)]
        best = max(best, outcome.score)
    if not 2 * (best - np.log(problem.bound.k_prior[winner.k])) > bar:
        return None
    own = start_from(problem.bound, winner.observed, rows, winner.parameters)
    starts[winner.k] = [with_noise(problem.bound, own)]
    if tried(starts[winner.k]).score < best:
        model = model.but(k=range(1, winner.k))
    try:
        record = method.searched(model, table, run, starts, MOST_NOISE).whole()
    except InputError:  # no candidate is sound
        return None
    notices = tuple(warning for warning in record.warnings if warning.code != "largest_k")
    is_capped = record.parameters.get("noise_weight", 0.0) < MOST_NOISE
    return replace(record, warnings=notices) if is_capped else None


def _rows_of(winner: Record) -> Sample:
    """Return all rows, or a sample with those that are far from the heaviest components."""
    if (rows := sample(winner.table, SAMPLE_ROWS)).is_whole:
        return rows
    fit = winner.parameters
    heavy = predictive.reordered(
        fit, np.flatnonzero(fit["weights"] >= min(MOST_NOISE, 1 / winner.k))
    )
    far = far_rows(winner.table, rows, partial(predictive.log_density, winner.observed, heavy))
    return sample(winner.table, SAMPLE_ROWS, far)


def _heat(
    problem: ModeProblem, rows: Sample, winner: Record, tried: Callable[[list[Start]], Outcome]
) -> Iterator[Outcome]:
    """Drop one component after another, until that has cost more than it could come to gain."""
    bound, fit, observed, best = problem.bound, winner.parameters, winner.observed, -np.inf
    while len(fit["weights"]) - 1 in bound.k_prior:
        found = tried(_without_one(bound, observed, rows, fit))
        if found.climb.is_singular:
            return
        # A fit with a vanished component cannot win, but leads on to one without it.
        if found.is_sound:
            if not bound.has_noise or problem.weights(found.climb)[-1] < MOST_NOISE:
                yield found
            if found.score < best - MARGIN:
                return
        fit, observed = problem.parameters(found.climb), bound.observed
        best = max(best, found.score)


def _trial(problem: ModeProblem, rows: Sample) -> Callable[[list[Start]], Outcome]:
    """Starts compete on a sample with intervals spread, and only the best sees the real rows."""
    bound = problem.bound
    if rows.is_whole and not bound.recording.has_intervals:
        return lambda starts: best_outcomes(problem, [starts], _HEAT, races=True)[0]
    cheap = bound.table.some_rows(*rows[:2], bound.recording.spread(True), problem.scales)

    def tried(starts: list[Start]) -> Outcome:
        (found,) = best_outcomes(problem.on(cheap), [starts], _HEAT, races=True)
        if found.is_sound:
            (found,) = problem.outcomes(problem.advance([found.climb.afresh()], _CHECK))
        return found

    return tried


def _without_one(
    bound: BoundModel, observed: Observed, rows: Sample, fit: Parameters
) -> list[Start]:
    """Leave out a light or a broad component. Rows that then fit no other start as noise."""
    classes, weights = len(bound.table.classes), fit["weights"]
    volumes = np.linalg.slogdet(fit["covariances"])[1]
    orders = (classes + np.argsort(keys[classes:], kind="stable") for keys in (weights, -volumes))
    observed = Observed.of(observed.family, observed.recording, bound.table, bound.noise_box)
    noise = {"noise_weight": np.array(MOST_NOISE), "noise_log_density": bound.noise_box.log_density}
    starts = []
    for dropped in dict.fromkeys(at for order in orders for at in order[:_DROPPED].tolist()):
        fewer = predictive.reordered(fit, np.delete(np.arange(len(weights)), dropped))
        starts.append(start_from(bound, observed, rows, fewer | noise))
    return starts

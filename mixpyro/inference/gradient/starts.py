"""Starting points for the gradient backends: EM's fits or, for a family without EM, partitions."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from mixpyro._errors import InputError
from mixpyro.inference.em.grid import FINAL_TOL
from mixpyro.inference.em.method import SEARCH_TOL
from mixpyro.inference.em.multistart import Outcome, Stopping
from mixpyro.inference.em.search import StartSet, run_start_set, start_sets_for
from mixpyro.inference.gradient.modes import nearest_mode
from mixpyro.inference.gradient.target import Site, Target
from mixpyro.inference.run import Run
from mixpyro.inference.starts.given import Given, given_statistics
from mixpyro.inference.starts.named import named_starts
from mixpyro.inference.starts.split import split_starts
from mixpyro.models import predictive
from mixpyro.models.bound import BoundModel
from mixpyro.models.parameters import Parameters
from mixpyro.models.sites import Point, initial_point, point_at, site_values
from mixpyro.numerics.statistics import SufficientStatistics
from mixpyro.results.record import Result

# The edge of a support is infinitely far away in unconstrained coordinates, so a value on the edge
# starts at plus or minus this.
_NEAR_EDGE = 8.0
_LEAST_ROWS = 1e-3


class Start(NamedTuple):
    """A starting mixture, both as parameters and as unconstrained coordinates."""

    parameters: Parameters
    coordinates: np.ndarray
    sites: tuple[Site, ...]

    @property
    def k(self) -> int:
        return len(self.parameters["weights"])

    def target(self, bound: BoundModel) -> Target:
        return Target(bound, self.k, self.sites)


def dispersed_starts(bound: BoundModel, k: int, count: int, run: Run) -> list[Start]:
    """Return ``count`` starts for a sampler or a guide, the best first.

    A posterior can be sampled even if it has no mode. EM then runs under the default prior.
    """
    if not bound.offers("em_updates"):
        starts = _highest_modes(bound, k, run)[:count]
        return starts + starts[:1] * (count - len(starts))
    modes = None
    if bound.model.prior.has_mode:
        with suppress(InputError):
            modes = _em_modes(bound, k, count, run)
    modes = modes or _em_modes(_under_default_prior(bound), k, count, run)
    if np.ndim(bound.model.concentration) == 0 and not bound.table.classes:
        # Chains with different labels put the relabelling to the test.
        modes = [predictive.reordered(mode, np.roll(range(k), at)) for at, mode in enumerate(modes)]
    return [start_at(bound, mode) for mode in modes]


def named_start(bound: BoundModel, k: int, init: str, run: Run) -> Start:
    """Return the optimiser's start: the best of a search under "auto", or else one partition."""
    if init != "auto":
        fixed, random = named_starts(bound, [k], init, 1, run)[k]
        return _from_partition(bound, (fixed + random)[0])
    if not bound.offers("em_updates"):
        return _highest_modes(bound, k, run)[0]
    start_set = start_sets_for(bound, [k], init, None, run)[0]
    outcome = _searched(bound, start_set, Stopping(SEARCH_TOL, max_iter=200), run.seed)
    return start_at(bound, outcome.parameters(bound))


def given_start(bound: BoundModel, init: Given) -> Start:
    """Start at a fit of the same kind of mixture as it stands. Use anything else as a partition."""
    if isinstance(init, Result):
        record = init.record
        is_alike = (
            type(record.family) is type(bound.family)
            and record.structure == bound.structure
            and record.table.columns == bound.table.columns
            and record.table.classes == bound.table.classes
            and ("noise_weight" in record.parameters) == bool(bound.extra_slots)
            and record.family.parameters.keys() == bound.family.parameters.keys()
            and record.k in bound.k_prior
        )
        if is_alike and site_values(bound, record.parameters) is not None:
            return start_at(bound, record.parameters)
    return _from_partition(bound, given_statistics(init, bound))


def start_at(bound: BoundModel, parameters: Parameters) -> Start:
    """Return the start at these parameters, moved inside the support if they are on its edge."""
    values, table = site_values(bound, parameters), bound.table
    if values is None:
        kind = type(bound.family).__name__
        raise InputError(f"{kind}.site_values does not give back the parameters that it was given.")
    weights = np.maximum(values["weights"], _LEAST_ROWS / max(table.total, table.n))
    values |= {"weights": weights / weights.sum()}
    return _start(parameters, jax.device_get(point_at(bound, len(parameters["weights"]), values)))


def start_from_init(bound: BoundModel, statistics: SufficientStatistics) -> Start:
    point = initial_point(bound, statistics)
    parameters, x = (
        bound.with_weights(point.parameters, point.values["weights"]),
        bound.table.labelled.counted_rows.values,
    )
    predictive.refuse_impossible(predictive.log_density(bound.family, parameters, x), x)
    return _start(parameters, point)


def _start(parameters: Parameters, point: Point) -> Start:
    free = sorted(point.unconstrained.items())
    coordinates = np.concatenate([value.ravel() for _, value in free])
    return Start(
        parameters,
        np.nan_to_num(coordinates, nan=np.nan, posinf=_NEAR_EDGE, neginf=-_NEAR_EDGE),
        tuple(Site(name, point.values[name].shape, value.shape) for name, value in free),
    )


def _from_partition(bound: BoundModel, statistics: SufficientStatistics) -> Start:
    """Make one M-step where the family has one, and otherwise ask its ``init``."""
    if not bound.offers("em_updates"):
        return start_from_init(bound, statistics)
    stepped = bound if bound.model.prior.has_mode else _under_default_prior(bound)
    start_set = StartSet(len(statistics.counts) - bound.extra_slots, [statistics])
    outcome = run_start_set([stepped], start_set, Stopping(tol=0.0, max_iter=1), seed=0)[0]
    return start_at(bound, outcome.parameters(stepped))


def _highest_modes(bound: BoundModel, k: int, run: Run) -> list[Start]:
    """Find a mode from each distinct partition of the default search. Return them best first."""
    fixed, random = named_starts(bound, [k], "auto", None, run)[k]
    distinct = {np.sort(one.means, axis=0).tobytes(): one for one in fixed + random}
    starts = [_from_partition(bound, statistics) for statistics in distinct.values()]
    target = starts[0].target(bound)
    modes = [nearest_mode(target, start.coordinates) for start in starts]
    modes = [mode for mode in modes if mode.status != "not_finite"]
    if not modes:
        raise InputError(
            f"With k={k}, the log density of {type(bound.family).__name__} or its gradient is not "
            "finite at any start. Check that every row lies in the support of its distribution, "
            "and run mixpyro.testing.check_family."
        )
    origins = (
        mode.preconditioner.origin for mode in sorted(modes, key=lambda mode: -mode.trace[-1])
    )
    return [Start(target.mixtures(origin)[0], origin, target.sites) for origin in origins]


def _em_modes(bound: BoundModel, k: int, count: int, run: Run) -> list[Parameters]:
    """Return ``count`` EM fits, best first: the default search's, and others from random starts.

    A fit that failed is replaced by the best one.
    """
    start_sets = start_sets_for(bound, [k], "auto", None, run)
    if count > 1:
        random = start_sets_for(bound, [k], "kmeans", count - 1, Run(run.seed + 1))
        start_sets += [
            StartSet(k, [start], uses_sample=each.uses_sample)
            for each in random
            for start in each.starts
        ]
    stopping = Stopping(FINAL_TOL, max_iter=1000)
    outcomes = [_searched(bound, start_set, stopping, run.seed) for start_set in start_sets]
    best, *others = sorted(outcomes, key=lambda outcome: outcome.rank_key, reverse=True)
    if not np.isfinite(best.log_likelihood):
        raise InputError(
            f"Every start with k={k} collapsed onto too few distinct rows. Use the default prior "
            "or a smaller k."
        )
    sound = [best, *(outcome for outcome in others if outcome.is_sound)]
    return [outcome.parameters(bound) for outcome in sound + [best] * (count - len(sound))]


def _searched(bound: BoundModel, start_set: StartSet, stopping: Stopping, seed: int) -> Outcome:
    """Run EM from the starts, and then with a component divided while that gains clearly."""
    k, outcome = start_set.k, run_start_set([bound], start_set, stopping, seed)[0]
    while k > 1 and outcome.is_sound and (split := split_starts(bound, outcome.parameters(bound))):
        divided = StartSet(k, split.as_large, uses_sample=start_set.uses_sample)
        again = run_start_set([bound], divided, stopping, seed)[0]
        if not again.improves_on(outcome):
            break
        outcome = again
    return outcome


def _under_default_prior(bound: BoundModel) -> BoundModel:
    model = replace(bound.model, prior=bound.model.prior_types[0]())
    return BoundModel(model, bound.table, bound.structure)

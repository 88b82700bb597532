"""Starting points for the gradient backends: EM's fits or, for a family without EM, partitions."""

from contextlib import suppress
from typing import NamedTuple

import jax
import numpy as np

from mixpyro._errors import InputError
from mixpyro.inference.ascent import Stopping
from mixpyro.inference.em.method import SEARCH_TOL
from mixpyro.inference.em.search import FINAL_TOL, ModeProblem, ModeSearch
from mixpyro.inference.gradient.modes import nearest_mode
from mixpyro.inference.gradient.target import Target
from mixpyro.inference.run import Run
from mixpyro.inference.starts.given import Given, given_start
from mixpyro.inference.starts.partitions import named_starts
from mixpyro.models import predictive
from mixpyro.models.bound import BoundModel
from mixpyro.models.parameters import Parameters
from mixpyro.models.partition import Start, partition_of
from mixpyro.models.sites import Point, Site, initial_point, point_at, point_near, site_values
from mixpyro.results import relabel
from mixpyro.results.record import Result

_LEAST_ROWS = 1e-3


class Origin(NamedTuple):
    """A starting mixture, both as parameters and as unconstrained coordinates."""

    parameters: Parameters
    coordinates: np.ndarray
    sites: tuple[Site, ...]

    @property
    def k(self) -> int:
        return len(self.parameters["weights"])

    def target(self, bound: BoundModel) -> Target:
        return Target(
            bound, self.k, self.sites, bound.family.anchor(self.parameters, bound.table.total)
        )


def dispersed_starts(bound: BoundModel, k: int, count: int, run: Run) -> list[Origin]:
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
    modes = modes or _em_modes(bound.under_default_prior(), k, count, run)
    if bound.family.anchor(modes[0], 1.0) is not None:  # which holds each component to its own
        stacked = {name: np.array([mode[name] for mode in modes]) for name in modes[0]}
        stacked = relabel.matched(bound.observed, bound.table, stacked, modes[0])
        modes = [{name: each[at] for name, each in stacked.items()} for at in range(count)]
    elif np.ndim(bound.model.concentration) == 0 and not bound.table.classes:
        # Chains with different labels put the relabelling to the test.
        modes = [predictive.reordered(mode, np.roll(range(k), at)) for at, mode in enumerate(modes)]
    return [start_at(bound, mode) for mode in modes]


def named_start(bound: BoundModel, k: int, init: str, run: Run) -> Origin:
    """Return the optimiser's start: the best of a search under "auto", or else one partition."""
    if init != "auto":
        return _from_partition(bound, named_starts(bound, init, k, 1, run)[0])
    if not bound.offers("em_updates"):
        return _highest_modes(bound, k, run)[0]
    return start_at(bound, _searched(bound, k, Stopping(SEARCH_TOL, 200), run))


def given_origin(bound: BoundModel, init: Given) -> Origin:
    """Start at a fit of the same kind of mixture as it stands. Anything else is a partition."""
    if isinstance(init, Result):
        record = init.record
        is_alike = (
            type(record.family) is type(bound.family)
            and record.structure == bound.structure
            and record.table.columns == bound.table.columns
            and record.table.classes == bound.table.classes
            and ("noise_weight" in record.parameters) == bound.has_noise
            and record.family.parameters.keys() == bound.family.parameters.keys()
            and record.k in bound.k_prior
        )
        if is_alike and site_values(bound, record.parameters) is not None:
            return start_at(bound, record.parameters)
    return _from_partition(bound, given_start(init, bound))


def start_at(bound: BoundModel, parameters: Parameters) -> Origin:
    """Return the start at these parameters, moved inside the support if they are on its edge."""
    values, table = site_values(bound, parameters), bound.table
    if values is None:
        return _start(parameters, point_near(bound, parameters))
    weights = np.maximum(values["weights"], _LEAST_ROWS / max(table.total, table.n))
    values |= {"weights": weights / weights.sum()}
    return _start(parameters, jax.device_get(point_at(bound, len(parameters["weights"]), values)))


def start_from_init(bound: BoundModel, start: Start) -> Origin:
    point = initial_point(bound, partition_of(bound.data, start), start.noise_count)
    parameters, x = (
        bound.weights.added_to(point.parameters, point.values["weights"]),
        bound.table.labelled.counted_rows.values,
    )
    predictive.refuse_impossible(predictive.log_density(bound.observed, parameters, x), x)
    return _start(parameters, point)


def _start(parameters: Parameters, point: Point) -> Origin:
    inside = point.inside
    coordinates = np.concatenate([inside[site.name].ravel() for site in point.sites])
    return Origin(parameters, coordinates, point.sites)


def _from_partition(bound: BoundModel, start: Start) -> Origin:
    """Make one M-step where the family has one, and otherwise ask its ``init``."""
    if not bound.offers("em_updates"):
        return start_from_init(bound, start)
    stepped = bound if bound.model.prior.has_mode else bound.under_default_prior()
    problem = ModeProblem(stepped, [start.k])
    return start_at(bound, problem.parameters(problem.begin([start], is_exact=True)[0]))


def _highest_modes(bound: BoundModel, k: int, run: Run) -> list[Origin]:
    """Find a mode from each distinct partition of the default search. Return them best first."""
    partitions = named_starts(bound, "auto", k, None, run)
    distinct = {np.sort(one.moments.means, axis=0).tobytes(): one for one in partitions}
    starts = [_from_partition(bound, start) for start in distinct.values()]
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
    return [Origin(target.mixtures(origin)[0], origin, target.sites) for origin in origins]


def _em_modes(bound: BoundModel, k: int, count: int, run: Run) -> list[Parameters]:
    """Return ``count`` EM fits, best first: the default search's, and others from random starts.

    A fit that failed is replaced by the best one.
    """
    stopping = Stopping(FINAL_TOL, 1000)
    best, problem = _searched(bound, k, stopping, run), ModeProblem(bound, [k])
    starts = named_starts(bound, "kmeans", k, count - 1, Run(run.seed + 1)) if count > 1 else []
    climbs = filter(problem.is_sound, problem.advance(problem.begin(starts), stopping))
    others = [problem.parameters(one) for one in sorted(climbs, key=lambda one: -one.objective)]
    return [best, *others, *[best] * count][:count]


def _searched(bound: BoundModel, k: int, stopping: Stopping, run: Run) -> Parameters:
    """Return the mode that EM's default search finds."""
    search = ModeSearch([bound], [k], stopping, Run(run.seed, progress=False))
    cell, _, is_interrupted = search.result(samples=True, splits=True, polishes=False)
    if is_interrupted:
        raise KeyboardInterrupt
    return search.parameters(cell)

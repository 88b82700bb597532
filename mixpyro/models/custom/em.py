"""EM for a user's family: its own M-step, or else a Newton step that gains (Lange 1995)."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.data.observations import Block
from mixpyro.models.bound import BoundModel
from mixpyro.models.collapse import has_collapsed
from mixpyro.models.custom import coordinates
from mixpyro.models.custom.coordinates import Expansion, Newton, Packing
from mixpyro.models.family import Family
from mixpyro.models.parameters import Parameters
from mixpyro.models.partition import Start, partition_of
from mixpyro.models.sites import Point, initial_point, point_at, point_near, refuse_unknown_sites
from mixpyro.models.updates import Expectation, ModeUpdates
from mixpyro.numerics.batch import Batch, chosen, joined, taken
from mixpyro.numerics.compiled import slots
from mixpyro.numerics.compiled.static import StaticTree
from mixpyro.numerics.context import float64

# Compiled code takes so many components at a time, and rows in one of a few numbers.
_COMPONENTS, _FEWEST_ROWS = 32, 128
_MOST_HALVINGS, _SHORT_STEP = 30, 0.1
_SLIGHT, _NOTABLE = 1e-3, 1.0  # gains in the log density
_ROUNDING = 1e-12  # a relative gain that is only that


class State(NamedTuple):
    values: np.ndarray  # (components, size) the declared parameters
    moments: np.ndarray  # the same for all that a fit reports
    coordinates: np.ndarray  # the whole mixture's, repeated, and padded to those of the largest K
    log_priors: np.ndarray  # the whole mixture's, repeated
    denied: np.ndarray  # likewise, the gain that the last step promised and could not make


class Kernels(NamedTuple):
    family: Family
    packing: Packing
    values: np.ndarray
    log_weights: np.ndarray

    @property
    def nodes(self) -> int:
        return 1

    def log_densities(self, block: Block) -> tuple[np.ndarray, Any]:
        found = self._over(_log_densities, self.values, block)[:, : len(block)]
        return found + self.log_weights[:, None], found

    def sums(self, block: Block, resp: np.ndarray, work: np.ndarray) -> np.ndarray:
        return np.where(resp > 0, resp * work, 0.0).sum(axis=1)

    def likelihoods(self, values: np.ndarray, block: Block, resp: np.ndarray, _: Any) -> np.ndarray:
        return self.sums(block, resp, self._replace(values=values).log_densities(block)[1])

    def expansions(self, values: np.ndarray, block: Block, resp: np.ndarray, _: Any) -> np.ndarray:
        return self._over(_expansions, values, block, resp)

    def _over(self, function: Any, values: np.ndarray, block: Block, *resp: Any) -> np.ndarray:
        spare = max(_FEWEST_ROWS, 1 << (len(block) - 1).bit_length()) - len(block)
        rounding = 0 * block.x + (0.0 if block.rounding is None else block.rounding)
        rows, found = np.stack([rows_of(block), rounding.T], axis=1), []
        rows = np.pad(rows, ((0, spare), (0, 0), (0, 0)), mode="edge")
        with float64():
            for at in range(0, len(values), _COMPONENTS):
                count = min(len(values) - at, _COMPONENTS)
                own = [
                    np.pad(array[at : at + count], ((0, _COMPONENTS - count), (0, more)))
                    for array, more in zip((values, *resp), (0, spare), strict=False)
                ]
                whole = function(self.family, self.packing, rows, count, *own)
                found.append(np.asarray(whole)[:count])
        return np.concatenate(found)


def rows_of(block: Block) -> np.ndarray:
    """Return a block's rows, (n, d), with NaN in the missing cells."""
    x = block.x.copy()
    if block.hidden is not None:
        np.put_along_axis(x, block.columns, np.nan, axis=0)
    return x.T


class CustomUpdates(ModeUpdates):
    """The prior is run for each whole mixture, so its components need not be exchangeable."""

    sums_twice = True

    def __init__(self, bound: BoundModel, ks: Iterable[int]) -> None:
        self.bound, self.family = bound, bound.family
        with float64():
            points = {
                k: jax.device_get(point_at(bound, k, {"weights": np.ones(k) / k})) for k in ks
            }
        self._sites = {
            k: Packing.of_sites(coordinates.without_weights(own.sites)) for k, own in points.items()
        }
        example = points[min(points)].parameters
        self._packing = coordinates.packing_of(self.family.parameters, example)
        self._reported = coordinates.packing_of(example, example)

    def start(self, starts: Sequence[Start], batch: Batch, is_exact: bool) -> State:
        with float64():
            partitions = [partition_of(self.bound.data, start) for start in starts]
            return joined([self._at_point(initial_point(self.bound, own)) for own in partitions])

    def state(self, parameters: Parameters) -> State:
        with float64():
            return self._at_point(point_near(self.bound, parameters))

    def kernels(self, state: State, log_weights: np.ndarray) -> Kernels:
        return Kernels(self.family, self._packing, state.values, log_weights)

    def log_prior(self, state: State, batch: Batch) -> np.ndarray:
        return state.log_priors[batch.firsts]

    def parameters(self, state: State) -> Parameters:
        return self._reported.unpacked(state.moments)

    def is_singular(self, state: State, batch: Batch, counts: np.ndarray) -> Any:
        return batch.any(has_collapsed(self.bound, self.parameters(state)))

    def is_stalled(self, state: State) -> bool:
        return bool(state.denied[0] > _NOTABLE)

    def update(self, state: State, batch: Batch, expectation: Expectation) -> State:
        heights = batch.total(expectation.sums) + self.log_prior(state, batch)
        is_due = np.isfinite(heights)
        with float64():
            if self.family.offers("m_step") and (rows := expectation.memberships()):
                own, is_whole = self._own_steps(state, batch, *rows, is_due)
                found = self._heights(own, batch, expectation)
                gains = found >= heights - _ROUNDING * np.abs(heights)
                state, heights = (
                    chosen(batch.each(gains), own, state),
                    np.where(gains, found, heights),
                )
                is_due &= ~(gains & is_whole)
            if is_due.any():
                state = self._newton_steps(state, batch, expectation, heights, is_due)
        return state

    def _own_steps(
        self, state: State, batch: Batch, blocks: Sequence[Block], memberships: Any, is_due: Any
    ) -> tuple[State, bool]:
        """Make the family's M-step, and say whether it moves every site."""
        x, found, is_whole = np.concatenate([rows_of(block) for block in blocks]), [], True
        for own, due in zip(map(slice, batch.firsts, batch.ends), is_due, strict=True):
            found.append(mixture := taken(state, own))
            if due:
                k, parameters = len(mixture.values), self.parameters(mixture)
                given = self.family.m_step(self.bound.hyper(k), x, memberships[own].T, parameters)
                free = self._sites[k].unpacked(mixture.coordinates[0])
                refuse_unknown_sites(f"{type(self.family).__name__}.m_step", given, free)
                kept = {name: value for name, value in free.items() if name not in given}
                point = point_at(self.bound, k, given | {"weights": np.full(k, 1 / k)}, kept)
                found[-1], is_whole = self._at_point(jax.device_get(point)), is_whole and not kept
        return joined(found), is_whole

    def _newton_steps(
        self, state: State, batch: Batch, expectation: Expectation, heights: Any, is_due: Any
    ) -> State:
        """Take Newton's step. If an edge cuts it short, move each coordinate alone."""
        sums, size = expectation.again(Kernels.expansions, state.values), self._packing.size
        of_rows = Expansion(sums[:, 0], sums[:, 1 : size + 1], sums[:, size + 1 :])
        of_rows = of_rows._replace(hessian=of_rows.hessian.reshape(-1, size, size))
        slopes, joint, alone = np.zeros((3, len(batch), state.coordinates.shape[1]))
        for at in np.flatnonzero(is_due):
            k, own = int(batch.sizes[at]), batch.components(slice(at, at + 1))
            used = slice(self._sites[k].size)
            point = state.coordinates[own.start, used]
            found = jax.device_get(
                _whole(*self._prior_of(k), self._packing, point, taken(of_rows, own))
            )
            apart = found._replace(hessian=np.diag(np.diag(found.hessian)))
            slopes[at, used] = np.nan_to_num(found.gradient, posinf=0, neginf=0)
            joint[at, used], alone[at, used] = (Newton.by_diagonal(e).step for e in (found, apart))
        hopes, first = (joint * slopes).sum(axis=1) / 2, heights
        state, heights, shares = self._searched(state, batch, expectation, heights, joint, hopes)
        is_cut = shares < _SHORT_STEP
        for is_own in np.eye(slopes.shape[1]) if (hopes[is_cut] > _SLIGHT).any() else ():
            steps = alone * is_own * (is_cut & (hopes > _SLIGHT))[:, None]
            own_hopes = (steps * slopes).sum(axis=1) / 2
            state, heights, _ = self._searched(state, batch, expectation, heights, steps, own_hopes)
        return state._replace(denied=batch.each(np.where(is_cut, hopes - (heights - first), 0.0)))

    def _searched(
        self,
        state: State,
        batch: Batch,
        expectation: Expectation,
        heights: Any,
        steps: Any,
        hopes: Any,
    ) -> tuple[State, np.ndarray, np.ndarray]:
        """Halve each mixture's step until it gains, or could gain next to nothing."""
        shares = np.zeros(len(batch))
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            if not (is_due := (shares == 0) & (share * hopes > _ROUNDING * np.abs(heights))).any():
                break
            tried = [taken(state, own) for own in map(slice, batch.firsts, batch.ends)]
            for at in np.flatnonzero(is_due):
                k, point = int(batch.sizes[at]), tried[at].coordinates[0] + share * steps[at]
                tried[at] = self._at(k, point[: self._sites[k].size])
            found = self._heights(joined(tried), batch, expectation)
            gains = is_due & (found > heights)
            state = chosen(batch.each(gains), joined(tried), state)
            heights, shares = np.where(gains, found, heights), np.where(gains, share, shares)
        return state, heights, shares

    def _heights(self, state: State, batch: Batch, expectation: Expectation) -> np.ndarray:
        """Return what an M-step maximises, for each mixture."""
        of_rows = expectation.again(Kernels.likelihoods, state.values)
        return batch.total(of_rows) + self.log_prior(state, batch)

    def _at_point(self, point: Point) -> State:
        k = len(point.parameters["means"])
        return self._at(k, self._sites[k].packed(point.inside))

    def _at(self, k: int, point: np.ndarray) -> State:
        parameters, log_prior = jax.device_get(_prior(*self._prior_of(k), point))
        values, moments = (own.packed(parameters, (k,)) for own in (self._packing, self._reported))
        longest = max(own.size for own in self._sites.values())
        padded = np.tile(np.pad(point, (0, longest - len(point))), (k, 1))
        return State(values, moments, padded, np.full(k, log_prior), np.zeros(k))

    def _prior_of(self, k: int) -> tuple:
        return self.family, k, self._sites[k], StaticTree.of(self.bound.hyper(k))


@partial(jax.jit, static_argnums=(0, 1, 2))
def _prior(family: Family, k: int, sites: Packing, hyper: StaticTree, point: jax.Array) -> Any:
    terms = coordinates.prior_at(family, k, hyper, sites.unpacked(point))
    return terms.parameters, sum(terms.log_priors.values())


@partial(jax.jit, static_argnums=(0, 1, 2, 4))
def _whole(
    family: Family,
    k: int,
    sites: Packing,
    hyper: StaticTree,
    packing: Packing,
    point: jax.Array,
    of_rows: Expansion,
) -> Expansion:
    """Carry the rows' expansions over to the coordinates, and add the prior's."""

    def height(point: jax.Array) -> jax.Array:
        terms = coordinates.prior_at(family, k, hyper, sites.unpacked(point))
        return of_rows.near(packing.packed(terms.parameters, (k,))) + sum(terms.log_priors.values())

    return Expansion.of(height, point)


@partial(jax.jit, static_argnums=(0, 1))
def _log_densities(family: Family, packing: Packing, rows: Any, count: Any, values: Any) -> Any:
    def of_one(_: Any, own: jax.Array) -> jax.Array:
        return coordinates.log_densities(family, packing, own, rows).T

    is_used = np.arange(_COMPONENTS) < count
    return slots.each(of_one, is_used, values, jnp.zeros((_COMPONENTS, len(rows))))


@partial(jax.jit, static_argnums=(0, 1))
def _expansions(
    family: Family, packing: Packing, rows: Any, count: Any, values: Any, resp: Any
) -> jax.Array:
    def of_one(_: Any, own: Any) -> jax.Array:
        found = coordinates.likelihood_expansion(family, packing, own[0][0], rows, own[1][0])
        return jnp.concatenate([part.ravel() for part in found])[None]

    blank = jnp.zeros((_COMPONENTS, 1 + packing.size + packing.size**2))
    return slots.each(of_one, np.arange(_COMPONENTS) < count, (values, resp), blank)

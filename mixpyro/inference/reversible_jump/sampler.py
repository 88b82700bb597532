"""The sampler: a bound model and a run's settings, which start chains and advance them."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro._errors import InputError
from mixpyro.data.table import Table
from mixpyro.inference.reversible_jump import starts
from mixpyro.inference.reversible_jump.library import Library
from mixpyro.inference.reversible_jump.moves import LIBRARY_MOVES, Schedule, schedule_for
from mixpyro.inference.reversible_jump.state import Chain
from mixpyro.inference.reversible_jump.sweep import snapshot, sweep
from mixpyro.inference.reversible_jump.target import Target, hidden_rows, target_of
from mixpyro.models.base import Model
from mixpyro.models.bound import BoundModel
from mixpyro.models.conditionals import Conditioned, padded_rows
from mixpyro.numerics.compiled.xla import unsplit_jit
from mixpyro.numerics.context import float64

Snapshots = dict[str, Any]  # as `sweep.snapshot` gives them, with a leading axis over draws

_FEWEST_SLOTS, _WIDEST_SPREAD = 9, 15  # the fewest hold the default range of K
_BUFFER_CELLS = 1_000_000
_MOST_BUFFERED = 256


def refusal(model: Model, table: Table, moves: str) -> str | None:
    """Return a clause that says why the model cannot be sampled, or None if it can."""
    bound, *others = model.bind(table)
    counts = list(model.k_prior)
    if others:
        return "it samples K within one covariance structure, so name one"
    if bound.has_noise:
        return "it has no move for a noise component"
    if model.prior is None or model.concentration is None:
        return "a posterior needs a prior, so neither prior nor concentration can be None"
    if bound.prior_depends_on_k and bound.family.takes_intervals:
        return (
            "this prior's scale shrinks as K grows, which rewards empty components; give it a "
            "scale, or use the default prior"
        )
    if counts[-1] - counts[0] >= len(counts):
        gap = next(k + 1 for k in counts if k + 1 not in counts)
        return f"K moves by one at a time and cannot pass {gap}, so k must have no gaps"
    conditioned = bound.gibbs_updates()
    if conditioned is None:
        return "this family has no Gibbs updates yet"
    if isinstance(conditioned, str):
        return conditioned
    if moves == "paper" and not conditioned.conditionals.matches_moments:
        return 'the paper has no split for its components, so use moves="auto"'
    return None


@dataclass(frozen=True, eq=False)
class Sampler:
    """A bound model with its Gibbs conditionals and its schedule of moves.

    Draw i is the state after ``warmup + (i + 1) * thin`` sweeps. A chain's path depends on its key
    alone, not on how its sweeps are divided among calls.
    """

    bound: BoundModel
    conditioned: Conditioned
    schedule: Schedule
    prior_only: bool = False
    warmup: int = 0
    thin: int = 1
    library: Library | None = None  # None until the warm-up has learned one

    @classmethod
    def of(
        cls, bound: BoundModel, moves: str, prior_only: bool, warmup: int, thin: int
    ) -> "Sampler":
        """Build the sampler for a bound model that ``refusal`` has accepted."""
        conditioned = bound.gibbs_updates()
        schedule = schedule_for(moves, bound, conditioned.conditionals)
        return cls(bound, conditioned, schedule, prior_only, warmup, thin)

    def with_bank(self, bank: Any) -> "Sampler":
        hyper = self.conditioned.hyper._replace(bank=bank)
        return replace(self, conditioned=self.conditioned._replace(hyper=hyper))

    @property
    def k_max(self) -> int:
        return max(self.bound.k_prior)

    @property
    def reads_library(self) -> bool:
        return any(name in self.schedule for name in LIBRARY_MOVES)

    @property
    def rates(self) -> Schedule:
        """The schedule, less the moves that wait for a library."""
        waiting = LIBRARY_MOVES if self.library is None else ()
        return {name: rate * (name not in waiting) for name, rate in self.schedule.items()}

    def slots_for(self, k: int) -> int:
        """Return enough slots for K components and for the jumps of one sweep.

        Beyond the fewest it is a power of two, because each size is compiled separately.
        """
        needed = min(max(k + int(_most_growth(self.schedule)), self._usual_slots), self.k_max)
        return _FEWEST_SLOTS if needed <= _FEWEST_SLOTS else 1 << (needed - 1).bit_length()

    @property
    def _usual_slots(self) -> int:
        """Every slot costs d^3 in each sweep, while a chain that outgrows them compiles again."""
        return 32 if self.bound.table.d <= 3 else 16

    def dispersed_counts(self, chains: int) -> tuple[int, ...]:
        """Return each chain's first K, spread from the smallest allowed to above most answers."""
        k_min, room = min(self.bound.k_prior), self._usual_slots - int(_most_growth(self.schedule))
        highest = min(self.k_max, k_min + min(_WIDEST_SPREAD, room - 1), self.bound.table.n // 2)
        return tuple(np.linspace(k_min, max(k_min, highest), chains).round().astype(int).tolist())

    def target(self, slots: int) -> Target:
        if slots not in (built := vars(self).setdefault("_targets", {})):
            library = self.library
            if library is None and self.reads_library:
                library = Library.of([], [], padded_rows(self.bound.table.n))
            target = target_of(self.bound, self.conditioned, slots, self.prior_only, library)
            with float64():
                built[slots] = jax.device_put(target)
        return built[slots]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_targets"}

    def start(self, k: int, rng: np.random.Generator, labels: Any = None) -> Chain:
        """Return a first state with K components, from these labels or else from k-means."""
        allowed = self.bound.k_prior
        if k not in allowed:
            raise InputError(
                f"init_k={k} is outside the model's K, {min(allowed)} to {self.k_max}."
            )
        if labels is None:
            labels = starts.tightest_labels(self.conditioned.rows.T / self.conditioned.unit, k, rng)
        slots, moves = self.slots_for(k), len(self.schedule)
        chain = starts.first_chain(self.conditioned, labels, k, slots, moves, rng)
        return (
            chain
            if hidden_rows(self.bound) is None
            else chain._replace(rows=np.asarray(self.target(slots).rows))
        )

    def advance(self, chain: Chain, stop: int) -> tuple[Chain, list[Snapshots]]:
        """Return the chain after ``stop`` sweeps in all, and the draws on the way, in NumPy."""
        target, blocks = self.target(len(chain.active)), []
        schedule = jax.tree.map(np.float64, self.rates)
        while chain.sweeps < stop:
            if (slots := self.slots_for(int(chain.k))) > target.slots:
                target, chain = self.target(slots), starts.with_slots(chain, slots)
            limits = np.array([stop, self.warmup, self.thin, self.k_max])
            chain, count, buffer = jax.device_get(_advance(target, schedule, chain, limits))
            if count:
                blocks.append(_trimmed(buffer, count))
        return chain, blocks


def _most_growth(schedule: Schedule) -> Any:
    """Return the most components that one sweep can add. A whole jump keeps to the usual slots."""
    return sum(-(-rate // 1) for name, rate in schedule.items() if name != "partition")


@unsplit_jit
def _advance(
    target: Target, schedule: Schedule, chain: Chain, limits: jax.Array
) -> tuple[Chain, jax.Array, Snapshots]:
    """Sweep until ``stop``, until the buffer of draws is full, or until slots run short."""
    stop, warmup, thin, k_max = limits
    size = int(np.clip(_BUFFER_CELLS // (target.slots * len(target.rows) ** 2), 1, _MOST_BUFFERED))
    keep = jax.jit(snapshot, inline=True)

    def can_go_on(chain: Chain) -> jax.Array:
        needed = jnp.minimum(chain.k + _most_growth(schedule), k_max)
        return (chain.sweeps < stop) & (needed <= target.slots)

    def to_next_draw(carry: tuple[Chain, Any, Snapshots]) -> tuple[Chain, Any, Snapshots]:
        chain, count, buffer = carry
        due = warmup + jnp.maximum((chain.sweeps - warmup) // thin + 1, 0) * thin
        chain = jax.lax.while_loop(
            lambda chain: can_go_on(chain) & (chain.sweeps < due),
            lambda chain: sweep(target, schedule, chain),
            chain,
        )
        buffer = jax.tree.map(
            lambda kept, new: jax.lax.dynamic_update_index_in_dim(kept, new, count, 0),
            buffer,
            keep(target, chain),
        )
        # The tally counts from the last draw, or from the end of the warm-up.
        arrived = chain.sweeps == due
        chain = chain._replace(tally=jnp.where(arrived, 0, chain.tally))
        return chain, count + (arrived & (due > warmup)), buffer

    shapes = keep.eval_shape(target, chain)
    empty = jax.tree.map(lambda one: jnp.zeros((size, *one.shape), one.dtype), shapes)
    return jax.lax.while_loop(
        lambda carry: can_go_on(carry[0]) & (carry[1] < size),
        to_next_draw,
        (chain, jnp.int64(0), empty),
    )


def _trimmed(buffer: Snapshots, count: int) -> Snapshots:
    """Return copies of the buffer's arrays, without the draws and slots that were not used."""
    widest = buffer["k"][:count].max()
    parameters = {name: kept[:count, :widest].copy() for name, kept in buffer["parameters"].items()}
    rest = {name: kept[:count].copy() for name, kept in buffer.items() if name != "parameters"}
    return rest | {"parameters": parameters}

"""One chain of NumPyro's NUTS kernel, in standard coordinates.

The density, the preconditioner and the number of steps are arguments, so one compiled loop serves
every chain, every length of run and every table of a similar size.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro  # noqa: F401 - first, since ArviZ may have left it to load lazily
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from mixpyro.inference.gradient.modes import Objective, Preconditioner
from mixpyro.inference.gradient.target import Density, Target
from mixpyro.numerics.compiled.xla import Jitted

_STRIDE = 100
_FIRST_STEP_SIZE = 0.3


class Tuning(NamedTuple):
    warmup: int
    target_accept: float
    max_tree_depth: int


class Chain(NamedTuple):
    """A chain's target and state, held in NumPy so that any worker can take its next step."""

    target: Target
    preconditioner: Preconditioner
    state: HMCState


def new_chain(
    target: Target, preconditioner: Preconditioner, tuning: Tuning, rng: np.random.Generator
) -> Chain:
    """Start a chain within two standard deviations of the origin in each standard coordinate."""
    objective, size = Objective(target.density), len(preconditioner.origin)
    standard, top = rng.uniform(-2, 2, size), objective(preconditioner.origin)[0]
    # Where the posterior is far from normal, that may be much deeper in its tail than intended.
    shrunk = (standard / 2**halvings for halvings in range(20))
    standard = next(
        (u for u in shrunk if objective(preconditioner(u))[0] > top - 4 * size), np.zeros(size)
    )
    value, gradient = objective(preconditioner(standard))
    start = ParamInfo(standard, np.float64(-value), -preconditioner.pulled_back(gradient))
    key = jax.random.PRNGKey(rng.integers(2**63))  # a raw key, which NumPy can hold
    return Chain(target, preconditioner, jax.device_get(_first_state(tuning, start, key)))


def advance(chain: Chain, tuning: Tuning, steps: int) -> tuple[HMCState, dict[str, np.ndarray]]:
    """Return the state after ``steps`` steps, and each step's coordinates and statistics."""
    state, parts = chain.state, []
    for done in range(0, steps, _STRIDE):
        count = min(_STRIDE, steps - done)
        state, kept = jax.device_get(
            _run(tuning, chain.target.density, chain.preconditioner, state, count)
        )
        parts.append({name: values[:count] for name, values in kept.items()})
    return state, {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def compile_programs(target: Target, tuning: Tuning, size: int) -> None:
    """Compile what the chains and their draws will need, by a run of no steps."""
    zeros = np.zeros(size)
    state = _first_state(tuning, ParamInfo(zeros, np.float64(0), zeros), jax.random.PRNGKey(0))
    _run(tuning, target.density, Preconditioner.identity(size), jax.device_get(state), 0)
    target.mixtures(zeros[None])


def _kernel(tuning: Tuning, potential: Any, start: ParamInfo, key: Any) -> tuple[HMCState, Any]:
    initialise, step = hmc(potential, algo="NUTS")
    state = initialise(
        start,
        tuning.warmup,
        step_size=_FIRST_STEP_SIZE,
        target_accept_prob=tuning.target_accept,
        max_tree_depth=tuning.max_tree_depth,
        trajectory_length=None,
        rng_key=key,
    )
    return state, step


@partial(Jitted, statics=1)
def _first_state(tuning: Tuning, start: ParamInfo, key: jax.Array) -> HMCState:
    # With the potential and its gradient at hand, the kernel has no need to evaluate them.
    return _kernel(tuning, jnp.sum, start, key)[0]


@partial(Jitted, statics=1)
def _run(
    tuning: Tuning,
    density: Density,
    preconditioner: Preconditioner,
    state: HMCState,
    count: jax.Array,
) -> tuple[HMCState, dict[str, jax.Array]]:
    def potential(standard: jax.Array) -> jax.Array:
        return -density.unconstrained(preconditioner(standard))

    def kept(state: HMCState) -> dict[str, Any]:
        return {
            "coordinates": preconditioner(state.z),
            "potential": state.potential_energy,
            "energy": state.energy,
            "diverging": state.diverging,
            "acceptance_rate": state.accept_prob,
            "n_steps": state.num_steps,
            "step_size": state.adapt_state.step_size,
        }

    def iterate(at: jax.Array, carry: tuple) -> tuple:
        state = step(carry[0])
        return state, jax.tree.map(lambda rows, row: rows.at[at].set(row), carry[1], kept(state))

    here = ParamInfo(state.z, state.potential_energy, state.z_grad)
    _, step = _kernel(tuning, potential, here, state.rng_key)
    blank = jax.tree.map(lambda row: jnp.zeros((_STRIDE, *row.shape), row.dtype), kept(state))
    return jax.lax.fori_loop(0, count, iterate, (state, blank))

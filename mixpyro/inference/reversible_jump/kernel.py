"""The sweep as a kernel for ``numpyro.infer.MCMC``."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro  # noqa: F401 - first, since ArviZ may have left it to load lazily
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError, MixpyroWarning
from mixpyro._forks import refuse_if_forked
from mixpyro.data import checks
from mixpyro.data.intake import as_table
from mixpyro.inference.reversible_jump import starts
from mixpyro.inference.reversible_jump.moves import SCHEDULES
from mixpyro.inference.reversible_jump.sampler import Sampler, refusal
from mixpyro.inference.reversible_jump.state import Chain
from mixpyro.inference.reversible_jump.sweep import snapshot, sweep
from mixpyro.inference.reversible_jump.warmup import warmed_up
from mixpyro.inference.run import Run
from mixpyro.models.base import Model
from mixpyro.numerics.context import is_in_float64

_DISPERSED_STARTS, _LEARNING_SWEEPS = 8, 1000


class KernelState(NamedTuple):
    z: dict[str, jax.Array]
    lp: jax.Array
    k_occupied: jax.Array
    chain: Chain
    rng_key: jax.Array


class ReversibleJumpKernel(MCMCKernel):
    """One reversible-jump sweep per iteration, for NumPyro's own ``MCMC`` to drive.

    The samples are ``k`` and the mixture's ``weights``, ``means`` and ``covariances`` (with
    ``axes`` and ``scales`` where the model has them), in as many slots as the largest K. Slots
    beyond a sample's K have weight 0. The extra fields are ``"lp"`` and ``"k_occupied"``.
    Call ``numpyro.enable_x64()`` before the chains run. ``with jax.enable_x64(True):`` holds in one
    thread alone, so NumPyro's progress bar fails under it on parallel chains. For those, also call
    ``numpyro.set_host_device_count`` before any other use of JAX.

    With ``moves="auto"`` the constructor runs short chains of its own, to learn the library of
    partitions.

    Parameters
    ----------
    model : Model
        The declared mixture.
    x : array or frame
        The data. They fix the hyperparameters, so they are given here and not to ``MCMC.run``.
    moves, prior_only
        As in :class:`ReversibleJump`.
    init_k : int, optional
        The K at which chains start. By default each chain's key picks one of several.
    errors : optional
        As in :func:`fit`.
    """

    model = None  # ArviZ looks for a NumPyro function here

    def __init__(
        self,
        model: Model,
        x: Any,
        *,
        moves: str = "auto",
        init_k: int | None = None,
        prior_only: bool = False,
        errors: Any = None,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(
                f"model must be a declared mixture such as SharedAxesMixture(), not {model!r}."
            )
        refuse_if_forked()
        moves = arguments.choice("moves", moves, SCHEDULES)
        table = as_table(x, errors=errors, kinds=model.column_kinds)
        if table.is_distributed:
            raise InputError("Reversible jump needs the rows in memory. Pass x.compute().")
        k_min, k_max = min(model.k_prior), max(model.k_prior)
        checks.check_fittable(table, k_min, k_max)
        if (reason := refusal(model, table, moves)) is not None:
            raise InputError(f"Reversible jump cannot fit this {type(model).__name__}: {reason}.")
        bound, prior_only = model.bind(table)[0], arguments.flag("prior_only", prior_only)
        sampler = Sampler.of(bound, moves, prior_only, warmup=_LEARNING_SWEEPS, thin=1)

        counts = sampler.dispersed_counts(_DISPERSED_STARTS)
        if init_k is not None:
            counts = (arguments.integer("init_k", init_k),)
        rng = np.random.default_rng(0)
        firsts = [sampler.start(k, rng) for k in counts]
        self._sampler = warmed_up(sampler, firsts, Run())[0]
        self._target = self._sampler.target(sampler.slots_for(k_max))
        firsts = [starts.with_slots(chain, self._target.slots) for chain in firsts]
        self._starts = jax.tree.map(lambda *values: np.stack(values), *firsts)

    @property
    def sample_field(self) -> str:
        return "z"

    def get_diagnostics_str(self, state: KernelState) -> str:
        return f"K = {state.z['k']}"

    def init(
        self,
        rng_key: jax.Array,
        num_warmup: int,
        init_params: Any = None,
        model_args: Any = (),
        model_kwargs: Any = None,
    ) -> KernelState:
        """Return a first state for each key."""
        if not is_in_float64():
            raise InputError("Reversible jump needs float64. Call numpyro.enable_x64() first.")
        if isinstance(rng_key, jax.core.Tracer) and jax.local_device_count() > 1:
            _warn_if_only_this_thread_is_in_float64()
        if init_params is not None or model_args or model_kwargs:
            raise InputError(
                "This kernel holds its data and its start, so call MCMC.run with a key alone. "
                "To choose the start, give the kernel init_k."
            )
        return jax.jit(self._first if is_prng_key(rng_key) else jax.vmap(self._first))(rng_key)

    def sample(
        self, state: KernelState, model_args: Any = (), model_kwargs: Any = None
    ) -> KernelState:
        """Return the state one sweep later."""
        return self._next(state) if is_prng_key(state.rng_key) else jax.vmap(self._next)(state)

    def _first(self, rng_key: jax.Array) -> KernelState:
        rng_key, pick = jax.random.split(rng_key)
        which = jax.random.randint(pick, (), 0, len(self._starts.key))
        return self._state(jax.tree.map(lambda v: jnp.asarray(v)[which], self._starts), rng_key)

    def _next(self, state: KernelState) -> KernelState:
        # The key can stay the same, because the count of sweeps gives each its own random numbers.
        chain = state.chain._replace(key=jax.random.bits(state.rng_key, dtype=jnp.uint64))
        target = jax.tree.map(jnp.asarray, self._target)
        return self._state(sweep(target, self._sampler.rates, chain), state.rng_key)

    def _state(self, chain: Chain, rng_key: jax.Array) -> KernelState:
        kept = snapshot(jax.tree.map(jnp.asarray, self._target), chain)
        z = {name: values[: self._sampler.k_max] for name, values in kept["parameters"].items()}
        return KernelState(z | {"k": kept["k"]}, kept["lp"], kept["k_occupied"], chain, rng_key)


def _warn_if_only_this_thread_is_in_float64() -> None:
    with ThreadPoolExecutor(1) as pool:
        if not pool.submit(is_in_float64).result():
            warnings.warn(
                "`with jax.enable_x64(True):` holds in one thread alone, so NumPyro's progress bar "
                "for parallel chains will fail. Call numpyro.enable_x64() instead, or pass "
                "progress_bar=False.",
                MixpyroWarning,
                stacklevel=2,
            )

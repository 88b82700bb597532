"""The package's ``jit``, whose programs outlast the process and whose options cannot fail a fit.

XLA's options are no stable interface, and it refuses to compile with one that it has dropped.
"""

import threading
from collections.abc import Callable, Mapping
from functools import cache, cached_property, lru_cache, partial, update_wrapper
from typing import Any

import jax

from mixpyro.numerics.compiled import kept

_LOADED_PROGRAMS = 32  # of each function, since each holds many of the process's memory maps
# XLA would split each small operation on a block among its threads, which takes twice as long as
# one thread does. The cores share whole chains instead.
_UNSPLIT: dict[str, Any] = {
    "xla_cpu_multi_thread_eigen": False,
    # A sum in stages takes three kernels, and stores its terms first.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
    # In this order fewer kernels are ready at once, so XLA hands fewer to its other threads.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    # XLA's library of kernels is fast at products, and slow at the sums of small arrays.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # These small kernels compile sooner at level 1, and run as fast.
    "xla_backend_optimization_level": 1,
}


class Jitted:
    """``jax.jit`` of a function whose first ``statics`` arguments are static, and all positional.

    It takes those ``compiler_options`` that XLA accepts, and keeps its programs on disk if it can.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        statics: int = 0,
        compiler_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._function, self._statics, self._options = function, statics, compiler_options or {}
        self._places = lru_cache(_LOADED_PROGRAMS)(lambda _: _Place())
        self._lock = threading.Lock()
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        if not (kept.is_wanted() and kept.is_possible()) or jax.config.jax_disable_jit:
            return self._plain(*arguments)
        traced = arguments[self._statics :]
        leaves, inputs = jax.tree.flatten((traced, {}))
        if jax.config.jax_default_device or any(isinstance(one, jax.core.Tracer) for one in leaves):
            return self._plain(*arguments)
        types = tuple(map(jax.typeof, leaves))
        signature = arguments[: self._statics], inputs, types, repr(jax.config.values)
        with self._lock:
            place = self._places(signature)
        with place.lock:
            if place.program is None:
                place.program = self._program(signature, arguments)
        return place.program(*traced)

    def __reduce__(self) -> str:
        return self._function.__qualname__

    def _program(self, signature: tuple, arguments: tuple) -> Callable[..., Any]:
        own = self._function.__module__, self._function.__qualname__, repr(self._options)
        statics, inputs, types, settings = signature
        shapes = [(one.shape, one.dtype.name, one.weak_type) for one in types]
        try:
            name = kept.name_of((own, statics, inputs, shapes, settings))
        except kept.ForeignError:
            return partial(self._plain, *statics)
        return kept.program(name, inputs, lambda: self._plain.lower(*arguments))

    @cached_property
    def _plain(self) -> Any:
        options = {name: value for name, value in self._options.items() if _accepts(name, value)}
        statics = tuple(range(self._statics))
        return jax.jit(self._function, static_argnums=statics, compiler_options=options)


class _Place:
    """Where threads that need the same program wait for the first to make it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.program: Callable[..., Any] | None = None


unsplit_jit = partial(Jitted, compiler_options=_UNSPLIT)


def apart(function: Callable[[Any], Any], state: Any, counter: jax.Array) -> Any:
    """Return ``function(state)`` as a kernel of its own, within a loop that has this counter.

    XLA makes one kernel of a loop that calls no library, and compiles each kernel on one core. A
    sort keeps the outer loop from being one, and a loop of one turn makes one of the function.
    """
    once = jax.lax.sort(jax.numpy.array([1, counter + 1]))[0]
    return jax.lax.fori_loop(0, once, lambda _, state: function(state), state)


@cache
def _accepts(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except Exception:  # JAX does not promise which error a refusal is.
        return False
    return True

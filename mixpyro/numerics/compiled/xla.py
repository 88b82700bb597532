"""Compiler options that cost only speed if the installed XLA does not know them.

XLA's options are no stable interface, and it refuses to compile with one that it has dropped.
"""

from collections.abc import Callable, Mapping
from functools import cache, partial, wraps
from typing import Any

import jax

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


def jit(
    function: Callable[..., Any], *, compiler_options: Mapping[str, Any], **settings: Any
) -> Callable[..., Any]:
    """Apply ``jax.jit`` with those options that XLA accepts, which the first call finds out."""

    @cache
    def jitted() -> Any:
        options = {name: value for name, value in compiler_options.items() if _accepts(name, value)}
        return jax.jit(function, compiler_options=options, **settings)

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        return jitted()(*arguments, **keywords)

    return call


unsplit_jit = partial(jit, compiler_options=_UNSPLIT)


@cache
def _accepts(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except Exception:  # JAX does not promise which error a refusal is.
        return False
    return True

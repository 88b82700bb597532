"""Compiler options that cost only speed if the installed XLA does not know them.

XLA's options are no stable interface, and it refuses to compile with one that it has dropped.
"""

from collections.abc import Callable, Mapping
from functools import cache, wraps
from typing import Any

import jax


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


@cache
def _accepts(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except Exception:  # JAX does not promise which error a refusal is.
        return False
    return True

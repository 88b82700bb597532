"""The settings that a computation runs under, and their carriage into its tasks.

Nothing here loads JAX until a caller asks for float64.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any, NamedTuple, TypeVar

from threadpoolctl import ThreadpoolController

from mixpyro._forks import refuse_if_forked

T = TypeVar("T")
_here = threading.local()


@contextmanager
def float64() -> Iterator[None]:
    """Enter the context in which the package calls JAX. It holds in one thread alone."""
    import jax

    refuse_if_forked()
    outer, _here.uses_jax = getattr(_here, "uses_jax", False), True
    try:
        with jax.enable_x64(True):
            yield
    finally:
        _here.uses_jax = outer


def is_in_float64() -> bool:
    import jax

    return jax.dtypes.canonicalize_dtype(float) == "float64"


class _OneBlasThread:
    """A context that holds BLAS to one thread, as its own threads only slow small products.

    The limit is the whole process's, so it is lifted when the last thread leaves.
    """

    def __init__(self) -> None:
        self._lock, self._inside, self._restore = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                libraries = _loaded_libraries("scipy.linalg" in sys.modules)
                self._restore.enter_context(libraries.limit(limits=1, user_api="blas"))
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._restore.close()


@cache
def _loaded_libraries(has_scipy: bool) -> ThreadpoolController:
    """Scan the process again only once SciPy has brought its own BLAS."""
    return ThreadpoolController()


one_blas_thread = _OneBlasThread()


class Caller(NamedTuple):
    """JAX's precision and default device where a task was sent, for any thread or process."""

    uses_jax: bool = False
    platform: str | None = None
    number: int | None = None

    @classmethod
    def here(cls) -> "Caller":
        uses_jax = getattr(_here, "uses_jax", False)
        config = getattr(sys.modules.get("jax"), "config", None)
        if isinstance(device := getattr(config, "jax_default_device", None), str | None):
            return cls(uses_jax, device)
        return cls(uses_jax, device.platform, device.id)

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        with ExitStack() as stack:
            if self.uses_jax:
                stack.enter_context(float64())
            if self.platform is not None:
                stack.enter_context(self._on_device())
            return function(*arguments)

    def _on_device(self) -> Any:
        """Return a context with the caller's device, if this process has it."""
        import jax

        device = None
        with suppress(RuntimeError):
            devices = jax.local_devices(backend=self.platform)
            device = next((one for one in devices if self.number in (None, one.id)), None)
        return jax.default_device(device or jax.config.jax_default_device)

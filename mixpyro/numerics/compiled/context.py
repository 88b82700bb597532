"""JAX's settings that hold in one thread alone, and so must be carried into every task."""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from typing import Any, NamedTuple, TypeVar

import jax

from mixpyro._forks import refuse_if_forked

T = TypeVar("T")


def float64() -> AbstractContextManager[Any]:
    """Return the context in which the package calls JAX."""
    refuse_if_forked()
    return jax.enable_x64(True)


def is_in_float64() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == "float64"


class Caller(NamedTuple):
    """The caller's ``jax.default_device``, by name so that it can be sent to another process."""

    platform: str | None = None
    number: int | None = None

    @classmethod
    def here(cls) -> "Caller":
        device = jax.config.jax_default_device
        return cls(device) if isinstance(device, str | None) else cls(device.platform, device.id)

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        with float64():
            return self.on_device(function, *arguments)

    def on_device(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call a function on the caller's device, if this process has it."""
        refuse_if_forked()
        with jax.default_device(self._device() or jax.config.jax_default_device):
            return function(*arguments)

    def _device(self) -> Any:
        if self.platform is not None:
            with suppress(RuntimeError):
                devices = jax.local_devices(backend=self.platform)
                return next((one for one in devices if self.number in (None, one.id)), None)
        return None

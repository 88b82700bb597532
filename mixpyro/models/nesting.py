"""What a mixture's sites need in order to run under a caller's scopes and plates."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import numpyro
from numpyro import handlers
from numpyro.primitives import _PYRO_STACK, Messenger

from mixpyro._errors import InputError
from mixpyro.data.wording import listed
from mixpyro.models.components import Components


class Declared(Messenger):
    """A record of the sites inside it, by the names that they had before any outer scope."""

    def __enter__(self) -> dict[str, Any]:  # type: ignore[override]
        super().__enter__()
        self.sites: dict[str, Any] = {}
        return self.sites

    def process_message(self, msg: Any) -> None:
        if "name" in msg:
            self.sites[msg["name"]] = msg


@contextmanager
def refusing_ignored_values(reported: Collection[str]) -> Iterator[None]:
    """Refuse a caller's values of parameters that are computed from sites which it left free.

    ``Predictive`` would ignore them in silence, and draw those sites from their prior.
    """
    with Declared() as sites:
        yield
    ignored = [
        n for n in reported if sites.get(n, {}).get("type") == "deterministic" and _is_given(n)
    ]
    own = [n for n, site in sites.items() if site["type"] == "sample" and n not in reported]
    latent = [name for name in own if name != "obs"]
    if ignored and latent and not any(_is_given(n) or sites[n]["is_observed"] for n in latent):
        raise InputError(
            f"The values given for {listed(ignored)} would be ignored, since the program computes "
            f"them from the sites {listed(latent)}. Pass program.site_values(fit), or simulate "
            "with fit.sample or fit.to_arviz."
        )


def _is_given(name: str) -> bool:
    """Return whether a handler would substitute a value for this name, and let none record it."""
    message: Any = {"type": "mutable", "name": name, "value": None}
    for handler in reversed(_PYRO_STACK):
        if isinstance(handler, handlers.substitute | handlers.scope):
            handler.process_message(message)
    return message["value"] is not None


def outer_plates(k: int) -> dict[int, int]:
    """Return the size of each of the caller's plates, by its axis."""
    with Declared() as sites:
        numpyro.plate("components", k)
    return {frame.dim: frame.size for frame in sites["components"]["cond_indep_stack"]}


@contextmanager
def components_last(k: int) -> Iterator[tuple[Components, tuple[int, ...]]]:
    """Yield K components that lie on the last batch axis, and the shape of the axes before it."""
    sizes = outer_plates(k)
    outer = tuple(sizes.get(axis, 1) for axis in range(min(sizes, default=0), 0))
    if -1 in sizes:
        with _AsEvent(components := _WithoutPlate(k)):
            yield components, outer
    else:
        yield Components(k), outer[:-1]


class _WithoutPlate(Components):
    depth = 0

    def __enter__(self) -> None:
        self.depth += 1

    def __exit__(self, *error: Any) -> None:
        self.depth -= 1


class _AsEvent(Messenger):
    """Makes the components' axis part of each site's event, which leaves axis -1 to a plate."""

    def __init__(self, components: _WithoutPlate) -> None:
        super().__init__()
        self.components, self.current = components, None

    def process_message(self, msg: Any) -> None:
        # While it handles a site, NumPyro may add others, such as a Jacobian, in its new shape.
        if msg["type"] == "sample" and self.current is None:
            size = self.components.size if self.components.depth else 1
            shape = np.broadcast_shapes(msg["fn"].batch_shape, (size,))
            self.current, msg["fn"] = msg, msg["fn"].expand(shape).to_event(1)

    def postprocess_message(self, msg: Any) -> None:
        if msg is self.current:
            self.current = None

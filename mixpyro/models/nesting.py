"""What a mixture's sites need in order to run under a caller's scopes and plates."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import numpyro
from numpyro.primitives import Messenger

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

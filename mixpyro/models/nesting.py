"""What a mixture's sites need in order to run under a caller's scopes and plates."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpyro
from numpyro.primitives import Messenger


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
def components_last(k: int) -> Iterator[tuple[int, ...]]:
    """Keep the K components on the last batch axis, and yield the shape of the axes before it."""
    sizes = outer_plates(k)
    outer = tuple(sizes.get(axis, 1) for axis in range(min(sizes, default=0), 0))
    if -1 in sizes:
        with _ComponentsAsEvent():
            yield outer
    else:
        yield outer[:-1]


class _ComponentsAsEvent(Messenger):
    """Shows outer plates the components' axis as part of each event, which leaves them axis -1."""

    def process_message(self, msg: Any) -> None:
        if msg["type"] == "plate":
            msg["stop"] = True
        elif msg["type"] == "sample":
            law = msg["fn"] if msg["fn"].batch_shape else msg["fn"].expand((1,))
            msg["fn"], msg["cond_indep_stack"] = law.to_event(1), []

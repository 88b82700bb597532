"""The NumPyro plate over a mixture's components."""

from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any

import numpyro
from numpyro import handlers


class Components:
    """The plate of the components, which a prior enters with ``with components:``.

    A site inside it has one value for each component, and a site outside it is shared. It can be
    entered any number of times. When K is unknown it spans the largest K, and the components
    that are not in use add no density.

    Attributes
    ----------
    size : int
        The length of the plate.
    """

    def __init__(self, size: int, active: Any = None) -> None:
        self.size, self.active = size, active
        self._entered: list[ExitStack] = []

    def __enter__(self) -> None:
        stack = ExitStack()
        stack.enter_context(numpyro.plate("components", self.size))
        if self.active is not None:
            stack.enter_context(handlers.mask(mask=self.active))
        self._entered.append(stack)

    def __exit__(self, *error: Any) -> None:
        self._entered.pop().__exit__(*error)

    def unless(self, is_shared: bool) -> AbstractContextManager[None]:
        """Return the plate, or a context that does nothing if the sites are to be shared."""
        return nullcontext() if is_shared else self

"""The coordinate updates that a family offers to backends which climb an objective."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol

import jax

from mixpyro._numerics.rows import Rows
from mixpyro._numerics.statistics import Expectation, SufficientStatistics
from mixpyro.models.parameters import Parameters


class Steps(Hashable, Protocol):
    """Pure JAX functions on a hashable object, which is the static argument of compiled loops.

    ``hyper`` and ``state`` are pytrees of arrays. Components sit in slots; a slot that is not
    ``active`` has log weight -inf and count 0, and must keep finite values. The driver owns the
    weights.
    """

    def start(self, hyper: Any, statistics: SufficientStatistics, active: jax.Array) -> Any:
        """The first update, from a partition."""

    def expect(self, hyper: Any, state: Any, log_weights: jax.Array, rows: Rows) -> Expectation:
        """The E-step, with the correction for ties."""

    def update(
        self,
        hyper: Any,
        state: Any,
        log_weights: jax.Array,
        expectation: Expectation,
        rows: Rows,
        active: jax.Array,
    ) -> Any:
        """A state whose objective is no lower. ``log_weights`` are those of the E-step."""


class Updates(Steps, Protocol):
    """Steps towards the mode of ``log_normaliser + log_prior`` plus the weights' own term."""

    def log_prior(self, hyper: Any, state: Any, active: jax.Array) -> jax.Array:
        """The program's log prior at the state."""

    def is_singular(
        self, hyper: Any, state: Any, counts: jax.Array, active: jax.Array
    ) -> jax.Array:
        """Whether a component has collapsed, so that the objective means nothing."""

    def score(
        self, hyper: Any, state: Any, log_weights: jax.Array, rows: Rows
    ) -> tuple[jax.Array, jax.Array]:
        """The plain log-likelihood, and the sum over rows of log max_k responsibility."""

    def statistics(self, state: Any, counts: jax.Array) -> SufficientStatistics:
        """The partition that a state describes, for use as another start."""


class EMUpdates(NamedTuple):
    """What ``Family.em_updates`` returns for one table and K."""

    steps: Updates
    hyper: Any
    # From a NumPy state, the declared parameters of its K components in the table's units.
    parameters: Callable[[Any], Parameters]

"""The interface of the coordinate updates that a family offers to EM and variational EM."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol

import jax

from mixpyro.models.parameters import Parameters
from mixpyro.numerics.rows import Rows
from mixpyro.numerics.statistics import Expectation, Scores, SufficientStatistics

# At this tolerance a start is the exact M-step of its partition.
EXACT_START = 1e-8


class Steps(Hashable, Protocol):
    """The E-step and the M-step of a family.

    The methods are pure JAX functions on a hashable object, which is the static argument of
    compiled loops. ``hyper`` and ``state`` are pytrees of arrays. They have a fixed number of
    slots, each of which can hold a component. A slot that is not ``active`` has log weight -inf and
    count 0, and must keep finite values. The backend updates the mixing weights itself.
    """

    def start(
        self, hyper: Any, statistics: SufficientStatistics, active: jax.Array, tol: Any
    ) -> Any:
        """Return the first state, from the sufficient statistics of a partition of the rows.

        If that takes iterations, they may stop at a relative change of ``tol``.
        """

    def expect(self, hyper: Any, state: Any, log_weights: jax.Array, rows: Rows) -> Expectation:
        """Run the E-step, with the correction for ties."""

    def update(
        self,
        hyper: Any,
        state: Any,
        log_weights: jax.Array,
        expectation: Expectation,
        rows: Rows,
        active: jax.Array,
    ) -> Any:
        """Run the M-step, and return a state whose objective is no lower.

        ``log_weights`` must be those that the E-step used.
        """


class Updates(Steps, Protocol):
    """The steps of EM towards a posterior mode or a maximum of the likelihood.

    The objective is the E-step's ``log_normaliser``, plus ``log_prior``, plus the log prior of the
    mixing weights.
    """

    def log_prior(self, hyper: Any, state: Any, active: jax.Array) -> jax.Array:
        """Return the log prior density of the state, as the NumPyro program defines it."""

    def is_singular(
        self, hyper: Any, state: Any, counts: jax.Array, active: jax.Array
    ) -> jax.Array:
        """Return whether a component has collapsed, which makes the objective meaningless."""

    def score(self, hyper: Any, state: Any, log_weights: jax.Array, rows: Rows) -> Scores:
        """Return the sums over the rows by which candidates are ranked."""

    def statistics(self, state: Any, counts: jax.Array) -> SufficientStatistics:
        """Return sufficient statistics that describe the state, for use as another start."""


class EMUpdates(NamedTuple):
    """The steps and their inputs, as ``Family.em_updates`` returns them for one table and K."""

    steps: Updates
    hyper: Any
    # This maps a state of NumPy arrays to the parameters of its K components, in the table's units.
    parameters: Callable[[Any], Parameters]
    # This is the reverse, given parameters for every slot.
    state: Callable[[Parameters], Any]

"""What a family offers to a backend that samples components given a partition of the rows."""

from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from mixpyro._numerics.statistics import SufficientStatistics
from mixpyro._numerics.stream import Stream
from mixpyro.models.parameters import Parameters


class Conditionals(Protocol):
    """Pure JAX functions on a hashable object, which is the static argument of compiled loops.

    Three pytrees pass through them: ``hyper`` is fixed, ``shared`` holds the unknowns that belong
    to no one component, and ``components`` has a leading axis over slots. Given ``shared``, the
    components are independent under the prior, which does not depend on K.

    Rows, of shape (d, n), and their moments are in the coordinates of ``view``. Densities of
    parameters are those of the NumPyro program's sites, so of precisions rather than variances.
    """

    @property
    def needs_cross_products(self) -> bool:
        """Whether scatters are (d, d) matrices, or only their diagonals."""

    def view(self, shared: Any, rows: jax.Array) -> jax.Array:
        """The rows in the coordinates of the components."""

    def log_densities(self, hyper: Any, shared: Any, components: Any, x: jax.Array) -> jax.Array:
        """(slots, n), with the correction for ties."""

    def log_prior(self, hyper: Any, shared: Any, components: Any) -> jax.Array:
        """Of each component's mean and precision, (slots,), given the hyperparameters."""

    def log_hyperprior(self, hyper: Any, shared: Any, components: Any, active: Any) -> jax.Array:
        """Of the unknown hyperparameters, whether shared or a component's own."""

    def match_moments(
        self, stream: Stream, hyper: Any, pair: Any, share: Any, splits: Any
    ) -> tuple[Any, jax.Array]:
        """Split the first of two components or, unless ``splits``, combine both.

        ``share`` is the first child's part of the weight. Returns the two children and their
        parent, which has the moments of their mixture, and the split's log(Jacobian / density of
        its random numbers). A hyperparameter that is drawn from its prior counts in neither.
        """

    def estimate(self, hyper: Any, shared: Any, statistics: SufficientStatistics) -> Any:
        """Components that fit groups of rows, without randomness."""

    def evidence(
        self,
        stream: Stream,
        hyper: Any,
        shared: Any,
        statistics: SufficientStatistics,
        components: Any,
        new: Any,
    ) -> tuple[Any, jax.Array]:
        """Propose the components where ``new``, and weigh every one against its group of rows.

        The weight is log(prior x likelihood / proposal density), which for a conjugate family is
        the marginal likelihood. Parameters may be integrated out and left stale, provided that
        ``draw`` replaces them without reading them.
        """

    def draw(
        self,
        stream: Stream,
        hyper: Any,
        shared: Any,
        statistics: SufficientStatistics,
        components: Any,
        active: Any,
    ) -> tuple[Any, Any]:
        """A Gibbs update of ``(shared, components)``.

        A component without rows is drawn afresh from the prior, whatever its slot held.
        """

    def parameters(self, hyper: Any, shared: Any, components: Any) -> Parameters:
        """All parameters but the weights, in the user's units."""


class Conditioned(NamedTuple):
    """A family's conditionals, with the arrays that they take."""

    conditionals: Conditionals
    hyper: Any
    shared: Any  # a first value
    component: Any  # a first value for any slot, without the leading axis
    rows: np.ndarray  # (d, n), centred
    unit: np.ndarray  # (d,) lengths that make the viewed coordinates comparable
    cautions: tuple[str, ...] = ()  # how these data may mislead a sampler under this prior

"""The search for a mode of the density, and for coordinates in which its curvature is 1.

Columns in unlike units, or a million rows beside a vague prior, make the curvature far greater
along some coordinates than along others. Preconditioning removes that, for the optimiser and the
samplers alike.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from mixpyro.inference import progress
from mixpyro.inference.gradient.target import Density, Target
from mixpyro.numerics.compiled.xla import Jitted

# With more coordinates than this, a preconditioner rescales each but leaves their correlations.
_LARGEST_DENSE = 1000
_ITERATIONS_PER_PRECONDITIONER = 60
# Up to this many rows, a second compilation costs more than computing curvatures to no purpose.
_FEW_ROWS = 4096
_SHELL = 100.0  # about the curvature across the shell on which orthogonal coordinates lie


class Preconditioner(NamedTuple):
    """The affine map from standard coordinates u to the point ``origin + factor @ u``."""

    origin: Any
    factor: Any  # (size, size), or (size,) for a diagonal matrix

    @classmethod
    def identity(cls, size: int) -> "Preconditioner":
        return cls(np.zeros(size), np.eye(size) if size <= _LARGEST_DENSE else np.ones(size))

    def __call__(self, standard: Any) -> Any:
        is_dense = self.factor.ndim == 2
        return self.origin + (self.factor @ standard if is_dense else self.factor * standard)

    def pulled_back(self, gradient: np.ndarray) -> np.ndarray:
        """Return a gradient with respect to the standard coordinates."""
        return gradient @ self.factor if self.factor.ndim == 2 else gradient * self.factor

    @property
    def log_determinant(self) -> float:
        is_dense = self.factor.ndim == 2
        return np.linalg.slogdet(self.factor)[1] if is_dense else np.log(self.factor).sum()


class Objective(NamedTuple):
    """The function to maximise: the program's log density plus a multiple of each log Jacobian."""

    density: Density
    jacobian: float = 1.0
    log_odds_jacobian: float = 0.0

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and its gradient, or -inf and zeros where either is not finite."""
        progress.report()
        direction = np.zeros_like(point) if len(self.density.x) <= _FEW_ROWS else None
        value, gradient, _ = jax.device_get(_expansion(self, point, direction))
        if np.isfinite(value) and np.isfinite(gradient).all():
            return float(value), gradient
        return -np.inf, np.zeros_like(point)


class Mode(NamedTuple):
    preconditioner: Preconditioner  # with the mode as its origin
    trace: np.ndarray  # the objective at the start and after each iteration
    status: str  # "converged", "max_iter", "stalled" or "not_finite"


def log_posterior(target: Target) -> Objective:
    """Return the objective that EM maximises too, which has no Jacobian of the sites."""
    in_log_odds = target.bound.weights.mode_is_in_log_odds
    return Objective(target.density, jacobian=0.0, log_odds_jacobian=float(in_log_odds))


def maximise(objective: Objective, start: np.ndarray, tol: float, max_iter: int) -> Mode:
    """Run L-BFGS until a Newton step would gain less than ``tol``.

    The preconditioner is renewed often along the way.
    """
    point, trace, has_moved = start, [objective(start)[0]], True
    while True:
        preconditioner = preconditioner_at(objective.density, point)
        remaining = max_iter + 1 - len(trace)
        if not np.isfinite(trace[-1]):
            return Mode(preconditioner, np.array(trace), "not_finite")
        slope = preconditioner.pulled_back(objective(point)[1])
        # A line search can see no gain below the rounding error of the objective.
        resolution = 1e-13 * max(abs(trace[-1]), 1.0)
        if slope @ slope / 2 < (tol if has_moved else max(tol, resolution)):
            return Mode(preconditioner, np.array(trace), "converged")
        if not (remaining and has_moved):
            return Mode(preconditioner, np.array(trace), "stalled" if remaining else "max_iter")
        point, values = _ascent(
            objective, preconditioner, tol, min(remaining, _ITERATIONS_PER_PRECONDITIONER)
        )
        has_moved = bool(values) and values[-1] > trace[-1]
        trace += values


def nearest_mode(target: Target, coordinates: np.ndarray) -> Mode:
    """Find roughly a mode of the unconstrained density, on which to centre a sampler or a guide."""
    mode = maximise(Objective(target.density), coordinates, tol=0.01, max_iter=300)
    if not any(site.is_orthogonal for site in target.sites):
        return mode
    # A round component's axes turn freely, but on a thin shell that no straight line follows.
    extra = [np.full(s.unconstrained_shape, _SHELL * s.is_orthogonal).ravel() for s in target.sites]
    origin = mode.preconditioner.origin
    return mode._replace(
        preconditioner=preconditioner_at(target.density, origin, extra=np.concatenate(extra))
    )


def preconditioner_at(
    density: Density, point: np.ndarray, *, dense: bool = True, extra: Any = 0.0
) -> Preconditioner:
    """Return the preconditioner that gives the unconstrained log density unit curvature here."""
    size, objective = len(point), Objective(density)
    dense = dense and size <= _LARGEST_DENSE
    columns = []
    for at in range(size):
        column = -np.asarray(_expansion(objective, point, np.eye(1, size, at)[0])[2])
        columns.append(column if dense else column[at])
    curvature = np.nan_to_num(columns, posinf=0.0, neginf=0.0)
    curvature += extra * np.eye(size) if dense else extra
    stiffness = np.abs(np.diag(curvature) if dense else curvature)
    units = np.where(stiffness > 0, stiffness, 1.0) ** -0.5
    if not dense:
        return Preconditioner(point, units)
    values, vectors = np.linalg.eigh(curvature * units * units[:, None])
    # Away from a mode some curvatures are negative, and those near zero are no more reliable.
    values = np.maximum(np.abs(values), max(-values[0], 1e-12))
    return Preconditioner(point, units[:, None] * (vectors / np.sqrt(values)) @ vectors.T)


def _ascent(
    objective: Objective, preconditioner: Preconditioner, tol: float, iterations: int
) -> tuple[np.ndarray, list[float]]:
    """Run L-BFGS under one preconditioner, and return the last point and the objective's trace."""
    base, size = objective(preconditioner.origin)[0], len(preconditioner.origin)
    point, values = preconditioner.origin, []

    def loss(standard: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(preconditioner(standard))
        # SciPy's line search gives up at an infinite loss, but backs away from a large one.
        return min(base - value, 1e6 + abs(base)), -preconditioner.pulled_back(gradient)

    def record(intermediate_result: optimize.OptimizeResult) -> None:
        nonlocal point
        point = preconditioner(intermediate_result.x)
        values.append(base - intermediate_result.fun)

    options = {"maxiter": iterations, "ftol": 0.0, "gtol": np.sqrt(tol / size) / 2, "maxls": 40}
    optimize.minimize(
        loss, np.zeros(size), jac=True, method="L-BFGS-B", callback=record, options=options
    )
    return point, values


@Jitted
def _expansion(
    objective: Objective, point: jax.Array, direction: jax.Array | None
) -> tuple[Any, ...]:
    """Return the objective, its gradient, and its Hessian times ``direction`` if that is given."""

    def at(point: jax.Array) -> jax.Array:
        terms = objective.density(point)
        jacobians = jnp.stack([terms.log_jacobian, terms.log_odds_jacobian])
        return terms.log_joint + jacobians @ jnp.stack(
            [objective.jacobian, objective.log_odds_jacobian]
        )

    if direction is None:
        return *jax.value_and_grad(at)(point), None
    (value, gradient), (_, change) = jax.jvp(jax.value_and_grad(at), (point,), (direction,))
    return value, gradient, change

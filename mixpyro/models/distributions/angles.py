"""Coordinates for an angle, in which a gradient method can pass from one end to the other."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform


class Wrapped(Transform):
    """The map of the line onto an interval, round which it goes once in every 2 pi."""

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.unit = low, (high - low) / (2 * np.pi)

    @classmethod
    def onto(cls, support: Any, is_declared: bool) -> "Wrapped | None":
        """Return the map for NumPyro's circle, or for an interval that is declared an angle."""
        base = getattr(support, "base_constraint", support)
        is_bounded = hasattr(base, "lower_bound") and hasattr(base, "upper_bound")
        if base is constraints.circular or (is_declared and is_bounded):
            return cls(base.lower_bound, base.upper_bound)
        return None

    def __call__(self, x: Any) -> Any:
        return self.low + self.unit * jnp.mod(x + np.pi, 2 * np.pi)

    def _inverse(self, y: Any) -> Any:
        return (y - self.low) / self.unit - np.pi

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        return jnp.broadcast_to(jnp.log(self.unit), jnp.shape(x))

    def tree_flatten(self) -> tuple:
        return (self.low, self.unit), (("low", "unit"), {})

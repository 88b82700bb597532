"""A distribution whose unconstrained coordinates do not depend on the units of its values.

NumPyro takes a site's coordinates from its support. A support with another map from the real line
therefore changes how samplers and guides move, and neither the site's values nor its density.
"""

from typing import Any

import jax.numpy as jnp
from numpyro.distributions import Distribution, biject_to, constraints, transforms


class UnitFree(Distribution):
    """``base``, whose values are ``origin + unit * biject_to(base.support)(coordinates)``."""

    pytree_data_fields = ("base", "origin", "unit")

    def __init__(self, base: Any, origin: Any, unit: Any) -> None:
        self.base, self.origin, self.unit = base, origin, unit
        super().__init__(base.batch_shape, base.event_shape)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:
        return _Scaled(self.base.support, self.origin, self.unit)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        return self.base.sample(key, sample_shape)

    def log_prob(self, value: Any) -> Any:
        return self.base.log_prob(value)

    @property
    def mean(self) -> Any:
        return self.base.mean

    @property
    def variance(self) -> Any:
        return self.base.variance


class _Scaled(constraints.Constraint):
    """A set that scaling maps onto itself, with the scaling that its coordinates take."""

    def __init__(self, base: constraints.Constraint, origin: Any, unit: Any) -> None:
        self.base, self.origin, self.unit = base, origin, unit

    @property
    def event_dim(self) -> int:  # type: ignore[override]
        return self.base.event_dim

    def __call__(self, x: Any) -> Any:
        return self.base(x)

    def feasible_like(self, prototype: Any) -> Any:
        return self.base.feasible_like(prototype)

    def tree_flatten(self) -> tuple:
        return (self.base, self.origin, self.unit), (("base", "origin", "unit"), {})


class _Scaling(transforms.AffineTransform):
    """An affine map of a set onto itself. Of a symmetric matrix, only one triangle is free."""

    @property
    def codomain(self) -> constraints.Constraint:  # type: ignore[override]
        return self.domain

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        terms, axes = jnp.broadcast_to(jnp.log(self.scale), jnp.shape(x)), self.domain.event_dim
        is_symmetric = jnp.ndim(self.scale) == 2
        return (jnp.tril(terms) if is_symmetric else terms).sum(axis=tuple(range(-axes, 0)))


@biject_to.register(_Scaled)
def _to_scaled(constraint: _Scaled) -> transforms.Transform:
    scaling = _Scaling(constraint.origin, constraint.unit, domain=constraint.base)
    return transforms.ComposeTransform([biject_to(constraint.base), scaling])

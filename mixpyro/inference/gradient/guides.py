"""Variational guides of every kind, each as a function from a key to a draw and its log density."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.infer import autoguide, init_to_value
from numpyro.infer.util import log_density

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.inference.gradient.modes import Preconditioner, preconditioner_at
from mixpyro.inference.gradient.target import Density, Target
from mixpyro.models.sites import own_handlers

NAMED_GUIDES = ("mean-field", "full-rank")
_POINT_GUIDES = (autoguide.AutoDelta, autoguide.AutoLaplaceApproximation)
_FIRST_LOG_SCALE = np.log(0.5)


class Guide(NamedTuple):
    """A guide, whose ``propose(settings, key)`` returns drawn coordinates and their log density."""

    propose: Any  # a callable pytree
    settings: dict[str, Any]  # unconstrained, at their starting values


def checked_guide(guide: Any) -> Any:
    if not callable(guide):
        return arguments.choice("guide", guide, NAMED_GUIDES)
    if issubclass(_automatic_class(guide) or type(guide), _POINT_GUIDES):
        raise InputError('This guide fits a single point. For the mode, use the method "optimize".')
    return guide


def is_handwritten(guide: Any) -> bool:
    return callable(guide) and _automatic_class(guide) is None


def guide_for(declared: Any, target: Target, preconditioner: Preconditioner) -> Guide:
    """Build the declared guide for a target.

    Named and automatic guides work in the preconditioner's standard coordinates, and start at 0.
    """
    if declared == "mean-field":
        # Its factors are the program's own coordinates, so the preconditioner must not mix them.
        preconditioner = preconditioner_at(target.density, preconditioner.origin, dense=False)
    if isinstance(declared, str):
        size = len(preconditioner.origin)
        settings = {"loc": np.zeros(size), "log_scale": np.full(size, _FIRST_LOG_SCALE)}
        if declared == "full-rank":
            settings["coupling"] = np.zeros((size, size))
        return Guide(_Normal(preconditioner, preconditioner.log_determinant), settings)
    with own_handlers():
        if is_handwritten(declared):
            propose, settings = _handwritten(declared, target)
        else:
            propose, settings = _automatic(declared, target.density, preconditioner)
    return Guide(jax.tree_util.Partial(own_handlers()(propose)), settings)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Normal:
    """A mean-field or full-rank normal guide.

    Its preconditioner is an argument of the compiled code, so a similar table compiles nothing.
    """

    preconditioner: Preconditioner
    log_determinant: Any

    def __call__(self, settings: dict[str, Any], key: jax.Array) -> tuple[jax.Array, jax.Array]:
        standard = _normal(settings).sample(key)
        # The score function has mean 0, and without it the gradient's noise vanishes as the guide
        # becomes exact (Roeder, Wu and Duvenaud 2017).
        log_q = _normal(jax.lax.stop_gradient(settings)).log_prob(standard)
        return self.preconditioner(standard), log_q - self.log_determinant


def _normal(settings: dict[str, Any]) -> dist.Distribution:
    loc, scale = settings["loc"], jnp.exp(settings["log_scale"])
    if "coupling" not in settings:
        return dist.Normal(loc, scale, validate_args=False).to_event(1)
    # The coupling is scaled down so that the optimiser's jitter does not add up along a row.
    lower = jnp.eye(len(loc)) + jnp.tril(settings["coupling"], -1) / np.sqrt(len(loc))
    return dist.MultivariateNormal(loc, scale_tril=scale[:, None] * lower, validate_args=False)


def _automatic(
    declared: Any, density: Density, preconditioner: Preconditioner
) -> tuple[Callable, dict[str, Any]]:
    """Build a NumPyro AutoGuide on the standard coordinates, and return its ``Guide`` fields."""
    zeros = jnp.zeros(len(preconditioner.origin))

    def model() -> None:
        flat = dist.ImproperUniform(dist.constraints.real_vector, (), zeros.shape)
        standard = numpyro.sample("standard", flat)
        numpyro.factor("posterior", density.unconstrained(preconditioner(standard)))

    guide = declared(model, init_loc_fn=init_to_value(values={"standard": zeros}))
    run, settings, _ = _prepared(guide)

    def propose(settings: dict[str, Any], key: jax.Array) -> tuple[jax.Array, jax.Array]:
        values, log_q = run(settings, key)
        return preconditioner(values["standard"]), log_q - preconditioner.log_determinant

    return propose, settings


def _handwritten(guide: Callable, target: Target) -> tuple[Callable, dict[str, Any]]:
    """Wrap a guide over the model's own sites, so that it proposes unconstrained coordinates."""
    run, settings, shapes = _prepared(partial(guide, target.bound.table.counted_rows.values))
    wanted = {site.name: site.shape for site in target.sites}
    if any(shapes.get(name) != shape for name, shape in wanted.items()):
        raise InputError(
            f"With K = {target.k} the guide must sample sites of these shapes: {wanted}. It "
            f"samples {shapes}."
        )

    def propose(settings: dict[str, Any], key: jax.Array) -> tuple[jax.Array, jax.Array]:
        values, log_q = run(settings, key)
        point = target.coordinates_of_sites(values)
        return point, log_q + target.density(point).log_jacobian

    return propose, settings


def _prepared(guide: Callable[[], Any]) -> tuple[Callable, dict[str, Any], dict[str, tuple]]:
    """Turn a NumPyro guide into a function of unconstrained settings and a key.

    Return that function, the starting settings, and the shape of each sampled site.
    """
    sites = handlers.trace(handlers.seed(guide, 0)).get_trace()
    transforms = {
        name: dist.biject_to(site["kwargs"].get("constraint", dist.constraints.real))
        for name, site in sites.items()
        if site["type"] == "param"
    }
    if not transforms:
        raise InputError("The guide has no numpyro.param, so there is nothing to fit.")

    def run(settings: dict[str, Any], key: jax.Array) -> tuple[dict[str, Any], jax.Array]:
        params = {name: transform(settings[name]) for name, transform in transforms.items()}
        log_q, sites = log_density(handlers.seed(guide, key), (), {}, params)
        return {name: site["value"] for name, site in sites.items()}, log_q

    settings = {name: transform.inv(sites[name]["value"]) for name, transform in transforms.items()}
    drawn = {name: site["value"] for name, site in sites.items() if site["type"] == "sample"}
    settings = jax.tree.map(lambda value: np.asarray(value, dtype=float), settings)
    return run, settings, {name: jnp.shape(value) for name, value in drawn.items()}


def _automatic_class(guide: Any) -> type | None:
    maker = guide.func if isinstance(guide, partial) else guide
    return maker if isinstance(maker, type) and issubclass(maker, autoguide.AutoGuide) else None

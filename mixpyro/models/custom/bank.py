"""Components that the sampler has seen, about which a jump can propose new ones.

A posterior may be a curved ridge, as a skew-normal's is, which no one normal distribution covers.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mixpyro.models.custom.coordinates import Newton
from mixpyro.numerics.compiled.special import gammaln
from mixpyro.numerics.compiled.stream import Stream

# The first come from `init` and the prior, and the warm-up learns the rest.
SIZE, FIRST = 256, 64
_DOF = 8
_TEMPER = 0.5  # the bank is dense where the posterior is, which its weights would count again
_LEAST_SHARE = 0.25
_PROBES = 2


class Kernels(NamedTuple):
    """Student t distributions of a component's coordinates, along a first axis."""

    centres: Any
    axes: Any
    whiteners: Any
    log_determinants: Any

    @classmethod
    def one(cls, centre: jax.Array, newton: Newton) -> "Kernels":
        return cls(*(part[None] for part in (centre, *newton[1:])))

    def step(self, stream: Stream) -> jax.Array:
        """Draw a step from the first kernel's centre."""
        normal = self.axes[0] @ stream.normal(self.centres.shape[1:])
        return normal / jnp.sqrt(stream.gamma(_DOF / 2, jnp.array(_DOF / 2)))

    def log_densities(self, steps: jax.Array) -> jax.Array:
        """Return each kernel's log density at its own step."""
        squares = ((self.whiteners * steps[:, None]).sum(axis=-1) ** 2).sum(axis=-1)
        size = steps.shape[-1]
        power = (_DOF + size) / 2
        constant = gammaln(power) - gammaln(_DOF / 2) - size / 2 * np.log(_DOF * np.pi)
        return constant + self.log_determinants - power * jnp.log1p(squares / _DOF)


class Bank(NamedTuple):
    kernels: Kernels
    log_priors: Any  # (SIZE,) at the centres
    log_densities: Any  # (SIZE, padded n), and finite

    def heights(self, weights: jax.Array) -> jax.Array:
        """Return the log posterior of each centre for groups of rows, (groups, SIZE)."""
        return (weights[:, None] * self.log_densities).sum(axis=-1) + self.log_priors


def log_shares(heights: jax.Array, mode_height: jax.Array, size: int) -> jax.Array:
    """Share out a group's proposals between a kernel at its mode, first, and the bank's.

    A typical draw lies ``size / 2`` below the mode.
    """
    lead = _TEMPER * (mode_height - size / 2 - heights.max())
    lead = jnp.fmax(lead, np.log(_LEAST_SHARE / (1 - _LEAST_SHARE)))
    others = jax.nn.log_sigmoid(-lead) + jax.nn.log_softmax(_TEMPER * heights)
    return jnp.append(jax.nn.log_sigmoid(lead), others)


def narrowed(kernel: Kernels, height: Callable[[jax.Array], jax.Array]) -> Kernels:
    """Shorten each axis of one kernel along which the posterior falls sooner than it should.

    Where a ridge bends, its curvature can be next to 0 although it is short.
    """
    top = height(kernel.centres)

    def shorten(_: Any, kernel: Kernels) -> Kernels:
        steps = jnp.stack([kernel.axes.T, -kernel.axes.T]).reshape(-1, len(kernel.centres))
        falls = top - jax.lax.map(height, kernel.centres + steps).reshape(2, -1).mean(axis=0)
        factors = jnp.clip(jnp.nan_to_num(falls), 1.0, 1e4) ** 0.25
        centres, axes, whiteners, log_determinants = kernel
        log_determinants += jnp.log(factors).sum()
        return Kernels(centres, axes / factors, whiteners * factors[:, None], log_determinants)

    return jax.lax.fori_loop(0, _PROBES, shorten, kernel)

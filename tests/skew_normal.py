"""A family written outside the package: independent skew-normal columns (Azzalini 1985)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist

from mixpyro.extend import Family, Parameter, register


class SkewNormalDistribution(dist.Distribution):
    support = dist.constraints.real

    def __init__(self, loc, scale, skew):
        self.loc, self.scale, self.skew = loc, scale, skew
        self.delta = skew / jnp.hypot(1.0, skew)
        super().__init__(batch_shape=jnp.shape(loc))

    def log_prob(self, value):
        z, normal = (value - self.loc) / self.scale, jax.scipy.stats.norm
        return jnp.log(2 / self.scale) + normal.logpdf(z) + normal.logcdf(self.skew * z)

    def sample(self, key, sample_shape=()):
        u, v = jax.random.normal(key, (2, *self.shape(sample_shape)))
        return self.loc + self.scale * (self.delta * jnp.abs(u) + v / jnp.hypot(1.0, self.skew))

    @property
    def mean(self):
        return self.loc + self.scale * self.delta * np.sqrt(2 / np.pi)

    @property
    def variance(self):
        return self.scale**2 * (1 - 2 / np.pi * self.delta**2)


@register
@dataclass(frozen=True)
class SkewNormal(Family):
    skew_sd: float = 4.0

    @property
    def parameters(self):
        return dict.fromkeys(["loc", "scale", "skew"], Parameter("column"))

    def hyperparameters(self, data, k):
        return {"centre": data.median, "spread": data.robust_scales}

    def prior(self, hyper, components):
        centre, spread = hyper["centre"], hyper["spread"]
        with components:
            loc = numpyro.sample("loc", dist.Normal(centre, 5 * spread).to_event(1))
            scale = numpyro.sample("scale", dist.LogNormal(jnp.log(spread / 2), 1).to_event(1))
            skew = numpyro.sample("skew", dist.Normal(0 * centre, self.skew_sd).to_event(1))
        return {"loc": loc, "scale": scale, "skew": skew}

    def distribution(self, parameters):
        loc, scale, skew = (parameters[name] for name in self.parameters)
        return SkewNormalDistribution(loc, scale, skew).to_event(1)

    def init(self, hyper, partition):
        # The likelihood is flat at a skew of 0, so start on the side to which the rows lean.
        lean = np.sign([rows.mean(axis=0) - np.median(rows, axis=0) for rows in partition.rows])
        sd = np.sqrt(np.diagonal(partition.covariances, axis1=1, axis2=2))
        return {"loc": partition.means - lean * sd, "scale": 1.4 * sd, "skew": 2 * lean}

    def n_parameters(self, k, d):
        return 3 * k * d

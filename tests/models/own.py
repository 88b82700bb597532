"""Families that a user might write, and tables for them."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from numpyro import distributions as dist
from scipy import stats

from mixpyro import extend
from tests.skew_normal import SkewNormal

TRUTH = {"loc": [[0, 0], [9, 3]], "scale": [[1, 2], [2, 1]], "skew": [[4, -3], [-4, 3]]}
LABELS = np.arange(600) % 2
LAW = stats.skewnorm(*(np.array(TRUTH[name])[LABELS] for name in ("skew", "loc", "scale")))
X = pd.DataFrame(LAW.rvs(random_state=np.random.default_rng(0)), columns=["a", "b"])


@dataclass(frozen=True)
class WithMarginal(SkewNormal):
    def marginal(self, parameters, column):
        loc, scale, skew = (parameters[name][:, column] for name in self.parameters)
        return stats.skewnorm(skew, loc, scale)


@dataclass(frozen=True)
class Counts(extend.Family):
    """Its site is not its parameter, and its rows are discrete."""

    @property
    def parameters(self):
        return {"rate": extend.Parameter("column")}

    def hyperparameters(self, data, k):
        return np.log(data.mean)

    def prior(self, hyper, components):
        with components:
            return {"rate": np.e ** numpyro.sample("log_rate", dist.Normal(hyper, 3).to_event(1))}

    def distribution(self, parameters):
        return dist.Poisson(parameters["rate"]).to_event(1)

    def init(self, hyper, partition):
        return {"log_rate": np.log(partition.means + 0.1)}

    def n_parameters(self, k, d):
        return k * d


@dataclass(frozen=True)
class CountsWithMarginal(Counts):
    def marginal(self, parameters, column):
        return stats.poisson(parameters["rate"][:, column])


COUNTS = np.random.default_rng(0).poisson(np.array([[2, 30], [15, 5]])[LABELS])


@dataclass(frozen=True)
class FlatScale(SkewNormal):
    def prior(self, hyper, components):
        scales = dist.HalfNormal(hyper["spread"]).to_event(1)
        with components:
            loc = numpyro.sample(
                "loc", dist.Normal(hyper["centre"], 5 * hyper["spread"]).to_event(1)
            )
            scale = numpyro.sample("scale", scales)
        return {"loc": loc, "scale": scale, "skew": 0 * loc}

    def init(self, hyper, partition):
        return {"loc": partition.means, "scale": np.sqrt(partition.covariances[:, 0])}

    def n_parameters(self, k, d):
        return 2 * k * d


@dataclass(frozen=True)
class LogNormal(extend.Family):
    """Its rows are positive and very skewed, and its components share one scale."""

    @property
    def parameters(self):
        return {"loc": extend.Parameter("column"), "scale": extend.Parameter()}

    def hyperparameters(self, data, k):
        return np.log(data.median)

    def prior(self, hyper, components):
        scale = numpyro.sample("scale", dist.LogNormal(0, 1))
        with components:
            return {"loc": numpyro.sample("loc", dist.Normal(hyper, 9).to_event(1)), "scale": scale}

    def distribution(self, parameters):
        scale = jnp.asarray(parameters["scale"])[:, None]
        return dist.LogNormal(parameters["loc"], scale).to_event(1)

    def init(self, hyper, partition):
        return {"loc": np.array([np.log(abs(rows)).mean(axis=0) for rows in partition.rows])}

    def n_parameters(self, k, d):
        return k * d + 1


@extend.register
@dataclass(frozen=True)
class GammaPoisson(extend.Family):
    """Counts under a conjugate prior, so that every answer has a closed form."""

    shape: float = 2.0
    rate: float = 0.3

    @property
    def parameters(self):
        return {"rates": extend.Parameter("column")}

    def hyperparameters(self, data, k):
        return np.full(data.d, self.rate)

    def prior(self, hyper, components):
        with components:
            return {"rates": numpyro.sample("rates", dist.Gamma(self.shape, hyper).to_event(1))}

    def distribution(self, parameters):
        return dist.Poisson(parameters["rates"]).to_event(1)

    def init(self, hyper, partition):
        return {"rates": partition.means + 0.1}

    def n_parameters(self, k, d):
        return k * d


@dataclass(frozen=True)
class ClosedPoisson(GammaPoisson):
    def m_step(self, hyper, x, memberships, parameters):
        sums, counts = memberships.T @ np.nan_to_num(x), memberships.T @ ~np.isnan(x)
        return {"rates": (self.shape - 1 + sums) / (hyper + counts)}


@dataclass(frozen=True)
class PooledPoisson(GammaPoisson):
    """The components share the rate of their prior, which is learned."""

    def prior(self, hyper, components):
        pooled = numpyro.sample("pooled", dist.Exponential(1 / self.rate))
        return super().prior(pooled * jnp.ones(len(hyper)), components)


@dataclass(frozen=True)
class Directions(extend.Family):
    concentration: float = 3.0

    @property
    def parameters(self):
        return {"direction": extend.Parameter("column", circular=True)}

    def hyperparameters(self, data, k):
        return np.full(data.d, np.pi)

    def prior(self, hyper, components):
        with components:
            return {
                "direction": numpyro.sample("direction", dist.Uniform(-hyper, hyper).to_event(1))
            }

    def distribution(self, parameters):
        return dist.VonMises(parameters["direction"], self.concentration).to_event(1)

    def init(self, hyper, partition):
        return {"direction": np.angle([np.exp(1j * rows).sum(axis=0) for rows in partition.rows])}

    def n_parameters(self, k, d):
        return k * d


@dataclass(frozen=True)
class Correlated(FlatScale):
    def distribution(self, parameters):
        factors = parameters["scale"][..., None] * np.tri(parameters["scale"].shape[-1])
        return dist.MultivariateNormal(parameters["loc"], scale_tril=factors)

    def init(self, hyper, partition):
        return {"loc": partition.means}

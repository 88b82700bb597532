"""Gaussians whose covariance is a few factors plus a diagonal (McNicholas and Murphy 2008).

The likelihood and the prior ignore a rotation of the factors, so a fit reports them in a canonical
one. Under ``priors.Hierarchical`` a component's own unique variances have a size factor.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro
from numpyro import distributions as dist

from mixpyro.models.components import Components
from mixpyro.models.distributions.covariance import Covariance
from mixpyro.models.distributions.rescaled import in_units
from mixpyro.models.distributions.sized import sized_mean, sized_precision
from mixpyro.models.gaussian.factor_priors import FactorHyperparameters, with_covariances
from mixpyro.models.parameters import Parameters


def prior(hyper: FactorHyperparameters, components: Components) -> Parameters:
    """Sample the unique variances and the loadings, and given them a normal mean."""
    rates, shape = hyper.scale / 2, (len(hyper.mean), hyper.factors.q)
    gamma = dist.Gamma if hyper.on_precision else dist.InverseGamma
    gammas = sized_precision(gamma(hyper.dof / 2, rates).to_event(1), rates, hyper.sizes)
    with components.unless(hyper.factors.is_shared):
        drawn = numpyro.sample("unique_precision" if hyper.on_precision else "unique", gammas)
        standard = numpyro.sample("standard_loadings", dist.Normal(jnp.zeros(shape)).to_event(2))
    unique = 1 / drawn if hyper.on_precision else drawn
    found = with_covariances(standard * hyper.loading_scales[:, None], unique)
    covariance = Covariance.from_matrix(found["covariances"])
    with components:
        penalty = (rates / unique).sum(axis=-1)
        law = sized_mean(hyper.mean, covariance / hyper.shrinkage, hyper.sizes, penalty)
        means = numpyro.sample("means", in_units(law, hyper.column_scales))
    return found | {"means": means, "factored": covariance}


class Anchor(NamedTuple):
    """A pull on the rotation of the factors, without which a sampler would circle a thin ring.

    It depends only on an orthonormal frame that turns with the factors. Its integral over their
    rotations is therefore constant, and the posterior of everything else stays as it is.
    """

    directions: Any  # (covariances, d, q - 1), along which a fit scores its stronger factors
    stiffness: Any  # (covariances, q - 1)

    def __call__(self, parameters: Parameters) -> Any:
        products = parameters["loadings"][: len(self.directions)].mT @ self.directions
        frame = jnp.linalg.qr(products)[0]
        return (self.stiffness * (jnp.diagonal(frame, axis1=-2, axis2=-1) ** 2 - 1)).sum()

"""Elliptical Student t components (Peel and McLachlan 2000), under any covariance structure."""

import numpyro
from numpyro import distributions as dist

from mixpyro.models.components import Components
from mixpyro.models.distributions.elliptical import StudentT
from mixpyro.models.family import Family
from mixpyro.models.gaussian import model as gaussian
from mixpyro.models.parameters import Parameters
from mixpyro.models.student.priors import DF_FLOOR, Hyperparameters


def prior(normal: Family, hyper: Hyperparameters, components: Components) -> Parameters:
    """Sample locations and scale matrices as for Gaussians, and then the degrees of freedom."""
    parameters = normal.prior(hyper.normal._replace(column_scales=hyper.column_scales), components)
    if hyper.df is not None:
        return parameters | {"df": hyper.df}
    excess = dist.Gamma(hyper.df_shape, hyper.df_rate)
    shift = dist.transforms.AffineTransform(DF_FLOOR, 1.0, domain=excess.support)
    with components:
        df = numpyro.sample("df", dist.TransformedDistribution(excess, shift))
    return parameters | {"df": df}


def distribution(parameters: Parameters) -> dist.Distribution:
    return StudentT(parameters["df"], parameters["means"], gaussian.covariance_of(parameters))

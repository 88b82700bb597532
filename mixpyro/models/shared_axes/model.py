"""Gaussian components that share their principal axes (Zhang et al. 2004)."""

from typing import Any

import numpyro
from numpyro import distributions as dist

from mixpyro.models.components import Components
from mixpyro.models.distributions.covariance import Covariance
from mixpyro.models.distributions.elliptical import Normal
from mixpyro.models.distributions.orthogonal import UniformOrthogonal
from mixpyro.models.distributions.rescaled import in_units
from mixpyro.models.parameters import Parameters
from mixpyro.models.shared_axes.priors import Hyperparameters, RichardsonGreenValues, ZhangValues


def prior(hyper: Hyperparameters, components: Components) -> Parameters:
    """Sample the axes unless they are fixed, and along them each component's mean and variances."""
    axes, values = hyper.axes, hyper.values
    if axes is None:
        axes = numpyro.sample("shared_axes", UniformOrthogonal(len(values.mean)))
    if isinstance(values, ZhangValues):
        of_means, precisions = zhang(values, axes, components)
    else:
        of_means, precisions = richardson_green(values, axes, components)
    with components:
        means = numpyro.sample("means", in_units(of_means, hyper.column_scales))
    scales = precisions**-0.5
    covariances = Covariance.from_axes(axes, scales).matrix
    return {"means": means, "covariances": covariances, "axes": axes, "scales": scales}


def richardson_green(
    hyper: RichardsonGreenValues, axes: Any, components: Components
) -> tuple[Normal, Any]:
    """Return the means' prior and the sampled precisions of Richardson and Green (1997)."""
    rates = numpyro.sample("rates", dist.Gamma(hyper.rate_shape, hyper.rate_rate).to_event(1))
    with components:
        precisions = numpyro.sample("precisions", dist.Gamma(hyper.shape, rates).to_event(1))
    return Normal(hyper.mean, Covariance.from_axes(axes, hyper.spread)), precisions


def zhang(hyper: ZhangValues, axes: Any, components: Components) -> tuple[Normal, Any]:
    """Return the means' prior and the sampled precisions of Zhang et al. (2004, section 3)."""
    with components:
        centres = numpyro.sample("centres", dist.Normal(hyper.mean, hyper.spread).to_event(1))
        shrinkages = numpyro.sample("shrinkages", dist.Gamma(0.5, 0.5 / hyper.spread**2))
        rates = numpyro.sample("rates", dist.Gamma(0.5, hyper.variances).to_event(1))
        precisions: Any = numpyro.sample("precisions", dist.Gamma(hyper.dof / 2, rates).to_event(1))
    return Normal(centres, Covariance.from_axes(axes, precisions**-0.5) / shrinkages), precisions


def distribution(parameters: Parameters) -> dist.Distribution:
    covariance = Covariance.from_axes(parameters["axes"], parameters["scales"])
    return Normal(parameters["means"], covariance)

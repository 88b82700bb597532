"""The NumPyro model of a finite mixture, which every backend runs or is tested against."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax.numpy as jnp
import numpyro
from numpyro import distributions as dist
from numpyro import handlers

from mixpyro.models import logit
from mixpyro.models.bound import Constants
from mixpyro.models.components import Components
from mixpyro.models.conformance import completed
from mixpyro.models.distributions.mixture import Dirichlet, MixtureOfRows, PaddedDirichlet
from mixpyro.models.family import Family
from mixpyro.models.nesting import Declared
from mixpyro.models.parameters import Parameters


def mixture(
    family: Family,
    constants: Constants,
    components: Components,
    n: int,
    x: Any = None,
    sample_weight: Any = None,
    known: Any = None,
    errors: Any = None,
    cells: Any = None,
    covariates: Any = None,
) -> Parameters:
    """Sample the weights, the components and n rows, whose labels are summed out unless known."""
    hyper, concentration, recording, noise, labelling, _ = constants
    weights = numpyro.sample("weights", _dirichlet(concentration, components))
    parameters, distribution = sample_components(family, hyper, components)
    shares, by_row = weights, None
    if covariates is not None:
        parameters[logit.COEFFICIENTS], by_row = _regressed(
            weights, constants, components, covariates
        )
        shares = jnp.average(jnp.exp(by_row), axis=1, weights=sample_weight)
    parameters |= _named_weights(shares, noise)
    rows = MixtureOfRows(
        weights, distribution, recording, noise, known, errors, cells, labelling, by_row
    )
    with numpyro.plate("rows", n), _repeated(sample_weight):
        numpyro.sample("obs", rows, obs=x)
    return parameters


def sample_components(
    family: Family, hyper: Any, components: Components, outer: tuple[int, ...] = ()
) -> tuple[Parameters, dist.Distribution]:
    """Run the family's prior, and record each reported parameter that is not a site already.

    ``outer`` is the batch shape that the caller's plates put before the components.
    """
    with Declared() as sites:
        drawn = family.prior(hyper, components)
    parameters, distribution = completed(family, drawn, (*outer, components.size), sites)
    for name, value in parameters.items():
        if name not in sites:
            numpyro.deterministic(name, value)
    return parameters, distribution


def _regressed(weights: Any, constants: Constants, components: Components, terms: Any) -> tuple:
    """Sample the slopes, and return the coefficients and each row's log weights."""
    predictors: Any = constants.predictors
    with components:
        law = dist.Normal(0.0, logit.SLOPE_SD).expand([terms.shape[1]]).to_event(1)
        slopes = logit.reflected(numpyro.sample(logit.CONTRASTS, law))
    logs, has_noise = jnp.log(weights), constants.noise is not None
    own = jnp.column_stack([logs[:-1] - logs[-1] if has_noise else logs, slopes])
    return (
        logit.in_given_units(predictors, logit.centred(own, has_noise)),
        logit.log_weights(own, predictors.standardised(terms), has_noise),
    )


def _dirichlet(concentration: Any, components: Components) -> dist.Distribution:
    concentration = jnp.asarray(concentration)
    if components.active is None:
        return Dirichlet(concentration, validate_args=False)
    of_noise = jnp.ones(len(concentration) - components.size, dtype=bool)
    return PaddedDirichlet(concentration, jnp.concatenate([components.active, of_noise]))


def _named_weights(weights: Any, noise: Any) -> Parameters:
    if noise is None:
        return {"weights": weights}
    return {
        "weights": weights[:-1],
        "noise_weight": numpyro.deterministic("noise_weight", weights[-1]),
        "noise_log_density": noise.log_density,
    }


@contextmanager
def _repeated(sample_weight: Any) -> Iterator[None]:
    if sample_weight is None:
        yield
        return
    # NumPyro's scale must be positive, so rows of weight 0 are masked instead.
    counts = jnp.asarray(sample_weight) > 0
    with handlers.mask(mask=counts), handlers.scale(scale=jnp.where(counts, sample_weight, 1.0)):
        yield

"""Membership as a multinomial logit in the covariates, in NumPy or in JAX.

The prior of the weights holds for a row whose terms are all at their centre. Each component has a
slope on each standardised term, and any noise has none. A fit's ``coefficients``, (K, 1 + terms),
are an intercept and slopes on the terms as they were given.
"""

import math
from typing import Any

import numpy as np

from mixpyro.data.predictors import Predictors
from mixpyro.models.parameters import Parameters
from mixpyro.numerics.arrays import log_sum_exp, namespace

COEFFICIENTS, CONTRASTS = "coefficients", "slope_contrasts"  # a parameter, and a site
# The log odds between two components then change by 2.5 for one s.d. of a term, give or take.
SLOPE_SD = 2.5 / math.sqrt(2)


def log_weights(coefficients: Any, terms: Any, has_noise: bool) -> Any:
    """Return each row's log weights, (..., slots, n), given its terms, (n, terms)."""
    xp = namespace(coefficients, terms)
    logits = coefficients[..., :1] + coefficients[..., 1:] @ terms.T
    if has_noise:
        logits = xp.concatenate([logits, 0 * logits[..., :1, :]], axis=-2)
    return logits - log_sum_exp(logits.mT)[..., None, :]


def in_given_units(predictors: Predictors, standardised: Any) -> Any:
    xp, slopes = namespace(standardised), standardised[..., 1:] / predictors.scale
    intercepts = standardised[..., :1] - slopes @ predictors.centre[:, None]
    return xp.concatenate([intercepts, slopes], axis=-1)


def standardised(predictors: Predictors, parameters: Parameters) -> np.ndarray:
    """Undo ``in_given_units``. A fit without these covariates starts with no slopes."""
    weights, given = parameters["weights"], parameters.get(COEFFICIENTS, ())
    if np.shape(given) != (len(weights), 1 + len(predictors.centre)):
        odds = np.maximum(weights, 1e-300) / max(parameters.get("noise_weight", 1.0), 1e-300)
        return np.column_stack([np.log(odds), np.zeros((len(weights), len(predictors.centre)))])
    intercepts, slopes = np.split(np.asarray(given), [1], axis=1)
    found = np.hstack([intercepts + slopes @ predictors.centre[:, None], slopes * predictors.scale])
    return centred(found, "noise_weight" in parameters)


def centred(coefficients: Any, has_noise: bool) -> Any:
    """Without noise only differences count, and these do not depend on the components' order."""
    return coefficients if has_noise else coefficients - coefficients.mean(axis=-2, keepdims=True)


def reflected(slopes: Any) -> Any:
    """Turn the components' slopes into their sum and contrasts, or back. The prior is the same.

    The data say nothing of the sum. Left among the slopes, it would slow NUTS, and make a
    mean-field guide's intervals of their differences too wide.
    """
    k = slopes.shape[-2]
    normal = np.eye(k)[0] + k**-0.5
    return (np.eye(k) - 2 * np.outer(normal, normal) / (normal @ normal)) @ slopes


def against_first(parameters: Parameters) -> Parameters:
    """Make the first component the reference, unless the noise is."""
    if not parameters or "noise_weight" in parameters:
        return parameters
    own = parameters[COEFFICIENTS]
    return parameters | {COEFFICIENTS: own - own[..., :1, :]}


def site_values(predictors: Predictors, parameters: Parameters) -> dict[str, np.ndarray]:
    own, has_noise = standardised(predictors, parameters), "noise_weight" in parameters
    weights = np.exp(log_weights(own[:, :1], np.zeros((1, 0)), has_noise)[:, 0])
    return {"weights": weights, CONTRASTS: reflected(own[:, 1:])}

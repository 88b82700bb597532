"""Fitted multiple-scale components on new rows, in NumPy."""

import numpy as np
from scipy.special import betaln

from mixpyro.models.base import Parameters


def log_densities(parameters: Parameters, x: np.ndarray) -> np.ndarray:
    tails = parameters["tail_weights"]
    constant = -betaln(tails, 0.5) - np.log(parameters["scales"] * np.sqrt(2 * tails))
    # The logarithm of hypot stays finite for a row whose square would overflow.
    falls = np.log(np.hypot(1.0, _standardised(parameters, x))) @ (2 * tails + 1)[..., None]
    return (constant.sum(axis=-1, keepdims=True) - falls[..., 0]).mT


def latent_weights(parameters: Parameters, x: np.ndarray) -> np.ndarray:
    """Scaled to have prior mean 1, whatever the form of the prior."""
    at_centre = 1 + 0.5 / parameters["tail_weights"][:, None, :]
    return (at_centre * np.hypot(1.0, _standardised(parameters, x)) ** -2).swapaxes(0, 1)


def variances(parameters: Parameters) -> np.ndarray:
    tails, loadings = parameters["tail_weights"], parameters["axes"] ** 2
    with np.errstate(divide="ignore"):
        along = parameters["scales"] ** 2 * tails / np.maximum(tails - 1, 0.0)
    return (loadings * np.where(loadings > 0, along[..., None, :], 0.0)).sum(axis=-1)


def simulate(parameters: Parameters, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    along = rng.standard_t(2 * parameters["tail_weights"][labels]) * parameters["scales"][labels]
    rows = parameters["means"][labels]
    for axis, coordinates in enumerate(along.T):
        rows += parameters["axes"][labels, :, axis] * coordinates[:, None]
    return rows


def _standardised(parameters: Parameters, x: np.ndarray) -> np.ndarray:
    """Coordinates along the axes, over scale x sqrt(degrees of freedom): (..., K, n, d)."""
    units = parameters["scales"] * np.sqrt(2 * parameters["tail_weights"])
    return (x - parameters["means"][..., None, :]) @ (parameters["axes"] / units[..., None, :])

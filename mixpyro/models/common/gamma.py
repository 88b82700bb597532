"""Formulas for gamma factors, which priors and variational posteriors share."""

from typing import Any

import numpy as np

from mixpyro.numerics.arrays import gammaln, namespace

_LEAST_DRAW = 1e-100
_LOST_IN_ROUNDING = 1e14


def log_gamma_density(values: Any, shapes: Any, rates: Any) -> Any:
    xp = namespace(values, shapes, rates)
    return shapes * xp.log(rates * values) - xp.log(values) - rates * values - gammaln(shapes, xp)


def gamma_kl_divergence(shape: Any, rate: Any, prior_shape: Any, prior_rate: Any) -> np.ndarray:
    """Return the KL divergence of Gamma(shape, rate) from Gamma(prior_shape, prior_rate)."""
    from scipy.special import digamma

    return (
        (shape - prior_shape) * digamma(shape)
        - gammaln(shape)
        + gammaln(prior_shape)
        + prior_shape * np.log(rate / prior_rate)
        + shape * (prior_rate / rate - 1)
    )


def log_gap(shape: Any) -> np.ndarray:
    """Return E[log x] - log E[x] for a gamma variable x of this shape."""
    from scipy.special import digamma

    return digamma(shape) - np.log(shape)


def is_lost(precisions: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Mark the components whose quadratic form is lost in rounding error, given its diagonals.

    A Gaussian becomes that elongated when it absorbs an extreme outlier, and its free energy could
    then take any value.
    """
    return (precisions * variances > _LOST_IN_ROUNDING).any(axis=1)


def unit_gammas(shapes: Any, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Return gamma draws of mean 1. The tiny shape of an empty component must not give 0."""
    return np.maximum(rng.gamma(shapes, size=size) / shapes, _LEAST_DRAW)

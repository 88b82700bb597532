"""Tables and fits that the tests of the gradient backends share.

Every table here pads to the size of Old Faithful, so that each program compiles once.
"""

import functools
import warnings

import numpy as np
import pandas as pd

import mixpyro
from mixpyro.results.mixing import mixing

ROWS = 300
CENTRES = np.array([[0.0, -4.0], [0.0, 4.0]])
SPREADS = np.array([1.0, 0.6])
FAMILIES = {
    "gaussian": functools.partial(mixpyro.GaussianMixture, covariance="VVV"),
    "student": functools.partial(mixpyro.StudentMixture, covariance="VVV"),
    "multi-scale": mixpyro.MultiScaleMixture,
    "shared-axes": mixpyro.SharedAxesMixture,
}


def two_clusters(seed=0):
    """A frame with 120 rows about (0, -4) and 180 about (0, 4), and their labels."""
    labels = (np.arange(ROWS) >= 120).astype(int)
    rows = CENTRES[labels] + SPREADS * np.random.default_rng(seed).standard_normal((ROWS, 2))
    return pd.DataFrame(rows, columns=["across", "up"]), labels


@functools.cache
def faithful_fit(family="gaussian", method="nuts"):
    return quiet_fit(mixpyro.datasets.load("faithful"), FAMILIES[family](k=2), method)


def quiet_fit(*arguments, **options):
    """For runs that are short on purpose, or whose warnings the test reads from the result."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mixpyro.MixpyroWarning)
        return mixpyro.fit(*arguments, **options)


def mean_and_error(values):
    """The mean of draws of shape (chain, draw, ...), and its Monte Carlo standard error."""
    flat = values.reshape(*values.shape[:2], -1)
    sizes = [mixing(flat[..., at]).ess_bulk for at in range(flat.shape[-1])]
    errors = flat.std(axis=(0, 1)) / np.sqrt(sizes)
    return values.mean(axis=(0, 1)), errors.reshape(values.shape[2:])


def assert_mean_is(values, expected, expected_error=0.0):
    """To 4.5 standard errors: a false alarm once in 150,000 comparisons."""
    mean, error = mean_and_error(values)
    np.testing.assert_array_less(np.abs(mean - expected), 4.5 * np.hypot(error, expected_error))

"""Differences of log gammas and digammas, against SciPy and against their limits."""

import numpy as np
import pytest
from scipy.special import digamma, gammaln

from mixpyro.numerics.special import digamma_gap, log_gamma_gap


@pytest.mark.parametrize("h", [0.5, 3.0, 40.0])
def test_they_are_scipys_where_nothing_cancels(h):
    t = np.geomspace(1e-4, 50, 40)
    expected = gammaln(t + h) - gammaln(t) - h * np.log(t)
    np.testing.assert_allclose(log_gamma_gap(t, h), expected, rtol=1e-12, atol=1e-13)
    np.testing.assert_allclose(digamma_gap(t, h), digamma(t + h) - digamma(t), rtol=1e-12)


def test_they_keep_their_digits_far_out():
    t = np.array([1e6, 1e8])
    np.testing.assert_allclose(log_gamma_gap(t, 0.5), -1 / (8 * t), atol=1e-15, rtol=1e-9)
    np.testing.assert_allclose(digamma_gap(t, 1.0), 1 / t, rtol=1e-12)

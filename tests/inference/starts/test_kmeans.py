"""A chain's first partition does not depend on how the processor rounds."""

import numpy as np
import pytest

import mixpyro
from mixpyro.inference.starts.kmeans import tightest_labels


@pytest.mark.parametrize("k", [3, 4, 5])
def test_rounding_does_not_choose_among_tries_that_found_one_partition(k):
    z = np.asarray(mixpyro.datasets.load("iris").select_dtypes("number"))
    z = z + np.random.default_rng(0).uniform(-0.05, 0.05, z.shape)  # so that no distances tie
    for seed in range(10):
        first, *others = (
            tightest_labels(z * unit, k, np.random.default_rng(seed)) for unit in (1, 3, 0.1, 7)
        )
        for labels in others:
            np.testing.assert_array_equal(labels, first)

import numpy as np
import pytest

import mixpyro
from mixpyro.inference.reversible_jump.starts import tightest_labels
from mixpyro.numerics.kmeans import TRIMMED, kmeans, tightest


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


def trimmed_labels(z, weights, k):
    return tightest(*kmeans(z, weights, np.random.default_rng(0).random((10, k)), trim=0.1))


def test_outliers_are_set_aside_and_do_not_take_a_centre():
    rng = np.random.default_rng(0)
    truth = np.repeat([0, 1], 45)
    clusters = rng.standard_normal((90, 2)) + 10 * truth[:, None]
    z = np.vstack([clusters, 1e3 * rng.standard_normal((9, 2)), [1e12, 1e12]])
    labels = trimmed_labels(z, np.ones(100), 2)
    assert (labels[90:] == TRIMMED).all()
    assert (labels[:90] == truth).all() or (labels[:90] == 1 - truth).all()


def test_the_trimmed_tenth_is_a_tenth_of_the_weight():
    z = np.array([[0.0], [0.1], [5.0], [7.0], [9.0]])
    heavy_middle = trimmed_labels(z, np.array([20.0, 20.0, 1.0, 1.0, 1.0]), 1)
    np.testing.assert_array_equal(heavy_middle, [0, 0, TRIMMED, TRIMMED, TRIMMED])
    assert (trimmed_labels(z, np.ones(5), 1) == 0).all()

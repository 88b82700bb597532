import numpy as np

from mixpyro.data.distinct_rows import WeightedRows
from mixpyro.inference.starts.trimmed import TRIMMED, trimmed_labels


def test_outliers_are_set_aside_and_do_not_take_a_centre():
    rng = np.random.default_rng(0)
    truth = np.repeat([0, 1], 45)
    clusters = rng.standard_normal((90, 2)) + 10 * truth[:, None]
    z = np.vstack([clusters, 1e3 * rng.standard_normal((9, 2)), [1e12, 1e12]])
    labels = trimmed_labels(WeightedRows(z, np.ones(100)), 2, rng)
    assert (labels[90:] == TRIMMED).all()
    assert (labels[:90] == truth).all() or (labels[:90] == 1 - truth).all()


def test_the_trimmed_tenth_is_a_tenth_of_the_weight():
    z = np.array([[0.0], [0.1], [5.0], [7.0], [9.0]])
    rng = np.random.default_rng(0)
    heavy_middle = trimmed_labels(WeightedRows(z, np.array([20.0, 20.0, 1.0, 1.0, 1.0])), 1, rng)
    np.testing.assert_array_equal(heavy_middle, [0, 0, TRIMMED, TRIMMED, TRIMMED])
    assert (trimmed_labels(WeightedRows(z, np.ones(5)), 1, rng) == 0).all()

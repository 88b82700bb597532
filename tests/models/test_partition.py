import numpy as np

from mixpyro.models.partition import Start, partition_of
from tests.clusters import quiet_fit


def test_a_group_with_an_extreme_row_keeps_a_covariance_that_can_be_factored():
    x = np.random.default_rng(0).normal(size=(40, 2))
    data = quiet_fit(x).record.bound().data
    start = Start(np.vstack([x, [3e12, 3e12]]), np.ones(41), np.zeros(41, dtype=int), 1)
    (covariance,) = partition_of(data, start).covariances
    assert np.linalg.cond(covariance) < 1e10
    np.testing.assert_allclose(np.diag(covariance), start.values.var(axis=0) * 41 / 42)

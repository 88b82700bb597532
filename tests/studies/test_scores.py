import numpy as np
import pytest
from scipy.stats import sem
from sklearn.metrics import adjusted_rand_score

from mixpyro.studies.scores import adjusted_rand_index, mean_and_error


@pytest.mark.parametrize("seed", range(5))
def test_the_rand_index_is_scikit_learns_with_weights_as_repeats(seed):
    rng = np.random.default_rng(seed)
    known, repeats = rng.integers(-1, 3, 60), rng.integers(0, 4, 60)
    found = np.where(rng.random(60) < 0.6, known, rng.integers(0, 5, 60))
    assert adjusted_rand_index(known, found) == pytest.approx(adjusted_rand_score(known, found))
    repeated = adjusted_rand_score(known.repeat(repeats), found.repeat(repeats))
    assert adjusted_rand_index(known, found, repeats.astype(float)) == pytest.approx(repeated)


@pytest.mark.parametrize("known", [[0, 0, 0, 0], [0, 1, 2, 3], [0, 0, 1, 1]])
@pytest.mark.parametrize("found", [[0, 0, 0, 0], [0, 1, 2, 3], [0, 1, 0, 1]])
def test_the_rand_index_of_trivial_partitions(known, found):
    expected = pytest.approx(adjusted_rand_score(known, found))
    assert adjusted_rand_index(known, found) == expected
    assert adjusted_rand_index(known, found, np.full(4, 0.25)) == expected


def test_a_weighted_mean_has_the_error_of_the_repeated_values():
    values, repeats = np.array([0.0, 1.0, 5.0]), np.array([3, 1, 2])
    repeated = values.repeat(repeats)
    assert mean_and_error(values, repeats) == pytest.approx((repeated.mean(), sem(repeated)))

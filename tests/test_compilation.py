"""What is compiled, and how often."""

import pickle

import jax
import numpy as np
import pytest

import mixpyro
from mixpyro import GaussianMixture, ReversibleJump
from mixpyro._numerics.quadratic_pass import QuadraticPass
from mixpyro._numerics.remote import total_of
from mixpyro._numerics.rows import blocked
from mixpyro.data.rounding import Rounding
from tests.clusters import two_clusters
from tests.skew_normal import SkewNormal

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mixpyro.MixpyroWarning")]


@pytest.mark.parametrize(
    ("covariance", "method"),
    [
        (["EII", "VEV", "VVV"], "em"),
        ("VVV", "variational"),
        ("VVV", ReversibleJump(50, 50, 1, 1)),
    ],
)
def test_a_hundred_similar_tables_compile_only_at_first(lowerings, covariance, method):
    rng = np.random.default_rng(0)
    jax.jit(lambda x: x + 1)(0.0)
    assert len(lowerings) == 1, "the listener must hear a compilation"
    for index, n in enumerate([250, 270, *rng.integers(220, 300, size=98)]):
        if index == 2:
            lowerings.clear()
        x = (rng.normal(size=(n, 2)) + 5 * rng.integers(2, size=(n, 1))) * rng.lognormal(size=2)
        mixpyro.fit(x, GaussianMixture(range(1, 4), covariance), method, seed=index)
    assert lowerings == []


@pytest.mark.parametrize("method", ["optimize", "svi", mixpyro.NUTS(draws=50, chains=1)])
@pytest.mark.parametrize("model", [GaussianMixture(2), mixpyro.Mixture(SkewNormal(), 2)])
def test_new_hyperparameters_compile_no_new_density(lowerings, model, method):
    x, _ = two_clusters()
    mixpyro.fit(x, model, method)
    lowerings.clear()
    mixpyro.fit(3 * x[10:] + 7, model, method)
    assert lowerings == []


def test_a_pass_sent_to_a_worker_again_compiles_nothing(lowerings):
    rows = blocked(np.ones((10, 1)), None, np.zeros(1), Rounding.uniform(np.zeros(1)))
    sent = pickle.dumps(QuadraticPass("expanded")._feature_sums)
    total_of(pickle.loads(sent), np.zeros((2, 3)), rows)
    lowerings.clear()
    total_of(pickle.loads(sent), np.zeros((2, 3)), rows)
    assert lowerings == []

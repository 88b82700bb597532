import jax
import numpy as np
import numpyro
import pytest
from numpyro.distributions import biject_to
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import initialize_model
from scipy import special, stats

import mixpyro
from mixpyro.models.distributions.orthogonal import _off_zero
from tests.clusters import assert_mean_is

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float64")]
TRANSFORM = biject_to(mixpyro.UniformOrthogonal.support)


@pytest.mark.parametrize("d", [2, 5])
def test_draws_are_uniform(d):
    law = mixpyro.UniformOrthogonal(d)
    draws = np.asarray(jax.jit(lambda key: law.sample(key, (4000,)))(jax.random.key(0)))
    np.testing.assert_allclose(
        draws.mT @ draws, np.broadcast_to(np.eye(d), draws.shape), atol=1e-12
    )
    entry = stats.beta((d - 1) / 2, (d - 1) / 2, loc=-1, scale=2)
    for values in (draws[:, 0, 0], draws[:, -1, -1]):
        assert stats.kstest(values, entry.cdf).pvalue > 1e-4
    assert_mean_is(np.linalg.det(draws)[None], 0.0)
    np.testing.assert_array_equal(law.log_prob(draws[:3]), 0.0)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_the_auxiliary_density_is_normalised_and_ignores_rotation(d):
    rng = np.random.default_rng(d)
    term = jax.jit(lambda x: TRANSFORM.log_abs_det_jacobian(x, TRANSFORM(x)))
    # Importance sampling from standard normal matrices, tilted so that X'X is near the identity.
    plain, tilted = stats.wishart(d, np.eye(d)), stats.wishart(30, np.eye(d) / 30)
    squares = tilted.rvs(5000, random_state=rng).reshape(-1, d, d)
    x = np.linalg.cholesky(squares).mT
    tilt = tilted.logpdf(squares.T) - plain.logpdf(squares.T)
    ratios = np.exp(term(x) - stats.norm.logpdf(x).sum(axis=(1, 2)) - tilt)
    assert abs(ratios.mean() - 1) < 4.5 * ratios.std() / np.sqrt(len(ratios)) < 0.15
    turn = stats.ortho_group.rvs(d, random_state=rng) if d > 1 else -np.eye(1)
    np.testing.assert_allclose(term(turn @ x[:5]), term(x[:5]), rtol=1e-9)


def test_nuts_sees_the_haar_measure():
    def model():
        axes = numpyro.sample("axes", mixpyro.UniformOrthogonal(3))
        numpyro.factor("pull", 3 * axes[0, 2] ** 2)

    sampler = MCMC(NUTS(model), num_warmup=300, num_samples=3000, progress_bar=False)
    sampler.run(jax.random.key(0))
    # An entry of a uniform 3 x 3 matrix is uniform on (-1, 1), so this is a Watson distribution.
    expected = special.hyp1f1(1.5, 2.5, 3) / special.hyp1f1(0.5, 1.5, 3) / 3
    assert_mean_is(np.asarray(sampler.get_samples()["axes"])[None, :, 0, 2] ** 2, expected)


@pytest.mark.parametrize("d", [1, 2, 4])
def test_the_feasible_start_is_a_regular_point(d):
    def model():
        axes = numpyro.sample("axes", mixpyro.UniformOrthogonal(d))
        numpyro.sample("y", numpyro.distributions.Normal(axes[0]).to_event(1), obs=np.ones(d))

    strategy = numpyro.infer.init_to_feasible
    start = initialize_model(jax.random.key(0), model, init_strategy=strategy).param_info
    assert np.isfinite(start.potential_energy) and np.isfinite(start.z_grad["axes"]).all()


@pytest.mark.parametrize("d", [1, 2, 4])
def test_the_move_off_zero_has_its_jacobian_and_spares_orthogonal_matrices(d):
    x = np.random.default_rng(d).normal(0.3 * np.eye(d), 0.2 / np.sqrt(d), size=(20, d, d))
    jacobians = jax.vmap(jax.jacobian(lambda one: _off_zero(one)[0]))(x).reshape(20, d * d, -1)
    np.testing.assert_allclose(np.exp(_off_zero(x)[1]), np.linalg.det(jacobians), rtol=1e-5)
    assert np.linalg.det(jacobians).min() < 0.7
    turn = np.eye(d)[::-1] + 1e-20 * np.eye(d)
    np.testing.assert_allclose(TRANSFORM(TRANSFORM.inv(turn)).diagonal()[0], turn[0, 0], rtol=1e-5)

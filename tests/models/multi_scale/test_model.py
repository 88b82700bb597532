import jax
import numpy as np
import pytest
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats
from scipy.special import logsumexp

import mixpyro
from mixpyro import InputError, MultiScaleMixture
from mixpyro.data.intake import as_table
from mixpyro.models.multi_scale import MultiScaleFamily
from mixpyro.priors import Arnaud, NormalGamma

pytestmark = pytest.mark.slow

FAMILY = MultiScaleFamily(has_unit_rate=False, declared_prior=None)
X = mixpyro.datasets.load("faithful").to_numpy()


def prior_values(x, prior=NormalGamma()):  # noqa: B008
    return MultiScaleMixture(prior=prior, standardize=False).bind(as_table(x))[0].hyper(1)


def test_the_default_prior_comes_from_medians_and_mads():
    values = prior_values(X)
    spread = stats.gmean(1.4826 * stats.median_abs_deviation(X))
    np.testing.assert_allclose(values.mean, np.median(X, axis=0))
    assert (values.shrinkage, values.rate) == pytest.approx((0.01, 0.01 * spread**2))


def test_the_default_prior_follows_the_units():
    plain, scaled = prior_values(X), prior_values(1e3 * X + 1e4)
    assert (scaled.shrinkage, scaled.rate) == pytest.approx((plain.shrinkage, 1e6 * plain.rate))


def test_an_outlier_does_not_move_the_default_prior():
    x = np.random.default_rng(0).standard_normal((300, 2))
    plain, spoilt = prior_values(x), prior_values(np.vstack([x, [1e12, 1e12]]))
    assert (spoilt.shrinkage, spoilt.rate) == pytest.approx((plain.shrinkage, plain.rate), rel=0.05)


def test_given_hyperparameters_are_kept():
    values = prior_values(X, NormalGamma([1, 2], 0.5, 2, 3, tail_shape=4, tail_rate=5))
    np.testing.assert_equal(values[:6], ([1, 2], 0.5, [2, 2], 3, 4, 5))


@pytest.mark.parametrize("name", ["shrinkage", "shape", "rate", "tail_shape", "tail_rate"])
def test_bad_hyperparameters_are_named(name):
    with pytest.raises(InputError, match=f"{name} must be a positive number"):
        NormalGamma(**{name: 0})


def test_another_familys_prior_is_refused():
    with pytest.raises(InputError, match="NormalGamma"):
        MultiScaleMixture(prior=mixpyro.priors.Conjugate())


def test_too_many_columns_are_refused_with_the_limit():
    with pytest.raises(InputError, match="at most 125 columns"):
        mixpyro.fit(np.random.default_rng(0).standard_normal((300, 130)), MultiScaleMixture())


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("prior", [NormalGamma(), Arnaud()])
def test_the_programs_density_is_the_declared_one(prior):
    values, rng = prior_values(X, prior), np.random.default_rng(0)
    weights, means = np.array([0.3, 0.7]), X[:2]
    axes = stats.ortho_group.rvs(2, size=2, random_state=0)
    precisions, tails = rng.gamma(2, size=(2, 2)), rng.gamma(3, size=(2, 2))
    scales = (precisions * (tails if isinstance(prior, Arnaud) else 1)) ** -0.5
    along = ((X - means[:, None]) @ axes).transpose(1, 0, 2)
    gaps = np.einsum("kj,kjm->km", means - values.mean, axes)
    expected = (
        stats.dirichlet.logpdf(weights, [1e-3, 1e-3])
        + stats.gamma.logpdf(precisions, values.shape, scale=1 / values.rate).sum()
        + stats.gamma.logpdf(tails, 2, scale=20).sum()
        + stats.norm.logpdf(gaps, scale=(values.shrinkage * precisions) ** -0.5).sum()
        + logsumexp(stats.t.logpdf(along, 2 * tails, scale=scales).sum(-1), b=weights, axis=1).sum()
    )
    program = MultiScaleMixture(2, prior, resolution=0, standardize=False).program(X)
    sites = {"weights": weights, "means": means, "axes": axes}
    sites |= {"precisions": precisions, "tail_weights": tails}
    found = jax.jit(lambda sites: log_density(program, (X,), {}, sites)[0])(sites)
    assert found == pytest.approx(expected, rel=1e-12)


@pytest.mark.usefixtures("float64")
def test_the_program_simulates_with_k_unknown():
    predictive = Predictive(MultiScaleMixture(range(1, 4)).program(X), num_samples=50)
    draws = jax.jit(lambda key: predictive(key, n=7))(jax.random.key(0))
    assert draws["obs"].shape == (50, 7, 2)
    assert np.isfinite(draws["obs"]).all()
    assert set(draws["k"].tolist()) == {1, 2, 3}


def test_a_latent_weight_is_the_posterior_mean_of_a_gamma_variable():
    parameters = {"means": [[1.0]], "axes": [[[1.0]]], "scales": [[2.0]], "tail_weights": [[1.5]]}
    parameters = {name: np.array(value) for name, value in parameters.items()}
    prior = stats.gamma(1.5, scale=1 / 1.5)

    def likelihood(w):
        return stats.norm.pdf(7.0, 1.0, 2.0 / np.sqrt(w))

    expected = prior.expect(lambda w: w * likelihood(w)) / prior.expect(likelihood)
    assert FAMILY.latent_weights(parameters, np.array([[7.0]])).item() == pytest.approx(expected)

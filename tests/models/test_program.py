import jax
import numpy as np
import pytest
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import MCMC, NUTS, Predictive, init_to_value
from numpyro.infer.util import compute_log_probs, log_density
from scipy import special, stats

import mixpyro
from mixpyro.models.distributions.wishart import positive_definite
from mixpyro.models.sites import site_values
from tests.clusters import assert_mean_is, faithful_fit

pytestmark = pytest.mark.slow

FAITHFUL = mixpyro.datasets.load("faithful")
SCALE = np.array([[2.0, 0.5], [0.5, 90.0]])
HYPERPARAMETERS = {"mean": [3.0, 70.0], "shrinkage": 0.1, "dof": 7.0, "scale": SCALE}
MIXTURE = {
    "weights": np.array([0.3, 0.7]),
    "means": np.array([[2.0, 54.0], [4.3, 80.0]]),
    "covariances": np.array([[[0.1, 0.4], [0.4, 34.0]], [[0.2, 0.9], [0.9, 36.0]]]),
}


def density_of(program, values, x=FAITHFUL, **options):
    return float(jax.jit(lambda values: log_density(program, (x,), options, values)[0])(values))


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("prior", [mixpyro.priors.Conjugate, mixpyro.priors.FraleyRaftery])
def test_the_density_is_scipys(prior):
    steps, counts = np.array([0.1, 1.0]), np.resize([0.0, 1.0, 2.5], len(FAITHFUL))
    model = mixpyro.GaussianMixture(2, "VVV", False, prior(**HYPERPARAMETERS), [2, 3], steps)
    expected, joint = stats.dirichlet([2, 3]).logpdf(MIXTURE["weights"]), []
    for weight, mean, covariance in zip(*MIXTURE.values(), strict=True):
        precision = np.linalg.inv(covariance)
        if prior is mixpyro.priors.Conjugate:
            expected += stats.wishart(7, np.linalg.inv(SCALE)).logpdf(precision)
        else:
            expected += stats.invwishart(7, SCALE).logpdf(covariance)
        expected += stats.multivariate_normal([3, 70], covariance / 0.1).logpdf(mean)
        plain = stats.multivariate_normal(mean, covariance).logpdf(FAITHFUL)
        joint.append(np.log(weight) + plain - np.diag(precision) @ steps**2 / 24)
    expected += counts @ special.logsumexp(joint, axis=0)

    program = model.program(FAITHFUL)
    values = site_values(program._bound, MIXTURE)
    assert density_of(program, values, sample_weight=counts) == pytest.approx(expected, rel=1e-12)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    "options", [{"noise": True, "concentration": 0.5}, {"prior": mixpyro.priors.FraleyRaftery()}]
)
def test_an_unknown_k_adds_only_its_prior(options):
    free = mixpyro.GaussianMixture(k={1: 0.1, 2: 0.2, 4: 0.7}, **options).program(FAITHFUL)
    fixed = mixpyro.GaussianMixture(k=2, **options).program(FAITHFUL)
    parameters = MIXTURE
    if "noise" in options:
        parameters = MIXTURE | {"weights": np.array([0.3, 0.6]), "noise_weight": 0.1}
    values, padded = (site_values(free._bound, parameters, slots) for slots in (None, 4))
    expected = pytest.approx(density_of(fixed, values) + np.log(0.2), rel=1e-12)
    assert density_of(free, padded) == expected
    assert density_of(handlers.condition(free, {"k": 2}), values) == expected
    assert density_of(free, padded | {"k": 3}) == -np.inf


@pytest.mark.usefixtures("float64")
def test_simulation_follows_the_prior():
    prior = mixpyro.priors.Conjugate(**HYPERPARAMETERS | {"dof": 12.0})
    program = mixpyro.GaussianMixture(k={1: 1, 3: 3}, prior=prior).program(FAITHFUL)
    draws = jax.jit(lambda key: Predictive(program, num_samples=4000)(key, n=2))(jax.random.key(0))
    draws = {name: np.asarray(value)[None] for name, value in draws.items()}
    assert draws["obs"].shape == (1, 4000, 2, 2)
    np.testing.assert_array_equal((draws["weights"] > 0).sum(axis=-1), draws["k"])
    assert_mean_is(draws["k"], 2.5)
    gaps = draws["obs"][:, :, 0] - [3, 70]
    assert_mean_is(gaps[..., None] * gaps[..., None, :], SCALE / (12 - 3) * (1 + 1 / 0.1))


@pytest.mark.usefixtures("float64")
def test_the_jacobian_of_positive_definite_matrices():
    transform, free = biject_to(positive_definite), np.random.default_rng(0).normal(size=6)
    matrix = jax.jit(transform.__call__)(free)
    jacobian = jax.jit(jax.jacobian(lambda free: transform(free)[np.tril_indices(3)]))(free)
    expected = np.linalg.slogdet(jacobian)[1]
    assert transform.log_abs_det_jacobian(free, matrix) == pytest.approx(expected)
    np.testing.assert_allclose(jax.jit(transform.inv.__call__)(matrix), free)


@pytest.mark.filterwarnings("error")
def test_numpyros_own_sampler_runs_it_in_float32():
    program, ours = mixpyro.GaussianMixture(k=2).program(FAITHFUL), faithful_fit()
    kernel = NUTS(program, init_strategy=init_to_value(values=program.site_values(ours)))
    sampler = MCMC(kernel, num_warmup=400, num_samples=1000, progress_bar=False)

    @jax.jit
    def draws(key):
        sampler.run(key, FAITHFUL)
        return sampler.get_samples()

    found = draws(jax.random.key(0))
    assert found["means"].dtype == np.float32
    error = ours.record.draws["means"].std(axis=(0, 1)) / np.sqrt(1000)
    assert_mean_is(np.asarray(found["means"], dtype=float)[None], ours.means, error)


def test_float32_warns_when_it_cannot_resolve_the_data():
    x = FAITHFUL + 1e7
    program = mixpyro.GaussianMixture(k=2).program(x)
    values = site_values(program._bound, MIXTURE)
    with pytest.warns(mixpyro.DataWarning, match="'eruptions'.*enable_x64"):
        jax.eval_shape(lambda values: compute_log_probs(program, (x,), {}, values)[0], values)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": None}, "needs a prior"),
        ({"concentration": None}, "concentration=None"),
        ({"covariance": ["VVV", "EEE"]}, "one covariance structure"),
    ],
)
def test_a_model_without_one_density_has_no_program(options, message):
    with pytest.raises(mixpyro.InputError, match=message):
        mixpyro.GaussianMixture(**options).program(FAITHFUL)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda program: program(), "n= to simulate"),
        (lambda program: program(FAITHFUL, n=3), "n= to simulate"),
        (lambda program: program(np.ones((4, 3))), "2 columns"),
        (lambda program: program(FAITHFUL, errors=-1.0), "error of column"),
        (lambda program: program(FAITHFUL, sample_weight=-np.ones(272)), "sample_weight"),
        (lambda program: program.components(), "one value of k"),
        (lambda program: program.site_values(faithful_fit("gaussian", "em")), "K = 2"),
    ],
)
def test_bad_calls_are_refused(call, message):
    with pytest.raises(mixpyro.InputError, match=message):
        call(mixpyro.GaussianMixture(k=[3, 4]).program(FAITHFUL))


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("structure", ["VVV", "VEV", "EII"])
def test_predictive_refuses_parameters_that_it_would_ignore_and_takes_the_sites(structure):
    model = mixpyro.GaussianMixture(2, structure)
    fit, program = mixpyro.fit(FAITHFUL, model), model.program(FAITHFUL)

    def used(values, program=program, scope=""):
        draws = {scope + name: np.array([value]) for name, value in values.items()}
        predictive = Predictive(program, draws, return_sites=[f"{scope}covariances"])
        return predictive(jax.random.key(0), n=5)[f"{scope}covariances"][0]

    for nested in ((), (handlers.scope(program, "a"), "a/")):
        with pytest.raises(mixpyro.InputError, match=r"'covariances'.* ignored.*site_values"):
            used(fit.parameters, *nested)
    both = fit.parameters | program.site_values(fit)
    np.testing.assert_allclose(used(both), fit.covariances, rtol=1e-8, atol=1e-12)

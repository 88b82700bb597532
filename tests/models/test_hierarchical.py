"""The hierarchical priors, against their definition as gamma mixtures of the fixed ones."""

from functools import partial

import jax
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats
from scipy.special import logsumexp

import mixpyro
from mixpyro import GaussianMixture, MultiScaleMixture, priors
from mixpyro.models.common.structures import NAMES
from tests.clusters import quiet_fit

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float64")]

X = mixpyro.datasets.load("iris").to_numpy()[:50, :3]
MEAN, SHRINKAGE, DOF = np.array([4.0, 3.0, 2.0]), 0.3, 6.0
SCALE = np.array([[3.0, 1.0, 0.0], [1.0, 2.0, 0.5], [0.0, 0.5, 1.0]])
LOG_SIZES, STEP = np.linspace(-7, 3, 51, retstep=True)


SIZED = partial(priors.Hierarchical, column_factors=False)


def gaussian(structure, kind, size=1.0, k=1):
    return GaussianMixture(k, structure, prior=kind(MEAN, size * SHRINKAGE, DOF, size * SCALE))


def log_joint(model, values):
    return float(log_density(model.program(X), (X,), {}, values)[0])


def assert_is_the_mixture(model, at_size, shape):
    values = model.program(X).site_values(quiet_fit(X, model, "em"))
    sizes = np.exp(LOG_SIZES)
    terms = [log_joint(at_size(size), values) for size in sizes]
    terms += stats.gamma.logpdf(sizes, shape, scale=1 / shape) + LOG_SIZES + np.log(STEP)
    # The least size, 1e-8, times a penalty of about a hundred.
    assert log_joint(model, values) == pytest.approx(logsumexp(terms), abs=1e-5)


@pytest.mark.parametrize(
    ("structure", "shape"), [("VII", 4.5), ("VVI", 4.5), ("VVE", 4.5), ("VVV", 4.5)]
)
def test_the_density_is_the_conjugate_one_averaged_over_the_size(structure, shape):
    model = gaussian(structure, SIZED)
    assert_is_the_mixture(model, lambda size: gaussian(structure, priors.Conjugate, size), shape)


@pytest.mark.parametrize(("structure", "shape"), [("VEI", 4.5), ("VEE", 7.5), ("VEV", 7.5)])
def test_a_separate_volume_and_its_mean_are_averaged_over_the_size(structure, shape):
    model = gaussian(structure, priors.Hierarchical)
    fit, program = quiet_fit(X, model), model.program(X)
    values = program.site_values(fit)
    sites = handlers.trace(handlers.substitute(program, values)).get_trace(X)
    found = sum(sites[name]["fn"].log_prob(values[name]) for name in ("inverse_volume", "means"))
    scale = np.diag(np.diag(SCALE)) if structure == "VEI" else SCALE
    rate, sizes = np.linalg.det(scale) ** (1 / 3) / 2, np.exp(LOG_SIZES)
    terms = [
        stats.gamma.logpdf(values["inverse_volume"][0], DOF / 2, scale=1 / (size * rate))
        + stats.multivariate_normal.logpdf(
            fit.means[0], MEAN, fit.covariances[0] / (size * SHRINKAGE)
        )
        for size in sizes
    ]
    terms += stats.gamma.logpdf(sizes, shape, scale=1 / shape) + LOG_SIZES + np.log(STEP)
    assert found.item() == pytest.approx(logsumexp(terms), abs=1e-5)


def test_the_multi_scale_density_is_averaged_over_the_size():
    def at_size(size, kind=priors.NormalGamma):
        return MultiScaleMixture(1, kind(MEAN, size * SHRINKAGE, 2.0, size * 0.5, tail_shape=2))

    assert_is_the_mixture(at_size(1.0, priors.HierarchicalGamma), at_size, 5.625)


@pytest.mark.parametrize("structure", NAMES)
@pytest.mark.covering("VII", "EVI", "VEE", "EEV", "VVV")
def test_the_sites_are_the_released_ones(structure):
    def shapes(kind):
        program = gaussian(structure, kind, k=2).program(X)
        sites = handlers.trace(handlers.seed(program, 0)).get_trace(X)
        return {name: (site["type"], np.shape(site["value"])) for name, site in sites.items()}

    assert shapes(SIZED) == shapes(priors.Conjugate)
    own = {"column_factors": ("sample", (2, 3))} if structure in ("VVI", "VVV") else {}
    assert shapes(priors.Hierarchical) == shapes(priors.Conjugate) | own


@pytest.mark.parametrize(("structure", "shape"), [("VVI", 2.0), ("VVV", 1.5)])
def test_a_component_divided_by_its_column_factors_is_conjugate(structure, shape):
    model = gaussian(structure, priors.Hierarchical)
    fit, program = quiet_fit(X, model), model.program(X)
    values = program.site_values(fit) | {"column_factors": np.array([[0.3, 1.0, 2.5]])}
    sites = handlers.trace(handlers.substitute(program, values)).get_trace(X)
    found = sum(sites[name]["fn"].log_prob(values[name]) for name in values if name != "weights")
    factors, precision = values["column_factors"][0], values["precision"][0]
    stretches = np.sqrt(np.outer(factors, factors))
    expected = stats.gamma.logpdf(factors, shape, scale=1 / shape).sum()
    if structure == "VVV":
        expected += stats.wishart.logpdf(precision, DOF, np.linalg.inv(stretches * SCALE))
    else:
        expected += stats.gamma.logpdf(precision, DOF / 2, scale=2 / factors / np.diag(SCALE)).sum()
    spread = fit.covariances[0] / stretches / SHRINKAGE
    expected += stats.multivariate_normal.logpdf(fit.means[0], MEAN, spread)
    assert found.item() == pytest.approx(expected, abs=1e-5)


def test_draws_from_the_program_follow_the_definition():
    program, count = gaussian("VVV", priors.Hierarchical).program(X), 4000
    draws = Predictive(program, num_samples=count)(jax.random.key(0), n=1)
    rng = np.random.default_rng(0)
    unsized = stats.invwishart.rvs(DOF, SCALE, count, rng)
    variances = rng.gamma(1.5, 1 / 1.5, count) * unsized[:, 0, 0]
    gaps = rng.normal(0, np.sqrt(unsized[:, 0, 0] / SHRINKAGE))
    found_gaps, found = draws["means"][:, 0, 0] - MEAN[0], draws["covariances"][:, 0, 0, 0]
    for ours, theirs in (
        (found, variances),
        (found_gaps, gaps),
        (found_gaps**2 / found, gaps**2 / variances),
    ):
        assert stats.ks_2samp(ours, theirs).pvalue > 1e-4


@pytest.mark.parametrize("d", [1, 2, 5, 13])
@pytest.mark.parametrize("structure", ["VII", "VEI", "VVI", "VEE", "VVE", "VEV", "VVV"])
def test_three_equal_rows_make_no_spike(structure, d):
    x = np.vstack([np.random.default_rng(0).normal(size=(100, d)), np.full((3, d), 6.0)])
    model = GaussianMixture(2, structure, resolution=0)
    fit = quiet_fit(x, model, mixpyro.EM(init=np.arange(103) >= 100))
    assert fit.variances.min() > 0.01 * np.diag(fit.hyperparameters["scale"]).min() / (d + 2)


@pytest.mark.parametrize("method", ["em", "variational"])
def test_many_equal_rows_without_a_resolution_stay_finite_and_are_named(method):
    x = np.vstack([np.random.default_rng(0).normal(size=(100, 2)), np.full((30, 2), 6.0)])
    fit = quiet_fit(x, GaussianMixture(2, "VVV", resolution=0, limits=None), method)
    assert fit.converged and np.isfinite(fit.log_prob(x)).all()
    assert "Component 1 sits on one repeated value" in fit.diagnose()

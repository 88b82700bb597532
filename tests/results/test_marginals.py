import dataclasses

import numpy as np
import pytest
from scipy import integrate, stats

import mixpyro
from tests.clusters import faithful_fit

TURN = np.array([[0.8, -0.6], [0.6, 0.8]])


def with_parameters(family, **parameters):
    record = faithful_fit(family, "em").record
    return mixpyro.Fit(dataclasses.replace(record, parameters=record.parameters | parameters))


def test_a_gaussian_marginal_is_a_mixture_of_normals():
    fit, values = faithful_fit("gaussian", "em"), np.array([[40.0, 60.0], [80.0, 110.0]])
    normals = stats.norm(fit.means[:, 1], np.sqrt(fit.variances[:, 1]))
    for ours, theirs in ((fit.marginal_density, normals.pdf), (fit.cdf, normals.cdf)):
        np.testing.assert_allclose(ours(values, "waiting"), theirs(values[..., None]) @ fit.weights)


@pytest.mark.parametrize(("family", "method"), [("gaussian", "nuts"), ("multi-scale", "em")])
def test_quantiles_invert_the_cdf(family, method):
    fit, levels = faithful_fit(family, method), np.array([1e-9, 0.1, 0.5, 0.99])
    np.testing.assert_allclose(fit.cdf(fit.quantile(levels)), levels, rtol=1e-9)
    np.testing.assert_array_equal(fit.quantile([0, 1]), [-np.inf, np.inf])


def test_a_samplers_marginal_integrates_its_predictive_density():
    fit, waiting = faithful_fit(), np.linspace(10, 130, 200)
    heights = np.exp(fit.log_prob(np.column_stack([np.full(200, 3.0), waiting])))
    assert fit.marginal_density(3.0) == pytest.approx(integrate.trapezoid(heights, waiting))


def test_cauchy_axes_add_up_to_a_cauchy_column():
    fit = with_parameters(
        "multi-scale",
        means=np.zeros((2, 2)),
        axes=np.array([TURN, TURN]),
        scales=np.array([[1.0, 2.0]] * 2),
        tail_weights=np.full((2, 2), 0.5),
        column_scales=np.ones((2, 2)),
    )
    exact, values = stats.cauchy(scale=0.8 * 1 + 0.6 * 2), np.array([-100, -5, 0.0, 1, 30])
    np.testing.assert_allclose(fit.cdf(values), exact.cdf(values), atol=1e-4)
    np.testing.assert_allclose(fit.marginal_density(values), exact.pdf(values), rtol=0.01)


@pytest.mark.parametrize("column", [0, 1])
def test_noise_is_uniform_over_its_tilted_box(column):
    noise = {"noise_weight": np.array(0.8), "noise_log_density": np.array(0.0)}
    fit = with_parameters("gaussian", weights=np.array([0.1, 0.1]), **noise)
    values = fit.sample(2000, seed=0)[:, column]
    assert stats.kstest(fit.cdf(values, column), "uniform").pvalue > 1e-4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.cdf(1.0, "height"), "'eruptions' and 'waiting'"),
        (lambda fit: fit.cdf(1.0, 2), "no column 2"),
        (lambda fit: fit.marginal_density([np.nan]), "missing"),
        (lambda fit: fit.quantile(95), "0.95"),
        (lambda fit: fit.quantile("median"), "number"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(mixpyro.InputError, match=message):
        call(faithful_fit("gaussian", "em"))

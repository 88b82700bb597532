"""The probability of a row's intervals, against closed forms, SciPy and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from mixpyro.data.intervals import Intervals
from mixpyro.models.intervals.filter import Cut, filtered
from mixpyro.models.intervals.form import Form
from mixpyro.numerics.compiled.special import erfcx

INF = np.inf
MEAN = np.array([0.5, -1.0, 2.0])
COVARIANCE = np.array([[1.0, 0.9, -0.2], [0.9, 2.0, 0.3], [-0.2, 0.3, 0.5]])
AXES = np.array([[0.8, -0.6], [0.6, 0.8]])


def cells(low, high, noise=None):
    low, high = np.array([low], float), np.array([high], float)
    found = Intervals(low, high, None if noise is None else np.array([noise], float), None)
    x = np.where(low == high, low, 0.0).T
    return x, found.hidden(found.is_hidden.sum(), np.arange(low.size))


def log_probability(parameters, low, high, noise=None):
    x, hidden = cells(low, high, noise)
    form = Form.of({name: np.array([value], float) for name, value in parameters.items()})
    return (form.log_densities(x, 0 * x, hidden) + hidden.log_widths()).item()


def normal(low, high, noise=None, covariance=COVARIANCE, **more):
    return log_probability({"means": MEAN, "covariances": covariance} | more, low, high, noise)


@pytest.mark.parametrize(
    ("low", "high"),
    [(-1, 2), (-INF, 0.3), (1, INF), (-INF, INF), (0.4, 0.401), (-31, -30), (30, INF), (-20, 3)],
)
def test_a_cut_normal_has_scipys_moments(low, high):
    cut, law = Cut.of(np.array(float(low)), np.array(float(high))), stats.truncnorm(low, high)
    inside = law.ppf(0.5)
    assert cut.log_probability == pytest.approx(
        stats.norm.logpdf(inside) - law.logpdf(inside), abs=1e-11
    )
    ends, mean = law.ppf([1e-15, 1 - 1e-15]), law.mean()
    second, third, fourth = (
        integrate.quad(lambda z, k=k: (z - mean) ** k * law.pdf(z), *ends)[0] for k in (2, 3, 4)
    )
    found = cut.sign * cut.mean, cut.variance, *cut.cumulants()
    np.testing.assert_allclose(found, (mean, second, third, fourth - 3 * second**2), atol=1e-7)


@pytest.mark.usefixtures("float64")
def test_the_compiled_error_function_is_scipys():
    x = np.append(np.linspace(-6.4, 12, 200), [1e2, 1e6])
    np.testing.assert_allclose(erfcx(jnp.asarray(x)), special.erfcx(x), rtol=1e-13)


def test_independent_cells_are_exact():
    low, high, spreads = [-INF, -1.5, 2.5], [0.0, -0.5, INF], np.diag(COVARIANCE) ** 0.5
    expected = np.log(np.diff(stats.norm.cdf([low, high], MEAN, spreads), axis=0)).sum()
    assert normal(low, high, covariance=np.diag(spreads**2)) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("df", [None, 0.7, 4.0, 1e5])
def test_missing_cells_are_exact(df):
    seen, x = [0, 2], np.array([3.0, 1.0])
    own = MEAN[seen], COVARIANCE[np.ix_(seen, seen)]
    law = stats.multivariate_t(*own, df) if df else stats.multivariate_normal(*own)
    found = normal([3, -INF, 1], [3, INF, 1], **({"df": df} if df else {}))
    assert found == pytest.approx(law.logpdf(x), abs=1e-9)


def test_errors_are_exact():
    x, noise = [1.0, 0.0, 1.0], [0.3, 0.0, 4.0]
    expected = stats.multivariate_normal(MEAN, COVARIANCE + np.diag(noise)).logpdf(x)
    assert normal(x, x, noise) == pytest.approx(expected, rel=1e-12)


def test_one_interval_is_exact_beside_an_error_and_a_missing_cell():
    law = stats.multivariate_normal(MEAN[:2], COVARIANCE[:2, :2] + np.diag([0.2, 0.5]))
    expected = integrate.quad(lambda z: law.pdf([z, 0.3]), -INF, -0.4, epsabs=1e-14)[0]
    found = normal([-INF, 0.3, -INF], [-0.4, 0.3, INF], [0.2, 0.5, 0])
    assert found == pytest.approx(np.log(expected), abs=1e-9)


@pytest.mark.parametrize("correlation", [-0.9, -0.5, 0.5, 0.9])
def test_rounded_rows_have_scipys_rectangle_probabilities(correlation):
    """The bound on the mean error is the manual's, for two columns and steps of one s.d."""
    covariance = np.array([[1, correlation], [correlation, 1]])
    law, own = stats.multivariate_normal([0, 0], covariance), {"covariances": covariance}
    rows = np.round(law.rvs(200, random_state=0))
    found = [log_probability(own | {"means": [0, 0]}, x - 0.5, x + 0.5) for x in rows]
    expected = [np.log(law.cdf(x + 0.5, lower_limit=x - 0.5)) for x in rows]
    assert np.abs(np.subtract(found, expected)).mean() < 0.02


@pytest.mark.parametrize("df", [2.0, 5.0, 50.0])
@pytest.mark.parametrize(("low", "high"), [(0, 1), (1.5, INF), (-INF, 1), (200, 201), (40, INF)])
def test_a_student_interval_has_scipys_probability(df, low, high):
    found = log_probability({"means": [0], "covariances": [[1]], "df": df}, [low], [high])
    assert found == pytest.approx(np.log(-np.diff(stats.t.sf([low, high], df))[0]), abs=0.01)


@pytest.mark.parametrize("seen", [0.3, -3.0, 12.0])
@pytest.mark.parametrize(("low", "high"), [(-INF, INF), (0, 1), (1, INF)])
def test_a_multiple_scale_interval_has_its_integral(seen, low, high):
    scales, tails = np.array([2.0, 0.7]), np.array([1.5, 10.0])

    def density(z):
        return stats.t.pdf([seen, z] @ AXES, 2 * tails, scale=scales).prod()

    expected = integrate.quad(density, max(low, -300), min(high, 300), points=None, limit=500)[0]
    own = {"means": [0, 0], "axes": AXES, "scales": scales, "tail_weights": tails}
    found = log_probability(own, [seen, low], [seen, high])
    assert found == pytest.approx(np.log(expected), abs=0.02)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("noise", [None, [0.5, 0.0, 0.2]])
def test_the_slopes_are_those_of_automatic_differentiation(noise):
    _, hidden = cells([1, -1.5, -INF], [1.5 - 0.5 * bool(noise), 0.5, 1.0], noise)
    means, covariance = MEAN[:, None], COVARIANCE[:, :, None]
    by_means, by_covariance = jax.grad(
        lambda m, v: filtered(m, (v + v.swapaxes(0, 1)) / 2, hidden).log_probability[0], (0, 1)
    )(jnp.asarray(means), jnp.asarray(covariance))
    pulls, bends = filtered(means, covariance, hidden).slopes()
    np.testing.assert_allclose(pulls, by_means, rtol=1e-9)
    np.testing.assert_allclose(bends, 2 * by_covariance, rtol=1e-9)


@pytest.mark.parametrize("tails", [{}, {"df": np.array([5.0])}])
def test_a_missing_cell_has_its_mean_given_a_censored_one(tails):
    law = stats.t(5) if tails else stats.norm()
    beyond = law.expect(lambda z: z, lb=1, conditional=True)
    own = {"means": np.zeros((1, 2)), "covariances": np.array([[[1, 0.6], [0.6, 1]]])}
    found = Form.of(own | tails).expected(*cells([1, -INF], [INF, INF])).values
    np.testing.assert_allclose(found.ravel(), [beyond, 0.6 * beyond], rtol=0.01 if tails else 1e-9)

"""EM for a family of one's own, with holes, noise, angles and the bootstrap."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpyro import distributions as dist
from scipy import special, stats

import mixpyro
from mixpyro import EM, InputError, Mixture, extend
from mixpyro.models.custom import em
from mixpyro.testing import check_family
from tests.clusters import quiet_fit
from tests.models.own import (
    COUNTS,
    LABELS,
    ClosedPoisson,
    Counts,
    Directions,
    FlatScale,
    GammaPoisson,
    LogNormal,
    PooledPoisson,
    X,
)
from tests.skew_normal import SkewNormal

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
OVERLAPPING = RNG.poisson(np.array([[3, 9], [7, 5]])[LABELS]).astype(float)
HOLED = np.where(RNG.random(OVERLAPPING.shape) < 0.15, np.nan, OVERLAPPING)
POSITIVE = np.exp(RNG.normal(4 * LABELS[:, None], 1.5, (600, 2)))
WINDS = RNG.vonmises(np.array([np.pi, 0.5])[LABELS], 3)


@dataclass(frozen=True)
class Laplace(FlatScale):
    def distribution(self, parameters):
        return dist.Laplace(parameters["loc"], parameters["scale"]).to_event(1)


@pytest.mark.parametrize(
    ("family", "x"),
    [(SkewNormal(), X), (LogNormal(), POSITIVE), (PooledPoisson(), HOLED), (Directions(), WINDS)],
    ids=["skew-normal", "shared scale", "shared prior and holes", "angles"],
)
def test_em_climbs_to_the_mode_that_the_optimiser_finds(family, x):
    fit, mode = (quiet_fit(x, Mixture(family, 2), method) for method in ("em", "optimize"))
    assert fit.converged and np.diff(fit.trace).min() > -1e-9
    assert fit.trace[-1] == pytest.approx(mode.trace[-1], abs=1e-3)
    assert fit.log_likelihood == pytest.approx(fit.log_prob(x).sum(), abs=1e-8)


def poisson_em(x, rates, weights, noise=0.0, steps=3000):
    """Plain EM for `GammaPoisson`, and the objective at its end. A hole is left out."""
    seen, sizes = ~np.isnan(x), np.nanmax(x, 0) - np.nanmin(x, 0) + 1
    for _ in range(steps):
        each = np.nansum(stats.poisson.logpmf(x[:, None], rates), axis=-1) + np.log(weights[:2])
        if noise:
            each = np.column_stack([each, np.log(weights[2]) - seen @ np.log(sizes)])
        each = each[seen.any(axis=1)]
        resp, own = special.softmax(each, axis=1), x[seen.any(axis=1)]
        rates = (1 + resp[:, :2].T @ np.nan_to_num(own)) / (0.3 + resp[:, :2].T @ ~np.isnan(own))
        weights = resp.mean(axis=0)
    return rates, weights, special.logsumexp(each, axis=1).sum()


@pytest.mark.parametrize("family", [GammaPoisson(), ClosedPoisson()])
def test_holes_are_left_out_as_a_hand_written_em_does(family, monkeypatch):
    if isinstance(family, ClosedPoisson):
        monkeypatch.setattr(em.CustomUpdates, "_newton_steps", None)
    fit = quiet_fit(HOLED, Mixture(family, 2), EM(tol=1e-13))
    rates, weights, likelihood = poisson_em(HOLED, [[3, 9], [7, 5]], [0.5, 0.5], steps=300)
    np.testing.assert_allclose(fit.parameters["rates"], rates, rtol=1e-4)
    assert fit.log_likelihood == pytest.approx(likelihood, abs=1e-3)
    shares = special.softmax(np.log(weights) + stats.poisson.logpmf(4, rates[:, 0]))
    np.testing.assert_allclose(fit.impute([[4, np.nan]]), [[4, shares @ rates[:, 1]]], rtol=1e-4)


@pytest.mark.parametrize("method", ["em", "optimize"])
def test_the_noise_of_counts_is_uniform_on_whole_numbers(method, tmp_path):
    x = np.vstack([HOLED, np.random.default_rng(1).integers(0, 60, (40, 2))])
    fit = quiet_fit(x, Mixture(GammaPoisson(), 2, noise=True), method)
    rates, weights, likelihood = poisson_em(x, [[3, 9], [7, 5]], [0.4, 0.4, 0.2], True, 300)
    np.testing.assert_allclose(fit.parameters["rates"], rates, rtol=2e-3)
    assert fit.noise_weight == pytest.approx(weights[2], rel=2e-3)
    assert fit.log_likelihood == pytest.approx(likelihood, abs=0.01)
    fit.save(tmp_path / "fit.nc")
    rows = np.asarray(mixpyro.load(tmp_path / "fit.nc").sample(2000))
    assert (rows == rows.round()).all() and rows.min() == 0 and 50 < rows.max() <= np.nanmax(x)


@pytest.mark.parametrize("method", ["em", "optimize"])
def test_the_bootstrap_gives_the_errors_of_poisson_means_and_they_are_plotted(method):
    """The sites of this family cannot be had from its parameters."""
    fit = mixpyro.fit(COUNTS, Mixture(Counts(), 2), method).bootstrap(100)
    errors = fit.parameter_summary().xs("rate", level="parameter")["sd"].to_numpy().reshape(2, 2)
    # An s.d. from 100 refits has a relative error of 7%.
    np.testing.assert_allclose(errors, np.sqrt(fit.parameters["rate"] / 300), rtol=0.3)
    labels = [axes.get_xlabel() for axes in fit.plot("parameters").axes]
    assert [label for label in labels if "rate" in label] == [f"rate of {c}" for c in fit.columns]
    pyplot.close("all")


def test_a_density_with_a_corner_reaches_the_median():
    x = np.random.default_rng(0).laplace(5, 2, 1001)
    fit = quiet_fit(x, Mixture(Laplace(), 1), "em")
    assert fit.parameters["loc"].item() == pytest.approx(np.median(x), abs=0.02)
    assert fit.parameters["scale"].item() == pytest.approx(
        np.abs(x - np.median(x)).mean(), rel=0.01
    )


def test_values_near_the_edge_of_the_support_keep_their_digits():
    x = np.exp(np.random.default_rng(0).normal(np.array([-60, 0, 0])[np.arange(300) % 3], 1))
    fit = quiet_fit(x, Mixture(LogNormal(), 2), EM(np.arange(300) % 3 > 0))
    np.testing.assert_allclose(fit.parameters["loc"][:, 0], [-60, 0], atol=0.4)


@pytest.mark.parametrize("method", ["em", "optimize"])
def test_rounded_values_reward_no_spike(method):
    fit = mixpyro.fit(mixpyro.datasets.load("faithful"), Mixture(SkewNormal(), [2, 4]), method)
    assert fit.k == 2


def test_a_component_that_collapses_cannot_win():
    x = np.append(np.random.default_rng(0).normal(size=100), [6.0] * 5)
    assert quiet_fit(x, Mixture(FlatScale(), k=[1, 2]), "em").k == 1
    with pytest.raises(InputError, match="singular"):
        quiet_fit(x, Mixture(FlatScale(), 2), EM(1 * (x == 6)))


@pytest.mark.parametrize("method", ["em", "optimize", "reversible-jump"])
def test_an_impossible_row_is_named_by_its_number(method):
    x = np.insert(OVERLAPPING, 17, [2.5, 3], axis=0)
    with pytest.raises(InputError, match=r"Row 17 \(counting from 0\), which is \[2.5, 3. \]"):
        mixpyro.fit(x, Mixture(GammaPoisson(), 2), method)


@pytest.mark.parametrize("method", ["nuts", "svi", "bootstrap"])
def test_an_angle_at_the_cut_has_its_mean_its_interval_and_its_r_hat(method):
    turned = WINDS + np.pi - np.angle(np.exp(1j * WINDS[::2]).sum())
    x, model = pd.Series(np.angle(np.exp(1j * turned)), name="wind"), Mixture(Directions(), 2)
    fit = (
        mixpyro.fit(x, model, "em").bootstrap(100)
        if method == "bootstrap"
        else mixpyro.fit(x, model, method)
    )
    at = np.cos(fit.parameters["direction"][:, 0]).argmin()
    for name in ("direction", "mean"):
        mean, sd, low, high = fit.parameter_summary().loc[(at, name, "wind")]
        # Overlap makes it a little wider than the 0.037 of 300 rows with known labels.
        assert np.cos(mean) < -0.995 and 0.03 < sd < 0.06 and high - low < 0.2
    assert fit.converged and np.mean((fit.labels == at) == (LABELS == 0)) > 0.95


def altered(base, **members):
    return dataclass(frozen=True)(type("Altered", (base,), members))()


def likelihood_step(self, hyper, x, memberships, parameters):
    return {"rates": memberships.T @ x / memberships.sum(axis=0)[:, None]}


def test_check_family_covers_the_step_and_the_angles():
    check_family(ClosedPoisson(), HOLED)
    check_family(Directions(), WINDS)
    with pytest.raises(AssertionError, match="m_step does not maximise"):
        check_family(altered(GammaPoisson, m_step=likelihood_step), COUNTS)
    with pytest.raises(AssertionError, match="m_step gives 'rate', which its prior does not"):
        check_family(altered(GammaPoisson, m_step=lambda *_: {"rate": 1.0}), COUNTS)
    declared = {"rates": extend.Parameter("column", circular=True)}
    with pytest.raises(AssertionError, match="a turn of 2 pi changes the density"):
        check_family(altered(GammaPoisson, parameters=declared), COUNTS)


def test_a_step_that_leaves_a_site_out_is_completed_numerically():
    def m_step(self, hyper, x, memberships, parameters):
        precisions = memberships.sum(axis=0)[:, None] / parameters["scale"][:, None] ** 2
        means = memberships.T @ np.log(x) / memberships.sum(axis=0)[:, None]
        return {"loc": (precisions * means + hyper / 81) / (precisions + 1 / 81)}

    families = LogNormal(), altered(LogNormal, m_step=m_step)
    plain, helped = (quiet_fit(POSITIVE, Mixture(family, 2), "em") for family in families)
    assert helped.trace[-1] == pytest.approx(plain.trace[-1], abs=1e-3)


def test_an_edge_of_the_support_does_not_hold_the_other_parameters_back():
    def distribution(self, parameters):
        return dist.Pareto(jnp.exp(parameters["loc"]), 2 + parameters["scale"][:, None]).to_event(1)

    family = altered(LogNormal, distribution=distribution, init=lambda *_: {"loc": -0.1})
    x = 1 + np.random.default_rng(0).pareto(10, 200)
    with pytest.warns(mixpyro.ConvergenceWarning, match="edge of a component's support"):
        fit = mixpyro.fit(x, Mixture(family, 1), "em")
    shapes = np.linspace(3, 15, 5000)
    heights = stats.pareto.logpdf(x[:, None], shapes, scale=x.min()).sum(axis=0)
    best = shapes[(heights + stats.lognorm.logpdf(shapes - 2, 1)).argmax()]
    assert 2 + fit.parameters["scale"].item() == pytest.approx(best, abs=0.01)


def test_angles_are_imputed_and_described_on_the_circle():
    fit = mixpyro.fit(WINDS, Mixture(Directions(), 2), "em")
    assert fit.warnings == ()
    resultant = special.i1(3) / special.i0(3)
    np.testing.assert_allclose(fit.covariances.ravel(), -2 * np.log(resultant))
    expected = np.angle(fit.weights @ np.exp(1j * fit.means))
    np.testing.assert_allclose(fit.impute([[np.nan]])[0], expected)


def test_binary_columns_are_no_fault_under_a_discrete_family():
    def distribution(self, parameters):
        return dist.Bernoulli(logits=jnp.log(parameters["rates"])).to_event(1)

    x = 1 * (np.random.default_rng(0).random((600, 5)) < np.array([[0.9], [0.05]])[LABELS])
    assert (
        mixpyro.fit(x, Mixture(altered(GammaPoisson, distribution=distribution), 2), "em").warnings
        == ()
    )

"""Membership as a multinomial logit, for every family."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import mixpyro
from mixpyro import EM, GaussianMixture, InputError, LatentClassMixture
from tests.clusters import FAMILIES, assert_mean_is, quiet_fit
from tests.pairs import SHORT_METHODS
from tests.skew_normal import SkewNormal
from tests.surveys import survey

RNG = np.random.default_rng(0)
Z = pd.DataFrame({"age": RNG.normal(50, 10, 300), "sex": RNG.choice(["f", "m"], 300)})
TERMS = np.column_stack([np.ones(300), Z["age"], Z["sex"] == "m"])
LABELS = 1 * (RNG.random(300) < special.expit(TERMS @ [-4.0, 0.08, 0.7]))
APART = pd.DataFrame(RNG.normal(size=(300, 2)) + 14 * LABELS[:, None], columns=["a", "b"])
NEAR = APART - 12 * LABELS[:, None]
TWO = GaussianMixture(2, "VVV")


def logistic_regression(prior_sds=np.inf):
    def cost(beta):
        found = stats.bernoulli.logpmf(LABELS, special.expit(TERMS @ beta)).sum()
        return 0.5 * np.sum((beta[1:] / prior_sds) ** 2) - found

    return optimize.fmin(cost, np.zeros(3), xtol=1e-9, ftol=1e-12, maxiter=5000, disp=False)


def test_with_clusters_far_apart_it_is_logistic_regression():
    fit = quiet_fit(APART, GaussianMixture(2, "VVV", prior=None), EM(tol=1e-13), covariates=Z)
    assert list(fit.coefficients) == ["intercept", "age", "sex=m"]
    np.testing.assert_allclose(fit.coefficients, [[0] * 3, logistic_regression()], atol=1e-5)
    np.testing.assert_allclose(fit.weights, np.bincount(LABELS) / 300, atol=1e-8)


@pytest.mark.parametrize("family", [*FAMILIES, "own"])
def test_every_family_takes_them_under_the_stated_prior(family):
    model = mixpyro.Mixture(SkewNormal(), k=2) if family == "own" else FAMILIES[family](k=2)
    fit = quiet_fit(APART, model, EM(tol=1e-10), covariates=Z)
    expected = logistic_regression(2.5 / np.array([Z["age"].std(ddof=0), 0.5]))
    np.testing.assert_allclose(fit.coefficients.loc[1], expected, rtol=1e-3)


@pytest.mark.parametrize("noise", [False, True])
def test_the_objective_never_falls_and_the_density_is_conditional(noise):
    x = pd.concat([NEAR[:280], APART[280:] * [-1, 1]]) if noise else NEAR
    model = GaussianMixture(2, "VVV", noise=noise, resolution=0)
    fit = quiet_fit(x, model, EM(np.arange(300) % 2, tol=1e-10), covariates=Z)
    assert len(fit.trace) > 5 and np.diff(fit.trace).min() > -1e-8
    laws = map(stats.multivariate_normal, fit.means, fit.covariances)
    joint = np.column_stack([law.logpdf(x) for law in laws]) + TERMS @ fit.coefficients.to_numpy().T
    found = fit.predict_proba(x, covariates=Z)[:, :2]
    np.testing.assert_allclose(
        found / found.sum(axis=1, keepdims=True), special.softmax(joint, axis=1), atol=1e-9
    )
    assert fit.log_prob(x.join(Z)).sum() == pytest.approx(fit.log_likelihood)


def test_separation_stays_finite():
    fit = mixpyro.fit(APART, TWO, covariates=pd.DataFrame({"treated": LABELS == 1}))
    assert fit.converged and 5 < fit.coefficients.iloc[1, 1] < 20


def test_the_units_of_a_covariate_change_only_its_coefficient():
    fit, other = (
        quiet_fit(NEAR, TWO, EM(LABELS, tol=1e-12), covariates=z)
        for z in (Z, Z.assign(age=12 * Z["age"] + 1e5))
    )
    assert other.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-7)
    np.testing.assert_allclose(12 * other.coefficients["age"], fit.coefficients["age"], rtol=1e-6)


def test_they_may_be_named_among_the_columns_and_are_saved(tmp_path):
    data = survey()
    both, model = data.x.join(data.covariates), LatentClassMixture(3)
    named = mixpyro.fit(both, model, covariates=["age", "sex"])
    given = mixpyro.fit(data.x, model, covariates=data.covariates)
    pd.testing.assert_frame_equal(named.coefficients, given.coefficients)
    named.save(tmp_path / "fit.nc")
    again = mixpyro.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(again.predict(both), given.labels)
    assert again.selection["n_parameters"].item() == 3 * 8 + 2 * 3


@pytest.mark.slow
def test_the_optimiser_climbs_the_same_density_as_em():
    em = quiet_fit(NEAR, TWO, EM(tol=1e-13), covariates=Z)
    found = quiet_fit(NEAR, TWO, "optimize", covariates=Z)
    assert found.trace[-1] == pytest.approx(em.trace[-1], abs=1e-5)
    np.testing.assert_allclose(found.coefficients, em.coefficients, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "svi"])
def test_the_draws_are_those_of_bayesian_logistic_regression(method):
    fit = quiet_fit(APART, TWO, SHORT_METHODS[method] if method == "svi" else method, covariates=Z)
    # The posterior by importance sampling. A uniform weight is a logistic intercept at the centre.
    mode = logistic_regression()
    variances = special.expit(TERMS @ mode) * special.expit(-TERMS @ mode)
    proposal = stats.multivariate_t(mode, np.linalg.inv(variances * TERMS.T @ TERMS), df=8)
    betas = proposal.rvs(20_000, random_state=0)
    logs = special.log_expit(betas @ TERMS.T * (2 * LABELS - 1)).sum(axis=1)
    logs += stats.norm.logpdf(betas[:, 1:] * [Z["age"].std(ddof=0), 0.5], scale=2.5).sum(axis=1)
    logs += stats.logistic.logpdf(betas @ TERMS.mean(axis=0))
    shares = special.softmax(logs - proposal.logpdf(betas))
    mean = shares @ betas
    sd, draws = np.sqrt(shares @ (betas - mean) ** 2), fit.draws["coefficients"][:, :, 1]
    if method == "nuts":
        assert_mean_is(draws, mean, sd * np.linalg.norm(shares))
    np.testing.assert_array_less(np.abs(draws.mean(axis=(0, 1)) - mean), 0.25 * sd)
    np.testing.assert_allclose(draws.std(axis=(0, 1)), sd, rtol=0.15)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (Z.assign(age=Z["age"].mask(Z.index == 7)), "'age' is missing in 1 row, first in row 7"),
        (Z.assign(site="north"), "'site'"),
        (Z.assign(months=12 * Z["age"]), "collinear"),
        (Z[:-1], "299 rows, but the data have 300"),
        (Z.assign(a=APART["a"]), "both a fitted column and a covariate"),
        (["height"], "'height'"),
        (Z[::-1], "order"),
    ],
)
def test_refusals_name_their_cause(covariates, message):
    with pytest.raises(InputError, match=message):
        mixpyro.fit(APART, TWO, covariates=covariates)


@pytest.mark.parametrize("method", ["variational", "reversible-jump"])
def test_two_methods_refuse_them(method):
    with pytest.raises(InputError, match=r'covariates.*"nuts"'):
        mixpyro.fit(APART, TWO, method, covariates=Z)


def test_a_prediction_needs_them_and_knows_their_categories():
    fit = mixpyro.fit(APART, TWO, covariates=Z)
    with pytest.raises(InputError, match="has the covariates 'age'"):
        fit.predict(APART)
    with pytest.raises(InputError, match="'sex' holds 'x'"):
        fit.predict(APART, covariates=Z.assign(sex="x"))

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from scipy import optimize, stats
from scipy.special import logsumexp

import mixpyro
from mixpyro import EM, DataWarning, GaussianMixture
from mixpyro.models.common.structures import NAMES
from tests.clusters import faithful_fit

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mixpyro.MixpyroWarning")]

WEIGHTS = np.array([0.4, 0.6])
MEANS = np.array([[-3.0, 0.0, 10.0], [3.0, 2.0, 14.0]])
COVARIANCES = np.array(
    [[[1, 0.7, 0.2], [0.7, 1, 0], [0.2, 0, 2]], [[2, -0.8, 0], [-0.8, 1, 0.5], [0, 0.5, 1]]]
)


def with_holes(n, seed=0):
    rng = np.random.default_rng(seed)
    labels = rng.choice(2, size=n, p=WEIGHTS)
    factors = np.linalg.cholesky(COVARIANCES)[labels]
    whole = MEANS[labels] + np.einsum("nij,nj->ni", factors, rng.normal(size=(n, 3)))
    return np.where(rng.random(whole.shape) < 0.2, np.nan, whole), whole


def by_scipy(x, weights, means, covariances):
    """The log of weight x marginal density of each row's own cells."""
    joint = np.tile(np.log(weights), (len(x), 1))
    seen = ~np.isnan(x)
    for pattern in np.unique(seen[seen.any(axis=1)], axis=0):
        rows = (seen == pattern).all(axis=1)
        for k, (mean, covariance) in enumerate(zip(means, covariances, strict=True)):
            margin = stats.multivariate_normal(mean[pattern], covariance[np.ix_(pattern, pattern)])
            joint[rows, k] += margin.logpdf(x[rows][:, pattern])
    return joint


@pytest.mark.parametrize("structure", NAMES)
def test_objective_never_falls_and_likelihood_is_the_marginal(structure):
    x = with_holes(120)[0]
    start = np.random.default_rng(1).dirichlet([1, 1], size=len(x))
    fit = mixpyro.fit(x, GaussianMixture(2, structure), EM(init=start, tol=0, max_iter=30))
    assert np.diff(fit.trace).min() >= -1e-11 * np.abs(fit.trace).max()
    expected = logsumexp(by_scipy(x, fit.weights, fit.means, fit.covariances), axis=1)
    assert fit.log_likelihood == pytest.approx(expected.sum(), rel=1e-10)
    np.testing.assert_allclose(fit.log_prob(x), expected, atol=1e-10)


def test_em_reaches_the_maximum_that_a_general_optimiser_finds():
    x = with_holes(120)[0]
    fit = mixpyro.fit(x, GaussianMixture(1, "VVV", prior=None), EM(tol=1e-13))

    def loss(free):
        factor = np.zeros((3, 3))
        factor[np.tril_indices(3)] = free[3:]
        return -by_scipy(x, [1.0], [free[:3]], [factor @ factor.T]).sum()

    best = optimize.minimize(loss, [0, 1, 12, 3, 0, 1, 0, 0, 2])
    assert fit.log_likelihood == pytest.approx(-best.fun, rel=1e-9)


def test_parameters_are_recovered():
    n = 6000
    fit = mixpyro.fit(with_holes(n)[0], GaussianMixture(range(1, 4), "VVV"))
    assert fit.k == 2
    # Four standard errors, from the rows that hold one cell (80%) or both cells (64%).
    variances = np.diagonal(COVARIANCES, axis1=1, axis2=2)
    counts = n * WEIGHTS[:, None]
    products = variances[:, None] * variances[..., None] + COVARIANCES**2
    assert (np.abs(fit.weights - WEIGHTS) < 4 * np.sqrt(0.24 / (0.8 * n))).all()
    assert (np.abs(fit.means - MEANS) < 4 * np.sqrt(variances / (0.8 * counts))).all()
    bound = 4 * np.sqrt(products / (0.64 * counts[..., None]))
    assert (np.abs(fit.covariances - COVARIANCES) < bound).all()


def test_an_empty_row_adds_nothing_and_gets_the_weights():
    x = with_holes(120)[0]
    x = x[~np.isnan(x).all(axis=1)]
    model = GaussianMixture(2, "VVV")
    with pytest.warns(DataWarning, match="no values"):
        padded = mixpyro.fit(np.vstack([x, np.full((3, 3), np.nan)]), model)
    plain = mixpyro.fit(x, model)
    assert padded.selection["bic"].item() == pytest.approx(plain.selection["bic"].item(), rel=1e-12)
    assert len(padded.labels) == len(x) + 3
    np.testing.assert_allclose(padded.predict_proba([[np.nan] * 3])[0], padded.weights)


def test_noise_meets_a_row_in_the_columns_that_it_has():
    rng = np.random.default_rng(2)
    x = np.vstack([with_holes(100)[0], rng.uniform(-20, 30, size=(20, 3))])
    fit = mixpyro.fit(x, GaussianMixture(2, "VVV", noise=True))
    widths = np.nanmax(x, axis=0) - np.nanmin(x, axis=0)
    noise = np.log(fit.noise_weight) - ~np.isnan(x) @ np.log(widths)
    joint = np.column_stack([by_scipy(x, fit.weights, fit.means, fit.covariances), noise])
    assert fit.log_likelihood == pytest.approx(logsumexp(joint, axis=1).sum(), rel=1e-10)
    np.testing.assert_allclose(fit.log_prob(x), logsumexp(joint, axis=1), atol=1e-10)


def test_impute_gives_the_conditional_mean():
    fit = mixpyro.fit(with_holes(120)[0], GaussianMixture(2, "VVV"))
    grid = np.linspace(-12, 12, 4001)
    density = np.exp(fit.log_prob(np.column_stack([grid, np.ones_like(grid), 12 + 0 * grid])))
    filled = fit.impute([[np.nan, 1.0, 12.0]])
    np.testing.assert_allclose(filled, [[grid @ density / density.sum(), 1, 12]], atol=1e-8)


def test_impute_keeps_a_frame_whole():
    frame = pd.DataFrame(with_holes(120)[0], columns=list("abc"), index=range(500, 620))
    fit = mixpyro.fit(frame, GaussianMixture(2, "VVV"))
    given = frame[list("cab")].assign(name="row")
    filled = fit.impute(given)
    assert list(filled.columns) == [*"cab", "name"]
    assert filled.index.equals(frame.index)
    np.testing.assert_array_equal(filled[list("abc")], fit.impute())
    assert given.isna().any(axis=None)
    assert not filled.isna().any(axis=None)


def test_impute_takes_whatever_predict_takes():
    fit = faithful_fit("gaussian", "em")
    frame = pd.DataFrame({"waiting": [np.nan, 50], "site": ["a", "b"], "eruptions": [4.0, 2.0]})
    expected = fit.impute(np.array([[4.0, np.nan], [2.0, 50]]))
    assert 70 < expected[0, 1] < 90
    for x in (
        frame.to_dict("list"),
        frame.to_records(index=False),
        polars.from_pandas(frame),
        pyarrow.table(frame),
        dd.from_pandas(frame, npartitions=2),
        [[4.0, None], [2, 50]],
    ):
        assert len(np.asarray(fit.predict(x))) == 2
        np.testing.assert_array_equal(np.asarray(fit.impute(x)), expected)
    for columns in (["waiting", "site", "eruptions"], ["eruptions", "waiting"]):
        filled = frame.assign(waiting=expected[:, 1])[columns]
        pd.testing.assert_frame_equal(fit.impute(frame[columns]), filled)
        pd.testing.assert_series_equal(fit.impute(frame[columns].iloc[0]), filled.iloc[0])

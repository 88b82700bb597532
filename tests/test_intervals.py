"""Missing, rounded, censored and noisy cells, from a fit to its results."""

import functools
import io
import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import mixpyro
from mixpyro import EM, GaussianMixture, InputError, MultiScaleMixture, SharedAxesMixture
from tests.clusters import FAMILIES, quiet_fit

RNG = np.random.default_rng(0)
MEANS, SPREADS = np.array([[3.0, 3.0], [9.0, 8.0]]), np.array([[1, 1], [2**0.5, 2**0.5]])
ROOTS = np.linalg.cholesky([np.eye(2), [[2, 1], [1, 2]]])
LABELS = np.repeat([0, 1], 400)
TRUE = MEANS[LABELS] + (ROOTS[LABELS] @ RNG.normal(size=(800, 2, 1)))[..., 0]
ERRORS = RNG.lognormal(-0.3, 0.5, TRUE.shape)
TABLES = {
    "missing": (np.where((TRUE[:, 1:] % 3 < 1) & [True, False], np.nan, TRUE), None),
    "rounded": (1.5 * np.round(TRUE / 1.5), None),
    "censored": (TRUE.clip(2, 10), None),
    "noisy": (TRUE + ERRORS * RNG.normal(size=TRUE.shape), ERRORS),
}
CENSORED = pd.DataFrame(TABLES["censored"][0], columns=["low", "high"])
TWO = GaussianMixture(2, "VVV")


@functools.cache
def censored_fit():
    return mixpyro.fit(CENSORED, TWO)


@pytest.mark.parametrize("method", ["em", "variational"])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("kind", TABLES)
def test_the_underlying_components_are_found(kind, family, method):
    """To the fit of the underlying rows, within three of its standard errors."""
    (x, errors), model = TABLES[kind], FAMILIES[family](k=2)
    fit, whole = mixpyro.fit(x, model, method, errors=errors), mixpyro.fit(TRUE, model, method)
    assert not fit.warnings
    np.testing.assert_array_less(np.abs(fit.means - whole.means), 3 * SPREADS / 20)
    np.testing.assert_allclose(fit.variances**0.5, whole.variances**0.5, rtol=3 / np.sqrt(800))
    assert fit.log_prob(x, errors=errors).sum() == pytest.approx(fit.log_likelihood, rel=1e-9)
    assert np.diff(fit.trace).min() > -1e-9 * abs(fit.trace[-1])


@pytest.mark.parametrize("family", FAMILIES)
def test_variational_draws_are_as_wide_as_the_observed_cells_allow(family):
    x = np.random.default_rng(0).normal(size=(800, 2)) * [3, 1]
    x[200:, 0] = np.nan
    fit = mixpyro.fit(x, FAMILIES[family](k=1), "variational")
    spreads = np.sqrt(np.diagonal(fit.draws["covariances"][0, :, 0], 0, 1, 2))
    # The s.d. of 200 rows, and that of the draws, each err by about 5%.
    seen = np.array([200, 800])
    np.testing.assert_allclose(fit.draws["means"].std(axis=1)[0, 0], [3, 1] / seen**0.5, rtol=0.2)
    np.testing.assert_allclose(np.log(spreads).std(axis=0), (2 * seen) ** -0.5, rtol=0.2)


def test_one_component_is_scipys_censored_fit():
    x = TRUE[:400, 0].clip(2.5, 4)
    data = stats.CensoredData(x[(x > 2.5) & (x < 4)], left=x[x == 2.5], right=x[x == 4])
    fit = mixpyro.fit(x, GaussianMixture(1, prior=None, limits=(2.5, 4)))
    found = fit.means.item(), fit.variances.item() ** 0.5
    np.testing.assert_allclose(found, stats.norm.fit(data), rtol=1e-3)


def test_one_student_component_is_scipys_binned_fit():
    x = np.round(np.random.default_rng(0).standard_t(4, 2000))
    fit = mixpyro.fit(x, mixpyro.StudentMixture(1, prior=None, resolution=1), EM(tol=1e-11))

    def deviance(values):
        return -np.log(np.diff(stats.t.cdf([x - 0.5, x + 0.5], *values), axis=0)).sum()

    best = optimize.minimize(deviance, [4, 0, 1], method="Nelder-Mead")
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=0.5)
    np.testing.assert_allclose([fit.df[0], fit.covariances.item() ** 0.5], best.x[::2], rtol=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_no_heavy_tail_gains_by_the_error_of_the_completions(seed):
    x = np.random.default_rng(seed).normal(size=(600, 3)) @ [
        [1, 0.3, 0],
        [0, 1.5, 0.4],
        [0, 0, 0.7],
    ]
    models = MultiScaleMixture(1), GaussianMixture(1, "VVV")
    heavy, normal = (mixpyro.fit(x.clip(-1, 1.5), one, "em").log_likelihood for one in models)
    assert heavy - normal < stats.chi2.ppf(0.99, 3) / 2


def test_a_narrow_group_beside_a_broad_one_is_not_widened_by_its_rounding():
    rng = np.random.default_rng(0)
    x = np.round(np.append(rng.normal(0.3, 0.6, 1000), rng.normal(900, 200, 1000)))
    for method in ("em", "variational"):
        fit = mixpyro.fit(x, GaussianMixture(2, "V"), method)
        assert fit.variances[0, 0] ** 0.5 == pytest.approx(0.6, abs=0.04)
        assert fit.model.spreads is None


def test_ratings_of_one_population_are_one_component():
    rng = np.random.default_rng(0)
    x = np.round(3.8 + 0.7 * rng.normal(size=(600, 1)) + 0.7 * rng.normal(size=(600, 4)))
    fit = mixpyro.fit(x.clip(1, 5))
    assert fit.k == 1 and all(ceiling == 5 for _, ceiling in fit.limits.values())
    np.testing.assert_allclose(fit.means, 3.8, atol=4 / np.sqrt(600))


def test_a_sparse_column_keeps_a_spread_of_its_own_size():
    x = np.column_stack([100 * TRUE, np.random.default_rng(0).normal(size=800)])
    x[np.arange(800) % 80 > 0, 2] = np.nan
    spreads = mixpyro.fit(x, TWO).variances[:, 2] ** 0.5
    np.testing.assert_array_less(np.abs(np.log(spreads / np.nanstd(x[:, 2]))), np.log(3))


@pytest.mark.parametrize("family", FAMILIES)
def test_the_order_of_the_columns_does_not_matter(family):
    x, model = np.round(TRUE * [1, 1.3]).clip(2, 11), FAMILIES[family](k=2)
    one, other = (mixpyro.fit(own, model, EM(LABELS, tol=1e-9)) for own in (x, x[:, ::-1]))
    np.testing.assert_allclose(one.means, other.means[:, ::-1], atol=1e-4)


@pytest.mark.parametrize(
    "model", [TWO, SharedAxesMixture(2, standardize=True), MultiScaleMixture(2, standardize=True)]
)
def test_only_exact_and_rounded_cells_have_units(model):
    x = np.where(np.isnan(TABLES["missing"][0]), np.nan, TRUE.clip(2, 10).round(1))
    one, other = (mixpyro.fit(own, model, "em") for own in (x, 1000 * x))
    cells = ((x > 2) & (x < 10)).sum()
    assert other.log_likelihood == pytest.approx(
        one.log_likelihood - cells * np.log(1000), abs=0.01
    )
    assert other.log_prob(1000 * x).sum() == pytest.approx(other.log_likelihood, rel=1e-9)


def test_noise_takes_censored_and_missing_cells():
    x = np.vstack([TRUE.clip(2, 10), [[2, 10], [10, 2], [np.nan, 5.5]]])
    fit = quiet_fit(x, GaussianMixture(2, "VVV", noise=True))
    assert fit.labels[-3:-1].tolist() == [-1, -1]
    assert fit.log_prob(x).sum() == pytest.approx(fit.log_likelihood, rel=1e-9)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, {"low": (2, 10), "high": (2, 10)}),
        ({"limits": None}, {}),
        ({"prior": None}, {}),
        ({"prior": mixpyro.priors.FraleyRaftery()}, {}),
        ({"limits": {"high": (None, 10)}}, {"high": (None, 10)}),
        ({"limits": {0: (2.5, np.inf)}}, {"low": (2.5, None)}),
        ({"limits": (2, 10), "prior": None}, {"low": (2, 10), "high": (2, 10)}),
    ],
)
def test_limits_are_found_given_or_off(options, expected):
    fit = quiet_fit(CENSORED, GaussianMixture(2, "VVV", **options))
    assert fit.limits == expected
    assert any(one.code == "piles" for one in fit.warnings) == (len(expected) < 2)


@pytest.mark.parametrize(("ceiling", "expected"), [(11, {"x1": (None, 11)}), (np.inf, {})])
def test_a_small_pile_at_the_end_of_a_sparse_grid_is_a_limit(ceiling, expected):
    x = stats.norm(0, 10).ppf((np.arange(60) + 0.5) / 60).round().clip(max=ceiling)
    fit = quiet_fit(x)
    assert (fit.k, fit.limits) == (1, expected)
    assert fit.variances.item() ** 0.5 == pytest.approx(10, rel=0.05)


def test_a_column_of_two_values_has_no_limits():
    x = CENSORED.assign(flag=1.0 * (np.arange(800) % 5 == 0))
    assert "flag" not in quiet_fit(x, GaussianMixture(2, "VVV", limits=(0, 10))).limits


@pytest.mark.parametrize("limits", ["all", (5, 1), (1, 2, 3), {"low": 3}, (np.nan, 1), 4])
def test_bad_limits_are_refused(limits):
    with pytest.raises(InputError, match="limits must be"):
        GaussianMixture(limits=limits)


@pytest.mark.parametrize(
    ("limits", "words"),
    [({"mid": (0, 1)}, "names the column 'mid'"), ((20, 30), "no value between")],
)
def test_limits_that_do_not_suit_the_table_are_refused(limits, words):
    with pytest.raises(InputError, match=words):
        mixpyro.fit(CENSORED, GaussianMixture(limits=limits))


def test_samples_marginals_and_the_summary_are_on_the_recorded_scale():
    fit = censored_fit()
    shares = stats.norm.cdf(2, fit.means[:, 0], fit.variances[:, 0] ** 0.5)
    share, rows = fit.weights @ shares, fit.sample(20_000, seed=0)
    assert rows.min() == 2 and rows.max() == 10
    assert np.mean(rows[:, 0] == 2) == pytest.approx(share, abs=4 * np.sqrt(share / 20_000))
    np.testing.assert_allclose(fit.cdf([1.9, 2, 10]), [0, share, 1], atol=1e-4)
    assert fit.quantile([0, share / 2, 1]).tolist() == [2, 2, 10]
    assert fit.marginal_density([1.9, 10.1]).tolist() == [0, 0]
    text = " ".join(fit.summary().split())
    assert "Limits were found: low has a floor of 2 and a ceiling of 10" in text
    assert f"low at 2 {shares[0]:.0%} 0%" in text and "Warning" not in text


def test_a_group_that_never_spends_is_reported_by_its_share():
    rng = np.random.default_rng(0)
    spent = LABELS * np.maximum(rng.normal(800, 900, 800), 0).round(-1)
    fit = mixpyro.fit(
        pd.DataFrame({"age": rng.normal(10 * LABELS), "spent": spent}), GaussianMixture(2)
    )
    assert "100% at 0" in fit.summary() and "repeated value" not in fit.summary()


def test_a_new_value_beyond_a_detected_limit_is_no_ordinary_row():
    at, beyond = censored_fit().log_prob([[10, 8], [50, 8]])
    assert beyond < at - 100


@pytest.mark.parametrize("family", FAMILIES)
def test_imputed_cells_follow_the_others(family):
    x = TABLES["missing"][0]
    fit, is_hole = mixpyro.fit(x, FAMILIES[family](k=2), "em"), np.isnan(x[:, 0]) & (LABELS == 1)
    filled = fit.impute()
    np.testing.assert_array_equal(filled[~np.isnan(x)], x[~np.isnan(x)])
    # The regression has the slope 1/2, and a standard error below 0.15 at nearly all rows.
    assert np.abs(filled[is_hole, 0] - (9 + (x[is_hole, 1] - 8) / 2)).mean() < 0.15
    if family in ("student", "multi-scale"):
        assert fit.latent_weights()[is_hole].mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("family", FAMILIES)
def test_an_empty_row_has_the_mixing_weights(family):
    fit = quiet_fit(np.vstack([TRUE, [[np.nan] * 2] * 2]), FAMILIES[family](k=2), "em")
    np.testing.assert_allclose(fit.predict_proba([[np.nan] * 2, [3, 3]])[0], fit.weights)
    assert fit.log_prob([[np.nan] * 2]) == pytest.approx(0, abs=1e-12)


def test_arviz_has_the_likelihood_of_the_intervals():
    x = TRUE[:400, 0].clip(2.5, 4)
    fit = mixpyro.fit(x, GaussianMixture(1, "V", resolution=0), "variational")
    tree = fit.to_arviz(log_likelihood=True, predictive=True)
    law = stats.norm(fit.draws["means"][0, 0].item(), fit.draws["covariances"][0, 0].item() ** 0.5)
    expected = np.where(x == 2.5, law.logcdf(x), np.where(x == 4, law.logsf(x), law.logpdf(x)))
    np.testing.assert_allclose(tree["log_likelihood"]["obs"].values[0, 0], expected, atol=1e-4)
    assert tree["posterior_predictive"]["obs"].values.max() == 4


def test_candidates_with_and_without_limits_are_scored_alike():
    models = {"with": TWO, "without": GaussianMixture(2, "VVV", limits=None)}
    one, other = (mixpyro.compare(factor * CENSORED, models, folds=2).table for factor in (1, 1000))
    assert one.index.tolist() == other.index.tolist() == ["with", "without"]


NOISY = pd.DataFrame(TABLES["noisy"][0], columns=["age", "mass"])
BESIDE = NOISY.assign(age_err=ERRORS[:, 0], sigma=ERRORS[:, 1])
NAMED = {"age": "age_err", "mass": "sigma"}


@functools.cache
def noisy_fit():
    return mixpyro.fit(NOISY, TWO, errors=ERRORS)


@pytest.mark.parametrize(
    ("x", "errors"),
    [
        (NOISY, pd.DataFrame(ERRORS[:, ::-1], columns=["mass", "age"])),
        (NOISY, pd.DataFrame(ERRORS, columns=["age_err", "s[mass]"])),
        (NOISY, {"mass": ERRORS[:, 1], 0: list(ERRORS[:, 0])}),
        (BESIDE, NAMED),
        (dd.from_pandas(BESIDE, 3), NAMED),
        (da.from_array(NOISY.to_numpy(), 300), da.from_array(ERRORS, 170)),
        (da.from_array(NOISY.to_numpy(), 300), ERRORS),
    ],
)
def test_errors_may_be_given_in_many_ways(x, errors):
    fit = mixpyro.fit(x, TWO, errors=errors)
    np.testing.assert_allclose(fit.covariances, noisy_fit().covariances, atol=1e-6)
    np.testing.assert_array_equal(np.asarray(fit.labels), noisy_fit().labels)
    np.testing.assert_array_equal(np.asarray(fit.predict(x, errors=errors)), noisy_fit().labels)


def test_equal_errors_come_off_the_covariance():
    model = GaussianMixture(1, "VVV", prior=None)
    fit = mixpyro.fit(TRUE, model, EM(tol=1e-13), errors=[0.5, 0.2])
    expected = np.cov(TRUE.T, bias=True) - np.diag([0.25, 0.04])
    np.testing.assert_allclose(fit.covariances[0], expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("errors", "words"),
    [
        (-ERRORS, "is -.* in row 0"),
        (np.where(np.arange(800)[:, None] == 7, np.nan, ERRORS), "is missing in row 7"),
        (ERRORS[:, 0], "has shape"),
        ({"size": 1.0}, "given for 'size'"),
        ({"age": "absent"}, "names 'absent'"),
        ({"age": NOISY["age"][::-1].abs()}, "in another order"),
    ],
)
def test_bad_errors_are_refused(errors, words):
    with pytest.raises(InputError, match=words):
        mixpyro.fit(NOISY, TWO, errors=errors)


def test_a_column_of_errors_is_no_measurement():
    with pytest.raises(InputError, match=r"errors=\{'age': 'age_err'\}"):
        mixpyro.fit(BESIDE, TWO)
    with pytest.warns(mixpyro.DataWarning, match="'age_err' .errors of other columns"):
        frame = mixpyro.read_table(io.StringIO(BESIDE.to_csv(index=False)))
    assert list(frame) == ["age", "mass", "sigma"]


def test_a_saved_fit_keeps_its_limits_and_seals_its_errors(tmp_path):
    x = NOISY.clip(2, 10).round(0)
    fit = mixpyro.fit(x, TWO, errors=ERRORS)
    fit.save(path := tmp_path / "fit.nc")
    assert not any(value.tobytes() in path.read_bytes() for value in ERRORS[:20].ravel())
    bare, whole = mixpyro.load(path), mixpyro.load(path, x)
    assert bare.limits == fit.limits and bare.summary() == fit.summary()
    np.testing.assert_array_equal(bare.log_prob(x), fit.log_prob(x))
    np.testing.assert_array_equal(whole.uncertainty, fit.uncertainty)


@pytest.mark.parametrize("family", FAMILIES)
def test_dask_gives_the_same_fit(family):
    x = np.where(np.arange(60_000)[:, None] % 7 == 0, [np.nan, 0], 0) + np.tile(TRUE, (75, 1))
    x = (x + np.random.default_rng(0).normal(0, 0.1, x.shape)).clip(1, 11)[:22_000]
    model, method = FAMILIES[family](k=2), EM({"means": MEANS}, tol=0, max_iter=3)
    local, lazy = (quiet_fit(own, model, method) for own in (x, da.from_array(x, 8000)))
    assert lazy.limits == local.limits != {}
    np.testing.assert_allclose(lazy.covariances, local.covariances, atol=1e-8)
    np.testing.assert_allclose(np.asarray(lazy.impute()), local.impute(), atol=1e-7)


def test_the_bootstrap_refits_the_intervals():
    with warnings.catch_warnings(action="error"):
        draws = censored_fit().bootstrap(30).draws["covariances"][0]
    errors = draws.std(axis=0) / np.sqrt(30)
    np.testing.assert_array_less(
        np.abs(draws.mean(axis=0) - censored_fit().covariances), 4 * errors
    )
    assert censored_fit().bootstrap_test(2, 9)["p_value"].item() > 0.1

"""Latent classes as a user meets them: the kinds, the defaults, and every method."""

import itertools

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import mixpyro
from mixpyro import EM, GaussianMixture, InputError, LatentClassMixture
from mixpyro.results import plots
from mixpyro.sklearn import MixtureEstimator
from tests.clusters import quiet_fit
from tests.pairs import SHORT_METHODS, same_partition
from tests.surveys import ITEMS, KINDS, MIXED, YES, survey

ANSWERS, HOLED = survey(n=600), survey(MIXED, holes=0.05)
THREE = LatentClassMixture(3, KINDS, "VVV", resolution=0)


def assert_same_fit(found, expected, rtol=1e-7):
    assert found.parameters.keys() == expected.parameters.keys()
    for name, value in expected.parameters.items():
        np.testing.assert_allclose(found.parameters[name], value, rtol, rtol, err_msg=name)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, rel=rtol)


def test_a_frame_of_answers_gets_latent_classes_by_default():
    fit = mixpyro.fit(ANSWERS.x)
    assert (type(fit.model), fit.k, fit.structure) == (LatentClassMixture, 3, "independent")
    assert fit.kinds == dict.fromkeys(ITEMS, "categorical") and not fit.warnings
    yes = fit.item_probabilities.xs("yes", axis=1, level=1).to_numpy()
    # Four standard errors for the smallest class, whose labels are only 80% certain.
    np.testing.assert_allclose(yes[np.argsort(-yes.sum(axis=1))], YES, atol=4 * (0.13 / 110) ** 0.5)


@pytest.mark.parametrize(
    "coded",
    [
        lambda x: x.astype("category"),
        lambda x: x.astype(object),
        lambda x: x.assign(q0=x["q0"] == "yes"),
        lambda x: x.assign(q1=(x["q1"] == "yes").astype("boolean")),
        lambda x: x.assign(q2=(x["q2"] == "yes").map({False: 10, True: 30}).astype("category")),
        lambda x: {name: x[name].tolist() for name in x},
    ],
)
def test_the_type_of_a_categorical_column_makes_no_difference(coded):
    model, method = LatentClassMixture(3), EM(init=ANSWERS.labels)
    found, expected = (mixpyro.fit(x, model, method) for x in (coded(ANSWERS.x), ANSWERS.x))
    np.testing.assert_allclose(found.item_probabilities, expected.item_probabilities, rtol=1e-9)


def test_a_table_of_numbers_alone_is_a_gaussian_mixture():
    x = survey(["score", "mass"]).x
    assert_same_fit(quiet_fit(x, LatentClassMixture(2)), quiet_fit(x, GaussianMixture(2)), 1e-12)


def winds(seed):
    rng = np.random.default_rng(seed)
    degrees = np.r_[rng.normal(5, 20, 300), rng.normal(200, 25, 200)] % 360
    return pd.DataFrame({"wind_direction_deg": degrees})


@pytest.mark.parametrize("rounded", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_winds_around_north_are_one_component(seed, rounded):
    fit = mixpyro.fit(winds(seed).round(-1) if rounded else winds(seed))
    assert fit.k == 2 and same_partition(fit.labels, np.arange(500) < 300)
    assert len(set(fit.predict([355.0, 5.0, 0.0, 360.0]))) == 1
    gaps = (fit.means[fit.predict([5.0, 200.0]), 0] - [5, 200] + 180) % 360 - 180
    np.testing.assert_array_less(np.abs(gaps), 4 * np.array([20, 25]) / np.sqrt([300, 200]))


def test_turning_the_compass_turns_the_fit():
    x, model, method = winds(0), LatentClassMixture(2, "degrees"), EM(tol=1e-12)
    fit, turned = (mixpyro.fit((x + by) % 360, model, method) for by in (0, 90))
    signed = mixpyro.fit(np.radians((x + 180) % 360 - 180), LatentClassMixture(2, "angle"), method)
    for other, means in ((turned, turned.means - 90), (signed, np.degrees(signed.means))):
        np.testing.assert_allclose(np.sort(means % 360, 0), np.sort(fit.means, 0), atol=1e-5)
        np.testing.assert_allclose(np.sort(other.weights), np.sort(fit.weights), atol=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_a_log_normal_group_is_one_component_where_gaussians_take_several(seed):
    x = np.random.default_rng(seed).lognormal(3, 0.9, 800)
    assert mixpyro.fit(x, LatentClassMixture(kinds="lognormal")).k == 1
    assert quiet_fit(x, GaussianMixture()).k >= 3


@pytest.mark.parametrize(
    "method",
    [
        m if m in ("em", "variational") else pytest.param(m, marks=pytest.mark.slow)
        for m in SHORT_METHODS
    ],
)
@pytest.mark.covering("em", "variational", "reversible-jump", "svi")
def test_every_method_fits_predicts_exports_and_saves(method, tmp_path):
    x, fit = HOLED.x, quiet_fit(HOLED.x, THREE, SHORT_METHODS[method])
    order = np.argsort(fit.parameters["rates"][:, 0])
    assert (np.argsort(order)[fit.labels] == HOLED.labels).mean() > 0.95
    by_label = x.groupby(HOLED.labels)[["score", "visits"]]
    gaps = fit.means[order][:, [3, 5]] - by_label.mean()
    np.testing.assert_array_less(np.abs(gaps), 2 * by_label.sem())
    np.testing.assert_array_equal(fit.predict(x[MIXED[::-1]]), fit.labels)

    filled = fit.impute()
    pd.testing.assert_frame_equal(filled.astype(object).mask(x.isna()), x.astype(object))
    assert filled.notna().all(axis=None) and set(filled["colour"]) == {"blue", "green", "red"}
    assert np.isfinite(fit.log_prob(fit.sample(50, seed=0))).all()
    assert "colour=red" in fit.to_arviz()["posterior"]["probabilities"]["category"]
    fit.save(tmp_path / "fit.nc")
    again = mixpyro.load(tmp_path / "fit.nc")
    assert again.summary() == fit.summary() and again.model == fit.model
    np.testing.assert_array_equal(again.log_prob(x), fit.log_prob(x))


def test_every_plot_is_drawn():
    fit = quiet_fit(HOLED.x, THREE)
    for kind in {"profiles", *plots.kinds(fit.record)}:
        figure = fit.plot(kind)
        assert any(axes.has_data() for axes in figure.axes), kind
        pyplot.close(figure)


def test_weights_are_repeats():
    counts = 1 + np.arange(len(HOLED.x)) % 3
    model = LatentClassMixture(3, KINDS, "VVV", None, resolution=0)
    weighted = quiet_fit(
        HOLED.x, model, EM(HOLED.labels, tol=1e-13), sample_weight=counts, weighting="repeats"
    )
    repeated = HOLED.x.loc[HOLED.x.index.repeat(counts)]
    assert_same_fit(
        weighted, quiet_fit(repeated, model, EM(HOLED.labels.repeat(counts), tol=1e-13))
    )


def stouffer_and_toby(name="n"):
    """The patterns of four answers by 216 students (Stouffer and Toby 1951), and their counts."""
    counts = [42, 23, 6, 25, 6, 24, 7, 38, 1, 4, 1, 6, 2, 9, 2, 20]
    return pd.DataFrame(itertools.product("+-", repeat=4), columns=[*"ABCD"]).assign(
        **{name: counts}
    )


def test_the_two_classes_of_goodman():
    x = stouffer_and_toby()
    counts = x.pop("n")
    fit = mixpyro.fit(x, LatentClassMixture(2, prior=None), EM(tol=1e-12), sample_weight=counts)
    # Goodman (1974) has a likelihood-ratio chi-square of 2.72, and classes of 28% and 72%.
    saturated = counts @ np.log(counts / 216)
    assert 2 * (saturated - fit.log_likelihood) == pytest.approx(2.72, abs=0.005)
    np.testing.assert_allclose(np.sort(fit.weights), [0.28, 0.72], atol=0.005)
    assert mixpyro.fit(x, sample_weight=counts).k == 2


@pytest.mark.parametrize(
    ("x", "kinds"),
    [
        (stouffer_and_toby(), None),
        (stouffer_and_toby("students"), None),
        (stouffer_and_toby().assign(share=lambda x: x["n"] / 216), None),
        (stouffer_and_toby("freq").replace({"+": 1, "-": 2}), "categorical"),
        (ANSWERS.x.value_counts().rename("n").reset_index(), None),
    ],
)
def test_counts_of_patterns_are_not_fitted_as_a_column(x, kinds):
    with pytest.raises(InputError, match="seems to count how often"):
        mixpyro.fit(x, LatentClassMixture(2, kinds))


def test_a_count_beside_sampled_or_declared_rows_is_a_column():
    x = survey([*ITEMS, "visits"]).x.rename(columns={"visits": "n"})
    assert quiet_fit(x, LatentClassMixture(2)).kinds["n"] == "normal"
    assert quiet_fit(stouffer_and_toby(), LatentClassMixture(1, {"n": "count"})).k == 1


def test_with_every_label_known_a_class_has_its_own_rows_shares():
    names = np.array(["keen", "mixed", "wary"])[ANSWERS.labels]
    fit = mixpyro.fit(ANSWERS.x, LatentClassMixture(3, prior=None), labels=names)
    expected = pd.crosstab(names, ANSWERS.x["colour"], normalize="index")
    np.testing.assert_allclose(fit.item_probabilities["colour"].loc[expected.index], expected)


@pytest.mark.parametrize("covariates", [None, ["age", "sex"]])
def test_a_dask_frame_gives_the_local_fit(covariates):
    x = HOLED.x.join(HOLED.covariates) if covariates else HOLED.x
    options = {"model": THREE, "covariates": covariates}
    method = EM(quiet_fit(x, method=EM(max_iter=2), **options), tol=1e-10)
    found, expected = (
        quiet_fit(one, method=method, **options) for one in (dd.from_pandas(x, 3), x)
    )
    assert_same_fit(found, expected)


def test_candidates_are_compared_on_rows_that_were_held_out():
    candidates = {f"k={k}": LatentClassMixture(k) for k in (1, 3)}
    found = mixpyro.compare(ANSWERS.x, candidates, folds=3)
    assert found.table.loc["k=1", "difference"] < -4 * found.table.loc["k=1", "difference_error"]


def test_the_sensitivity_analysis_varies_the_dirichlet():
    found = mixpyro.sensitivity(ANSWERS.x, LatentClassMixture(range(1, 5)), "em")
    assert "prior: dirichlet 4" in found.table.index and (found.table[3] > 0.99).all()


def test_the_estimator_takes_a_frame_of_answers():
    estimator = MixtureEstimator(LatentClassMixture(3), random_state=0).fit(ANSWERS.x)
    expected = mixpyro.fit(ANSWERS.x, LatentClassMixture(3)).labels
    assert same_partition(estimator.predict(ANSWERS.x), expected)


def test_two_items_that_copy_each_other_are_pointed_out():
    x = ANSWERS.x.assign(again=np.where(np.arange(600) % 8, ANSWERS.x["colour"], "red"))
    assert "'colour' and 'again'" in str(quiet_fit(x, LatentClassMixture(2)).diagnose())
    assert mixpyro.fit(ANSWERS.x, LatentClassMixture(3)).diagnose().trustworthy


def test_too_few_items_cannot_identify_the_classes():
    with pytest.warns(mixpyro.DataWarning, match="4 patterns of answers"):
        mixpyro.fit(ANSWERS.x[["q0", "q1"]], LatentClassMixture(2))


def test_a_category_that_was_never_seen_is_named():
    fit, new = mixpyro.fit(ANSWERS.x, LatentClassMixture(2)), ANSWERS.x[:3].copy()
    new.loc[2, "colour"] = "mauve"
    with pytest.raises(InputError, match=r"'colour' holds 'mauve' in row 2.*never saw"):
        fit.predict(new)


ROWS = np.arange(len(HOLED.x))


@pytest.mark.parametrize(
    ("x", "model", "message"),
    [
        (HOLED.x[["colour", "score"]], None, "'colour'.*LatentClassMixture"),
        (winds(0), GaussianMixture(), "'wind_direction_deg'.*degrees"),
        (ANSWERS.x.assign(who=[f"P{at}" for at in range(600)]), None, "'who'"),
        (HOLED.x.assign(note=[f"seen on day {at // 2}" for at in ROWS]), THREE, "'note'"),
        (HOLED.x.assign(visits=ROWS % 4 / 2), THREE, "'visits' holds 0.5 in row 1"),
        (HOLED.x.assign(visits=ROWS % 4 - 1), THREE, "'visits' holds -1 in row 0"),
        (HOLED.x.assign(income=HOLED.x["score"]), THREE, "log-normal value is positive"),
        (HOLED.x, LatentClassMixture(kinds={"wind": "angle"}), 'Did you mean "degrees"'),
        (HOLED.x, LatentClassMixture(kinds={"gust": "count"}), "names the column 'gust'"),
        (HOLED.x, LatentClassMixture(kinds={"colour": "count"}), "colour"),
        (ANSWERS.x, LatentClassMixture(covariance="VVV"), "No column is normal"),
        (ANSWERS.x, LatentClassMixture(limits=(1, 5)), "No column is normal"),
    ],
)
def test_refusals_name_their_cause(x, model, message):
    with pytest.raises(InputError, match=message):
        mixpyro.fit(x, model)

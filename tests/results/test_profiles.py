"""What a profile analysis reports: the classification, the cut-offs and the outcomes."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import mixpyro
from mixpyro import GaussianMixture, InputError, LatentClassMixture
from tests.clusters import quiet_fit
from tests.surveys import survey

RNG = np.random.default_rng(0)
LABELS = 1 * (RNG.random(4000) < 0.4)
X = RNG.normal(2.8 * LABELS, 1 + 0.3 * LABELS)
OUTCOME = RNG.normal(10 + 5 * LABELS)


@pytest.fixture(scope="module")
def fit():
    return mixpyro.fit(X, GaussianMixture(2, "V"))


def test_the_classification_table_averages_the_probabilities_of_each_label(fit):
    shares, table = fit.predict_proba(X), fit.classification_table()
    np.testing.assert_allclose(table[[0, 1]], pd.DataFrame(shares).groupby(fit.labels).mean())
    np.testing.assert_allclose(table["rows"], np.bincount(fit.labels))
    entropy = 1 - stats.entropy(shares, base=2, axis=1).mean()
    assert table.attrs["entropy"] == pytest.approx(entropy)
    assert f"{entropy:.2f}" in fit.summary()


def test_the_selection_has_the_adjusted_bic_and_the_smallest_class(fit):
    row = fit.selection.iloc[0]
    assert row["sabic"] == pytest.approx(2 * fit.log_likelihood - 5 * np.log(4002 / 24))
    assert row["smallest"] == pytest.approx(fit.weights.min())


def test_a_boundary_is_where_the_weighted_densities_cross(fit):
    def log_odds(at):
        own = stats.norm.logpdf(at, fit.means[:, 0], np.sqrt(fit.variances[:, 0]))
        return np.diff(own + np.log(fit.weights))[0]

    expected = {(0, 1): pytest.approx(optimize.brentq(log_odds, *fit.means[:, 0]))}
    assert fit.boundaries().to_dict() == expected


def test_a_narrow_component_inside_a_wide_one_has_two_boundaries():
    fit = quiet_fit(np.r_[X[LABELS == 0], 6 * X[LABELS == 0][:800]], GaussianMixture(2, "V"))
    found = fit.boundaries()
    assert len(found) == 2 and found.iloc[0] < 0 < found.iloc[1]
    np.testing.assert_allclose(fit.predict_proba(found.to_numpy()), 0.5, atol=1e-9)


def test_counts_are_cut_between_whole_numbers_and_categories_not_at_all():
    data = survey(["colour", "score", "visits"])
    fit = quiet_fit(data.x, LatentClassMixture(3, data.kinds, "V"))
    counts = np.arange(15)
    logs = stats.poisson.logpmf(counts[:, None], fit.parameters["rates"].T) + np.log(fit.weights)
    expected = np.flatnonzero(np.diff(logs.argmax(axis=1))) + 0.5
    np.testing.assert_array_equal(fit.boundaries("visits"), expected)
    with pytest.raises(InputError, match="'colour' is categorical"):
        fit.boundaries("colour")


def test_the_corrected_means_lose_the_bias_of_the_plain_ones(fit):
    found, plain = fit.outcome_means(OUTCOME), pd.Series(OUTCOME).groupby(fit.labels).mean()
    np.testing.assert_array_less(np.abs(found["mean"] - [10, 15]), 3 * found["error"])
    np.testing.assert_array_less(
        10 * pd.Series(OUTCOME).groupby(fit.labels).sem(), abs(plain - [10, 15])
    )


def test_with_certain_labels_they_are_the_plain_means_and_errors():
    fit = mixpyro.fit(X + 30 * LABELS, GaussianMixture(2, "V"))
    y = pd.Series(OUTCOME).mask(np.arange(4000) % 7 == 0)
    groups = y.groupby(LABELS)
    expected = np.column_stack([groups.mean(), groups.sem(ddof=0)])
    np.testing.assert_allclose(fit.outcome_means(y), expected, rtol=1e-8)


def test_a_categorical_outcome_gives_shares(fit):
    grades = pd.cut(OUTCOME, [0, 11, 14, 30], labels=["low", "mid", "high"])
    found = fit.outcome_means(grades)
    assert list(found["mean"]) == ["low", "mid", "high"]
    np.testing.assert_allclose(found["mean"].sum(axis=1), 1)
    np.testing.assert_allclose(found.xs("mid", axis=1, level=1), fit.outcome_means(grades == "mid"))


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (OUTCOME[:-1], "each of the fit's 4,000 rows"),
        (np.c_[OUTCOME, X], "must be one column"),
        (np.where(np.arange(4000) % 50, OUTCOME, -999), "-999"),
        (np.where(X < 0, OUTCOME, np.nan), "No row with an outcome is labelled 1"),
    ],
)
def test_an_outcome_that_cannot_be_used_is_refused(fit, y, message):
    with pytest.raises(InputError, match=message):
        fit.outcome_means(y)

"""Narrow groups, ties, ceilings and small samples, in one column and in several."""

import numpy as np
import pytest
from scipy import stats

import mixpyro
from mixpyro import GaussianMixture, MultiScaleMixture, SharedAxesMixture, StudentMixture, priors
from tests.clusters import FAMILIES, quiet_fit, two_clusters
from tests.pairs import same_partition

pytestmark = pytest.mark.slow

columns = pytest.mark.parametrize("d", [1, 2])
K = range(1, 6)
DEFAULT_SEARCHES = [
    (GaussianMixture(), "em"),
    (GaussianMixture(K), "variational"),
    (StudentMixture(K, "VVV"), "em"),
    (MultiScaleMixture(K), "variational"),
    (MultiScaleMixture(K), "em"),
    (SharedAxesMixture(K), "em"),
    (SharedAxesMixture(K), "variational"),
    *(
        (model, mixpyro.ReversibleJump(500, 500, 2))
        for model in (GaussianMixture(K), SharedAxesMixture(K))
    ),
]
each_search = pytest.mark.parametrize(("model", "method"), DEFAULT_SEARCHES)


def narrow_beside_broad(ratio, d):
    labels = np.repeat([0, 1, 2], [80, 80, 140])
    x = np.random.default_rng(0).normal(size=(300, d)) * np.array([1, 1, ratio])[labels, None]
    x[:, 0] += np.array([0, 10, 15 + 4 * ratio])[labels]
    return x, labels


def assert_has_the_groups_spreads(fit, x, labels):
    assert fit.k == 3 and np.mean(fit.labels == labels) > 0.99
    own = [x[labels == group].std(axis=0) for group in range(3)]
    np.testing.assert_allclose(np.sqrt(np.diagonal(fit.covariances, 0, 1, 2)), own, rtol=0.2)


@columns
@each_search
@pytest.mark.parametrize("ratio", [30, 1000])
@pytest.mark.covering("1000-*-2", "30-*-em-1", "30-*-variational-1")
def test_narrow_groups_beside_a_broad_one(model, method, ratio, d):
    x, labels = narrow_beside_broad(ratio, d)
    assert_has_the_groups_spreads(quiet_fit(x, model, method), x, labels)


def test_a_gap_that_one_structure_finds_serves_the_others():
    raw = GaussianMixture(standardize=False)
    assert quiet_fit(narrow_beside_broad(1000, 2)[0], raw).structure == "VII"


@pytest.mark.parametrize("method", ["optimize", "svi", mixpyro.NUTS(draws=200, chains=2)])
def test_narrow_groups_by_the_gradient_methods(method):
    x, labels = narrow_beside_broad(1000, 2)
    assert_has_the_groups_spreads(quiet_fit(x, GaussianMixture(3, "VVV"), method), x, labels)


def test_narrow_groups_that_are_rounded_in_five_columns():
    x, labels = narrow_beside_broad(200, 5)
    assert_has_the_groups_spreads(
        mixpyro.fit(x.round(1), GaussianMixture(covariance="VVV")), x, labels
    )


def one_population(kind, d):
    rng = np.random.default_rng(0)
    x = rng.normal(3, 1, (300, d))
    if kind == "means of items":
        items = np.round(x[..., None] + rng.normal(size=(300, d, 5)))
        return np.nanmean(np.where(rng.random(items.shape) < 0.03, np.nan, items), axis=-1)
    if kind == "mixed precision":
        return np.vstack([x[:150].round(), x[150:].round(2)])
    if kind == "round ages":
        return np.where(rng.random(x.shape) < 0.3, 5 * np.round(2 * x), np.round(10 * x))
    if kind == "logarithms":
        return np.log(np.round(np.exp(x / 4 + 1)))
    x = x if kind == "imputed" else x.round()
    gaps = 1 if kind == "one imputed" else 15
    x[:gaps] = x[gaps:].mean(axis=0)
    return x


TIED = (
    "one imputed",
    "imputed",
    "rounded and imputed",
    "means of items",
    "mixed precision",
    "round ages",
    "logarithms",
)


@columns
@each_search
@pytest.mark.parametrize("kind", TIED)
@pytest.mark.covering(
    "*-model0-*", "*-model1-*", "*-model6-*", "rounded and imputed-*-1", "logarithms-model2-em-2"
)
def test_tied_values_attract_no_component(model, method, kind, d):
    x = one_population(kind, d)
    fit = quiet_fit(x, model, method)
    assert fit.k == 1
    np.testing.assert_allclose(np.sqrt(np.diag(fit.covariances[0])), x.std(axis=0), rtol=0.2)


@columns
@pytest.mark.parametrize("family", FAMILIES)
def test_a_ceiling_is_named_if_the_model_has_none(family, d):
    x = np.random.default_rng(0).normal(size=(300, d)) + 6 * two_clusters()[1][:, None]
    with pytest.warns(mixpyro.DataWarning, match=r"'x1' has \d+% of its rows at its ceiling of 7"):
        mixpyro.fit(np.minimum(x, 7), FAMILIES[family](k=2, limits=None), "em")


@pytest.mark.parametrize("d", [1, 2, 5])
@pytest.mark.parametrize("model", [GaussianMixture(1, "VVV"), SharedAxesMixture(1, "sample")])
@pytest.mark.parametrize("flags", [1, 3])
def test_a_nearly_constant_column_keeps_its_spread(model, flags, d):
    x = np.random.default_rng(0).normal(size=(300, d))
    x[:, 0] = np.arange(300) < flags
    fit = quiet_fit(x, model, "em")
    assert np.sqrt(fit.variances[0, 0]) == pytest.approx(x[:, 0].std(), rel=0.1)


@pytest.mark.parametrize("d", [1, 2, 5])
def test_a_few_normal_rows_are_one_group(d):
    """``benchmarks.studies.ordinary_data wide-nulls`` has 13 columns, which take minutes."""
    tables = np.random.default_rng(0).normal(size=(20, 20, d))
    # At a true rate of 4%, four or more of 20 have a probability under 1%.
    assert sum(quiet_fit(x).k > 1 for x in tables) < 4


def test_a_lead_that_may_be_chance_is_reported_as_such():
    x = stats.norm.ppf((np.arange(10) + 0.5) / 10)
    x = np.append(x, x + 4.0)
    fit = mixpyro.fit(x)
    assert fit.k == 1 and fit.selection.loc[fit.selection["bic"].idxmax(), "status"] == "weak"
    assert "neither show groups nor rule them out" in " ".join(fit.summary().split())
    assert mixpyro.fit(x, GaussianMixture([1, 2], prior=None)).k == 2
    assert mixpyro.fit(np.append(x[:10], x[10:] + 2.5)).k == 2


@pytest.mark.parametrize("prior", [priors.Hierarchical(), priors.Conjugate(), None])
@pytest.mark.parametrize(
    ("mixing", "structure"),
    [([[1]], "E"), (np.eye(2), "EII"), (np.diag([1, 5]), "EEI"), ([[1, 2], [0, 1]], "EEE")],
)
def test_one_component_has_the_simplest_structure(mixing, structure, prior):
    for rows in np.random.default_rng(0).normal(size=(3, 300, len(mixing))):
        fit = mixpyro.fit(rows @ mixing, GaussianMixture(1, prior=prior, standardize=False))
        assert fit.structure == structure


@pytest.mark.parametrize("family", FAMILIES)
def test_a_concentration_without_a_prior_draws_a_warning(family):
    x = two_clusters()[0]
    with pytest.warns(mixpyro.MixpyroWarning, match="concentration=5.0 has no effect"):
        mixpyro.fit(x, FAMILIES[family](k=2, prior=None, concentration=5), "em")
    assert mixpyro.fit(x, FAMILIES[family](k=2, prior=None), "em").warnings == ()


@pytest.mark.parametrize("n", [10, 16, 30])
def test_a_gap_in_a_table_too_short_for_the_pilots_cells(n):
    labels = np.arange(n) % 2
    x = np.random.default_rng(0).normal(size=(n, 7)) + 30 * labels[:, None]
    fit = quiet_fit(x, GaussianMixture(2, "VVV"))
    assert same_partition(fit.labels, labels) and fit.variances.max() < 10


@pytest.mark.parametrize("items", [3, 5, 8])
@pytest.mark.parametrize("unanswered", [0.03, 0.2])
def test_means_of_a_varying_number_of_items(items, unanswered):
    rng = np.random.default_rng(0)
    answers = np.round(rng.normal(3, 0.7, (1000, 1)) + rng.normal(0, 0.6, (1000, items)))
    answers[:, 1:][rng.random((1000, items - 1)) < unanswered] = np.nan
    assert quiet_fit(np.nanmean(answers, axis=1)).k == 1

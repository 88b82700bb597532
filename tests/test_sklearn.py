import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn import mixture
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import mixpyro
from mixpyro.sklearn import MixtureClassifier, MixtureEstimator
from tests.clusters import FAMILIES, quiet_fit, two_clusters
from tests.pairs import SHORT_METHODS, every_pair, same_partition
from tests.skew_normal import SkewNormal

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mixpyro.MixpyroWarning")]
X, LABELS = two_clusters()


@pytest.mark.parametrize("kind", [MixtureEstimator, MixtureClassifier])
def test_check_estimator(kind):
    counts = [1, 2] if kind is MixtureEstimator else range(1, 10)
    estimator = kind(mixpyro.GaussianMixture(k=counts, covariance="VVV"))
    results = check_estimator(estimator, on_skip=None, on_fail=None)
    failed = [result for result in results if result["status"] == "failed"]
    assert not failed, [(result["check_name"], result["exception"]) for result in failed]
    assert sum(result["status"] == "passed" for result in results) > 40


@every_pair
def test_gives_the_answer_of_fit(family, method):
    model, settings = FAMILIES[family](k=2), SHORT_METHODS[method]
    estimator = clone(MixtureEstimator(model, settings, random_state=3)).fit(X)
    expected = quiet_fit(X, model, settings, seed=3)
    assert estimator.fit_.columns == list(X)
    np.testing.assert_array_equal(estimator.means_, expected.means)
    np.testing.assert_array_equal(estimator.predict_proba(X), expected.predict_proba(X))
    assert estimator.score(X) == pytest.approx(expected.log_prob(X).mean())


def test_a_search_over_a_pipeline_finds_two_clusters():
    pipeline = make_pipeline(StandardScaler(), MixtureEstimator(FAMILIES["gaussian"]()))
    grid = {"mixtureestimator__model__k": [1, 2]}
    search = GridSearchCV(pipeline, grid, cv=KFold(7, shuffle=True, random_state=0)).fit(X)
    assert search.best_estimator_[-1].n_components_ == 2
    assert same_partition(search.predict(X), LABELS)


def test_nested_parameters_replace_the_immutable_values():
    estimator = MixtureEstimator().set_params(model__k=3, model__prior__dof=9, method__starts=2)
    assert estimator.model == mixpyro.GaussianMixture(k=3, prior=mixpyro.priors.Hierarchical(dof=9))
    assert estimator.method == mixpyro.EM(starts=2)
    assert estimator.get_params()["model__prior__dof"] == 9
    for name in ("model__kk", "random_state__k", "model__k__k"):
        with pytest.raises(ValueError, match="Unknown parameter"):
            estimator.set_params(**{name: 1})


def test_weights_are_taken_by_position():
    x, weights = X[::-1], pd.Series(np.where(LABELS, 1, 9)[::-1], X.index[::-1])
    estimator = MixtureEstimator(FAMILIES["gaussian"](k=2))
    expected = estimator.fit(x, sample_weight=weights.to_numpy()).weights_
    assert expected.max() > 0.85
    for given in (weights, weights.reset_index(drop=True)):
        np.testing.assert_array_equal(estimator.fit(x, sample_weight=given).weights_, expected)


@pytest.mark.filterwarnings("ignore:One or more of the test scores are non-finite")
def test_a_bad_candidate_does_not_abort_a_search():
    bad = {"model__k": 0, "model__covariance": "XYZ", "model__prior__dof": -1, "method__starts": 0}
    grid = [{name: [value]} for name, value in [*bad.items(), ("model__k", 2)]]
    estimator = MixtureEstimator(FAMILIES["gaussian"](k=2))
    with pytest.warns(FitFailedWarning, match="XYZ"):
        search = GridSearchCV(estimator, grid, cv=2).fit(X)
    assert np.isnan(search.cv_results_["mean_test_score"]).tolist() == [True] * 4 + [False]
    with pytest.raises(mixpyro.InputError, match="dof"):
        estimator.set_params(model__prior__dof=-1).set_params(model__k=2).fit(X)
    assert estimator.get_params()["model__prior__dof"] == -1
    assert estimator.set_params(model__prior__dof=9).fit(X).n_components_ == 2


def test_missing_cells_pass_only_where_the_model_takes_them():
    x = X.assign(across=X.across.mask(X.index == 3))
    estimator = MixtureEstimator(FAMILIES["gaussian"](k=2))
    assert same_partition(estimator.fit_predict(x), LABELS)
    with pytest.raises(ValueError, match="NaN"):
        estimator.set_params(model=mixpyro.Mixture(SkewNormal(3.0))).fit(x)


def test_bic_aic_and_sample_follow_scikit_learn():
    model = mixpyro.GaussianMixture(2, "VVV", prior=None)
    ours = MixtureEstimator(model).fit(X)
    theirs = mixture.GaussianMixture(2, reg_covar=0, tol=1e-10, random_state=0).fit(X)
    assert [ours.bic(X[::2]), ours.aic(X[::2])] == pytest.approx(
        [theirs.bic(X[::2]), theirs.aic(X[::2])]
    )
    rows, labels = ours.sample(100)
    assert (np.diff(labels) >= 0).all() and (ours.fit_.predict(rows) == labels).all()
    assert (ours.sample(100)[0] == rows).all() and ours.sample()[0].shape == (1, 2)


def test_the_classifier_is_linear_discriminant_analysis_under_eee():
    y = np.array(["b", "c", "a"])[np.digitize(X.sum(axis=1), [-4, 4])]
    ours = MixtureClassifier(mixpyro.GaussianMixture(3, "EEE", prior=None)).fit(X, y)
    theirs = LinearDiscriminantAnalysis("lsqr").fit(X, y)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-10)
    assert (ours.predict(X) == theirs.predict(X)).all() and list(ours.fit_.classes) == list("abc")


@pytest.mark.parametrize(("mark", "unlabelled"), [(-1, -1), (None, None), (np.nan, None)])
def test_the_classifier_learns_from_unlabelled_rows(mark, unlabelled):
    y = [5, *[mark] * 298, 2]
    estimator = MixtureClassifier(FAMILIES["gaussian"](), unlabelled=unlabelled).fit(X, y)
    assert list(estimator.classes_) == [2, 5] and estimator.score(X, np.array([5, 2])[LABELS]) == 1
    with pytest.raises(ValueError, match="2 classes cannot be divided into k=3"):
        estimator.set_params(model__k=3).fit(X, y)


CLUSTER = np.repeat(range(4), 100)
IN_A_ROW = np.random.default_rng(0).normal(size=(400, 2)) + np.outer(7 * CLUSTER, [1, 0])
TAKING_TURNS = np.array(["a", "b"], dtype=object)[CLUSTER % 2]


@pytest.mark.parametrize("step", [1, 30])
def test_a_class_takes_as_many_components_as_it_has_clusters(step, tmp_path):
    y = np.where(np.arange(400) % step, None, TAKING_TURNS)
    classifier = MixtureClassifier().fit(IN_A_ROW, y)
    assert list(classifier.component_classes_) == list("aabb")
    assert classifier.score(IN_A_ROW, TAKING_TURNS) > 0.99  # the best rule errs on 1 in 3,000
    classifier.fit_.save(tmp_path / "fit.nc")
    assert list(mixpyro.load(tmp_path / "fit.nc").classes) == ["a (1)", "a (2)", "b (1)", "b (2)"]


@pytest.mark.parametrize(("k", "total"), [(2, 2), (3, 3), ([2, 4, 5], 4)])
def test_k_is_the_total_of_the_components(k, total):
    classifier = MixtureClassifier(mixpyro.GaussianMixture(k)).fit(IN_A_ROW, TAKING_TURNS)
    assert len(classifier.weights_) == total
    np.testing.assert_allclose(classifier.predict_proba(IN_A_ROW).sum(axis=1), 1)


@pytest.mark.parametrize("method", [mixpyro.EM(tol=1e-12), "optimize"])
def test_a_labelled_row_has_the_mixture_of_its_class(method):
    rng, y = np.random.default_rng(0), np.repeat([0, 0, 1], 300)
    x = rng.normal(np.repeat([0, 0, 3], 300), np.repeat([0.5, 3, 1], 300))[:, None]
    classifier = MixtureClassifier(mixpyro.GaussianMixture(3, "V"), method).fit(x, y)
    spreads = np.sqrt(classifier.covariances_.ravel())
    joint = classifier.weights_ * stats.norm(classifier.means_.ravel(), spreads).pdf(x)
    own = (joint * (classifier.component_classes_ == y[:, None])).sum(axis=1)
    assert classifier.fit_.log_likelihood == pytest.approx(np.log(own).sum())
    # Components that were held to their first rows would be cut off where they meet.
    np.testing.assert_allclose(np.sort(spreads), [0.5, 1, 3], rtol=4.5 / np.sqrt(2 * 150))


def test_the_estimators_take_a_design():
    weights, subjects = np.full(len(X), 7), np.arange(len(X)) // 3
    estimator = MixtureEstimator(weighting="sampling").fit(X, sample_weight=weights)
    assert estimator.fit_.record.table.total == pytest.approx(len(X))
    copies = X.to_numpy()[subjects * 3] + np.random.default_rng(0).normal(0, 0.01, X.shape)
    assert MixtureEstimator().fit(copies, subjects=subjects).n_components_ == 2
    assert len(MixtureClassifier().fit(copies, LABELS, subjects=subjects).weights_) == 2

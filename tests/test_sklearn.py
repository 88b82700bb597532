import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import mixpyro
from mixpyro.sklearn import MixtureEstimator
from tests.clusters import FAMILIES, quiet_fit, two_clusters
from tests.pairs import SHORT_METHODS, every_pair, same_partition

pytestmark = pytest.mark.filterwarnings("ignore::mixpyro.MixpyroWarning")
X, LABELS = two_clusters()


@pytest.mark.slow
def test_check_estimator():
    estimator = MixtureEstimator(mixpyro.GaussianMixture(k=[1, 2], covariance="VVV"))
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


def test_missing_cells_pass_only_where_the_method_takes_them():
    x = X.assign(across=X.across.mask(X.index == 3))
    estimator = MixtureEstimator(FAMILIES["gaussian"](k=2))
    assert same_partition(estimator.fit_predict(x), LABELS)
    with pytest.raises(ValueError, match="NaN"):
        estimator.set_params(method="variational").fit(x)

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats
from sklearn import cluster, mixture
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import mixpyro
from mixpyro import EM, GaussianMixture, compare, priors
from mixpyro.studies.candidates import checked_candidates
from tests.clusters import two_clusters
from tests.studies.fakes import Slicer

X, LABELS = two_clusters()
TIMES = ["seconds", "refit_seconds"]


def test_leave_one_out_matches_its_closed_form():
    x = X.to_numpy()[::15]
    means = (x.sum(axis=0) - x) / (len(x) - 1)
    narrow, wide = (stats.norm.logpdf(x, means, spread).sum(axis=1) for spread in (1, 3))
    table = compare(x, {"narrow": Slicer(), "wide": Slicer(spread=3)}, folds=len(x)).table
    assert list(table.index) == ["wide", "narrow"]
    np.testing.assert_allclose(table["log_density"], [wide.mean(), narrow.mean()])
    np.testing.assert_allclose(table["difference"], [0, (narrow - wide).mean()])
    np.testing.assert_allclose(table["difference_error"], [0, stats.sem(narrow - wide)])


def test_the_default_is_challenged_and_a_declared_model_is_not():
    x = np.vstack([X, np.random.default_rng(0).uniform(-30, 30, (10, 2))])
    table = compare(x, [None, GaussianMixture()], folds=None).table
    assert table["k"]["the default by EM()"] == 2 < table["k"]["GaussianMixture() by EM()"]


def test_one_model_scores_alike_by_any_route():
    candidates = {
        "ours": GaussianMixture(2, "VVV", prior=None),
        "theirs": mixture.GaussianMixture(2, reg_covar=0, tol=1e-9),
        "one": GaussianMixture(1, "VVV"),
    }
    found = compare(X, candidates, labels=LABELS, seed=3)
    table = found.table
    assert table["log_density"]["ours"] == pytest.approx(table["log_density"]["theirs"], abs=1e-6)
    assert table["difference"]["one"] < -5 * table["difference_error"]["one"]
    assert table.loc[list(candidates), ["k", "ari"]].to_numpy().tolist() == [[2, 1], [2, 1], [1, 0]]
    assert table["converged"].all()
    direct = mixpyro.fit(X, candidates["ours"], seed=3)
    np.testing.assert_array_equal(found.fits["ours"].means, direct.means)
    assert found.fits["ours"].columns == list(X)
    assert not hasattr(candidates["theirs"], "means_")


def test_an_executor_changes_only_the_times():
    candidates = [GaussianMixture(3, "VVV"), mixture.GaussianMixture(3)]
    with ThreadPoolExecutor(2) as pool:
        tables = [compare(X, candidates, folds=2, executor=e).table for e in (None, pool)]
    pd.testing.assert_frame_equal(*(table.drop(columns=TIMES) for table in tables))


def test_weights_are_repeats_that_the_folds_share():
    # Holding out whole rows would move the mean to 1/3 or further, and cost at least 0.05.
    x, weights = np.array([-1.0, 0.0, 1.0, 50.0]), np.array([1e6, 1e6, 1e6, 0])
    table = compare(x, [Slicer()], folds=3, sample_weight=weights).table
    assert table["log_density"].item() == pytest.approx(stats.norm.logpdf(x[:3]).mean(), abs=1e-4)


def test_scores_that_are_not_densities_of_the_table_are_not_ranked():
    search = GridSearchCV(mixture.GaussianMixture(), {"n_components": [1, 2]}, cv=2)
    candidates = {
        "k-means": cluster.KMeans(2),
        "ward": cluster.AgglomerativeClustering(2),
        "scaled": make_pipeline(StandardScaler(), mixture.GaussianMixture(2)),
        "search": search,
    }
    table = compare(X.sample(frac=1, random_state=0), candidates, folds=2).table
    assert table["log_density"].notna().to_dict() == {n: n == "search" for n in candidates}
    assert (table["k"] == 2).all()
    assert (table["error"] == "").all()


def test_without_folds_nothing_is_ranked_and_unknown_classes_are_left_out():
    known = np.where(np.arange(len(X)) % 3, np.array(["a", "b"])[LABELS], None)
    found = compare(X, {"b": Slicer(3), "a": Slicer(2)}, labels=known, folds=None)
    assert list(found.table.index) == ["b", "a"]
    assert "log_density" not in found.table
    kept = pd.notna(known)
    expected = adjusted_rand_score(LABELS[kept], found.fits["b"].predict(X)[kept])
    assert found.table["ari"]["b"] == pytest.approx(expected)


def test_failures_and_warnings_become_cells():
    candidates = {
        "unsupported": (GaussianMixture(prior=None), "variational"),
        "in a fold": Slicer(least_rows=len(X)),
        "hasty": (GaussianMixture(3, "VVV"), EM(max_iter=2)),
    }
    with pytest.warns(mixpyro.SelectionWarning, match="lacks 2 candidates") as caught:
        found = compare(X, candidates, folds=2)
    table = found.table
    assert len(caught) == 1
    assert table.index[0] == "hasty"
    assert not table["converged"]["hasty"]
    assert "max_iter=2" in table["warnings"]["hasty"]
    assert "2 of the 2 cross-validation fits" in table["warnings"]["hasty"]
    assert "needs a prior" in table["error"]["unsupported"]
    assert table["error"]["in a fold"] == "Without fold 1: ArithmeticError: too few rows"
    assert set(found.fits) == {"in a fold", "hasty"}
    assert "needs a prior" in repr(found)
    assert found.plot().axes[0].get_yticklabels()[1].get_text() == "unsupported (failed)"
    pyplot.close("all")


def test_the_plot_shows_the_table_and_names_stay_text():
    name = r"<b>$\oops$"
    found = compare(X, {name: Slicer(), "wide": Slicer(3, spread=3)}, labels=LABELS)
    figure = found.plot()
    figure.canvas.draw()
    for axes, column in zip(figure.axes, ["difference", "ari", "seconds"], strict=True):
        np.testing.assert_allclose(axes.collections[0].get_offsets()[:, 0], found.table[column])
    pyplot.close(figure)
    assert name not in found._repr_html_()


def test_candidates_in_a_list_are_named_by_what_they_change():
    model = GaussianMixture(2, prior=priors.Conjugate(dof=9))
    assert list(checked_candidates([(model, EM(starts=4)), mixpyro.MultiScaleMixture()])) == [
        "GaussianMixture(k=2, prior=Conjugate(dof=9.0)) by EM(starts=4)",
        "MultiScaleMixture() by Variational()",
    ]


@pytest.mark.parametrize(
    ("candidates", "options", "message"),
    [
        (GaussianMixture(), {}, "must be a list"),
        ([], {}, "at least one"),
        ((GaussianMixture(), "em"), {}, "Pairs go inside the list"),
        ([(GaussianMixture(), "nut")], {}, "Did you mean 'nuts'"),
        ([mixture.GaussianMixture], {}, "A candidate is"),
        ([Slicer(), Slicer(3)], {}, "Name them in a dict"),
        ({1: Slicer()}, {}, "must be text"),
        ([Slicer(least_rows=1000)], {}, "No candidate could be fitted.*too few rows"),
        ([Slicer()], {"folds": 1}, "at least 2"),
        ([Slicer()], {"folds": 301}, "300 rows"),
        ([Slicer()], {"labels": [0, 1]}, "one label for each"),
        ([Slicer()], {"labels": pd.Series(LABELS)[::-1]}, "different indexes"),
        ([Slicer()], {"labels": [None] * 300}, "at least two rows"),
        ([Slicer()], {"executor": 2}, "executor must be"),
    ],
)
def test_bad_arguments_are_refused(candidates, options, message):
    with pytest.raises(mixpyro.InputError, match=message):
        compare(X, candidates, **options)

"""Bootstrap intervals, and the bootstrap test of K."""

import json
import re
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pytest

import mixpyro
from mixpyro import EM, GaussianMixture, InputError, priors
from mixpyro.inference import bootstrap, likelihood_ratio
from tests.clusters import CENTRES, ROWS, faithful_fit, quiet_fit, two_clusters
from tests.manual import ROOT
from tests.skew_normal import SkewNormal

pytestmark = pytest.mark.slow

X, LABELS = two_clusters()
FAITHFUL = mixpyro.datasets.load("faithful")
MCLUST = json.loads((ROOT / "tests/reference/mclust/bootstrap.json").read_text())
TWO = GaussianMixture(2, "VVV")


def assert_has_the_errors_of_cluster_means(fit, x=X):
    """The clusters lie apart, so each mean has the standard error of a plain average."""
    own, draws = x.groupby(LABELS), fit.draws["means"][0][:, np.argsort(fit.means[:, 1])]
    expected = own.std(ddof=0) / np.sqrt(own.count())
    np.testing.assert_allclose(draws.std(axis=0), expected, rtol=4.5 / np.sqrt(2 * len(draws)))


@pytest.mark.parametrize("case", MCLUST)
def test_standard_errors_are_those_of_mclust(case, record_property):
    (name, structure, k), expected = case.split(), MCLUST[case]
    x, model = mixpyro.datasets.load(name), GaussianMixture(int(k), structure, prior=None)
    fit = mixpyro.fit(x, model, EM(expected["labels"], tol=1e-11))
    assert [fit.log_likelihood] == pytest.approx(expected["loglik"], abs=1e-3)
    draws = fit.bootstrap(2000).draws
    found = np.concatenate(
        [draws[n][0].std(axis=0).ravel() for n in ("weights", "means", "covariances")]
    )
    errors = np.sqrt((np.array(expected["kurtosis"]) - 1) / 4 * (1 / 2000 + 1 / 4000))
    z = np.log(found / expected["se"]) / errors
    record_property("largest z", str(np.abs(z).max()))
    assert np.abs(z).max() < 4


@pytest.mark.parametrize(
    "model",
    [
        GaussianMixture(3, "VEV", noise=True),
        GaussianMixture(2, "VVV", concentration=(40, 2)),
        mixpyro.StudentMixture(2, "EVE"),
        mixpyro.MultiScaleMixture(2, priors.Arnaud(), standardize=True),
        mixpyro.SharedAxesMixture(2),
    ],
    ids=["noise", "concentrations", "student", "multi-scale", "shared-axes"],
)
def test_a_refit_to_the_same_rows_stays_at_the_fit(model, monkeypatch):
    """A tolerance this loose allows one iteration, which a wrong first state would not survive."""
    fit = quiet_fit(FAITHFUL, model, EM(tol=1e-13, max_iter=20_000))
    monkeypatch.setattr(bootstrap, "_LEAST_GAIN", 1e9)
    monkeypatch.setattr(bootstrap, "_drawn", lambda w, _, __, size, *___: np.array([w] * size))
    draws = fit.bootstrap(2).draws
    for name in ("weights", "means", "covariances"):
        np.testing.assert_allclose(draws[name][0, 0], getattr(fit, name), rtol=1e-4)


def test_a_refit_is_the_fit_under_its_weights(monkeypatch):
    model, weights = GaussianMixture(2, "VVV", prior=None), np.random.default_rng(0).poisson(1, 272)
    monkeypatch.setattr(bootstrap, "_LEAST_GAIN", 0.0)
    monkeypatch.setattr(bootstrap, "_LEAST_TOL", 1e-13)
    monkeypatch.setattr(
        bootstrap, "_drawn", lambda w, *_: np.array([w, weights * 272 / weights.sum()])
    )
    found = {
        name: draws[0, 1] for name, draws in mixpyro.fit(FAITHFUL, model).bootstrap(2).draws.items()
    }
    expected = mixpyro.fit(FAITHFUL, model, EM(tol=1e-13), sample_weight=weights)
    np.testing.assert_allclose(found["covariances"], expected.covariances, rtol=1e-5)


@pytest.mark.parametrize("resample", bootstrap.SCHEMES)
def test_errors_of_separate_clusters_and_of_weighted_rows(resample):
    assert_has_the_errors_of_cluster_means(quiet_fit(X, TWO).bootstrap(1000, resample=resample))
    weighted = quiet_fit(X, TWO, sample_weight=np.full(ROWS, 9), weighting="repeats").bootstrap(
        1000, resample=resample
    )
    assert_has_the_errors_of_cluster_means(weighted, X / 3)


def test_missing_cells_without_a_prior():
    x = X.assign(across=X["across"].mask(np.arange(ROWS) % 2 == 0))
    fit = quiet_fit(x, GaussianMixture(2, "VVI", prior=None)).bootstrap(1000)
    assert_has_the_errors_of_cluster_means(fit, x)
    assert (fit.partition() == fit.labels).all() and fit.co_clustering().shape == (ROWS, ROWS)


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (mixpyro.MultiScaleMixture(2), "variational"),
        (mixpyro.Mixture(SkewNormal(3.0), 2), "optimize"),
    ],
    ids=["variational", "own-family"],
)
def test_other_methods(model, method):
    fit = quiet_fit(X, model, method).bootstrap(100)
    assert fit.method == method.replace("variational", "em")
    assert_has_the_errors_of_cluster_means(fit)


def test_the_result_is_the_fit_with_draws_and_is_saved_whole(tmp_path):
    fit = quiet_fit(X, TWO)
    found = fit.bootstrap(120)
    # The components tie in the first column, so sorting each refit by it would mix them.
    assert (np.sign(found.draws["means"][0, :, :, 1]) == np.sign(fit.means[:, 1])).all()
    assert (found.means == fit.means).all() and (found.log_prob(X) == fit.log_prob(X)).all()
    assert not hasattr(fit, "draws") and found.draws["weights"].shape == (1, 120, 2)
    assert re.search(r"120\sbootstrap\srefits(.|\n)*90% intervals", found.summary())
    assert "no measure of its own uncertainty" not in found.diagnose()
    assert (
        "log_likelihood" not in found.to_arviz()
        and found.to_arviz()["posterior"].sizes["draw"] == 120
    )
    with pytest.raises(InputError, match="no posterior"):
        found.to_arviz(log_likelihood=True)
    low, high = found.plot("parameters").axes[0].collections[0].get_segments()[0][:, 0]
    assert [low, high] == found.parameter_summary().loc[(0, "weight", ""), ["5%", "95%"]].tolist()

    fit.save(tmp_path / "fit.nc")
    found.save(tmp_path / "found.nc")
    with ThreadPoolExecutor(3) as pool:
        again = mixpyro.load(tmp_path / "fit.nc", X).bootstrap(120, executor=pool)
    for other in (again, mixpyro.load(tmp_path / "found.nc")):
        assert other.parameter_summary().equals(found.parameter_summary())
        assert other.summary() == found.summary()
    assert not fit.bootstrap(120, seed=1).parameter_summary().equals(found.parameter_summary())


@pytest.mark.parametrize("prior", [None, priors.Hierarchical()])
def test_refits_that_lose_a_components_rows_still_count(prior):
    x, labels = X - CENTRES[LABELS], np.arange(ROWS) < 4
    x[:4] += 50
    found = quiet_fit(x, GaussianMixture(2, "VVV", prior=prior), EM(labels)).bootstrap(400)
    rows = found.draws["weights"][0].min(axis=1) * ROWS
    # Without a prior, fewer than three distinct rows have no maximum, and that is 47% of resamples.
    assert len(rows) == 400 and "failed" not in found.summary()
    assert rows.mean() == pytest.approx(4, abs=4 * 2 / 400**0.5)
    assert rows.std() == pytest.approx(2, rel=4 * 0.04)


def test_a_component_that_often_vanishes_is_named_and_positive_weights_keep_it():
    x, labels = X - CENTRES[LABELS], np.arange(ROWS) < 2
    x[:2] += 50
    fit = quiet_fit(x, GaussianMixture(2, "EII"), EM(labels))
    with pytest.warns(mixpyro.MixpyroWarning, match="of 200 refits a component vanished"):
        found = fit.bootstrap()
    assert found.draws["weights"].shape[1] == 200
    assert found.bootstrap(resample="dirichlet").warnings == fit.warnings


def test_refusals():
    fit = quiet_fit(X, TWO)
    for call, words in [
        (lambda: fit.bootstrap(1), "replicates must be"),
        (lambda: fit.bootstrap(resample="jackknife"), "Unknown resample"),
        (lambda: fit.bootstrap(executor=4), "executor must be"),
        (lambda: fit.bootstrap_test(0), "k must be"),
        (lambda: fit.bootstrap_test([]), "at least one"),
        (lambda: fit.bootstrap_test(300), "too few"),
        (lambda: faithful_fit().bootstrap(), "has intervals already"),
        (lambda: quiet_fit(da.from_array(X.to_numpy()), TWO).bootstrap(), "rows in memory"),
        (lambda: quiet_fit(X, TWO, labels=LABELS).bootstrap_test(), "Every row has a label"),
    ]:
        with pytest.raises(InputError, match=words):
            call()


def test_the_test_rejects_one_component_for_two_clusters_and_keeps_two():
    fit = mixpyro.fit(X, GaussianMixture([1, 2, 3], "VVV"))
    found = fit.bootstrap_test(replicates=19)
    gain = fit.selection["log_likelihood"].diff()[1]
    assert found["statistic"][1] == pytest.approx(2 * gain, abs=1e-3)
    assert found["against"].to_dict() == {1: 2, 2: 3} and (found["replicates"] == 19).all()
    assert found["p_value"][1] == 0.05 < found["p_value"][2]
    with ThreadPoolExecutor(3) as pool:
        assert fit.bootstrap_test(2, 19, executor=pool).equals(found.loc[[2]])


def test_simulated_tables_are_like_the_users():
    x = X.round().mask(np.arange(2 * ROWS).reshape(-1, 2) % 7 == 0)
    labels, weights = np.where(np.arange(ROWS) % 3, np.nan, LABELS), 1 + np.arange(ROWS) % 2
    null = quiet_fit(x, GaussianMixture(2, "VVV", noise=True), labels=labels, sample_weight=weights)
    table = likelihood_ratio._simulated_table(null.record, np.random.default_rng(0))
    np.testing.assert_array_equal(np.isnan(table.values), np.repeat(x.isna(), weights, axis=0))
    np.testing.assert_array_equal(table.known, np.repeat(labels, weights))
    assert not np.nansum(table.values % 1) and table.sample_weight is None
    assert (
        np.nanmax(table.values[table.known == 0, 1])
        < 0
        < np.nanmin(table.values[table.known == 1, 1])
    )

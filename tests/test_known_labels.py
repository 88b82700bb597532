"""Known classes for some or all rows, under every method that takes them."""

import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import mixpyro
from mixpyro import EM, GaussianMixture, InputError, priors
from mixpyro.data import checks
from mixpyro.data.intake import as_table
from tests.clusters import FAMILIES, ROWS, assert_mean_is, quiet_fit, two_clusters
from tests.manual import ROOT
from tests.pairs import SHORT_METHODS, same_partition

pytestmark = pytest.mark.slow

X, TRUTH = two_clusters()
SSC = json.loads((ROOT / "tests/reference/mclust/known-labels.json").read_text())
IRIS = pd.read_csv(ROOT / "mixpyro/data/bundled/iris.csv")
SPECIES = IRIS.pop("label")
VVV = GaussianMixture(covariance="VVV")

# The first class has the larger mean in the first column, and the first row is labelled wrongly.
X = X.assign(across=X["across"] + TRUTH)
NAMES = np.array(["low", "high"], dtype=object)[TRUTH]
SOME = np.where(np.arange(ROWS) % 10 == 0, NAMES, None)
SOME[0], X.loc[0, "up"] = "high", -1.0


def labelled_log_likelihood(fit, x, labels):
    normals = zip(fit.means, fit.covariances, strict=True)
    joint = np.log(fit.weights) + np.transpose(
        [stats.multivariate_normal(*one).logpdf(x) for one in normals]
    )
    is_allowed = pd.isna(labels)[:, None] | (labels[:, None] == fit.classes)
    return logsumexp(np.where(is_allowed, joint, -np.inf), axis=1)


@pytest.mark.parametrize("structure", ["VVV", "EEE", "VVI", "EII"])
def test_all_rows_labelled_gives_the_closed_form(structure):
    x, species = IRIS[10:], SPECIES[10:]
    fit = mixpyro.fit(x, GaussianMixture(covariance=structure, prior=None), labels=species)
    classes = x.groupby(species)
    weights = classes.size().to_numpy() / len(x)
    own = classes.cov(ddof=0).to_numpy().reshape(3, 4, 4)
    pooled = np.tensordot(weights, own, 1)
    covariances = {
        "VVV": own,
        "EEE": [pooled] * 3,
        "VVI": own * np.eye(4),
        "EII": [np.trace(pooled) / 4 * np.eye(4)] * 3,
    }
    assert list(fit.classes) == ["setosa", "versicolor", "virginica"] and len(fit.selection) == 1
    np.testing.assert_allclose(fit.weights, weights, rtol=1e-12)
    np.testing.assert_allclose(fit.means, classes.mean(), rtol=1e-12)
    np.testing.assert_allclose(fit.covariances, covariances[structure], atol=1e-11)
    assert (fit.classes[fit.labels] == species).all() and not fit.uncertainty.any()
    assert fit.selection["entropy"][0] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("method", ["em", "variational", "nuts"])
def test_all_rows_labelled_gives_the_conjugate_posterior(method):
    """The classes cut across the clusters, so only the labels can give this answer."""
    labels, prior = (X["across"] > 0.5).to_numpy(), priors.Conjugate([1, -1], 2.0, 6.0, [3, 5])
    fit = quiet_fit(X, GaussianMixture(2, "VVV", prior=prior, resolution=0), method, labels=labels)
    sizes, means, scatters = np.bincount(labels), [], []
    for size, (_, rows) in zip(sizes, X.groupby(labels), strict=True):
        gap = rows.mean().to_numpy() - prior.mean
        means.append(prior.mean + gap * size / (size + 2))
        scatters.append(
            np.diag(prior.scale)
            + size * rows.cov(ddof=0)
            + np.outer(gap, gap) * 2 * size / (size + 2)
        )
    divisors = sizes + 6 - {"em": 2, "variational": 0, "nuts": 3}[method]
    covariances = scatters / divisors[:, None, None]
    if method == "nuts":
        assert_mean_is(fit.draws["means"], means)
        assert_mean_is(fit.draws["covariances"], covariances)
        assert_mean_is(fit.draws["weights"], (sizes + 1) / (ROWS + 2))
    else:
        np.testing.assert_allclose(fit.means, means, rtol=1e-9)
        np.testing.assert_allclose(fit.covariances, covariances, rtol=1e-9)


@pytest.mark.parametrize("structure", SSC)
def test_some_rows_labelled_matches_mclust_from_its_start(structure):
    expected, labels = SSC[structure], SPECIES.where(IRIS.index % 5 == 0)
    model, method = (
        GaussianMixture(3, structure, prior=None),
        EM(np.full((150, 3), 1 / 3), tol=1e-13),
    )
    fit = quiet_fit(IRIS, model, method, labels=labels)
    assert [fit.log_likelihood] == pytest.approx(expected["loglik"], abs=1e-6)
    assert list(fit.selection["bic"]) == pytest.approx(expected["bic"], abs=1e-6)
    for name in ("weights", "means", "covariances"):
        np.testing.assert_allclose(getattr(fit, name).ravel(), expected[name], atol=1e-5)


@pytest.mark.parametrize(
    ("family", "method"),
    [
        *(("gaussian", method) for method in ("em", "variational", "optimize", "svi", "nuts")),
        *((family, "em") for family in ("student", "multi-scale")),
        ("multi-scale", "variational"),
        ("shared-axes", None),
    ],
)
def test_components_keep_their_classes(family, method, tmp_path):
    fit = quiet_fit(X, FAMILIES[family](k=2), method and SHORT_METHODS[method], labels=SOME)
    assert list(fit.classes) == ["high", "low"] and fit.means[0, 0] > fit.means[1, 0]
    assert (fit.classes[fit.labels] == ["high", *NAMES[1:]]).all()
    assert fit.uncertainty[0] == 0 and 0 < fit.predict_proba(X[:1])[0, 0] < 1
    # A sampler's `log_prob` averages over its draws, but its likelihood is at the point estimate.
    joint = np.log(fit.weights) + fit.record.family.log_densities(fit.parameters, X.to_numpy())
    is_allowed = pd.isna(SOME)[:, None] | (SOME[:, None] == fit.classes)
    assert fit.log_likelihood == pytest.approx(logsumexp(joint, 1, is_allowed).sum(), rel=1e-9)
    assert fit.log_likelihood < logsumexp(joint, 1).sum()
    assert "Labels put 10% of the rows in 2 classes" in " ".join(fit.summary().split())
    fit.save(tmp_path / "fit.nc")
    loaded = mixpyro.load(tmp_path / "fit.nc")
    assert loaded.summary() == fit.summary() and (loaded.labels == fit.labels).all()
    assert list(loaded.to_arviz()["posterior"]["cluster"]) == ["high", "low"]


def test_the_likelihood_and_the_exported_one_are_joint_with_the_labels():
    fit = quiet_fit(X, GaussianMixture(2, "VVV"), labels=SOME)
    expected = labelled_log_likelihood(fit, X, SOME)
    assert fit.log_likelihood == pytest.approx(expected.sum(), rel=1e-12)
    np.testing.assert_allclose(
        fit.to_arviz(log_likelihood=True)["log_likelihood"]["obs"][0, 0], expected
    )
    assert (np.diff(fit.trace) > -1e-9).all()


def test_em_maximises_the_density_of_the_program():
    x = X + np.random.default_rng(0).normal(0, 2, X.shape)
    em, optimum = (
        quiet_fit(x, GaussianMixture(2, "VVV"), method, labels=SOME)
        for method in (EM(tol=1e-13), "optimize")
    )
    assert optimum.trace[-1] == pytest.approx(em.trace[-1], rel=1e-10)
    columns = ["log_likelihood", "aic", "icl", "entropy"]
    np.testing.assert_allclose(optimum.selection[columns], em.selection[columns], rtol=1e-4)


@pytest.mark.parametrize("method", ["em", "variational"])
def test_an_unlabelled_cluster_becomes_a_new_component(method):
    rows, truth = X.to_numpy().copy(), TRUTH.copy()
    is_new = (np.arange(ROWS) % 10 == 3) | (np.arange(ROWS) == 0)
    rows[is_new], truth[is_new] = np.random.default_rng(0).normal([-9, 0], 0.5, (31, 2)), 2
    fit = quiet_fit(rows, VVV, method, labels=np.where(is_new, None, SOME))
    assert list(fit.classes) == ["high", "low", "new 1"] and same_partition(fit.labels, truth)
    assert fit.selection["k"].min() == 2 and "1 new component" in " ".join(fit.summary().split())


@pytest.mark.parametrize("elimination", ["path", "weight", "free-energy"])
def test_variational_em_never_deletes_a_class(elimination):
    labels = np.where(np.arange(ROWS) == 5, "rare", SOME)
    fit = quiet_fit(X, VVV, mixpyro.Variational(elimination), labels=labels)
    assert list(fit.classes[:3]) == ["high", "low", "rare"] and fit.labels[5] == 2
    assert (fit.classes[fit.labels][10::10] == labels[10::10]).all()


def test_a_class_of_one_labelled_row_finds_its_cluster_from_any_start():
    labels = [None] * ROWS
    labels[1], labels[-1] = 7, 3
    means = {"means": [[0, -4], [0, 4]]}
    for init in (
        "auto",
        "kmeans",
        "hierarchical",
        TRUTH,
        means,
        quiet_fit(X, GaussianMixture(2, "VVV")),
    ):
        fit = quiet_fit(X, GaussianMixture(2, "VVV"), EM(init), labels=labels)
        assert (fit.classes[fit.labels] == np.array([7, 3])[TRUTH])[1:].all()


@pytest.mark.parametrize(
    ("labels", "classes"),
    [
        (list(SOME), ["high", "low"]),
        ([label or np.nan for label in SOME], ["high", "low"]),
        (np.array([label or " " for label in SOME]), ["high", "low"]),
        (pd.Series(SOME, dtype="string"), ["high", "low"]),
        (pd.Categorical(SOME, ["unused", "low", "high"]), ["low", "high"]),
        (pd.Series(SOME).map({"low": 10, "high": 2}), [2, 10]),
        (pd.Series(SOME).map({"low": 10, "high": 2}).astype("Int64").to_frame(), [2, 10]),
        (np.ma.masked_array(SOME == "low", pd.isna(SOME)), [False, True]),
    ],
)
def test_labels_in_any_container(labels, classes):
    fit = quiet_fit(X, GaussianMixture(2, "VVV"), labels=labels)
    assert fit.classes.tolist() == classes and same_partition(fit.labels[1:], TRUTH[1:])
    assert (fit.uncertainty[::10] == 0).all() and "10% of the rows" in " ".join(
        fit.summary().split()
    )


def test_weights_count_as_repeats_with_missing_cells_and_noise():
    x, weights = X.mask(np.random.default_rng(0).random(X.shape) < 0.1), np.arange(ROWS) % 3
    model, at = GaussianMixture(2, "VVV", noise=True), np.repeat(np.arange(ROWS), weights)
    fit = quiet_fit(x, model, labels=SOME, sample_weight=weights)
    repeated = quiet_fit(x.iloc[at], model, labels=SOME[at])
    np.testing.assert_allclose(fit.means, repeated.means, atol=1e-6)
    assert list(fit.classes) == ["high", "low", "noise"]
    assert not np.isnan(fit.impute()).any() and fit.impute().shape == X.shape
    assert fit.plot("projection").axes and "high" in fit.summary()


def test_a_long_table_and_a_merged_dask_frame(tmp_path):
    rng = np.random.default_rng(0)
    truth = rng.integers(2, size=24_000)
    rows = pd.DataFrame(rng.normal(size=(24_000, 2)) + 2 * truth[:, None], columns=["a", "b"])
    rest = pd.DataFrame({"kind": np.array(["z", "y"])[truth], "count": 1 + 2 * truth})
    rest["kind"] = rest["kind"].mask(rng.random(24_000) < 0.9)
    parts = (
        dd.from_pandas(frame.reset_index(), npartitions=n) for frame, n in ((rows, 4), (rest, 3))
    )
    joined, model = next(parts).merge(next(parts), on="index"), GaussianMixture(2, "VVV")
    local = mixpyro.fit(rows, model, labels=rest["kind"], sample_weight=rest["count"])
    fit = mixpyro.fit(
        joined[["a", "b"]], model, labels=joined["kind"], sample_weight=joined["count"]
    )
    # Four standard errors are about 0.06.
    np.testing.assert_allclose(local.means, [[2, 2], [0, 0]], atol=0.06)
    np.testing.assert_allclose(fit.means, local.means, atol=1e-9)
    with pytest.raises(InputError, match="persist"):
        fit.labels.compute()
    held = joined.persist()
    steady = mixpyro.fit(held[["a", "b"]], model, labels=held["kind"], sample_weight=held["count"])
    np.testing.assert_array_equal(steady.labels.compute(), local.labels[held["index"].compute()])
    fit.save(tmp_path / "fit.nc")
    assert mixpyro.load(tmp_path / "fit.nc").summary() == fit.summary()


def test_more_classes_than_the_default_k_allows():
    fit = quiet_fit(X, VVV, labels=np.arange(ROWS) % 10)
    assert fit.classes.tolist() == list(range(10))


@pytest.mark.parametrize(
    ("labels", "options", "words"),
    [
        (SOME[1:], {}, "labels has shape .299,., but the data have 300 rows"),
        ("species", {}, "pass x.pop"),
        ([None] * ROWS, {}, "No row that counts has a label"),
        ([1, "a"] * 150, {}, "mix text, such as 'a', with numbers"),
        ([np.inf] * ROWS, {}, "finite number"),
        (pd.Series(SOME)[::-1], {}, "another order"),
        (SOME, {"model": GaussianMixture(1)}, "2 classes and each needs a component"),
        (NAMES, {"model": GaussianMixture(3)}, "no unlabelled row is left"),
        (SOME, {"method": "reversible-jump"}, "does not take known labels"),
    ],
)
def test_bad_labels_are_refused(labels, options, words):
    with pytest.raises(InputError, match=words):
        mixpyro.fit(X, labels=labels, **options)


@pytest.mark.parametrize(
    ("names", "words"),
    [([-1, 0, 1], "-1 is taken for a class"), (["a", "A ", "b"], "'A ' and 'a'")],
)
def test_doubtful_labels_are_named(names, words):
    with pytest.warns(mixpyro.DataWarning, match=words):
        mixpyro.fit(X, VVV, labels=names * 100)


def test_labels_that_look_like_ids_are_named():
    notices = checks.check_fittable(as_table(X, labels=np.arange(ROWS)), ROWS, ROWS)
    assert "300 classes, most with a single row" in str(notices[-1])


def test_a_fit_without_labels_has_no_classes():
    assert not hasattr(quiet_fit(X, GaussianMixture(2, "VVV")), "classes")


def with_controls(classes):
    """1,000 unlabelled rows, a tenth of them positive, and 100 labelled rows of each class."""
    truth = np.repeat([0, 1, *classes], [900, 100, *[100] * len(classes)])
    labels = np.where(np.arange(len(truth)) < 1000, np.nan, truth)
    return np.random.default_rng(0).normal(3.0 * truth), labels


@pytest.mark.parametrize(
    "method",
    [
        "em",
        "variational",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("optimize", "svi")),
    ],
)
@pytest.mark.parametrize("classes", [[1], [0, 1]])
def test_labelled_rows_that_are_no_random_sample_keep_out_of_the_weights(classes, method):
    x, labels = with_controls(classes)
    fit = quiet_fit(x, GaussianMixture(2, "V"), method, labels=labels)
    positive = classes.index(1)
    # With the overlap, the weight's standard error is 0.012 and the mean's 0.08.
    assert abs(fit.weights[positive] - 0.1) < 4.5 * 0.012 and abs(fit.means[positive, 0] - 3) < 0.36
    densities = stats.norm(fit.means.ravel(), np.sqrt(fit.covariances.ravel())).pdf(x[:, None])
    own = densities[1000:][np.arange(len(x) - 1000), np.repeat(range(len(classes)), 100)]
    expected = np.log(densities[:1000] @ fit.weights).sum() + np.log(own / len(classes)).sum()
    assert fit.log_likelihood == pytest.approx(expected)
    assert "no random sample" in " ".join(fit.summary().split())


@pytest.mark.slow
def test_em_and_the_program_agree_where_labelled_rows_are_apart():
    x, labels = with_controls([0, 1])
    model = GaussianMixture(2, "V", noise=True, concentration=2.0)
    by_em, by_program = (quiet_fit(x, model, m, labels=labels) for m in (EM(tol=1e-13), "optimize"))
    assert by_em.record.table.class_weights == by_program.record.table.class_weights == (0.5, 0.5)
    assert by_em.trace[-1] == pytest.approx(by_program.trace[-1], abs=1e-6)


def test_labels_given_at_random_share_the_weights():
    x, _ = with_controls([])
    labels = np.where(np.arange(1000) % 5, np.nan, np.arange(1000) >= 900)
    fit = quiet_fit(x, labels=labels)
    assert fit.k == 2 and not fit.record.table.class_weights


def test_a_class_that_only_labelled_rows_show_stays_possible():
    x = np.random.default_rng(0).normal(np.repeat([0, 0, 10], 100))
    for prior in (mixpyro.priors.Hierarchical(), None):
        fit = mixpyro.fit(x, GaussianMixture(2, prior=prior), labels=np.repeat([np.nan, 0, 1], 100))
        np.testing.assert_allclose(fit.weights, [101 / 102, 1 / 102])
        assert fit.predict([10.0]) == 1

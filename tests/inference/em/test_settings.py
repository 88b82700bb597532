"""Each argument of the model and of EM does what it says."""

import numpy as np
import pytest
from scipy import stats

import mixpyro
from mixpyro import EM, ConvergenceWarning, GaussianMixture, InputError, SelectionWarning, priors
from tests.mclust import table

FAITHFUL = table("faithful")
SPLIT = (FAITHFUL[:, 0] > 3).astype(int)
TWO = GaussianMixture(2, "VVV")


def test_every_kind_of_start_reaches_the_same_clear_mode():
    best = mixpyro.fit(FAITHFUL, TWO)
    simpler = mixpyro.fit(FAITHFUL, GaussianMixture(2, "EII"))
    names = np.array(["short", "long"])[SPLIT]
    for init in ("hierarchical", "kmeans", SPLIT, names, np.eye(2)[SPLIT], simpler):
        found = mixpyro.fit(FAITHFUL, TWO, EM(init=init))
        np.testing.assert_allclose(found.means, best.means, rtol=1e-5)


def test_labels_settle_k():
    fit = mixpyro.fit(FAITHFUL, GaussianMixture(covariance=["EEE", "full"]), EM(init=SPLIT))
    assert fit.selection[["covariance", "k"]].to_numpy().tolist() == [["EEE", 2], ["VVV", 2]]


@pytest.mark.filterwarnings("ignore::mixpyro.SelectionWarning")
def test_more_starts_never_do_worse():
    model, methods = GaussianMixture(6, "VVV"), [EM("kmeans", n, tol=1e-7) for n in (1, 5, 25)]
    found = np.array(
        [[mixpyro.fit(FAITHFUL, model, one, seed=s).trace[-1] for one in methods] for s in range(3)]
    )
    # One start gives another last digit in another batch.
    assert np.diff(found).min() > -1e-14 * np.abs(found).max()
    assert (found[:, 2] - found[:, 0]).max() > 0.1


def test_tol_bounds_the_gain_per_row():
    gains = np.diff(mixpyro.fit(FAITHFUL, GaussianMixture(3, "EEE"), EM(tol=1e-4)).trace) / 272
    assert gains[-1] < 1e-4 <= gains[:-1].min()


def test_stopping_on_the_parameters():
    model, start = GaussianMixture(3, "EEE"), np.digitize(FAITHFUL[:, 0], [3, 4.2])
    fit = mixpyro.fit(FAITHFUL, model, EM(init=start, tol=1e-4, stop="parameters"))

    def move(iteration):
        a, b = (
            mixpyro.fit(FAITHFUL, model, EM(start, tol=0, max_iter=iteration - i)) for i in (0, 1)
        )
        units = np.sqrt(a.variances)
        return max(
            np.abs(np.log(a.weights / b.weights)).max(),
            np.abs((a.means - b.means) / units).max(),
            np.abs((a.covariances - b.covariances) / units[:, None] / units[..., None]).max(),
        )

    assert move(len(fit.trace)) < 1e-4 <= move(len(fit.trace) - 1)


def test_running_out_of_iterations_is_reported():
    with pytest.warns(ConvergenceWarning, match="max_iter=2"):
        fit = mixpyro.fit(FAITHFUL, GaussianMixture(3, "EEE"), EM(max_iter=2))
    assert not fit.converged
    assert fit.selection["status"].tolist() == ["max_iter"]


def test_icl_and_the_prior_on_k_enter_the_choice():
    model = GaussianMixture([2, 3], "EEE")
    by_bic = mixpyro.fit(FAITHFUL, model)
    assert (by_bic.k, mixpyro.fit(FAITHFUL, model, EM(criterion="icl")).k) == (3, 2)
    odds = np.exp(np.diff(by_bic.selection["bic"]).item() / 2)
    for factor, k in [(0.8, 3), (1.2, 2)]:
        assert mixpyro.fit(FAITHFUL, GaussianMixture({2: factor * odds, 3: 1}, "EEE")).k == k


@pytest.mark.parametrize(
    ("concentration", "extra"), [(None, [0, 0]), (5, [4, 4]), (0.5, [0.5, 0.5]), ([9, 2], [8, 1])]
)
def test_weights_under_each_concentration(concentration, extra):
    model = GaussianMixture(2, "VVV", concentration=concentration)
    mass = np.bincount(SPLIT) + extra
    fit = mixpyro.fit(FAITHFUL, model, EM(init=SPLIT, tol=0, max_iter=1))
    np.testing.assert_allclose(fit.weights, mass / mass.sum())


@pytest.mark.parametrize(("prior", "offset"), [(priors.FraleyRaftery, 4), (priors.Conjugate, -2)])
def test_one_component_is_the_closed_form_mode(prior, offset):
    mean, scale, n = np.array([3.0, 60]), np.array([[2.0, 1], [1, 50]]), len(FAITHFUL)
    model = GaussianMixture(1, "VVV", prior=prior(mean, 2.0, 7.0, scale), resolution=[0, 1])
    fit, gap = mixpyro.fit(FAITHFUL, model), FAITHFUL.mean(axis=0) - mean
    scatter = n * (np.cov(FAITHFUL.T, bias=True) + np.diag([0, 1 / 12]))
    scatter += scale + 2 * n / (2 + n) * np.outer(gap, gap)
    np.testing.assert_allclose(fit.means[0], mean + gap * n / (n + 2))
    np.testing.assert_allclose(fit.covariances[0], scatter / (7 + n + offset))
    np.testing.assert_array_equal(fit.hyperparameters["scale"], scale)
    density = stats.multivariate_normal(fit.means[0], fit.covariances[0])
    assert fit.log_likelihood == pytest.approx(density.logpdf(FAITHFUL).sum())


def test_impossible_cells_are_statuses_and_never_win():
    x = np.repeat([0.0, 0.3, 1.0, 5.0, 5.5, 6.1], 5)
    fit = mixpyro.fit(x, GaussianMixture(range(1, 9), "V", prior=None))
    status = fit.selection.set_index("k")["status"]
    assert status[[6, 7, 8]].tolist() == ["singular", "too_few_rows", "too_few_rows"]
    assert (fit.k, status[fit.k]) == (2, "converged")
    with pytest.raises(InputError, match="singular"):
        mixpyro.fit(x, GaussianMixture(6, "V", prior=None))


def test_doubtful_choices_are_flagged():
    with pytest.warns(SelectionWarning, match="largest tried"):
        mixpyro.fit(FAITHFUL, GaussianMixture(range(1, 4), "EII"))
    with pytest.warns(SelectionWarning, match="about 3.0 rows"):
        mixpyro.fit(table("galaxy"), GaussianMixture(3, "V"))


def test_starts_on_a_sample_finish_on_all_rows():
    rng = np.random.default_rng(0)
    labels = rng.integers(3, size=30_000)
    x = rng.normal(size=(len(labels), 6)) * [1, 3, 1, 2, 2, 2] + 3 * labels[:, None]
    for structure in ("VVI", "VVV"):
        model = GaussianMixture(3, structure)
        found, expected = mixpyro.fit(x, model), mixpyro.fit(x, model, EM(init=labels))
        assert found.log_likelihood == pytest.approx(found.log_prob(x).sum(), rel=1e-12)
        np.testing.assert_allclose(found.means, expected.means, atol=2e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: GaussianMixture(covariance="VVX"), "Unknown covariance 'VVX'"),
        (lambda: GaussianMixture(covariance=[]), "empty"),
        (lambda: GaussianMixture(k=0), "at least 1"),
        (lambda: GaussianMixture(k=2.5), "whole number"),
        (lambda: GaussianMixture(k=range(3, 1)), "no number of components"),
        (lambda: GaussianMixture(k={1: -1}), "prior probability of K = 1"),
        (lambda: GaussianMixture(prior=priors.Zhang()), "priors.Conjugate"),
        (lambda: GaussianMixture(concentration=[1, 2]), "needs k=2"),
        (lambda: GaussianMixture(resolution=-1), "negative"),
        (lambda: EM(init="random"), "Unknown init"),
        (lambda: EM(init="hierarchical", starts=4), "one start"),
        (lambda: EM(tol=-1), "tol"),
        (lambda: mixpyro.fit(FAITHFUL, "em"), "method='em'"),
        (lambda: mixpyro.fit(FAITHFUL, TWO, "gibbs"), "Unknown method"),
        (lambda: mixpyro.fit(FAITHFUL, GaussianMixture(2, "V")), "for one column"),
        (lambda: mixpyro.fit(FAITHFUL, TWO, EM(init=SPLIT[1:])), "271 rows"),
        (lambda: mixpyro.fit(FAITHFUL, TWO, EM(init=np.arange(272) % 3)), "3 components"),
        (lambda: mixpyro.fit(FAITHFUL, TWO, EM(init=np.ones((272, 2)))), "probabilities"),
        (lambda: mixpyro.fit(FAITHFUL, TWO, EM(init=SPLIT - 1)), "noise=True"),
        (lambda: with_prior(dof=0.5), "improper"),
        (lambda: with_prior(mean=[1, 2, 3]), "2 columns"),
        (lambda: with_prior(scale=[[1, 2], [2, 1]]), "positive definite"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def with_prior(**values):
    return mixpyro.fit(FAITHFUL, GaussianMixture(2, "VVV", prior=priors.Conjugate(**values)))


def test_models_are_values():
    def make():
        return GaussianMixture({2: 1, 3: 2}, ["EEE"], prior=priors.Conjugate(scale=np.eye(2)))

    assert len({make(), make(), GaussianMixture()}) == 2

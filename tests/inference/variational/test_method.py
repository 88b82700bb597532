"""What a user of ``Variational`` can rely on."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import mixpyro
from mixpyro import (
    ConvergenceWarning,
    GaussianMixture,
    InputError,
    MultiScaleMixture,
    SelectionWarning,
    SharedAxesMixture,
    Variational,
    priors,
)
from tests.inference.variational.samples import heavy_pair

X, LABELS = heavy_pair(220, df=200.0)
K = range(1, 11)
FEW = Variational(starts=2)
each_family = pytest.mark.parametrize(
    "model", [MultiScaleMixture(), GaussianMixture(K), SharedAxesMixture(K)], ids=lambda m: m.title
)


@each_family
def test_it_finds_two_clusters_and_reports_its_search(model):
    fit = mixpyro.fit(X, model, FEW)
    assert fit.converged
    np.testing.assert_array_equal(fit.labels, LABELS)
    assert fit.log_likelihood == pytest.approx(fit.log_prob(X).sum())
    best = fit.selection.sort_values("penalised_free_energy").iloc[-1]
    assert (best["k"], best["free_energy"], best["status"]) == (2, fit.trace[-1], "converged")
    assert 1 <= len(fit.record.details["eliminations"]) <= 8


@pytest.mark.parametrize(
    ("model", "values"),
    [
        (GaussianMixture(K, concentration=None), lambda k: k - 1),
        (mixpyro.StudentMixture(K), lambda k: k),
        (GaussianMixture(K), lambda k: 0),
        (SharedAxesMixture(K), lambda k: 1),
    ],
)
def test_only_point_estimates_are_charged(model, values):
    table = mixpyro.fit(X, model, FEW).selection
    charged = table["free_energy"] - table["penalised_free_energy"]
    np.testing.assert_allclose(charged, values(table["k"]) * np.log(len(X)) / 2, atol=1e-9)


@each_family
@pytest.mark.parametrize(("scale", "shift"), [(1e-3, 0.0), (1e3, 0.0), (1.0, 1e4)])
def test_units_change_nothing(model, scale, shift):
    plain, moved = mixpyro.fit(X, model, FEW), mixpyro.fit(scale * X + shift, model, FEW)
    np.testing.assert_array_equal(moved.labels, plain.labels)
    np.testing.assert_allclose((moved.means - shift) / scale, plain.means, atol=1e-7)
    np.testing.assert_allclose(moved.covariances / scale**2, plain.covariances, atol=1e-7)
    assert moved.trace[-1] + X.size * np.log(scale) == pytest.approx(plain.trace[-1], rel=1e-9)


@each_family
def test_weights_are_repeated_rows_in_any_order(model):
    counts = np.random.default_rng(0).choice(3, size=len(X), p=[0.02, 0.88, 0.1])
    weighted = mixpyro.fit(X, model, FEW, sample_weight=counts)
    repeated = mixpyro.fit(np.repeat(X, counts, axis=0)[::-1], model, FEW)
    assert weighted.trace[-1] == pytest.approx(repeated.trace[-1], rel=1e-10)
    assert weighted.log_likelihood == pytest.approx(repeated.log_likelihood, rel=1e-10)
    np.testing.assert_allclose(weighted.covariances, repeated.covariances, rtol=1e-7)


def test_the_executor_does_not_matter():
    with ThreadPoolExecutor(1) as executor:
        there = mixpyro.fit(X, MultiScaleMixture(), Variational(starts=3), executor=executor)
    here = mixpyro.fit(X, MultiScaleMixture(), Variational(starts=3))
    np.testing.assert_array_equal(there.trace, here.trace)


@pytest.mark.filterwarnings("ignore::mixpyro.SelectionWarning")
def test_tables_of_similar_size_and_other_procedures_compile_nothing():
    mixpyro.fit(X, MultiScaleMixture(), FEW)
    for seed, elimination in enumerate(["path", "free-energy", "weight"]):
        x = heavy_pair(200 + 20 * seed, seed=seed)[0]
        model, method = MultiScaleMixture(concentration=None), Variational(elimination, starts=1)
        with jax.no_tracing(True):
            assert mixpyro.fit(x, model, method).converged


@pytest.mark.filterwarnings("ignore::mixpyro.SelectionWarning")
@pytest.mark.parametrize("elimination", ["path", "free-energy", "weight", None])
@pytest.mark.parametrize("k", [10, [1, 5, 10], range(4, 11)])
def test_k_stays_among_those_allowed(k, elimination):
    fit = mixpyro.fit(X, GaussianMixture(k), Variational(elimination, starts=2))
    assert {fit.k, *fit.selection["k"]} <= set(np.atleast_1d(k))


def test_the_prior_on_k_joins_the_ranking():
    with pytest.warns(SelectionWarning, match="rests on about"):
        fit = mixpyro.fit(X, GaussianMixture({2: 1e-200, 10: 1.0}, concentration=1e-3), FEW)
    assert fit.k == 10


@pytest.mark.filterwarnings("ignore::mixpyro.SelectionWarning")
def test_without_elimination_only_components_that_win_a_row_are_reported():
    fit = mixpyro.fit(X, GaussianMixture(K), Variational(None, starts=2))
    assert len(set(fit.labels)) == fit.k < 10


@pytest.mark.parametrize("iterations", [1, 7, 300])
def test_a_tolerance_of_zero_runs_exactly_max_iter(iterations):
    fit = mixpyro.fit(X, GaussianMixture(2), Variational(tol=0, max_iter=iterations))
    assert (len(fit.trace), fit.converged) == (iterations, False)


def test_running_out_of_iterations_is_reported():
    with pytest.warns(ConvergenceWarning, match="max_iter=3"):
        fit = mixpyro.fit(X, MultiScaleMixture(), Variational(starts=1, max_iter=3))
    assert not fit.converged


def test_keeping_every_component_is_reported():
    x = np.vstack([X[::2], X[1::2] + 50])
    with pytest.warns(SelectionWarning, match="Allow a larger k"):
        mixpyro.fit(x, GaussianMixture(range(1, 4)), FEW)


@pytest.mark.parametrize("init", ["trimmed", "kmeans", "hierarchical", "labels", "shares", "fit"])
def test_every_start_reaches_the_same_fit(init):
    expected = mixpyro.fit(X, GaussianMixture(2), FEW)
    given = {"labels": LABELS, "shares": 0.1 + 0.8 * np.eye(2)[LABELS], "fit": expected}
    fit = mixpyro.fit(X, GaussianMixture(range(1, 3)), Variational(init=given.get(init, init)))
    assert fit.trace[-1] == pytest.approx(expected.trace[-1], abs=1e-7 * len(X))


@pytest.mark.parametrize("heeds_units", [False, True])
def test_trimmed_k_means_heeds_the_units_only_if_the_model_does(heeds_units):
    x = np.random.default_rng(0).standard_normal((200, 2))
    model = MultiScaleMixture(2, priors.Arnaud()) if heeds_units else MultiScaleMixture(2)
    method = Variational(None, "trimmed", starts=1, tol=0, max_iter=1)
    with warnings.catch_warnings(action="ignore"):
        gaps = [
            np.ptp(mixpyro.fit(x * units, model, method).means, axis=0) / units
            for units in ([100, 1], [1, 100])
        ]
    if heeds_units:  # each cuts the wider column
        assert (np.array(gaps) > 1).tolist() == [[True, False], [False, True]]
    else:
        np.testing.assert_allclose(*gaps, rtol=1e-6)


def test_structures_compete_by_their_evidence():
    x = np.random.default_rng(0).standard_normal(X.shape) + 8 * LABELS[:, None]
    fit = mixpyro.fit(x, GaussianMixture(K, ["VVV", "EII"]), FEW)
    assert (fit.structure, fit.k) == ("EII", 2)
    assert set(fit.selection["covariance"]) == {"VVV", "EII"}


def test_noise_takes_the_scattered_rows():
    scattered = np.random.default_rng(0).uniform(-40, 40, (30, 2))
    fit = mixpyro.fit(np.vstack([X, scattered]), GaussianMixture(K, noise=True), FEW)
    assert fit.k == 2
    assert fit.weights.sum() + fit.noise_weight == pytest.approx(1)
    assert fit.noise_weight == pytest.approx(30 / 250, abs=0.02)
    assert (fit.labels[: len(X)] == LABELS).mean() > 0.98


@pytest.mark.parametrize("elimination", ["path", "free-energy"])
def test_a_search_on_a_sample_ends_at_the_fit_of_all_rows(monkeypatch, elimination):
    model, method = GaussianMixture(K), Variational(elimination, starts=2, tol=1e-12)
    x = heavy_pair(1000, df=200.0)[0]
    whole = mixpyro.fit(x, model, method)
    monkeypatch.setattr("mixpyro.inference.search.SAMPLE_ROWS", 250)
    sampled = mixpyro.fit(x, model, method)
    assert sampled.trace[-1] == pytest.approx(whole.trace[-1], rel=1e-10)
    assert len(sampled.trace) < len(whole.trace)


@each_family
def test_draws_of_the_posterior_reach_arviz(model):
    fit = mixpyro.fit(X, model, FEW)
    draws = fit.to_arviz().posterior["means"].to_numpy()[0]
    errors = np.sqrt(np.diagonal(fit.covariances, 0, 1, 2) / np.bincount(LABELS)[:, None])
    np.testing.assert_allclose(draws.std(axis=0), errors, rtol=4 / np.sqrt(2 * len(draws)))
    assert (np.abs(draws.mean(axis=0) - fit.means) < 4 * errors / np.sqrt(len(draws))).all()


def test_the_trace_plot_marks_each_elimination():
    fit = mixpyro.fit(X, MultiScaleMixture(), FEW)
    _, *marks = fit.plot("trace").axes[0].lines
    expected = fit.record.details["eliminations"] + 1
    np.testing.assert_array_equal([mark.get_xdata()[0] for mark in marks], expected)


@pytest.mark.parametrize(
    ("model", "method", "message"),
    [
        (GaussianMixture(covariance="VEV"), FEW, "VEV has no conjugate prior.*EII, VII"),
        (MultiScaleMixture(prior=None), FEW, 'needs a prior.*"em"'),
        (GaussianMixture(prior=priors.FraleyRaftery()), FEW, "changes with K"),
        (GaussianMixture(), Variational(tail_step="plain"), "no tail weights"),
    ],
)
def test_what_it_cannot_fit_is_refused_by_name(model, method, message):
    with pytest.raises(InputError, match=message):
        mixpyro.fit(X, model, method)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"elimination": "free_energy"}, "Did you mean 'free-energy'"),
        ({"init": "trimed"}, "Did you mean 'trimmed'"),
        ({"init": LABELS, "starts": 3}, "one start"),
        ({"init": "hierarchical", "starts": 3}, "one start"),
        ({"tol": -1}, "tol"),
        ({"max_iter": 0}, "max_iter"),
        ({"tail_step": None}, "tail_step"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        Variational(**settings)

"""Tables that mislead a mixture, and what a user who sets nothing must get from them."""

import dataclasses
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mixpyro
from mixpyro import GaussianMixture, MultiScaleMixture, SharedAxesMixture, StudentMixture, priors
from tests.clusters import CENTRES, quiet_fit, two_clusters
from tests.pairs import SHORT_METHODS, same_partition

X, LABELS = two_clusters()
X = X.to_numpy()
SCATTERED = np.vstack([X, np.random.default_rng(0).uniform(-25, 25, (10, 2))])
STRETCHES = np.sqrt(2 / np.random.default_rng(0).chisquare(2, (len(X), 1)))
HEAVY = CENTRES[LABELS] + (X - CENTRES[LABELS]) * STRETCHES


def grid(rows, columns, each, d=2):
    labels = np.arange(rows * columns).repeat(each)
    centres = np.pad(10 * np.column_stack(np.divmod(labels, columns)), ((0, 0), (0, d - 2)))
    return np.random.default_rng(0).normal(centres), labels


def words(fit):
    return " ".join(fit.summary().split())


@pytest.mark.parametrize(
    ("name", "model", "method"),
    [
        ("iris", None, None),
        ("diabetes", None, None),
        ("scattered", None, None),
        ("diabetes", StudentMixture(range(1, 4)), None),
        ("diabetes", MultiScaleMixture(range(1, 5)), None),
        ("iris", SharedAxesMixture(range(1, 5)), "em"),
    ],
)
def test_units_and_the_order_of_rows_and_columns_leave_the_partition(name, model, method):
    x = SCATTERED if name == "scattered" else mixpyro.datasets.load(name).to_numpy()
    (n, d), original = x.shape, quiet_fit(x, model, method)

    @settings(max_examples=4, derandomize=True, database=None, deadline=None)
    @given(
        st.lists(st.floats(-6, 6), min_size=d, max_size=d),
        st.permutations(range(d)),
        st.integers(0, 99),
    )
    def check(powers, columns, seed):
        units, rows = 10 ** np.array(powers), np.random.default_rng(seed).permutation(n)
        fit = quiet_fit((x * units)[rows][:, columns], model, method)
        assert fit.structure == original.structure
        assert same_partition(fit.labels, original.labels[rows])
        moved = fit.log_likelihood + n * np.log(units).sum()
        assert moved == pytest.approx(original.log_likelihood, abs=0.1)

    check()


@pytest.mark.parametrize(
    ("model", "is_on"),
    [
        (GaussianMixture(), True),
        (GaussianMixture(prior=priors.Conjugate(mean=0, dof=6)), True),
        (GaussianMixture(covariance="EEV"), False),
        (GaussianMixture(covariance="EEV", standardize=True), True),
        (GaussianMixture(prior=priors.Hierarchical(scale=2)), False),
        (GaussianMixture(prior=priors.FraleyRaftery()), False),
        (StudentMixture(prior=None), False),
        (MultiScaleMixture(), True),
        (MultiScaleMixture(prior=priors.HierarchicalGamma(rate=1)), False),
        (MultiScaleMixture(prior=priors.Arnaud()), False),
        (SharedAxesMixture(), True),
        (SharedAxesMixture(axes="sample"), False),
        (SharedAxesMixture(prior=priors.RichardsonGreen(spread=3)), False),
        (SharedAxesMixture(prior=priors.Zhang()), False),
    ],
)
def test_what_speaks_of_the_raw_columns_turns_standardising_off(model, is_on):
    assert model.standardizes(2) is is_on


@pytest.mark.parametrize("kind", [GaussianMixture, StudentMixture])
@pytest.mark.parametrize("structure", ["VII", "VEV"])
def test_a_standardised_fit_is_that_of_the_divided_table(kind, structure):
    x = np.where(np.arange(X.size).reshape(X.shape) % 17 == 0, np.nan, X * [1e3, 1e-2])
    method = mixpyro.EM(LABELS, tol=0, max_iter=30)
    fit = quiet_fit(x, kind(2, structure, standardize=True), method)
    scales = fit.parameters["column_scales"][0]
    divided = quiet_fit(x / scales, kind(2, structure), method)
    np.testing.assert_allclose(fit.means, divided.means * scales, rtol=1e-6)
    np.testing.assert_allclose(fit.variances, divided.variances * scales**2, rtol=1e-6)
    jacobians = ~np.isnan(x) @ np.log(scales)
    np.testing.assert_allclose(fit.log_prob(x), divided.log_prob(x / scales) - jacobians, rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "method"),
    [(None, None), (GaussianMixture(), "variational"), (MultiScaleMixture(), None)],
)
def test_the_default_range_grows(model, method):
    x, labels = grid(4, 3, 30)
    fit = mixpyro.fit(x, model, method)
    assert same_partition(fit.labels, labels) and max(fit.model.k) > 13


def test_a_grid_that_passes_for_a_few_stripes_makes_it_grow_too():
    x, labels = grid(4, 4, 40, d=8)
    assert quiet_fit(x, GaussianMixture(range(1, 10))).k < 8
    assert same_partition(mixpyro.fit(x).labels, labels)


def test_a_range_that_is_given_is_kept():
    with pytest.warns(mixpyro.SelectionWarning, match="largest tried"):
        assert mixpyro.fit(grid(4, 3, 30)[0], GaussianMixture(range(1, 10), "EII")).k == 9
    copies = pickle.loads(pickle.dumps(GaussianMixture())), dataclasses.replace(GaussianMixture())
    assert all(model.has_default_k for model in copies)


def test_noise_takes_a_few_scattered_rows():
    fit = mixpyro.fit(SCATTERED)
    assert same_partition(fit.labels[:-10], LABELS) and (fit.labels[-10:] == -1).sum() >= 8
    declared = quiet_fit(SCATTERED, GaussianMixture())
    lead = fit.selection["bic"][fit.selection["chosen"]].item() - declared.selection["bic"].max()
    assert declared.k > 2 and not declared.noise_weight
    assert "Noise won" in words(fit) and f"scored {lead:.1f} higher in BIC" in words(fit)


def test_noise_may_not_take_many_rows():
    x = np.vstack([X, np.random.default_rng(0).uniform(-25, 25, (60, 2))])
    assert quiet_fit(x, GaussianMixture(noise=True)).noise_weight > 0.1
    assert quiet_fit(x).noise_weight < 0.05


@pytest.mark.parametrize("method", ["em", "variational"])
def test_student_components_take_heavy_tails(method):
    fit = quiet_fit(HEAVY, method=method)
    assert (fit.k, type(fit.model)) == (2, StudentMixture) and "Heavy tails won" in words(fit)
    assert quiet_fit(HEAVY, GaussianMixture(), method).k > 2


def test_normal_clusters_stay_gaussian():
    fit = mixpyro.fit(X)
    assert fit.model == GaussianMixture() and "noise or heavy tails did no better" in words(fit)


@pytest.mark.parametrize(("k", "d"), [(2, 1), (3, 1), (5, 1), (4, 2), (3, 10)])
def test_triplicates_far_apart_are_groups(k, d):
    labels = np.arange(k).repeat(3)
    fit = quiet_fit(np.random.default_rng(0).normal(100.0 * labels[:, None], size=(3 * k, d)))
    assert same_partition(fit.labels, labels) and np.sqrt(fit.variances).max() < 2


@pytest.mark.parametrize("structure", ["VVI", "VVV"])
@pytest.mark.parametrize("spread", [0.1, 0.002])
@pytest.mark.parametrize(
    "method",
    [
        "em",
        "variational",
        *(pytest.param(m, marks=pytest.mark.slow) for m in ("nuts", "reversible-jump")),
    ],
)
def test_a_class_that_is_narrow_in_one_column_keeps_its_spread(structure, spread, method):
    x = X.copy()
    x[:120, 0] = 5 + spread * x[:120, 0]
    fit = quiet_fit(x, GaussianMixture(2, structure), SHORT_METHODS[method])
    found = np.sqrt(fit.variances[fit.labels[0]])
    # To one standard error, since both come from the same rows.
    np.testing.assert_allclose(found, x[:120].std(axis=0), rtol=240**-0.5)


@pytest.mark.parametrize("name", ["iris", "diabetes", "wine"])
def test_seeds_agree(name):
    first, *others = (quiet_fit(mixpyro.datasets.load(name), seed=seed) for seed in range(3))
    for fit in others:
        assert fit.structure == first.structure and same_partition(fit.labels, first.labels)


@pytest.mark.parametrize(("lead", "is_named"), [(1.9, True), (2.1, False)])
def test_the_summary_names_near_ties(lead, is_named):
    record = mixpyro.fit(X, GaussianMixture(2, ["EEI", "VVV"])).record
    close = dataclasses.replace(record, selection=record.selection.assign(bic=[lead, 0.0]))
    assert ("nearly tied with VVV with K = 2" in words(mixpyro.Fit(close))) == is_named


def test_multiple_scale_components_find_small_overlapping_clusters():
    tables = (mixpyro.designs.zhang(2).sample(seed)[0] for seed in range(10))
    assert sum(quiet_fit(x, MultiScaleMixture(range(1, 5))).k == 3 for x in tables) >= 5


def test_a_caution_is_among_the_warnings():
    fit = mixpyro.fit(HEAVY, GaussianMixture(2, "VVV"))
    assert any(one.code == "misfit" and "heavy-tailed" in str(one) for one in fit.warnings)
    assert words(fit).count("clearly heavy-tailed") == 1


def test_the_summary_says_in_which_columns_a_sphere_is_round():
    x = np.random.default_rng(0).normal(size=(300, 2)) * [1, 5]
    assert "EII (spherical, equal volume), in standardised columns" in words(mixpyro.fit(x))
    assert "standardised" not in words(mixpyro.fit(x, GaussianMixture(1, "EII")))


@pytest.mark.slow
@pytest.mark.parametrize("k", [1, 3])
def test_the_posterior_of_k_in_one_column_does_not_tile_the_rows(k):
    x = np.random.default_rng(5).normal(np.repeat(5.0 * np.arange(k), 90 // k))
    fit = quiet_fit(x, GaussianMixture(range(1, 31)), mixpyro.ReversibleJump(500, 500, 2))
    assert fit.k == k and fit.k_posterior.loc[k + 4 :].sum() < 0.05


def test_a_long_row_of_clusters_makes_the_range_of_variational_em_grow():
    x = np.random.default_rng(0).normal(np.repeat(10.0 * np.arange(20), 15))
    assert quiet_fit(x, GaussianMixture(), "variational").k == 20


@pytest.mark.parametrize("seed", range(16))
def test_a_square_of_clusters_among_idle_columns(seed):
    rng, corners = np.random.default_rng(seed), np.arange(640) % 4
    x = rng.normal(5.0 * np.c_[corners % 2, corners // 2] @ np.eye(2, 10))
    assert mixpyro.fit(x).k == 4

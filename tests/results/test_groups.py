"""Components merged into groups."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import mixpyro
from mixpyro import GaussianMixture, InputError
from mixpyro.results import overlap
from mixpyro.studies.scores import adjusted_rand_index
from tests.clusters import FAMILIES, ROWS, quiet_fit, two_clusters
from tests.pairs import SHORT_METHODS, same_partition

X, LABELS = two_clusters()
SHAPES = {
    "skewed": lambda rng: rng.gamma(1.5, size=(ROWS, 2)),
    "flat": lambda rng: rng.uniform(size=(ROWS, 2)) * [12, 2],
    "heavy": lambda rng: rng.normal(size=(ROWS, 2)) / np.sqrt(rng.chisquare(3, (ROWS, 1)) / 3),
    "curved": lambda rng: (z := rng.normal(size=(ROWS, 2))) + [0, 1.5] * z[:, :1] ** 2,
}


def two_groups(shape):
    return SHAPES[shape](np.random.default_rng(0)) + [0, 40] * LABELS[:, None]


@pytest.mark.parametrize("shape", SHAPES)
def test_groups_of_another_shape_are_in_the_hierarchy(shape):
    fit = quiet_fit(two_groups(shape), GaussianMixture(4, "VVV"))
    before, groups = fit.labels.copy(), fit.groups()
    assert same_partition(fit.groups(2).labels, LABELS) and 2 <= groups.n < 4
    assert (fit.labels == before).all() and len(set(before)) == 4
    assert f"The 4 components form {groups.n} groups" in " ".join(fit.summary().split())


TIP = pytest.mark.xfail(strict=True, reason="Three rows at the tip of a curve are left as a group.")


@pytest.mark.parametrize("shape", ["flat", "heavy", pytest.param("curved", marks=TIP)])
def test_the_default_suggests_the_groups_where_that_is_clear(shape):
    assert same_partition(quiet_fit(two_groups(shape)).groups().labels, LABELS)


def test_a_tight_class_beside_a_wide_one_stays_apart():
    fit = quiet_fit(mixpyro.datasets.load("diabetes"))
    assert (fit.k, fit.groups().n) == (3, 3)


@pytest.mark.parametrize("seed", range(5))
def test_no_group_spans_a_deep_valley_even_through_a_broad_component(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    x = np.r_[rng.normal(3.4, 0.2, 60), rng.normal(5.3, 0.3, 100), rng.normal(5, 3, 140)]
    monkeypatch.setattr("mixpyro.results.hierarchy.overlap", lambda *_: 1.0)
    groups = quiet_fit(x, GaussianMixture(3, "V")).groups()
    assert groups.n == 2 and len(set(groups.predict([3.4, 5.3]))) == 2


@pytest.mark.parametrize("seed", range(4))
def test_normal_groups_that_overlap_stay_apart(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(ROWS, 2)) + [3.6, 0] * LABELS[:, None]
    fit = quiet_fit(x, GaussianMixture(2, "EEE"))
    assert fit.groups().n == 2 and (fit.groups().labels == fit.labels).all()


def test_levels_are_nested_and_probabilities_add_up():
    x = two_groups("skewed")
    fit = quiet_fit(x, GaussianMixture(5, "VVV", noise=True))
    shares, finer = fit.predict_proba(x), [[component] for component in range(5)]
    for n in range(5, 0, -1):
        groups = fit.groups(n)
        assert groups.n == n and all(
            any(set(a) <= set(b) for b in groups.components) for a in finer
        )
        expected = np.transpose(
            [*(shares[:, own].sum(axis=1) for own in groups.components), shares[:, 5]]
        )
        np.testing.assert_allclose(groups.predict_proba(x), expected, rtol=1e-14)
        np.testing.assert_array_equal(groups.labels % (n + 1), expected.argmax(axis=1))
        assert groups.weights.sum() + fit.noise_weight == pytest.approx(1)
        finer = groups.components
    assert groups.predict([[500, 500]]) == [-1]
    assert (
        list(groups.hierarchy.index) == [4, 3, 2, 1]
        and groups.hierarchy["overlap"].is_monotonic_decreasing
    )
    for n in (0, 6, 2.5):
        with pytest.raises(InputError):
            fit.groups(n)


def test_clarity_falls_as_two_groups_approach():
    rows = stats.norm.ppf(np.random.default_rng(0).uniform(size=(ROWS, 2)))
    found = {
        gap: quiet_fit(rows + [gap, 0] * LABELS[:, None], GaussianMixture(2, "EII")).groups()
        for gap in (1.5, 3, 6)
    }
    assert [list(one.plausible) for one in found.values()] == [[1], [1, 2], [2]]
    assert "there may be 1 or 2 groups" in repr(found[3]) and "close call" not in repr(found[6])


def test_units_weights_and_the_order_of_rows_change_nothing():
    x, model = two_groups("curved")[:180], GaussianMixture(4, "VVV")
    weights = 1 + np.arange(180) % 2
    fit = quiet_fit(x, model, sample_weight=weights)
    other = quiet_fit(
        np.repeat(x, weights, axis=0)[::-1] * [1e3, 1e-3],
        model,
        mixpyro.EM(np.repeat(fit.labels, weights)[::-1]),
    )
    np.testing.assert_allclose(
        *(one.groups().hierarchy["overlap"] for one in (fit, other)), atol=0.01
    )


def test_distant_components_merge_nearest_first():
    centres = np.array([[0, 0], [300, 0], [330, 0], [1000, 0]])[np.arange(ROWS) % 4]
    fit = quiet_fit(np.random.default_rng(0).normal(centres), GaussianMixture(4, "EII"))
    assert fit.groups().n == 4 and fit.groups(3).components == [[0], [1, 2], [3]]
    assert fit.groups(2).components == [[0, 1, 2], [3]]


def test_known_classes_are_never_suggested_as_one_group():
    fit = quiet_fit(X, GaussianMixture(2, "VVV"), labels=np.arange(ROWS) % 2)
    assert list(fit.groups().plausible) == [2] and fit.groups(1).n == 1


def test_an_empty_component_is_no_group():
    fit = quiet_fit(np.vstack([X[:290], X[290:] + 30]), GaussianMixture(3, "VVV"))
    parameters = fit.record.parameters | {"weights": fit.weights * [1, 1, 1e-9]}
    assert mixpyro.Fit(dataclasses.replace(fit.record, parameters=parameters)).groups().n == 2


@pytest.mark.parametrize(
    ("family", "method"),
    [("student", "em"), ("multi-scale", "variational"), ("shared-axes", "reversible-jump")],
)
def test_other_families_and_a_saved_fit(family, method, tmp_path):
    fit = quiet_fit(X, FAMILIES[family](k=2), SHORT_METHODS[method])
    fit.save(tmp_path / "fit.nc")
    groups = mixpyro.load(tmp_path / "fit.nc").groups()
    assert groups.hierarchy.equals(fit.groups().hierarchy)
    assert groups.n == 2 and adjusted_rand_index(groups.labels, LABELS) == 1


def test_one_component_is_one_group():
    groups = quiet_fit(X, GaussianMixture(1, "VVV")).groups()
    assert (groups.n, groups.components, list(groups.plausible)) == (1, [[0]], [1])
    assert groups.hierarchy.empty and not groups.labels.any() and len(groups.plot().axes) == 2


def test_the_plot_shows_each_merge_in_the_tree_and_on_the_curve():
    groups = quiet_fit(two_groups("skewed"), GaussianMixture(4, "VVV")).groups()
    tree, curve = groups.plot().axes
    heights = groups.hierarchy["overlap"].clip(lower=0.01).tolist()
    assert curve.lines[0].get_xydata().tolist() == [
        [3, heights[0]],
        [2, heights[1]],
        [1, heights[2]],
    ]
    assert [line.get_ydata()[1] for line in tree.lines[:3]] == heights


def test_the_ratio_of_one_hump_to_two_bells_against_scipy():
    """On evenly spaced rows the best beta density is the uniform one with the nearest ends."""
    z = np.linspace(0, 1, 200)
    shares = np.array([z < 0.5, z > 0.5], dtype=float)
    bells = sum(stats.norm(z[own > 0].mean(), z[own > 0].std()).pdf(z) for own in shares) / 2
    expected = stats.uniform(-1 / 200, 1 + 2 / 200).logpdf(z).sum() - np.log(bells).sum()
    assert overlap._one_hump_over_two(z, shares, np.ones(200)) == pytest.approx(expected, abs=0.1)

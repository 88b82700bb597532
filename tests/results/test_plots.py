import dataclasses
import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy.stats import chi2, multivariate_normal

import mixpyro
from mixpyro.results.plots import density, partition
from tests.clusters import FAMILIES, ROWS, quiet_fit, two_clusters

X, LABELS = two_clusters()
KINDS = ("classification", "uncertainty", "density", "selection", "trace")


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(X, mixpyro.GaussianMixture(k=range(1, 4), covariance=["EEE", "VVV"]))


@pytest.fixture(scope="module")
def iris():
    return quiet_fit(mixpyro.datasets.load("iris"), FAMILIES["gaussian"](k=2))


def notes(figure):
    return figure.get_supxlabel()


def test_classification_draws_each_row_with_its_component(fit):
    (axes,) = fit.plot("classification").axes
    drawn = {len(points.get_offsets()): points.get_offsets() for points in axes.collections}
    for label in range(2):
        own = X[fit.labels == label]
        np.testing.assert_array_equal(drawn[len(own)], own)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("across", "up")


def test_an_ellipse_lies_at_distance_two_whatever_the_units():
    unit, correlation = np.array([1e-9, 1e9]), np.array([[1, -0.8], [-0.8, 1]])
    z = partition.ellipse(3 * unit, correlation * np.outer(unit, unit)) / unit - 3
    np.testing.assert_allclose(np.einsum("ni,ij,nj->n", z, np.linalg.inv(correlation), z), 4)


def test_uncertainty_grows_the_doubtful_rows():
    fit = quiet_fit(mixpyro.datasets.load("faithful"), FAMILIES["gaussian"](k=2))
    points = max(
        fit.plot("uncertainty").axes[0].collections, key=lambda dots: dots.get_sizes().max()
    )
    largest = points.get_offsets()[points.get_sizes().argmax()]
    np.testing.assert_array_equal(largest, fit.record.table.values[fit.uncertainty.argmax()])


def test_contours_enclose_the_stated_probabilities():
    fit = quiet_fit(
        X[LABELS == 1].sample(ROWS, replace=True, random_state=0), FAMILIES["gaussian"](k=1)
    )
    levels = fit.plot("density").axes[0].collections[-1].levels
    peak = np.exp(fit.log_prob(fit.means))
    np.testing.assert_allclose(chi2(2).cdf(2 * np.log(peak / levels)), density.ENCLOSED, atol=0.01)


def test_a_pair_of_many_columns_shows_its_marginal_density(iris):
    across, up, heights = density.surfaces(iris.record)([3, 1])
    points = np.stack(np.meshgrid(across, up), axis=-1)
    expected = sum(
        weight * multivariate_normal(mean[[3, 1]], covariance[np.ix_([3, 1], [3, 1])]).pdf(points)
        for weight, mean, covariance in zip(iris.weights, iris.means, iris.covariances, strict=True)
    )
    np.testing.assert_allclose(heights, expected, rtol=1e-9, atol=1e-300)


def test_the_simulated_surface_matches_the_exact_one(iris):
    rows = iris.sample(400_000, seed=0)
    across, up, heights = density._simulated_surface(iris.record, rows, [0, 1])
    points = np.full((heights.size, 4), np.nan)
    points[:, :2] = np.stack(np.meshgrid(across, up), axis=-1).reshape(-1, 2)
    exact = np.exp(iris.log_prob(points))
    assert np.abs(heights.ravel() - exact).sum() < 0.04 * exact.sum()


def test_columns_in_either_order_give_one_surface(fit):
    surface = density.surfaces(fit.record)
    np.testing.assert_array_equal(surface([1, 0])[2], surface([0, 1])[2].T)


def test_one_column_shows_a_histogram_of_area_one_under_the_marginal(fit):
    (axes,) = fit.plot("density", columns="up").axes
    heights, edges, _ = axes.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1)
    values, curve = axes.lines[-1].get_data()
    np.testing.assert_allclose(curve, fit.marginal_density(values, "up"))


@pytest.mark.parametrize("kind", ["selection", "bic", "icl"])
def test_score_curves_are_the_selection_table(fit, kind):
    score = "bic" if kind == "selection" else kind
    curves = {line.get_label(): line for line in fit.plot(kind).axes[0].lines}
    for structure, rows in fit.selection.groupby("covariance"):
        np.testing.assert_array_equal(curves[structure].get_xydata(), rows[["k", score]])
    assert curves["chosen"].get_xdata() == [fit.k]


def test_the_trace_marks_eliminations(fit):
    record = dataclasses.replace(fit.record, details={"eliminations": np.array([1, 1, 2])})
    objective, *marks = mixpyro.Fit(record).plot("trace").axes[0].lines
    np.testing.assert_array_equal(objective.get_ydata(), fit.trace)
    assert [mark.get_xdata()[0] for mark in marks] == [2, 3]


def test_pairs_above_two_columns(iris):
    assert len(iris.plot().axes) == 6
    assert notes(iris.plot(columns=[0, "Petal.Width"])) == "2 of 4 columns"


def test_an_outlier_does_not_flatten_the_picture():
    x = pd.concat([X, X[:1] + 1e12])
    figure = quiet_fit(x, FAMILIES["multi-scale"](k=2)).plot()
    assert figure.axes[0].get_ylim()[1] < 10 and notes(figure) == "1 row beyond the frame"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("columns", [1, 2])
def test_every_kind_renders_with_noise_gaps_and_dollar_signs(kind, columns):
    x = X.mask(np.random.default_rng(0).random(X.shape) < 0.05).iloc[:, -columns:]
    model = mixpyro.GaussianMixture(k=2, covariance="VVV", noise=True)
    figure = quiet_fit(x.rename(columns={"up": r"$\frac{$ or $^$"}), model).plot(kind)
    figure.savefig(image := io.BytesIO(), format="svg")
    assert image.tell() > 1000


@pytest.mark.parametrize("kind", KINDS)
def test_draws_into_the_users_axes(fit, kind):
    figure, (left, right) = pyplot.subplots(1, 2)
    assert fit.plot(kind, ax=right) is figure
    assert right.has_data() and not left.has_data() and pyplot.get_fignums() == [figure.number]


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("densty", {}, "Did you mean 'density'"),
        ("trace", {"columns": [0]}, "no option 'columns'. It takes 'ax'"),
        ("density", {"columns": ["height"]}, "no column 'height'"),
        ("density", {"columns": [0, 0]}, "each once"),
        ("classification", {"ax": "left"}, "columns="),
        ("trace", {"ax": "left"}, "one matplotlib Axes"),
    ],
)
def test_bad_requests(iris, kind, options, message):
    with pytest.raises(mixpyro.InputError, match=message):
        iris.plot(kind, **options)

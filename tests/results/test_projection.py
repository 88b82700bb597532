"""The directions that separate the components, and plots that hide nothing."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.legend import Legend
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import mixpyro
from mixpyro import GaussianMixture
from mixpyro.results.plots import kinds
from mixpyro.results.plots.projection import directions
from tests.clusters import FAMILIES, quiet_fit, two_clusters
from tests.manual import ROOT
from tests.pairs import SHORT_METHODS

pytestmark = pytest.mark.slow

IRIS = pd.read_csv(ROOT / "mixpyro/data/bundled/iris.csv")
SPECIES = IRIS.pop("label")
X, _ = two_clusters()


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def test_under_equal_covariances_they_are_fishers_discriminants():
    fit = mixpyro.fit(IRIS, GaussianMixture(3, "EEE", prior=None), labels=SPECIES)
    basis, loadings, _ = directions(fit.parameters)
    fisher = LinearDiscriminantAnalysis().fit_transform(IRIS, SPECIES)
    np.testing.assert_allclose(
        np.abs(np.corrcoef((IRIS @ basis).T, fisher.T)[:2, 2:]), np.eye(2), atol=1e-5
    )
    standardised = basis * IRIS.std().to_numpy()[:, None]
    np.testing.assert_allclose(loadings, standardised / np.linalg.norm(standardised, axis=0))

    axes, beside = fit.plot("projection").axes
    drawn = np.vstack([marks.get_offsets() for marks in axes.collections])
    np.testing.assert_allclose(drawn, (IRIS - IRIS.mean()) @ basis, atol=1e-9)
    assert [label.get_text() for label in beside.get_yticklabels()] == list(IRIS)
    assert [bar.get_width() for bar in beside.patches] == loadings.T.ravel().tolist()
    assert [text.get_text() for text in axes.get_legend().get_texts()] == list(fit.classes)


def test_a_difference_in_spread_gives_the_direction_that_the_means_leave_open():
    means, covariances = (
        np.zeros((2, 4)),
        np.array([np.diag([1.0, 50, 1, 1]), np.diag([1.0, 50, 9, 1])]),
    )
    means[1, 3] = 4
    found = directions(
        {"weights": np.array([0.5, 0.5]), "means": means, "covariances": covariances}
    )
    np.testing.assert_allclose(found[1], np.eye(4)[:, [3, 2]], atol=1e-6)


def test_one_component_gives_principal_components_in_any_units():
    rows = IRIS * [1e6, 1, 1e-6, 1]
    one = {"weights": np.ones(1), "means": np.zeros((1, 4)), "covariances": np.cov(rows.T)[None]}
    expected = np.linalg.eigh(np.corrcoef(IRIS.T))[1][:, :-3:-1]
    np.testing.assert_allclose(np.abs(directions(one)[1]), np.abs(expected), atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "options"), [("projection", {}), ("classification", {"columns": [0, 1, 2]})]
)
def test_ellipses_are_whole(kind, options):
    """Uniform rows end within two standard deviations of their mean."""
    x = np.random.default_rng(0).uniform(size=(150, 4))
    for axes in quiet_fit(x, GaussianMixture(1, "VVV")).plot(kind, **options).axes[:1]:
        outline = axes.lines[0].get_xydata()
        assert len(outline) > 100 and all(axes.viewLim.contains(*point) for point in outline)


@pytest.mark.parametrize(
    ("x", "family", "method"),
    [
        (IRIS, "gaussian", "em"),
        (X[["up"]], "gaussian", "variational"),
        (X, "shared-axes", "reversible-jump"),
    ],
    ids=["em", "variational", "reversible-jump"],
)
def test_no_legend_covers_a_panel_or_leaves_the_figure(x, family, method):
    fit = quiet_fit(x, FAMILIES[family](k=range(1, 5)), SHORT_METHODS[method])
    seen = 0
    for kind in kinds(fit.record).keys() - {"prior-predictive"}:
        figure = fit.plot(kind)
        figure.draw_without_rendering()
        for legend in figure.findobj(Legend):
            box, seen = legend.get_window_extent(), seen + 1
            assert not any(box.overlaps(axes.bbox) for axes in figure.axes), kind
            assert all(figure.bbox.contains(*corner) for corner in box.corners()), kind
        pyplot.close(figure)
    assert seen > 6


def test_the_plot_of_k_names_every_mark():
    fit = quiet_fit(X, FAMILIES["shared-axes"](k=range(1, 5)), SHORT_METHODS["reversible-jump"])
    texts = {text.get_text() for text in fit.plot("k-posterior").axes[0].get_legend().get_texts()}
    assert texts == {
        "posterior of K",
        "occupied components",
        "prior of K",
        "two Monte Carlo errors",
    }


def test_on_the_users_axes_the_legend_of_k_covers_no_bar():
    fit = quiet_fit(X, FAMILIES["shared-axes"](k=range(1, 5)), SHORT_METHODS["reversible-jump"])
    figure, ax = pyplot.subplots(figsize=(4, 3.5))
    fit.plot("k-posterior", ax=ax)
    figure.canvas.draw()
    box = ax.get_legend().get_window_extent()
    assert not any(box.overlaps(bar.get_window_extent()) for bar in ax.patches)


@pytest.mark.parametrize("kind", ["density", "posterior-predictive"])
def test_the_legend_leaves_room_for_a_title_on_the_users_axes(kind):
    figure, ax = pyplot.subplots()
    quiet_fit(X, mixpyro.GaussianMixture(2, "VVV")).plot(kind, columns=[0], ax=ax)
    title = ax.set_title("A title as wide as the panel that it stands above")
    figure.canvas.draw()
    assert not ax.get_legend().get_window_extent().overlaps(title.get_window_extent())

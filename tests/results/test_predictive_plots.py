import numpy as np
import pytest
from matplotlib import pyplot

import mixpyro
from tests.clusters import faithful_fit, quiet_fit

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def share_outside_the_envelope(x):
    fit = quiet_fit(x, mixpyro.GaussianMixture(k=1, covariance="V", prior=None))
    axes = fit.plot("envelope").axes[0]
    values, observed = axes.lines[0].get_data()
    outline = axes.collections[0].get_paths()[0].vertices
    bounds = [outline[outline[:, 0] == value, 1] for value in values]
    return np.mean([not b.min() <= at <= b.max() for b, at in zip(bounds, observed, strict=True)])


def test_the_envelope_repeats_fraley_and_rafterys_figure_4():
    velocities = np.sort(mixpyro.datasets.load("galaxy").to_numpy().ravel())
    assert share_outside_the_envelope(velocities) > 0.05
    assert share_outside_the_envelope(velocities[7:-3]) == 0


@pytest.mark.parametrize(
    "kind", ["marginals", "envelope", "posterior-predictive", "prior-predictive"]
)
def test_each_column_has_a_labelled_panel(kind):
    figure = faithful_fit().plot(kind)
    assert [axes.get_xlabel() for axes in figure.axes] == ["eruptions", "waiting"]
    assert all(axes.has_data() for axes in figure.axes)


def test_one_column_goes_into_the_users_axes():
    figure, axes = pyplot.subplots()
    assert faithful_fit().plot("envelope", columns="waiting", ax=axes, simulations=19) is figure
    with pytest.raises(mixpyro.InputError, match="columns="):
        faithful_fit().plot("envelope", ax=axes)

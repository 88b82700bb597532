"""Two clear clusters among rows that would mislead a Gaussian fit, and other hard tables."""

import numpy as np
import pytest

import mixpyro
from mixpyro import GaussianMixture, InputError, MultiScaleMixture, SharedAxesMixture
from tests.inference.variational.samples import worst_fall

pytestmark = [pytest.mark.filterwarnings("ignore::mixpyro.SelectionWarning")]

RNG = np.random.default_rng(0)
LABELS = np.repeat([0, 1], [90, 130])
CENTRES = np.array([[0.0, 0.0], [10.0, 6.0]])
X = CENTRES[LABELS] + RNG.standard_normal((220, 2))
ADDED = {
    "copies inside a cluster": np.tile(X[3], (30, 1)),
    "copies elsewhere": np.tile([-5.0, 9.0], (30, 1)),
    "copies of many rows": X[::7],
    "Cauchy tails": CENTRES[np.arange(36) % 2] + RNG.standard_cauchy((36, 2)),
    "an outlier": np.array([[1e12, 1e12]]),
}
K = range(1, 11)
FEW_STARTS = mixpyro.Variational(starts=2)
each_family = pytest.mark.parametrize(
    "model", [MultiScaleMixture(), GaussianMixture(K), SharedAxesMixture(K)], ids=lambda m: m.title
)


@each_family
@pytest.mark.parametrize("added", ADDED)
def test_clusters_keep_their_centres_and_their_rows(model, added):
    """Copies of one row may form a component, which then takes that row's closest neighbours."""
    fit = mixpyro.fit(np.vstack([X, ADDED[added]]), model, FEW_STARTS)
    own = fit.predict(CENTRES)
    expected = CENTRES.copy()
    if added == "copies inside a cluster":
        assert "point mass" in str(fit.warnings[0])
        if not isinstance(model, MultiScaleMixture):
            # A pile inside a cluster attracts no component, so its rows count towards the mean.
            assert fit.k == 2
            expected[0] = np.vstack([X[LABELS == 0], ADDED[added]]).mean(axis=0)
    # Four standard errors of the smaller cluster's mean.
    np.testing.assert_allclose(fit.means[own], expected, atol=4 / np.sqrt(90))
    relabelled = fit.labels[: len(X)] != own[LABELS]
    assert (fit.labels[: len(X)] != own[1 - LABELS]).all()
    if isinstance(model, MultiScaleMixture):
        may_leave = np.linalg.norm(X - ADDED[added][0], axis=1) < 0.75
        assert not (relabelled & ~(may_leave & (added == "copies inside a cluster"))).any()
    assert relabelled.mean() < 0.05
    assert worst_fall(fit) < 1e-9


def test_an_extreme_row_does_not_flatten_the_priors_scale():
    fit = mixpyro.fit(np.vstack([X, ADDED["an outlier"]]), GaussianMixture(3, "VVV"))
    assert np.linalg.cond(fit.hyperparameters["scale"]) < 10


def test_an_outlier_reaches_a_search_that_runs_on_a_sample(monkeypatch):
    monkeypatch.setattr("mixpyro.inference.search.SAMPLE_ROWS", 200)
    labels = np.arange(1000) % 2
    x = CENTRES[labels] + np.random.default_rng(0).standard_normal((1000, 2))
    fit = mixpyro.fit(np.vstack([x, ADDED["an outlier"]]), GaussianMixture(K), "variational")
    np.testing.assert_array_equal(fit.labels, [*labels, 2])


def test_cauchy_clusters_need_no_extra_components():
    x = 3 * CENTRES[LABELS] + np.random.default_rng(0).standard_cauchy((220, 2))
    fit = mixpyro.fit(x, MultiScaleMixture())
    assert fit.k == 2
    # The standard error of a Cauchy location is sqrt(2 / n).
    np.testing.assert_allclose(fit.means, 3 * CENTRES, atol=4 * np.sqrt(2 / 90))
    assert np.isinf(fit.variances).all()
    assert np.isfinite(fit.covariances).all()


def test_latent_weights_single_out_an_outlier_and_its_axis():
    along = np.random.default_rng(0).standard_t([200, 3], (220, 2)) * [4, 1]
    along[0] = [0, -30]
    x = along + 6 * CENTRES[LABELS]
    fit = mixpyro.fit(x, MultiScaleMixture())
    weights = fit.latent_weights()
    assert np.unravel_index(weights.argmin(), weights.shape) == (0, 1)
    assert weights[0, 1] < 0.1 < 0.5 < weights[0, 0]


@each_family
@pytest.mark.filterwarnings("ignore::mixpyro.DataWarning")
@pytest.mark.parametrize("kind", ["mostly zero", "binary"])
def test_a_column_of_few_values_gives_a_finite_fit(model, kind):
    rng = np.random.default_rng(1)
    column = rng.standard_normal(220) * (rng.random(220) < 0.1)
    x = np.column_stack([X[:, 0], column if kind == "mostly zero" else rng.random(220) < 0.5])
    fit = mixpyro.fit(x, model, FEW_STARTS)
    assert all(np.isfinite(part).all() for part in (fit.covariances, fit.trace, fit.log_prob(x)))
    assert len(set(fit.predict(CENTRES * [1, 0]))) == 2


@each_family
def test_a_distant_cluster_keeps_its_unit_width(model):
    fit = mixpyro.fit(X + 1e7 * LABELS[:, None], model, "variational")
    np.testing.assert_array_equal(fit.labels, LABELS)
    np.testing.assert_allclose(np.linalg.eigvalsh(fit.covariances), 1, atol=4 * np.sqrt(2 / 90))


@pytest.mark.filterwarnings("ignore::mixpyro.DataWarning")
def test_wildly_different_units_fit_or_are_refused():
    x = X * [1e-9, 1e9]
    np.testing.assert_array_equal(mixpyro.fit(x, GaussianMixture(K), "variational").labels, LABELS)
    for kind in (MultiScaleMixture, SharedAxesMixture):
        np.testing.assert_array_equal(mixpyro.fit(x, kind(K), "variational").labels, LABELS)
        with pytest.raises(InputError, match=r"'x2'.*'x1'.*[Rr]escale"):
            mixpyro.fit(x, kind(standardize=False), "variational")


@pytest.mark.filterwarnings("ignore::mixpyro.DataWarning")
def test_moderately_different_units_leave_the_narrow_column_its_scale():
    fit = mixpyro.fit(X * [1e-3, 1e2], MultiScaleMixture(standardize=False))
    np.testing.assert_allclose(fit.scales / [1e2, 1e-3], 1, atol=4 / np.sqrt(90))


@pytest.mark.filterwarnings("ignore::mixpyro.DataWarning")
def test_fewer_rows_than_columns_fit():
    x = np.random.default_rng(0).standard_normal((6, 8))
    for model in (MultiScaleMixture(), GaussianMixture(), SharedAxesMixture()):
        assert np.isfinite(mixpyro.fit(x, model, "variational").log_prob(x)).all()

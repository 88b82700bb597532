import numpy as np
import pytest

import mixpyro
from mixpyro.models.bound import BoundModel
from mixpyro.models.common.structures import NAMES
from tests.clusters import FAMILIES, faithful_fit, quiet_fit, two_clusters

pytestmark = pytest.mark.slow

FAITHFUL = mixpyro.datasets.load("faithful")
VVV = FAMILIES["gaussian"](k=2)
TIGHT = mixpyro.EM(tol=1e-13)


def name_of(model):
    return getattr(model, "covariance", type(model).__name__)


@pytest.mark.parametrize(
    "model",
    [
        *(family(k=2) for family in FAMILIES.values()),
        *(mixpyro.GaussianMixture(k=2, covariance=name) for name in NAMES[:-1]),
        FAMILIES["gaussian"](k=2, noise=True, concentration=0.5),
        FAMILIES["gaussian"](k=2, prior=mixpyro.priors.FraleyRaftery()),
    ],
    ids=name_of,
)
@pytest.mark.covering("VII", "EVI", "VEE", "EEV", "VVV*")
def test_started_near_em_it_reaches_the_same_objective(model):
    em = quiet_fit(FAITHFUL, model, TIGHT)
    nearby = quiet_fit(FAITHFUL[::3], model, "em")
    fit = quiet_fit(FAITHFUL, model, mixpyro.Optimize(init=nearby))
    assert fit.converged
    assert fit.trace[0] < em.trace[-1] - 0.1
    assert fit.trace[-1] == pytest.approx(em.trace[-1], rel=1e-7)
    assert (np.diff(fit.trace) >= 0).all()
    np.testing.assert_allclose(fit.means, em.means, rtol=1e-4)
    scores = ["log_likelihood", "n_parameters", "bic", "icl"]
    np.testing.assert_allclose(fit.selection[scores], em.selection[scores], rtol=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("init", ["kmeans", "hierarchical", "poor"])
def test_climbs_from_a_partition(family, init):
    if init == "poor":
        # A quarter of the labels are wrong.
        init = (FAITHFUL["eruptions"] > 3).to_numpy() ^ (np.arange(272) % 4 == 0)
    fit = mixpyro.fit(FAITHFUL, FAMILIES[family](k=2), mixpyro.Optimize(init=init))
    assert fit.trace[-1] == pytest.approx(faithful_fit(family, "optimize").trace[-1], rel=1e-9)


def test_weights_are_repeated_rows():
    x, _ = two_clusters()
    counts = np.resize([0, 1, 2, 1, 1, 1, 1, 2, 1, 1], len(x))
    weighted = mixpyro.fit(x, VVV, "optimize", sample_weight=counts)
    repeated = mixpyro.fit(x.loc[x.index.repeat(counts)], VVV, "optimize")
    assert weighted.trace[-1] == pytest.approx(repeated.trace[-1], rel=1e-9)
    np.testing.assert_allclose(weighted.selection["bic"], repeated.selection["bic"], rtol=1e-7)
    np.testing.assert_allclose(weighted.covariances, repeated.covariances, atol=1e-5)


@pytest.mark.parametrize("structure", ["VVV", "VEE", "VEV", "VVE"])
def test_columns_of_very_different_size(structure):
    x, model = FAITHFUL * [1e-9, 1e9], mixpyro.GaussianMixture(k=2, covariance=structure)
    em = mixpyro.fit(x, model, TIGHT)
    fit = mixpyro.fit(x, model, mixpyro.Optimize(init=mixpyro.fit(x[::3], model)))
    assert fit.trace[-1] == pytest.approx(em.trace[-1], rel=1e-7)


def test_a_cluster_far_from_another():
    x, labels = two_clusters()
    fit = mixpyro.fit(x + 1e7 * labels[:, None], VVV, mixpyro.Optimize(init="kmeans"))
    np.testing.assert_allclose(fit.variances, [[1.0, 0.36]] * 2, rtol=4 * np.sqrt(2 / 120))


def test_candidates_are_ranked_by_bic_and_the_prior_of_k():
    assert mixpyro.fit(FAITHFUL, FAMILIES["gaussian"](k=[1, 2]), "optimize").k == 2
    assert mixpyro.fit(FAITHFUL, FAMILIES["gaussian"](k={1: 1, 2: 1e-99}), "optimize").k == 1


def test_running_out_of_iterations_is_reported():
    with pytest.warns(mixpyro.ConvergenceWarning, match="max_iter"):
        fit = mixpyro.fit(FAITHFUL, VVV, mixpyro.Optimize(init="kmeans", max_iter=1))
    assert not fit.converged and len(fit.trace) == 2
    assert list(fit.selection["status"]) == ["max_iter"]


@pytest.mark.parametrize("method", ["optimize", "svi", "nuts"])
def test_a_density_that_is_not_finite_is_reported(method, monkeypatch):
    # One of the program's constants, so that nothing compiles anew.
    broken = np.array([np.nan, 1.0])
    sound, start = BoundModel.constants, faithful_fit("gaussian", "em")
    monkeypatch.setattr(
        BoundModel, "constants", lambda *given: sound(*given)._replace(concentration=broken)
    )
    with pytest.warns(mixpyro.ConvergenceWarning, match="not finite"):
        fit = mixpyro.fit(FAITHFUL, VVV, method)
    assert not fit.converged and not fit.diagnose().trustworthy
    np.testing.assert_allclose(fit.means, start.means, rtol=1e-3)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (mixpyro.Optimize, {"tol": 0}),
        (mixpyro.Optimize, {"criterion": "dic"}),
        (mixpyro.NUTS, {"draws": 0}),
        (mixpyro.NUTS, {"target_accept": 1}),
        (mixpyro.NUTS, {"max_tree_depth": 31}),
        (mixpyro.NUTS, {"init": "kmeans"}),
        (mixpyro.SVI, {"guide": "meanfield"}),
        (mixpyro.SVI, {"batch_size": 0.5}),
    ],
)
def test_bad_settings_are_refused_by_name(method, options):
    with pytest.raises(mixpyro.InputError, match=next(iter(options))):
        method(**options)

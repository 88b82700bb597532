"""What every supported pair of a model and a method promises."""

import functools

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import mixpyro
from tests.clusters import CENTRES, FAMILIES, ROWS, SPREADS, quiet_fit, two_clusters
from tests.pairs import every_pair

pytestmark = pytest.mark.slow

METHODS = {
    "em": mixpyro.EM(),
    "optimize": mixpyro.Optimize(),
    "variational": mixpyro.Variational(),
    "svi": mixpyro.SVI(),
    "nuts": mixpyro.NUTS(),
    "reversible-jump": mixpyro.ReversibleJump(draws=1000, warmup=200, thin=2),
}
SAMPLERS = ("svi", "nuts", "reversible-jump")
STRUCTURES = [
    "EII",
    "VII",
    "EEI",
    "VEI",
    "EVI",
    "VVI",
    "EEE",
    "VEE",
    "EVE",
    "VVE",
    "EEV",
    "VEV",
    "EVV",
    "VVV",
]
ONLY = {
    "variational": {"EII", "VII", "EEI", "VVI", "EEE", "VVV"},
    "reversible-jump": {"EII", "VII", "EEI", "VVI", "EEE", "VVV"},
}
X, LABELS = two_clusters()


@functools.cache
def fitted(family, method):
    return quiet_fit(X, FAMILIES[family](k=2), METHODS[method], seed=3)


def assert_finds_the_clusters(fit, column):
    order = np.argsort(fit.means[:, column])
    np.testing.assert_array_equal(np.argsort(order)[fit.labels], LABELS)
    np.testing.assert_allclose(fit.weights[order], [0.4, 0.6], atol=0.01)
    # Four standard errors of the smaller cluster's mean.
    error = 4 * SPREADS[1] / np.sqrt(120)
    np.testing.assert_allclose(fit.means[order, column], CENTRES[:, 1], atol=error)


@every_pair
def test_recovers_separate_clusters(family, method):
    fit = fitted(family, method)
    assert fit.converged, fit.warnings
    assert_finds_the_clusters(fit, column=1)
    spreads = np.sqrt(np.diagonal(fit.covariances, axis1=1, axis2=2))
    np.testing.assert_allclose(spreads, [SPREADS] * 2, rtol=4 / np.sqrt(2 * 120))


@every_pair
def test_repeats_exactly_under_one_seed(family, method):
    first = fitted(family, method)
    again = quiet_fit(X, FAMILIES[family](k=2), METHODS[method], seed=3)
    for name in ("weights", "means", "covariances", "labels", "trace", "log_likelihood"):
        np.testing.assert_array_equal(getattr(again, name), getattr(first, name))


@every_pair
def test_offers_every_member(family, method):
    fit = fitted(family, method)
    assert (fit.k, fit.columns, fit.n_rows) == (2, ["across", "up"], ROWS)
    assert (fit.method, fit.seed, fit.model) == (method, 3, FAMILIES[family](k=2))
    assert fit.settings and fit.hyperparameters and fit.structure and fit.noise_weight == 0
    shapes = {"weights": (2,), "means": (2, 2), "covariances": (2, 2, 2), "variances": (2, 2)}
    shapes |= {"labels": (ROWS,), "uncertainty": (ROWS,)}
    if family == "student":
        shapes["df"] = (2,)
        assert fit.latent_weights().shape == (ROWS,)
    if family in ("multi-scale", "shared-axes"):
        shapes |= {"axes": (2, 2, 2), "scales": (2, 2)}
        rebuilt = fit.axes * fit.scales[:, None] ** 2 @ fit.axes.mT
        divisors = fit.parameters["column_scales"][0]
        rebuilt *= np.outer(divisors, divisors)
        np.testing.assert_allclose(rebuilt, fit.covariances, atol=1e-12)
    if family == "multi-scale":
        shapes["tail_weights"] = (2, 2)
        assert fit.latent_weights().shape == (ROWS, 2)
    for name, shape in shapes.items():
        value = getattr(fit, name)
        assert type(value) is np.ndarray and value.shape == shape and np.isfinite(value).all()
    assert fit.means[0, 0] <= fit.means[1, 0]
    assert fit.trace.size and np.isfinite(fit.trace).all()
    assert isinstance(fit.selection, pd.DataFrame) and 2 in set(fit.selection["k"])
    core = fit.selection[["covariance", "k", "n_parameters", "score", "status", "chosen"]]
    assert core[core["chosen"]][["covariance", "k"]].to_numpy().tolist() == [[fit.structure, 2]]
    assert "2 components" in fit.summary()
    assert fit.diagnose().trustworthy


@every_pair
def test_predicts_and_simulates(family, method):
    fit = fitted(family, method)
    np.testing.assert_array_equal(fit.predict(X[["up", "across"]]), fit.labels)
    np.testing.assert_allclose(fit.predict_proba(X).sum(axis=1), 1.0)
    # Averaging over the posterior moves the total by about one for each parameter at most.
    slack = 12.0 if method in (*SAMPLERS, "variational") else 1e-6
    assert fit.log_prob(X).sum() == pytest.approx(fit.log_likelihood, abs=slack)
    rows = fit.sample(2000, seed=0)
    assert rows.shape == (2000, 2)
    again, labels = fit.sample(2000, seed=0, labels=True)
    # Heavy tails may put a few rows nearer to the other cluster.
    assert (fit.predict(again) == labels).mean() > 0.99
    if method == "reversible-jump":
        # Labels have a meaning at one K alone, and come from the draws that predict_proba uses.
        at_one_k = fit.given(fit.k)
        assert set(labels) == set(range(fit.k))
        for column, name in enumerate(X):
            assert stats.kstest(again[:, column], at_one_k.cdf, args=(name,)).pvalue > 1e-4
    else:
        np.testing.assert_array_equal(again, rows)
    assert np.mean(rows[:, 1] < 0) == pytest.approx(fit.cdf(0.0, "up"), abs=4.5 * 0.011)
    assert fit.cdf(fit.quantile(0.2, "up"), "up") == pytest.approx(0.2)
    assert fit.marginal_density(4.0, "up") > fit.marginal_density(0.0, "up") > 0


@every_pair
def test_plots_exports_and_saves(family, method, tmp_path):
    fit = fitted(family, method)
    for kind in ("classification", "projection", "groups", "trace", "envelope"):
        figure = fit.plot(kind)
        assert figure.axes[0].has_data()
        pyplot.close(figure)
    tree = fit.to_arviz()
    assert list(tree["posterior"]["means"]["feature"]) == ["across", "up"]
    if method in SAMPLERS:
        assert tree["log_likelihood"]["obs"].sizes["row"] == ROWS
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(mixpyro.load(tmp_path / "fit.nc").log_prob(X), fit.log_prob(X))


@every_pair
@pytest.mark.covering(
    "*em",
    "*variational",
    "gaussian-*",
    "multi-scale-reversible-jump",
    "student-optimize",
    "shared-axes-svi",
)
def test_works_with_one_component(family, method):
    x = X - CENTRES[LABELS]
    fit = quiet_fit(x, FAMILIES[family](k=1), METHODS[method])
    assert fit.converged, fit.warnings
    np.testing.assert_allclose(fit.weights, [1.0])
    np.testing.assert_allclose(fit.means[0], x.mean(), atol=1 / np.sqrt(ROWS))
    assert not fit.labels.any() and fit.diagnose().trustworthy


@every_pair
@pytest.mark.covering(
    "*em",
    "*variational",
    "gaussian-reversible-jump",
    "student-svi",
    "multi-scale-nuts",
    "shared-axes-optimize",
    "shared-axes-reversible-jump",
)
def test_works_with_one_column(family, method):
    fit = quiet_fit(X["up"].to_numpy(), FAMILIES[family](k=2), METHODS[method])
    assert fit.converged, fit.warnings
    assert fit.covariances.shape == (2, 1, 1)
    assert_finds_the_clusters(fit, column=0)


@pytest.mark.parametrize("method", ONLY)
@pytest.mark.parametrize("structure", STRUCTURES)
def test_a_structure_is_supported_or_refused_by_name(structure, method):
    model = mixpyro.GaussianMixture(k=2, covariance=structure)
    if structure in ONLY[method]:
        assert METHODS[method].refusal(model, fitted("gaussian", "em").record.table) is None
    else:
        with pytest.raises(mixpyro.InputError, match=f'"{method}" cannot.*{structure}.*"nuts"'):
            mixpyro.fit(X, model, method)


@pytest.mark.parametrize(
    ("model", "method", "able"),
    [
        (
            mixpyro.MultiScaleMixture(prior=mixpyro.priors.Arnaud()),
            "reversible-jump",
            "variational",
        ),
        (mixpyro.SharedAxesMixture(prior=mixpyro.priors.Zhang()), "em", "nuts"),
        (mixpyro.SharedAxesMixture(prior=mixpyro.priors.Zhang()), "optimize", "nuts"),
        *(
            (mixpyro.GaussianMixture(**{absent: None}), method, "em")
            for absent in ("prior", "concentration")
            for method in ("optimize", *SAMPLERS)
        ),
    ],
)
def test_an_unsupported_pair_is_refused_by_name(model, method, able):
    pattern = f'"{method}" cannot fit this {type(model).__name__}.*that can:.*"{able}"'
    with pytest.raises(mixpyro.InputError, match=pattern):
        mixpyro.fit(X, model, method)

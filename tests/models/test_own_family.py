"""A family that is defined outside the package gets a whole fit from each method."""

import ast
import functools
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import optimize, special, stats

import mixpyro
from mixpyro import InputError, Mixture, extend
from mixpyro.data.checks import on_piles
from mixpyro.data.intake import as_table
from mixpyro.data.recording import Recording
from mixpyro.results import plots
from mixpyro.results.plots import density
from tests import skew_normal
from tests.clusters import quiet_fit
from tests.manual import ROOT
from tests.models.own import (
    COUNTS,
    LABELS,
    LAW,
    TRUTH,
    Counts,
    CountsWithMarginal,
    FlatScale,
    LogNormal,
    WithMarginal,
    X,
)
from tests.skew_normal import SkewNormal

pytestmark = pytest.mark.slow

METHODS = ["em", "optimize", "svi", "nuts"]
every_method = pytest.mark.parametrize("method", METHODS)


@functools.cache
def fitted(method="optimize"):
    return mixpyro.fit(X, Mixture(SkewNormal(), k=2), method)


def test_the_example_is_short_and_imports_only_public_names():
    source = Path(skew_normal.__file__).read_text()
    assert len(source.splitlines()) <= 80
    imports = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.ImportFrom)]
    (ours,) = (node for node in imports if node.module.startswith("mixpyro"))
    assert ours.module == "mixpyro.extend"
    assert {alias.name for alias in ours.names} <= set(extend.__all__)


def test_optimisation_reaches_the_mode_that_scipy_finds():
    centre, spread = X.median().to_numpy(), stats.median_abs_deviation(X, scale="normal")

    def loss(values):
        (loc, scale, skew), weight = values[1:].reshape(3, 2, 2), values[0]
        rows = stats.skewnorm.logpdf(X.to_numpy()[:, None], skew, loc, scale).sum(axis=-1)
        return -(
            np.logaddexp.reduce(rows + np.log([weight, 1 - weight]), axis=1).sum()
            + stats.norm.logpdf(loc, centre, 5 * spread).sum()
            + stats.lognorm.logpdf(scale, 1, scale=spread / 2).sum()
            + stats.norm.logpdf(skew, 0, 4).sum()
        )

    bounds = [(0.1, 0.9)] + [(None, None)] * 4 + [(0.1, None)] * 4 + [(None, None)] * 4
    start = np.append(0.5, list(TRUTH.values()))
    best, fit = optimize.minimize(loss, start, bounds=bounds, tol=1e-14), fitted()
    found = np.append(fit.weights[0], [fit.parameters[name] for name in TRUTH])
    # The package rounds the factor of the median absolute deviation to 1.4826.
    assert fit.trace[-1] == pytest.approx(-best.fun, abs=1e-4)
    np.testing.assert_allclose(found, best.x, atol=2e-3)


@every_method
def test_it_finds_the_clusters_and_reports_their_moments(method):
    fit = fitted(method)
    assert fit.converged and fit.diagnose().trustworthy
    assert np.mean(fit.labels == LABELS) > 0.99
    assert list(fit.parameters) == ["weights", "means", "covariances", "loc", "scale", "skew"]
    error = LAW.std()[:2] / np.sqrt(300)
    np.testing.assert_array_less(np.abs(fit.means - LAW.mean()[:2]), 4.5 * error)
    assert (np.sign(fit.parameters["skew"]) == np.sign(TRUTH["skew"])).all()
    assert "SkewNormal mixture with 2 components" in fit.summary() and "skew b" in fit.summary()


def test_nuts_covers_the_truth_and_checks_each_declared_parameter():
    fit = fitted("nuts")
    posterior = fit.to_arviz()["posterior"]
    for name, truth in TRUTH.items():
        draws = posterior[name].to_numpy()
        assert (np.abs(draws.mean((0, 1)) - truth) < 4.5 * draws.std((0, 1))).all()
    assert {"skew[1, b]", "loc[0, a]"} <= set(fit.diagnose().statistics.index)


@pytest.mark.parametrize(
    ("method", "k"), [("optimize", range(1, 5)), ("svi", [1, 2]), ("nuts", [1, 2])]
)
@pytest.mark.covering("optimize-*", "svi-*")
def test_k_is_chosen(method, k):
    fit = quiet_fit(X, Mixture(SkewNormal(), k), method)
    assert (fit.k, fit.selection.set_index("k")["score"].idxmax()) == (2, 2)
    assert list(fit.selection["n_parameters"]) == [7 * count - 1 for count in k]


def true_cdf(fit, value):
    """Of column b by Owen's T function, averaged over any draws."""
    posterior = fit.to_arviz(log_likelihood=False, predictive=False)["posterior"]
    skew, loc, scale = (
        posterior[name].sel(feature="b").to_numpy() for name in ("skew", "loc", "scale")
    )
    z = (value - loc) / scale
    shares = posterior["weights"].to_numpy() * (special.ndtr(z) - 2 * special.owens_t(z, skew))
    return shares.sum(axis=-1).mean()


@every_method
def test_quantiles_are_those_of_the_family(method):
    fit, levels = fitted(method), np.array([0.001, 0.05, 0.3, 0.999])
    found = np.array([true_cdf(fit, value) for value in fit.quantile(levels, "b")])
    np.testing.assert_array_less(abs(found - levels), 4.5 * np.sqrt(levels * (1 - levels) / 2**20))
    with pytest.raises(InputError, match=r"simulated.*marginal method"):
        fit.quantile(1e-6)


def test_a_marginal_method_makes_them_exact():
    exact, levels = mixpyro.fit(X, Mixture(WithMarginal(), k=2)), [1e-6, 0.1, 0.3, 0.7, 0.9]
    values = exact.quantile(levels, "b")
    np.testing.assert_allclose([true_cdf(exact, value) for value in values], levels, rtol=1e-8)
    # Each simulated window holds about 8,000 rows, so 4.5 standard errors are 5%.
    np.testing.assert_allclose(
        fitted().marginal_density(values[1:], "b"),
        exact.marginal_density(values[1:], "b"),
        rtol=0.05,
    )


@every_method
def test_it_plots_and_exports(method):
    fit = fitted(method)
    for kind in plots.kinds(fit.record):
        figure = fit.plot(kind)
        assert any(axes.has_data() for axes in figure.axes), kind
        pyplot.close(figure)
    tree = fit.to_arviz(prior=True, log_likelihood=True)
    for group in ("posterior", "prior"):
        assert tree[group]["skew"].dims == ("chain", "draw", "cluster", "feature")
        assert list(tree[group]["skew"]["feature"]) == ["a", "b"]
    assert tree["posterior_predictive"]["obs"].shape[2:] == (600, 2)


@every_method
def test_it_saves_and_loads(method, tmp_path):
    fit = fitted(method)
    fit.save(tmp_path / "fit.nc")
    loaded = mixpyro.load(tmp_path / "fit.nc")
    assert (loaded.model, loaded.summary()) == (fit.model, fit.summary())
    np.testing.assert_equal(loaded.parameters, fit.parameters)
    np.testing.assert_array_equal(loaded.log_prob(X), fit.log_prob(X))


def test_a_file_imports_nothing_and_asks_for_its_family(tmp_path):
    fitted().save(path := tmp_path / "fit.nc")
    code = f"import mixpyro; mixpyro.load({str(path)!r})"
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert "InputError: This fit is of a family called 'SkewNormal'" in done.stderr


def test_an_unregistered_family_is_not_saved_and_leaves_no_file(tmp_path):
    with pytest.raises(InputError, match=r"register\(Counts\)"):
        mixpyro.fit(COUNTS, Mixture(Counts(), k=2)).save(tmp_path / "fit.nc")
    assert list(tmp_path.iterdir()) == []


def test_two_modules_cannot_register_one_name():
    with pytest.raises(InputError, match="already registered"):
        extend.register(type("SkewNormal", (SkewNormal,), {"__module__": "elsewhere"}))


@pytest.mark.parametrize("init", ["kmeans", "hierarchical", LABELS, "a fit", "a Gaussian fit"])
def test_every_kind_of_start_reaches_the_mode(init):
    if isinstance(init, str) and init.startswith("a "):
        init = fitted() if init == "a fit" else quiet_fit(X, mixpyro.GaussianMixture(2, "VVV"))
    with ThreadPoolExecutor(2) as executor:
        fit = mixpyro.fit(X, Mixture(SkewNormal(), 2), mixpyro.Optimize(init), executor=executor)
    assert fit.trace[-1] == pytest.approx(fitted().trace[-1], abs=1e-6)


@pytest.mark.parametrize("family", [Counts(), CountsWithMarginal()])
def test_a_discrete_family_whose_sites_are_not_its_parameters(family):
    model = Mixture(family, k=2)
    fit = mixpyro.fit(COUNTS, model)
    rates = fit.parameters["rate"]
    np.testing.assert_allclose(rates, [COUNTS[at == LABELS].mean(0) for at in (0, 1)], rtol=1e-3)
    masses = stats.poisson.pmf(np.arange(60)[:, None], rates[:, 0]) @ fit.weights
    levels = [0.1, 0.4, 0.9]
    np.testing.assert_array_equal(fit.quantile(levels), np.searchsorted(masses.cumsum(), levels))
    np.testing.assert_allclose(fit.marginal_density(np.arange(60)), masses, atol=4.5 * 0.5 / 2**10)
    assert fit.marginal_density(2.5) == 0
    again = mixpyro.fit(COUNTS, model, mixpyro.Optimize(init=fit))
    np.testing.assert_allclose(again.means, fit.means, rtol=1e-5)
    with pytest.raises(InputError, match="site_values method"):
        model.program(COUNTS).site_values(fit)
    for method in (fit.predict, fit.predict_proba):
        with pytest.raises(InputError, match=r"Row 1 .*outside the family's support"):
            method([[1, 2], [1.5, -2]])


@pytest.mark.parametrize("d", [1, 2, 3])
def test_counts_are_drawn_by_their_masses_and_their_zeros_are_no_pile(d):
    x = np.random.default_rng(0).poisson(np.array([[0.5, 30, 3], [15, 5, 9]])[LABELS])[:, :d]
    assert any(
        "its floor of 0" in notice for notice in on_piles(as_table(x), Recording.exact(d).limits)
    )
    fit = mixpyro.fit(x, Mixture(CountsWithMarginal(), k=2))
    assert fit.warnings == ()
    for kind in ("marginals", "density"):
        values, heights = fit.plot(kind, columns=[0]).axes[0].lines[-1].get_data()
        masses = stats.poisson.pmf(values[:, None], fit.parameters["rate"][:, 0]) @ fit.weights
        np.testing.assert_allclose(heights, masses, atol=1e-12)
        assert heights.sum() > 0.99
    if d > 1:
        across, up, heights = density.surfaces(fit.record)([0, 1])
        rates = fit.parameters["rate"][:, :2, None]
        each = stats.poisson.pmf(up, rates[:, 1]), stats.poisson.pmf(across, rates[:, 0])
        exact = np.einsum("k,ku,ka->ua", fit.weights, *each)
        # With three columns the surface counts 400,000 simulated rows.
        np.testing.assert_allclose(heights, exact, atol=5 * np.sqrt(exact.max() / 400_000))
        assert len(fit.plot("density", columns=[0, 1]).axes[0].collections) == 2
    pyplot.close("all")


def test_a_positive_family_with_a_shared_scale_and_a_steep_marginal():
    # 300 rows are padded with masked ones, which must not leave the support.
    x = np.exp(np.random.default_rng(0).normal(9 * LABELS[:300, None], 1.5, (300, 2)))
    fit = mixpyro.fit(x, Mixture(LogNormal(), k=2))
    assert fit.converged and (fit.labels == LABELS[:300]).all()
    loc, scale = fit.parameters["loc"][:, 0], fit.parameters["scale"]
    values = np.array([-1, 0.05, 0.3, 1, 20, 5000, 1e5, np.inf])
    expected = stats.lognorm.pdf(values[:, None], scale, scale=np.exp(loc)) @ fit.weights
    # Each window holds about 5,000 rows or more, so 4.5 standard errors are 6.5%.
    np.testing.assert_allclose(fit.marginal_density(values), expected, rtol=0.065)
    with pytest.raises(InputError, match=r"Row 300 .*\[ *-3\., +1\.\], has density 0"):
        mixpyro.fit(np.vstack([x, [-3, 1]]), Mixture(LogNormal(), k=2))


def test_compare_names_and_scores_it():
    found = mixpyro.compare(X, [Mixture(SkewNormal(2.0), k) for k in (1, 2)], folds=2)
    assert "Mixture(family=SkewNormal(skew_sd=2.0), k=2)" in found.table.index[0]


def test_a_component_that_collapses_onto_tied_rows_cannot_win():
    x = np.append(np.random.default_rng(0).normal(size=100), [6.0] * 5)
    fit = quiet_fit(x, Mixture(FlatScale(), k=[1, 2]))
    assert (fit.k, list(fit.selection["status"])) == (1, ["converged", "singular"])


@dataclass
class Mutable(extend.Family):
    parameters = hyperparameters = prior = distribution = init = n_parameters = None


@dataclass(frozen=True)
class Reserved(SkewNormal):
    @property
    def parameters(self):
        return {"weights": extend.Parameter()}


@pytest.mark.parametrize(
    ("message", "call"),
    [
        (r"Did you mean SkewNormal\(\)", lambda: Mixture(SkewNormal)),
        (r"Did you mean mixpyro.Mixture\(SkewNormal", lambda: mixpyro.fit(X, SkewNormal())),
        ("frozen=True", lambda: Mixture(Mutable())),
        ("must hash", lambda: Mixture(SkewNormal([1.0]))),
        ("cannot call a parameter 'weights'", lambda: Mixture(Reserved())),
        ("concentration", lambda: Mixture(SkewNormal(), concentration=None)),
        ("subclass", lambda: extend.register(SkewNormal())),
        ("distinct names", lambda: extend.Parameter("column", "column")),
        ("support", lambda: mixpyro.fit(X.abs() + 1, Mixture(Counts(), k=2))),
        (
            'that can: "em", "optimize", "svi", "nuts", "reversible-jump"',
            lambda: mixpyro.fit(X, Mixture(SkewNormal()), "variational"),
        ),
    ],
)
def test_refusals_name_their_cause(message, call):
    with pytest.raises(InputError, match=message):
        call()

"""Each summary, diagnostic and plot of ArviZ 1.x that suits a mixture, on both samplers."""

import dataclasses
import functools

import arviz as az
import jax
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from numpyro.infer.util import compute_log_probs
from scipy import stats

import mixpyro
from tests.clusters import assert_mean_is, faithful_fit, quiet_fit

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(az.__version__.startswith("0."), reason="most of these are new in 1.0"),
    pytest.mark.filterwarnings(
        "ignore::FutureWarning:arviz_stats", "ignore::FutureWarning:arviz_plots"
    ),
    pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto"),
]

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 3)) + 6 * (np.arange(60) % 2)[:, None]
METHODS = {
    "nuts": (2, mixpyro.NUTS(draws=200, warmup=200, chains=2)),
    "reversible-jump": (range(1, 6), mixpyro.ReversibleJump(draws=200, warmup=100, chains=2)),
}
OF_DRAWS = "summary rhat ess mcse hdi eti mean median mode std var iqr mad thin extract psense"
OF_ROWS = "loo_pit loo_metrics loo_expectations loo_influence loo_score metrics"
PLOTS_OF_DRAWS = """autocorr convergence_dist dgof dist ess ess_evolution forest mcse pair parallel
prior_posterior psense_dist psense_quantities rank rank_dist ridge trace trace_dist"""
PLOTS_OF_ROWS = "loo_interval loo_pit ppc_dist ppc_dist_pit ppc_interval ppc_pit ppc_tstat"


@functools.cache
def fitted(method, d):
    k, settings = METHODS[method]
    return quiet_fit(X[:, :d], mixpyro.GaussianMixture(k, "VVV"), settings)


@functools.cache
def exported(method, d):
    """The tree as it comes, and that of one column."""
    fit = fitted(method, d)
    whole = fit.to_arviz(prior=True)
    return whole, whole if d == 1 else fit.to_arviz(column="x3")


@pytest.fixture(params=[(method, d) for method in METHODS for d in (1, 3)], ids=str)
def trees(request):
    yield exported(*request.param)
    pyplot.close("all")


def numbers_in(result):
    if isinstance(result, xr.DataTree):
        result = result.to_dataset() if result.data_vars else result["posterior"].to_dataset()
    if isinstance(result, xr.Dataset):
        result = tuple(result.data_vars.values())
    if isinstance(result, tuple):
        return np.concatenate([numbers_in(part) for part in result])
    return np.asarray(result, dtype=float).ravel()


def names_in(tree):
    return ["k", "largest_weight"] if "k" in tree["posterior"] else ["weights", "means"]


def assert_was_drawn():
    assert any(axes.has_data() for axes in pyplot.gcf().axes)


@pytest.mark.parametrize("name", [*OF_DRAWS.split(), *OF_ROWS.split()])
def test_summaries(trees, name):
    found = numbers_in(getattr(az, name)(trees[name in OF_ROWS.split()]))
    assert found.size and np.isfinite(found).all()


@pytest.mark.parametrize("name", PLOTS_OF_DRAWS.split())
def test_plots_of_the_draws(trees, name):
    tree = trees[0]
    with az.rc_context({"plot.max_subplots": 64}):
        getattr(az, f"plot_{name}")(tree, var_names=names_in(tree))
    assert_was_drawn()


@pytest.mark.parametrize("name", PLOTS_OF_ROWS.split())
def test_plots_of_the_rows(trees, name):
    getattr(az, f"plot_{name}")(trees[1])
    assert_was_drawn()


def test_loo_comparison_and_their_plots(trees):
    whole, column = (az.loo(tree, pointwise=True) for tree in trees)
    assert whole.elpd == column.elpd and len(whole.elpd_i) == len(X)
    az.plot_khat(whole)
    assert_was_drawn()
    az.plot_compare(
        az.compare({"all": trees[0], "thinned": trees[0].isel(draw=slice(None, None, 2))})
    )
    assert_was_drawn()


def test_loo_pit_of_a_right_model_is_uniform(trees):
    assert stats.kstest(az.loo_pit(trees[1])["obs"].values, "uniform").pvalue > 0.001


def test_prior_sensitivity(trees):
    table = az.psense_summary(trees[0])
    assert (table["likelihood"] > 0).all() and np.isfinite(table["prior"]).all()


def test_diagnose(trees):
    statistics = trees[0]["sample_stats"]
    checked = az.diagnose(trees[0], show_diagnostics=False, return_diagnostics=True)[1]
    of_nuts = {"divergent", "treedepth", "bfmi"} if "energy" in statistics else set()
    assert set(checked) == {"ess", "rhat"} | of_nuts
    assert 0 < statistics["acceptance_rate"].mean() < 1
    if of_nuts:
        assert (numbers_in(az.bfmi(trees[0])) > 0.3).all()
        az.plot_energy(trees[0])
        assert_was_drawn()


def test_the_depth_limit_is_reported():
    record = faithful_fit().record
    shallow = dataclasses.replace(record, settings=record.settings | {"max_tree_depth": 3})
    found = mixpyro.Fit(shallow).to_arviz(log_likelihood=False, predictive=False)["sample_stats"]
    assert found["reached_max_treedepth"].any()
    np.testing.assert_array_equal(found["reached_max_treedepth"], found["n_steps"] == 7)


def test_the_log_prior_of_nuts_is_the_programs_and_is_saved(float64, tmp_path):
    # The draws of a fit do not hold column factors, without which the program cannot be run.
    model = mixpyro.GaussianMixture(
        2, "VVV", prior=mixpyro.priors.Hierarchical(column_factors=False)
    )
    x = mixpyro.datasets.load("faithful")
    fit = quiet_fit(x, model, mixpyro.NUTS(20, 20, 2))
    fit.save(tmp_path / "fit.nc")
    tree = mixpyro.load(tmp_path / "fit.nc").to_arviz(log_likelihood=False, predictive=False)
    draw = {name: values[1, 5] for name, values in fit.draws.items()}
    values = draw | {"precision": np.linalg.inv(draw["covariances"])}
    terms = jax.jit(lambda: compute_log_probs(fit.model.program(x), (x,), {}, values)[0])()
    found = {name: one.values[1, 5] for name, one in tree["log_prior"].data_vars.items()}
    assert found == pytest.approx({name: float(terms[name]) for name in terms if name != "obs"})


@pytest.mark.parametrize(
    "model",
    [
        mixpyro.GaussianMixture({1: 0.5, 2: 0.3, 3: 0.2}, "VVV"),
        mixpyro.GaussianMixture(range(1, 4), "EEI", concentration=0.5),
    ],
    ids=["VVV", "EEI"],
)
@pytest.mark.covering("VVV")
def test_while_k_varies_the_log_prior_has_mean_zero_under_the_prior_at_each_k(model):
    method = mixpyro.ReversibleJump(draws=4000, warmup=100, chains=2, thin=5, prior_only=True)
    fit = quiet_fit(X[:20, :2] * 1000, model, method)
    tree = fit.to_arviz(log_likelihood=False, predictive=False)
    k, priors = tree["posterior"]["k"].values, tree["log_prior"]
    np.testing.assert_allclose(np.exp(priors["k"]), fit.selection["prior"].to_numpy()[k - 1])
    for count in (1, 2, 3):
        # The mean that was subtracted has an error of its own, about 0.02 a component.
        assert_mean_is(priors["components"].values * (k == count), 0.0, 0.02 * count)

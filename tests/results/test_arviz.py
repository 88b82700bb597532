"""ArviZ's workflow on our results, under whichever version of it is installed."""

import dataclasses
import functools

import arviz as az
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import mixpyro
from mixpyro.results.loo import leave_one_out
from tests.clusters import assert_mean_is, faithful_fit, quiet_fit

pytestmark = pytest.mark.slow

FAITHFUL = mixpyro.datasets.load("faithful")
IS_OLD = az.__version__.startswith("0.")


@functools.cache
def jump_fit():
    model = mixpyro.GaussianMixture(covariance="VVV")
    return quiet_fit(FAITHFUL, model, mixpyro.ReversibleJump(draws=500, warmup=500, thin=2))


@functools.cache
def tree_of(method):
    fit = jump_fit() if method == "reversible-jump" else faithful_fit("gaussian", method)
    return fit.to_arviz()


def elpd(tree):
    return getattr(az.loo(tree), "elpd_loo" if IS_OLD else "elpd")


def with_weights(fit, weights):
    table = dataclasses.replace(fit.record.table, sample_weight=weights)
    return mixpyro.Fit(dataclasses.replace(fit.record, table=table))


def test_groups_have_named_dimensions_and_the_users_columns():
    tree = faithful_fit().to_arviz(prior=True)
    by_row = ("chain", "draw", "row", "feature")
    assert tree["posterior"]["means"].dims == ("chain", "draw", "cluster", "feature")
    assert tree["prior"]["covariances"].dims[2:] == ("cluster", "feature", "other_feature")
    assert (
        tree["posterior_predictive"]["obs"].dims == tree["prior_predictive"]["obs"].dims == by_row
    )
    assert {"lp", "diverging", "energy", "step_size"} <= set(tree["sample_stats"].data_vars)
    np.testing.assert_array_equal(
        tree["observed_data"]["obs"].sel(feature="waiting"), FAITHFUL["waiting"]
    )
    assert_mean_is(tree["prior"]["weights"].values, 0.5)


def test_log_likelihood_and_predictive_rows_belong_to_their_draw():
    tree = tree_of("nuts")
    draw = tree["posterior"].sel(chain=2, draw=7)
    parts = zip(draw["means"].values, draw["covariances"].values, strict=True)
    densities = [stats.multivariate_normal(*part).pdf(FAITHFUL) for part in parts]
    pointwise = tree["log_likelihood"]["obs"].sel(chain=2, draw=7)
    np.testing.assert_allclose(pointwise, np.log(draw["weights"].values @ densities))

    centres = (tree["posterior"]["weights"] * tree["posterior"]["means"]).sum("cluster").values
    errors = tree["posterior_predictive"]["obs"].mean("row").values - centres
    assert_mean_is(errors, 0.0)
    assert_mean_is(errors * (centres - centres.mean(axis=(0, 1))), 0.0)


def test_summary_rhat_and_ess():
    tree, statistics = tree_of("nuts"), faithful_fit().diagnose().statistics
    assert "means[0, waiting]" in az.summary(tree).index
    ours, place = statistics.loc["means[0, waiting]"], {"cluster": 0, "feature": "waiting"}
    assert az.rhat(tree)["means"].sel(place).item() == pytest.approx(ours["r_hat"], abs=1e-5)
    assert az.ess(tree)["means"].sel(place).item() == pytest.approx(ours["ess_bulk"])


def test_loo_and_compare_across_backends():
    trees = {method: tree_of(method) for method in ("nuts", "svi", "reversible-jump")}
    assert set(az.compare(trees).index) == set(trees)
    record = faithful_fit().record
    ours = leave_one_out(record.observed, record.draws, record.table)
    assert ours.elpd == pytest.approx(elpd(trees["nuts"]), abs=0.05)
    assert elpd(trees["svi"]) == pytest.approx(ours.elpd, abs=2)


def test_while_k_varies_only_label_free_quantities_are_exported():
    tree = tree_of("reversible-jump")
    assert "means" not in tree["posterior"] and "k" in az.summary(tree).index
    assert np.isfinite(az.rhat(tree)["mixture_mean"]).all()
    assert jump_fit().to_arviz(k=2)["posterior"]["means"].shape[2:] == (2, 2)
    with pytest.raises(mixpyro.InputError, match="No draw has K = 30"):
        jump_fit().to_arviz(k=30)


@pytest.mark.parametrize("method", ["nuts", "svi", "reversible-jump"])
def test_trace_and_predictive_plots(method):
    tree = tree_of(method)
    az.plot_trace(tree, var_names=["k" if method == "reversible-jump" else "weights"])
    if IS_OLD:
        az.plot_ppc(tree, num_pp_samples=5, flatten=["row"], mean=False)
    else:
        az.plot_ppc_dist(tree, num_samples=5, cols=["feature"])
    figures = [pyplot.figure(number) for number in pyplot.get_fignums()[-2:]]
    assert all(figure.axes[0].has_data() for figure in figures) and len(figures[1].axes) == 2
    pyplot.close("all")


def test_whole_weights_are_exported_as_repeated_rows():
    fit = with_weights(faithful_fit(), np.resize([0.0, 1.0, 3.0], 272))
    record, tree = fit.record, fit.to_arviz(predictive=False)
    assert tree["observed_data"].sizes["row"] == record.table.total
    ours = leave_one_out(record.observed, record.draws, record.table)
    assert ours.elpd == pytest.approx(elpd(tree), abs=0.05)


def test_fractional_weights_have_no_pointwise_log_likelihood():
    fit = with_weights(faithful_fit(), np.full(272, 0.5))
    tree = fit.to_arviz(predictive=False)
    assert "log_likelihood" not in tree and (tree["constant_data"]["sample_weight"] == 0.5).all()
    with pytest.raises(mixpyro.InputError, match="repeated rows"):
        fit.to_arviz(log_likelihood=True)


def test_large_groups_are_included_only_on_request(monkeypatch):
    monkeypatch.setattr("mixpyro.results.arviz_export.DEFAULT_VALUES", 1000)
    assert "log_likelihood" not in faithful_fit().to_arviz()
    assert "log_likelihood" in faithful_fit().to_arviz(log_likelihood=True)

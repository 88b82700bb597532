import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pytest

import mixpyro
from mixpyro.inference import chains as driver
from mixpyro.inference.gradient import chains, nuts
from mixpyro.models.common.structures import NAMES
from mixpyro.results import relabel
from mixpyro.results.mixing import mixing
from tests.clusters import (
    CENTRES,
    FAMILIES,
    assert_mean_is,
    faithful_fit,
    mean_and_error,
    quiet_fit,
    two_clusters,
)

pytestmark = pytest.mark.slow

FAITHFUL = mixpyro.datasets.load("faithful")
VVV = FAMILIES["gaussian"](k=2)
SHORT = mixpyro.NUTS(draws=150, chains=2)


def test_one_component_agrees_with_the_closed_form():
    # Fractional weights leave the data worth 12 rows, so that prior and Jacobians matter.
    x, weights = two_clusters()[0].to_numpy(), np.linspace(0.01, 0.07, 300)
    mean, shrinkage, dof, scale = np.array([1.0, -2.0]), 2.0, 6.0, np.array([[3, 1], [1, 2.0]])
    model = FAMILIES["gaussian"](k=1, prior=mixpyro.priors.Conjugate(mean, shrinkage, dof, scale))
    draws = mixpyro.fit(x, model, "nuts", sample_weight=weights, weighting="repeats").record.draws

    n, centre = weights.sum(), np.average(x, axis=0, weights=weights)
    scale = scale + n * np.cov(x.T, aweights=weights, bias=True)
    scale += shrinkage * n / (shrinkage + n) * np.outer(centre - mean, centre - mean)
    mean = (shrinkage * mean + n * centre) / (shrinkage + n)
    covariance = scale / (dof + n - 3)
    gaps = draws["means"][:, :, 0] - mean
    assert_mean_is(gaps, 0.0)
    assert_mean_is(gaps[..., None] * gaps[..., None, :], covariance / (shrinkage + n))
    assert_mean_is(draws["covariances"][:, :, 0], covariance)
    assert_mean_is(np.linalg.inv(draws["covariances"][:, :, 0]), (dof + n) * np.linalg.inv(scale))


@pytest.mark.parametrize("family", ["gaussian", "shared-axes"])
def test_agrees_with_reversible_jump_at_fixed_k(family):
    nuts = faithful_fit(family).to_arviz(predictive=False, log_likelihood=False)["posterior"]
    jump = mixpyro.fit(
        FAITHFUL, FAMILIES[family](k=2), mixpyro.ReversibleJump(draws=2000, warmup=200, thin=1)
    )
    jump = jump.to_arviz(predictive=False, log_likelihood=False)["posterior"]
    for name in ("weights", "means", "covariances"):
        ours, theirs = nuts[name].values, jump[name].values
        assert_mean_is(ours, *mean_and_error(theirs))
        centre = theirs.mean(axis=(0, 1))
        assert_mean_is((ours - centre) ** 2, *mean_and_error((theirs - centre) ** 2))


@pytest.mark.parametrize("family", FAMILIES)
def test_old_faithful_seldom_diverges(family):
    fit = faithful_fit(family)
    assert fit.record.sample_stats["diverging"].mean() < 0.01
    assert fit.diagnose().statistics["r_hat"].max() < 1.01


def test_chains_with_permuted_starts_agree_once_relabelled(monkeypatch):
    raw, relabelled = [], relabel.relabelled
    monkeypatch.setattr(relabel, "relabelled", lambda *a: raw.append(a[2]) or relabelled(*a))
    fit = mixpyro.fit(two_clusters()[0], VVV, mixpyro.NUTS(chains=4))
    assert mixing(raw[0]["means"][:, :, 0, 1]).r_hat > 1.5
    assert fit.diagnose().statistics["r_hat"].max() < 1.01


def test_chains_in_different_modes_are_flagged():
    x, labels = two_clusters()
    sides = np.arange(len(x)) % 2
    x["across"] += 30 * sides
    x["up"] += 4 * CENTRES[labels, 1]
    starts = [mixpyro.fit(x, VVV, mixpyro.EM(init=split)) for split in (labels, sides)]
    with pytest.warns(mixpyro.ConvergenceWarning, match="different modes"):
        fit = mixpyro.fit(x, VVV, mixpyro.NUTS(draws=200, chains=2, init=starts))
    assert not fit.converged
    assert fit.diagnose().startswith("Do not trust")


def test_divergences_are_reported():
    # Weights this small leave a component with no rows, whose prior is a funnel.
    x = two_clusters()[0]
    model = FAMILIES["gaussian"](k=2, prior=mixpyro.priors.Conjugate(dof=1.05))
    # Long steps diverge there in about half of the draws; the default's do so only by chance.
    long_steps = mixpyro.NUTS(draws=150, chains=2, target_accept=0.3)
    with pytest.warns(mixpyro.ConvergenceWarning) as caught:
        fit = mixpyro.fit(
            x, model, long_steps, sample_weight=np.full(len(x), 0.01), weighting="repeats"
        )
    assert any(found.category is mixpyro.DivergenceWarning for found in caught)
    assert not fit.converged and fit.record.sample_stats["diverging"].any()
    assert list(fit.selection["status"]) == ["diverged"]


@pytest.mark.parametrize(("draws", "message"), [(3, "too short"), (40, "Raise draws")])
def test_short_chains_are_reported(draws, message):
    with pytest.warns(mixpyro.ConvergenceWarning, match=message):
        fit = mixpyro.fit(FAITHFUL, VVV, mixpyro.NUTS(draws=draws, chains=1))
    assert not fit.converged and not fit.diagnose().trustworthy


def test_columns_of_very_different_size():
    units = np.array([1e-9, 1e9])
    fit = mixpyro.fit(FAITHFUL * units, VVV, "nuts")
    plain = faithful_fit().record.draws
    assert fit.converged
    assert_mean_is(fit.record.draws["means"] / units, *mean_and_error(plain["means"]))
    covariances = fit.record.draws["covariances"] / np.outer(units, units)
    assert_mean_is(covariances, *mean_and_error(plain["covariances"]))


def test_new_tables_and_run_lengths_compile_nothing():
    def fit_table(seed):
        x = two_clusters(seed)[0][seed:] * (1 + seed)
        quiet_fit(x, VVV, mixpyro.NUTS(draws=30 + seed, chains=1 + seed % 2))
        quiet_fit(x, VVV, "optimize")
        quiet_fit(x, VVV, mixpyro.SVI(steps=300 + seed, draws=30 + seed))

    def listen(event, duration, fun_name=None, **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            compiled.append(fun_name)

    compiled = []
    fit_table(1)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        fit_table(2)
        assert compiled == []
        jax.jit(lambda value: value + 1)(0)
        assert len(compiled) == 1
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def interrupt_after(draws, patch):
    advance = chains.advance

    def interrupted(chain, tuning, steps):
        if chain.state.i >= tuning.warmup + draws:
            raise KeyboardInterrupt
        return advance(chain, tuning, steps)

    patch.setattr(chains, "advance", interrupted)
    patch.setattr(driver, "_ROUND_SECONDS", 0)  # every round is then the shortest


def test_an_interrupted_run_keeps_its_draws(monkeypatch):
    whole = quiet_fit(FAITHFUL, VVV, mixpyro.NUTS(draws=100, chains=2))
    interrupt_after(100, monkeypatch)
    fit = quiet_fit(FAITHFUL, VVV, mixpyro.NUTS(chains=2))
    assert isinstance(fit.warnings[0], mixpyro.InterruptedWarning) and not fit.converged
    assert fit.record.draws["weights"].shape == (2, 100, 2)
    np.testing.assert_equal(fit.record.draws, whole.record.draws)


def test_an_interrupt_with_too_few_draws_is_passed_on(monkeypatch):
    interrupt_after(20, monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        mixpyro.fit(FAITHFUL, VVV, mixpyro.NUTS(chains=2))


def test_draws_do_not_depend_on_the_rounds(monkeypatch):
    monkeypatch.setattr(driver, "_ROUND_SECONDS", 0)
    method, records = mixpyro.NUTS(draws=50, chains=2), []
    with ThreadPoolExecutor(1) as pool:
        for steps, executor in [(550, None), (7, None), (1, pool)]:
            monkeypatch.setattr(nuts, "_SHORTEST_ROUND", steps)
            records.append(quiet_fit(FAITHFUL, VVV, method, executor=executor).record)
    for record in records[1:]:
        np.testing.assert_equal(record.draws, records[0].draws)
        np.testing.assert_equal(record.sample_stats, records[0].sample_stats)


def test_several_k_are_ranked_by_loo():
    import arviz as az

    fit = quiet_fit(FAITHFUL, FAMILIES["gaussian"](k=[1, 2]), mixpyro.NUTS(draws=500))
    assert fit.k == 2 and list(fit.selection["k"]) == [1, 2]
    loo = az.loo(fit.to_arviz(predictive=False))
    row = fit.selection.iloc[1]
    assert row["elpd_loo"] == pytest.approx(getattr(loo, "elpd", None) or loo.elpd_loo, abs=0.05)
    assert row["se"] == pytest.approx(loo.se, rel=0.01)


def test_the_smallest_k_that_loo_cannot_tell_from_the_best_is_chosen():
    found = quiet_fit(FAITHFUL, FAMILIES["gaussian"](k=[1, 2]), SHORT).selection
    lead, error = found["elpd_loo"].diff()[1], found["difference_se"][0]
    for odds, k in ((lead - 2.1 * error, 2), (lead - 1.9 * error, 1)):
        fit = quiet_fit(FAITHFUL, FAMILIES["gaussian"](k={1: 1.0, 2: np.exp(-odds)}), SHORT)
        assert fit.k == k and fit.selection["score"].idxmax() == 1
    assert "LOO cannot tell it from 1" in " ".join(fit.summary().split())


def test_the_answer_does_not_depend_on_the_executor(shared_cache):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        spread = quiet_fit(FAITHFUL, VVV, SHORT, executor=pool)
    local = quiet_fit(FAITHFUL, VVV, SHORT)
    np.testing.assert_array_equal(spread.record.draws["means"], local.record.draws["means"])


@pytest.mark.parametrize("structure", NAMES[:-1])
@pytest.mark.covering("VII", "EVI", "VEE", "EEV")
def test_every_structure_samples_well(structure):
    model = mixpyro.GaussianMixture(k=2, covariance=structure)
    # With 1,000 draws, chance alone often takes one of these 150 or so R-hats to 1.01.
    fit = quiet_fit(FAITHFUL, model, mixpyro.NUTS(draws=2500, chains=2))
    assert fit.record.sample_stats["diverging"].mean() < 0.01
    assert fit.diagnose().statistics["r_hat"].max() < 1.01
    # With 272 rows the posterior mean lies well within a standard deviation of the mode.
    mode = mixpyro.fit(FAITHFUL, model)
    for name in ("means", "covariances"):
        spread = fit.record.draws[name].std(axis=(0, 1))
        assert (np.abs(getattr(fit, name) - getattr(mode, name)) <= spread).all()

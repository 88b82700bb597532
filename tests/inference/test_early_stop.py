"""A sampler stops early only if it is asked to, and then at the first check that it passes."""

import dataclasses

import numpy as np
import pytest

import mixpyro
from mixpyro import NUTS, ReversibleJump
from mixpyro.inference import chains
from mixpyro.results.mixing import mixing
from tests.clusters import FAMILIES, quiet_fit, two_clusters

TARGET, MOST = 1000, 20_000
CASES = {
    "nuts": (two_clusters()[0], FAMILIES["gaussian"](k=2), NUTS(MOST, target_ess=TARGET)),
    "reversible-jump": (
        mixpyro.datasets.load("galaxy"),
        mixpyro.SharedAxesMixture(),
        ReversibleJump(MOST, target_ess=TARGET),
    ),
}
each_sampler = pytest.mark.parametrize(("x", "model", "method"), CASES.values(), ids=CASES)


def log_posteriors(fit):
    return fit.record.sample_stats["lp"]


def test_the_checks_come_at_fixed_numbers_of_draws_below_the_most():
    assert chains.checked_draws(1200) == [200, 300, 400, 600, 800]
    assert chains.checked_draws(200) == []


@pytest.mark.parametrize("sampler", [NUTS, ReversibleJump])
@pytest.mark.parametrize("target", [0, 0.5, "auto", True])
def test_the_target_is_a_count(sampler, target):
    with pytest.raises(mixpyro.InputError, match="target_ess"):
        sampler(target_ess=target)


@pytest.mark.slow
@each_sampler
def test_the_chains_stop_at_the_first_check_that_they_pass(x, model, method):
    fit, checks = quiet_fit(x, model, method), chains.checked_draws(MOST)
    kept = log_posteriors(fit).shape[1]
    assert kept in checks[1:] and fit.converged
    assert not any(isinstance(one, mixpyro.InterruptedWarning) for one in fit.warnings)
    watched = fit.record.draws.get("k", fit.record.draws["means"][:, :, 0, 0])
    for found in map(mixing, (watched, log_posteriors(fit))):
        assert found.r_hat < 1.01 and min(found.ess_bulk, found.ess_tail) >= TARGET

    before = dataclasses.replace(method, draws=checks[checks.index(kept) - 1])
    assert not quiet_fit(x, model, before).converged

    unasked = quiet_fit(x, model, dataclasses.replace(method, draws=kept + 50, target_ess=None))
    np.testing.assert_array_equal(log_posteriors(unasked)[:, :-50], log_posteriors(fit))


@pytest.mark.slow
@each_sampler
def test_a_target_out_of_reach_takes_every_draw_and_warns(x, model, method):
    fit = quiet_fit(x, model, dataclasses.replace(method, draws=450, target_ess=10**6))
    assert log_posteriors(fit).shape[1] == 450 and not fit.converged
    assert any("target_ess asks for 1000000" in str(one) for one in fit.warnings)


@pytest.mark.slow
def test_a_resumed_fit_stops_where_one_run_would_and_does_not_pass_its_target_on(tmp_path):
    x, model, method = CASES["reversible-jump"]
    whole = quiet_fit(x, model, method)
    begun = quiet_fit(x, model, ReversibleJump(250))
    quiet_fit(x, model, ReversibleJump(MOST, resume=begun, target_ess=TARGET)).save(tmp_path / "a")
    saved = mixpyro.load(tmp_path / "a")
    np.testing.assert_array_equal(saved.k_draws, whole.k_draws)
    assert saved.settings == whole.settings and saved.settings["target_ess"] == TARGET

    kept = whole.k_draws.shape[1]
    assert quiet_fit(x, model, ReversibleJump(kept, resume=saved)).k_draws.shape[1] == 2 * kept

"""A sampler stops once two checks in a row are good, unless it is given a number of draws."""

import dataclasses

import numpy as np
import pytest

import mixpyro
from mixpyro import NUTS, ReversibleJump
from mixpyro.inference import chains
from mixpyro.inference.run import Run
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


def test_the_checks_come_at_fixed_numbers_of_draws_up_to_the_most():
    assert chains.checked_draws(2600) == [
        200,
        250,
        320,
        400,
        500,
        640,
        800,
        1000,
        1300,
        1600,
        2000,
        2500,
    ]
    assert chains.checked_draws(199) == []


@pytest.mark.parametrize(
    ("verdicts", "end"), [([1, 1], 20), ([1, 0, 1, 0, 1, 1], 60), ([0, 1, 0, 1, 0, 1, 0], 75)]
)
def test_one_good_check_is_not_enough(verdicts, end):
    answers = iter(verdicts)
    progress = chains.run_chains(
        lambda state, count: (state + count, None),
        lambda _, state, count: (state, count),
        chains.Progress.at([0]),
        Run(),
        steps=75,
        enough=1,
        label="",
        checks=range(10, 80, 10),
        has_mixed=lambda _: next(answers),
    )
    assert progress.states == [end]


@pytest.mark.slow
@each_sampler
def test_by_default_the_chains_stop_when_precise_and_given_draws_are_kept(x, model, method):
    fit = quiet_fit(x, model, method.name)
    kept = log_posteriors(fit).shape[1]
    assert fit.converged and fit.settings["draws"] == kept and kept in chains.checked_draws(4000)
    assert kept < 1000 if method.name == "nuts" else fit.k_posterior_error.max() <= 0.01
    longer = quiet_fit(x, model, type(method)(kept + 7))
    np.testing.assert_array_equal(log_posteriors(longer)[:, :-7], log_posteriors(fit))


@pytest.mark.slow
@each_sampler
def test_by_default_they_go_on_to_the_limit_and_then_warn(x, model, method):
    fit = quiet_fit(x, model, type(method)(target_ess=10**6))
    limit = {"nuts": 4000, "reversible-jump": 10_000}[method.name]
    assert log_posteriors(fit).shape[1] == limit and not fit.converged


@pytest.mark.parametrize("sampler", [NUTS, ReversibleJump])
@pytest.mark.parametrize("target", [0, 0.5, "auto", True])
def test_the_target_is_a_count(sampler, target):
    with pytest.raises(mixpyro.InputError, match="target_ess"):
        sampler(target_ess=target)


@pytest.mark.slow
@each_sampler
def test_the_chains_stop_one_check_after_they_reach_their_target(x, model, method):
    fit, checks = quiet_fit(x, model, method), chains.checked_draws(MOST)
    kept = log_posteriors(fit).shape[1]
    assert kept in checks[2:] and fit.converged
    assert not any(isinstance(one, mixpyro.InterruptedWarning) for one in fit.warnings)
    watched = fit.record.draws.get("k", fit.record.draws["means"][:, :, 0, 0])
    for found in map(mixing, (watched, log_posteriors(fit))):
        assert found.r_hat < 1.01 and min(found.ess_bulk, found.ess_tail) >= TARGET

    before = dataclasses.replace(method, draws=checks[checks.index(kept) - 2])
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

"""A script that names its prior, resolution and moves gets the released answer."""

import numpy as np
import pytest
from scipy import stats

from tests.released import answers
from tests.released.recorded import recorded

pytestmark = pytest.mark.slow

FALSE_ALARM = 1e-5  # for each number that is compared


def each_of(file):
    cases = [pytest.param(name, was, id=name) for name, was in recorded(file).items()]
    return pytest.mark.parametrize(("name", "was"), cases)


def assert_has_the_released_form(fit, was):
    assert (fit.k, fit.structure) == (was["k"], was["structure"])
    now = answers.layout(fit)
    assert now["selection"][: len(was["selection"])] == was["selection"]
    assert {name: now["arviz"].get(name) for name in was["arviz"]} == was["arviz"]


def assert_made_the_released_jumps(fit, was):
    assert answers.jumps(fit) == {"k_draws": was["k_draws"], "moves": was["moves"]}


def error_between_chains(was):
    """The least that a Monte Carlo error now is. The released one overlooked it."""
    shares = np.equal.outer(was["k_draws"], was["numbers"]["selection.k"]).mean(axis=1)
    return stats.sem(shares)


@each_of("exact")
def test_a_seed_repeats_its_answer(name, was):
    fit = answers.fitted(name)
    assert_has_the_released_form(fit, was)
    if "k_draws" in was:
        assert_made_the_released_jumps(fit, was)
    now = answers.numbers(fit)
    for member, expected in was["numbers"].items():
        if member == "selection.error":
            expected = np.maximum(expected, error_between_chains(was))
        # Another processor may round differently.
        np.testing.assert_allclose(now[member], expected, rtol=1e-8, atol=1e-12, err_msg=member)


@each_of("optima")
def test_optimize_reaches_the_same_mode(name, was):
    fit = answers.fitted(name)
    assert_has_the_released_form(fit, was)
    # From any start it stops within `gap` of the top, which is sqrt(2 gap) posterior standard
    # deviations away. So did the recorded run, and no such deviation here exceeds its value.
    gap = 1e-11 * fit.n_rows
    assert fit.trace[-1] == pytest.approx(was["objective"], rel=0, abs=2 * gap)
    for member, found in answers.mode(fit).items():
        np.testing.assert_allclose(found, was["mode"][member], 2 * np.sqrt(2 * gap), err_msg=member)


@each_of("sampled")
def test_draws_describe_the_same_posterior(name, was):
    # No recorded run had this seed, so passing does not rest on the stream of random numbers.
    fit = answers.fitted(name, seed=0)
    assert_has_the_released_form(fit, was)
    if fit.method == "nuts":
        width = stats.norm.isf(FALSE_ALARM / 2) * np.sqrt(2)
    else:
        runs = answers.SVI_SEEDS
        width = stats.t.isf(FALSE_ALARM / 2, runs - 1) * np.sqrt(1 + 1 / runs)
    for quantity, draws in answers.draws_of(fit).items():
        gaps = np.abs(draws.mean((0, 1)) - was["means"][quantity])
        np.testing.assert_array_less(gaps / was["errors"][quantity], width, err_msg=quantity)


@each_of("resumed")
def test_a_saved_chain_goes_on_as_it_did(name, was):
    fit = answers.resumed(name)
    assert_made_the_released_jumps(fit, was)
    np.testing.assert_allclose(fit.trace, was["trace"], rtol=0, atol=1e-8)

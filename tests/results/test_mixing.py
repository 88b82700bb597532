"""R-hat and the effective sample sizes are ArviZ's."""

import arviz as az
import numpy as np
import pytest
from scipy.signal import lfilter

from mixpyro.results.mixing import ess_of_mean, mixing


@pytest.mark.parametrize("shape", [(4, 1000), (3, 251), (2, 40), (4, 13), (4, 8)])
@pytest.mark.parametrize("memory", [-0.6, 0.0, 0.9, 0.999])
@pytest.mark.parametrize("form", [np.positive, np.exp, np.floor], ids=["normal", "skewed", "tied"])
def test_the_values_are_those_of_arviz(shape, memory, form):
    draws = form(lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=shape)))
    tail = az.ess(draws, method="tail", prob=(0.05, 0.95))
    expected = az.rhat(draws), az.ess(draws, method="bulk"), tail, az.ess(draws, method="mean")
    assert (*mixing(draws), ess_of_mean(draws)) == pytest.approx(np.array(expected), rel=1e-8)


def test_the_units_do_not_matter_and_what_cannot_be_judged_is_nan():
    draws = np.random.default_rng(0).normal(size=(4, 101))
    assert mixing(2.0**-700 * draws) == pytest.approx(mixing(draws))
    assert np.isnan([*mixing(0 * draws), *mixing(draws[:, :7]), ess_of_mean(0 * draws)]).all()


def test_one_chain_is_compared_with_itself_and_stuck_chains_are_far_apart():
    assert mixing(np.linspace(0, 1, 200)[None]).r_hat > 2
    assert mixing(np.repeat([[1], [2]], 100, axis=1)).r_hat > 100

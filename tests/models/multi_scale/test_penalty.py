"""The cost of point estimates, against integrals of the likelihood over their priors."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from mixpyro.models.multi_scale.penalty import angle_costs, tail_costs


def quantiles(law, n):
    return law.ppf((np.arange(n) + 0.5) / n)


@pytest.mark.parametrize("n", [40, 1000])
@pytest.mark.parametrize("ratio", [1.0, 1.5, 4.0, 100.0])
def test_an_angle_costs_the_share_of_turns_that_the_rows_allow(n, ratio):
    squares = np.sin(np.linspace(0, np.pi, 20_000, endpoint=False)) ** 2
    first, second = ratio + (1 - ratio) * squares, 1 + (ratio - 1) * squares
    exact = -np.log(np.mean((first * second / ratio) ** (-n / 2)))
    found = angle_costs(np.array([n]), np.array([[ratio, 1.0]]), np.full((1, 2), 1e6))
    assert found.item() == pytest.approx(exact, abs=0.05)


def test_the_angles_of_three_axes_cost_the_share_of_frames():
    n, variances = 12, np.array([9.0, 3.0, 1.0])
    frames = stats.ortho_group.rvs(3, 100_000, 0)
    exact = -np.log(np.mean(((variances @ frames**2).prod(axis=1) / variances.prod()) ** (-n / 2)))
    found = angle_costs(np.array([n]), variances[None], np.full((1, 3), 1e6))
    assert found.item() == pytest.approx(exact, abs=0.4)


@pytest.mark.parametrize("n", [100, 1000])
@pytest.mark.parametrize("df", [1.0, 4.0, 500.0])
def test_a_tail_weight_costs_the_prior_mass_that_the_rows_allow(n, df):
    x, tails = quantiles(stats.t(df), n), np.geomspace(0.1, 1000, 150)
    scales = np.exp(np.linspace(-0.8, 0.8, 81))[:, None]
    profile = np.array([stats.t.logpdf(x, 2 * t, 0, scales).sum(axis=1).max() for t in tails])
    prior = np.log(tails) - 0.05 * tails
    exact = profile.max() - logsumexp(profile + prior) + logsumexp(prior)
    found = tail_costs(np.array([n]), tails[profile.argmax(), None, None], 1.0, 0.05)
    assert found.item() == pytest.approx(exact, abs=0.4)

import jax
import numpy as np
import pytest
from scipy import optimize
from scipy.special import digamma, gammaln, polygamma

from mixpyro.models.common import tails as tail_steps
from mixpyro.models.common.tails import RidgePrior, plain_step, ridge_step
from mixpyro.numerics.compiled.student import log_peak

pytestmark = pytest.mark.usefixtures("float64")

BOUNDS = (0.25, 1000.0)
ROWS = 300
# Every pairing of the data's degrees of freedom with a current tail weight.
SQUARES = np.random.default_rng(0).standard_t([[1], [4], [30], [1e6]], (4, ROWS))[:, None] ** 2
TAILS = np.tile([0.3, 1.0, 5.0, 50.0, 900.0], (4, 1))
PRIORS = [RidgePrior(0.0, 0.0, 0.0), RidgePrior(-0.5, 0.3, 1.2)]


def sums_at(tails):
    v = SQUARES / (2 * tails[..., None])
    f = v / (1 + v)
    return np.stack([term.sum(axis=-1) for term in (np.log1p(v), f, f**2, f**3)], axis=-1)


def objective(tails, prior, origin):
    """Computed from the rows, where the step sees only sums."""
    peak = gammaln(tails + 0.5) - gammaln(tails) - np.log(tails) / 2
    ratio = tails / origin
    of_prior = prior.power * np.log(ratio) - prior.rise * ratio - prior.fall / ratio
    return ROWS * peak - (tails + 0.5) * sums_at(tails)[..., 0] + of_prior


def test_log_peak_and_its_slope_match_scipy():
    t = np.geomspace(1e-3, 30, 50)
    expected = gammaln(t + 0.5) - gammaln(t) - np.log(t) / 2
    np.testing.assert_allclose(log_peak(t), expected, atol=1e-13, rtol=0)
    slope = jax.jit(jax.vmap(jax.grad(log_peak)))(t)
    np.testing.assert_allclose(slope, digamma(t + 0.5) - digamma(t) - 0.5 / t, rtol=1e-9)


def test_log_peak_keeps_its_digits_for_light_tails():
    t = np.geomspace(1e7, 1e15, 5)
    np.testing.assert_allclose(log_peak(t), -1 / (8 * t), rtol=1e-12)


@pytest.mark.parametrize("d", [1, 2, 7, 40])
def test_the_peak_of_em_is_that_of_the_program(d):
    t = np.geomspace(1e-4, 1e12, 200)
    np.testing.assert_allclose(tail_steps.log_peak(t, d), log_peak(t, d), rtol=1e-10, atol=2e-12)


@pytest.mark.parametrize("prior", PRIORS)
def test_ridge_steps_never_lose_and_end_at_a_maximum(prior):
    step, tails = ridge_step, TAILS
    for _ in range(40):
        ratio = tails / TAILS
        local = RidgePrior(prior.power, prior.rise * ratio, prior.fall / ratio)
        moved = np.asarray(step(tails, ROWS, sums_at(tails), local, BOUNDS))
        assert (objective(moved, prior, TAILS) >= objective(tails, prior, TAILS) - 1e-8).all()
        tails = moved
    for factor in (0.98, 1.02):
        nearby = objective(np.clip(tails * factor, *BOUNDS), prior, TAILS)
        assert (nearby <= objective(tails, prior, TAILS) + 1e-8).all()


def test_near_the_maximum_a_ridge_step_is_newtons():
    tails = np.tile([1.5, 1.6, 1.7, 1.8, 1.9], (4, 1))
    logs, first, second, _ = np.moveaxis(sums := sums_at(tails), -1, 0)
    g = tails * (ROWS * (digamma(tails + 0.5) - digamma(tails)) - logs)
    slope = g - ROWS / 2 + (tails + 0.5) * first
    curvature = g + tails**2 * ROWS * (polygamma(1, tails + 0.5) - polygamma(1, tails))
    curvature += 2 * tails * first - (tails + 0.5) * (first - second)
    moved = ridge_step(tails, ROWS, sums, PRIORS[0], BOUNDS)
    np.testing.assert_allclose(np.log(moved / tails)[1], (-slope / curvature)[1], rtol=1e-8)


@pytest.mark.parametrize("has_unit_rate", [True, False])
def test_the_plain_step_maximises_the_expected_log_prior_of_the_latent_weights(has_unit_rate):
    moved = plain_step(TAILS, ROWS, sums_at(TAILS), has_unit_rate)
    for (row, column), tail in np.ndenumerate(TAILS):
        rates = (1 if has_unit_rate else tail) * (1 + SQUARES[row, 0] / (2 * tail))
        log_w, w = (digamma(tail + 0.5) - np.log(rates)).mean(), ((tail + 0.5) / rates).mean()

        def slope(t, log_w=log_w, w=w):
            return log_w - digamma(t) + (0 if has_unit_rate else np.log(t) + 1 - w)

        best = np.clip(optimize.brentq(slope, 1e-3, 1e6), *BOUNDS)
        assert moved[row, column] == pytest.approx(best, rel=1e-6)

"""The samplers' random numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from mixpyro.numerics.compiled.stream import Stream, split_mix
from mixpyro.numerics.compiled.triangular import bartlett_factors

pytestmark = pytest.mark.usefixtures("float64")
SIZE, FALSE_ALARM = 200_000, 1e-4


def drawn(request):
    return np.asarray(jax.jit(lambda key: request(Stream(key)))(np.uint64(7)))


def test_the_bits_are_those_of_split_mix_64_seeded_with_zero():
    expected = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]
    assert split_mix(jnp.arange(1, 4, dtype=jnp.uint64)).tolist() == expected


def test_uniform_and_normal_draws():
    assert stats.kstest(drawn(lambda s: s.uniform((SIZE,))), "uniform").pvalue > FALSE_ALARM
    assert stats.kstest(drawn(lambda s: s.normal((SIZE,))), "norm").pvalue > FALSE_ALARM


def test_gamma_draws_from_tiny_shapes_to_huge_ones():
    shapes = np.array([0.001, 0.2, 1.0, 7.5, 1e7])
    found = drawn(lambda s: s.log_gamma(jnp.tile(shapes, (SIZE, 1))))
    for shape, logs in zip(shapes, found.T, strict=True):
        assert stats.kstest(logs, stats.loggamma(shape).cdf).pvalue > FALSE_ALARM


def test_choices_follow_their_weights():
    weights = np.array([0.0, 3.0, 0.0, 1.0, 6.0])
    found = drawn(lambda s: jax.vmap(lambda i: s.fork(i).choice(weights))(jnp.arange(SIZE)))
    counts = np.bincount(found)
    assert not counts[weights == 0].any()
    assert (
        stats.chisquare(counts[weights > 0], SIZE * weights[weights > 0] / 10).pvalue > FALSE_ALARM
    )


def test_requests_and_forks_are_uncorrelated():
    found = drawn(lambda s: jnp.array([t.uniform((SIZE,)) for t in (s, s, s.fork(0), s.fork(1))]))
    shifted = np.vstack([found, np.roll(found, 1, axis=1)])
    assert np.abs(np.corrcoef(shifted) - np.eye(8)).max() < 4.5 / np.sqrt(SIZE)


def test_bartlett_factors_give_wishart_draws():
    factors = drawn(lambda s: bartlett_factors(s, jnp.full(SIZE, 3.5), 3))
    direction = np.array([0.6, -0.48, 0.64])
    assert (
        stats.kstest(((factors @ direction) ** 2).sum(axis=1), "chi2", [3.5]).pvalue > FALSE_ALARM
    )

"""``jax.random`` with keys that draw from SplitMix64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from mixpyro._numerics.keys import random_key

pytestmark = pytest.mark.usefixtures("float64")
SIZE, FALSE_ALARM = 200_000, 1e-4


@pytest.mark.parametrize(
    ("draw", "expected"),
    [
        (jax.random.uniform, stats.uniform()),
        (lambda key, shape: jax.random.normal(key, shape, jnp.float32), stats.norm()),
        (lambda key, shape: jax.random.gamma(key, 0.3, shape), stats.gamma(0.3)),
    ],
    ids=["64 bits", "32 bits", "a key for each draw"],
)
def test_draws_follow_their_distribution(draw, expected):
    assert stats.kstest(draw(random_key(7), (SIZE,)), expected.cdf).pvalue > FALSE_ALARM


def test_seeds_splits_and_folds_are_uncorrelated():
    @jax.jit
    def draws(key, other):
        folded = [jax.random.fold_in(key, number) for number in (0, 1)]
        keys = jnp.stack([key, other, *jax.random.split(key), *folded])
        along = jax.vmap(lambda one: jax.random.uniform(one, (SIZE,)))(keys)
        across = jax.vmap(jax.random.uniform)(jax.random.split(key, SIZE))
        return jnp.vstack([along, across])

    found = draws(random_key(0), random_key(1))
    shifted = np.vstack([found, np.roll(found, 1, axis=1)])
    assert np.abs(np.corrcoef(shifted) - np.eye(14)).max() < 4.5 / np.sqrt(SIZE)

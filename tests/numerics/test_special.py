import jax
import numpy as np
import pytest
import scipy.special

from mixpyro.numerics.compiled import special

pytestmark = pytest.mark.usefixtures("float64")


def test_gammaln_and_its_derivative():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 5000), np.arange(1, 2000) / 100])
    found = jax.jit(special.gammaln)
    np.testing.assert_allclose(found(x), scipy.special.gammaln(x), rtol=1e-14, atol=1e-14)
    np.testing.assert_array_equal(found(np.array([0, np.inf, np.nan])), [np.inf, np.inf, np.nan])
    x = x[(x > 1e-100) & (x < 1e100)]
    slopes = jax.jit(jax.vmap(jax.grad(special.gammaln)))(x)
    np.testing.assert_allclose(slopes, scipy.special.digamma(x), rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize("d", [1, 4])
def test_multigammaln(d):
    x = d / 2 + np.geomspace(1e-3, 1e6, 50)
    expected = scipy.special.multigammaln(x, d)
    np.testing.assert_allclose(special.multigammaln(x, d), expected, rtol=1e-14, atol=1e-13)

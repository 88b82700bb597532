import jax
import numpy as np
import pytest

from mixpyro.inference.reversible_jump import state
from mixpyro.numerics.compiled import algebra, triangular

pytestmark = pytest.mark.usefixtures("float64")


def covariances(d, count=3):
    factors = np.random.default_rng(d).normal(size=(count, d, 2 * d))
    return factors @ factors.mT


@pytest.mark.parametrize("d", [1, 5, 14])
def test_diagonal(d):
    stack = np.random.default_rng(d).normal(size=(3, d, d))
    np.testing.assert_array_equal(algebra.diagonal(stack), np.einsum("kii->ki", stack))


@pytest.mark.parametrize("pattern", [np.eye(14), np.ones((14, 14))], ids=["diagonal", "full"])
def test_the_axes_of_a_wide_stack_with_repeats(pattern):
    stack = covariances(14)[[0, 0, 1]] * pattern
    axes = np.asarray(jax.jit(algebra.principal_axes)(stack))
    values = np.linalg.eigvalsh(stack)[:, ::-1]
    np.testing.assert_allclose(axes.mT @ stack @ axes, values[:, None] * np.eye(14), atol=1e-11)


@pytest.mark.parametrize("d", [1, 4, 5])
def test_products_with_the_rows(d):
    rng = np.random.default_rng(d)
    matrices, left, x = (rng.normal(size=(3, *shape)) for shape in ((2, d), (6, 24), (d, 24)))
    np.testing.assert_allclose(jax.jit(algebra.times_rows)(matrices, x), matrices @ x, atol=1e-14)
    found = jax.jit(algebra.sums_of_products)(left, x)
    np.testing.assert_allclose(found, left @ x.mT, atol=1e-13)


@pytest.mark.parametrize("d", [1, 2, 4, 5])
def test_triangular_factors_whatever_the_units(d):
    plain, units = covariances(d), np.geomspace(1e-9, 1e9, d)
    expected, factored = np.linalg.cholesky(plain), jax.jit(triangular.cholesky)
    factors = factored(plain * units * units[:, None])
    np.testing.assert_allclose(factors / units[:, None], expected, atol=1e-13)
    inverses = jax.jit(triangular.inverse)(factors)
    np.testing.assert_allclose(inverses * units, np.linalg.inv(expected), atol=1e-12)
    plain[1, -1, -1], plain[2] = -1, np.diag(np.arange(d)[::-1])
    assert np.isnan(triangular.log_determinant(factored(plain))).tolist() == [False, True, True]


def test_positions_in_a_mask():
    mask = np.array([False, True, False, True, True])
    np.testing.assert_array_equal(state.running_count(mask), mask.cumsum())
    assert state.true_indices(mask).tolist() == [1, 3, 4, 1, 1]

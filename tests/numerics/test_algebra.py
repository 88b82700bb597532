import jax
import numpy as np
import pytest

from mixpyro.numerics.compiled import algebra, masks, triangular

pytestmark = pytest.mark.usefixtures("float64")


def covariances(d, count=3):
    factors = np.random.default_rng(d).normal(size=(count, d, 2 * d))
    return factors @ factors.mT


@pytest.mark.parametrize("d", [1, 5, 14])
def test_diagonal_and_inner_product(d):
    stack = np.random.default_rng(d).normal(size=(3, d, d))
    np.testing.assert_array_equal(algebra.diagonal(stack), np.einsum("kii->ki", stack))
    expected = np.einsum("kii->k", stack[0].T @ stack)
    np.testing.assert_allclose(jax.jit(algebra.inner)(stack[0], stack), expected, atol=1e-12)


@pytest.mark.parametrize("d", [1, 5, 14])
def test_invert_whatever_the_units(d):
    plain, units = covariances(d), np.geomspace(1e-9, 1e9, d)
    inverse, pivots = jax.jit(algebra.invert)(plain * units * units[:, None])
    np.testing.assert_allclose(inverse * units * units[:, None], np.linalg.inv(plain), atol=1e-12)
    np.testing.assert_allclose(np.prod(pivots / units**2, axis=1), np.linalg.det(plain))


@pytest.mark.parametrize("pattern", [np.eye(14), np.ones((14, 14))], ids=["diagonal", "full"])
def test_a_wide_stack_with_repeats_and_a_singular_matrix(pattern):
    stack = covariances(14)[[0, 0, 1]] * pattern
    inverse, pivots = jax.jit(algebra.invert)(stack)
    np.testing.assert_allclose(inverse, np.linalg.inv(stack), atol=1e-12)
    np.testing.assert_allclose(np.prod(pivots, axis=1), np.linalg.det(stack))
    axes = np.asarray(jax.jit(algebra.principal_axes)(stack))
    values = np.linalg.eigvalsh(stack)[:, ::-1]
    np.testing.assert_allclose(axes.mT @ stack @ axes, values[:, None] * np.eye(14), atol=1e-11)

    stack[1, 5] = stack[1, :, 5] = 0
    is_sound = (np.asarray(jax.jit(algebra.invert)(stack)[1]) > 0).all(axis=1)
    assert is_sound.tolist() == [True, False, True]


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
    np.testing.assert_array_equal(masks.running_count(mask), mask.cumsum())
    assert masks.true_indices(mask).tolist() == [1, 3, 4, 1, 1]

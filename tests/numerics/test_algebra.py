import jax
import numpy as np
import pytest

from mixpyro._numerics import algebra

pytestmark = pytest.mark.usefixtures("float64")


def covariances(d, count=3):
    factors = np.random.default_rng(d).normal(size=(count, d, 2 * d))
    return factors @ factors.mT


def test_exp_of_negative():
    x = -np.append(np.geomspace(1e-20, 700, 5000), 0)
    found = jax.jit(algebra.exp_of_negative)
    np.testing.assert_allclose(found(x), np.exp(x), rtol=1e-13)
    np.testing.assert_array_equal(found(np.array([-np.inf, -800, np.nan])), [0, 0, np.nan])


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


def test_log1p_of_positive():
    edges = np.sqrt(2) * 2.0 ** np.arange(40) - 1
    x = np.concatenate([[0], np.geomspace(1e-300, 1e300, 5000), edges, np.nextafter(edges, 0)])
    found = jax.jit(algebra.log1p_of_positive)
    np.testing.assert_allclose(found(x), np.log1p(x), rtol=1e-15)
    assert not np.isfinite(found(np.array([np.inf, np.nan]))).any()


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

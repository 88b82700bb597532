import jax
import numpy as np
import pytest
from scipy import stats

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


@pytest.mark.parametrize("d", [2, 3, 6, 7])
def test_every_pair_of_axes_meets_once(d):
    pairs = [(j, m) for row in algebra.tournament(d) for j, m in enumerate(row) if j < m]
    assert sorted(pairs) == [(j, m) for j in range(d) for m in range(j + 1, d)]


@pytest.mark.parametrize("d", [2, 5])
def test_rotations_find_the_sorted_eigenvectors(d):
    matrices, pulls = covariances(d), np.tile(np.arange(1.0, d + 1), (3, 1))
    axes = stats.ortho_group(d).rvs(3, random_state=0)
    for _ in range(12):
        axes, turned = jax.jit(algebra.rotate_each)(axes, matrices, pulls, False)
    expected = np.linalg.eigvalsh(matrices)[:, ::-1]
    np.testing.assert_allclose(turned, expected[:, None] * np.eye(d), atol=1e-9)
    np.testing.assert_allclose(axes.mT @ matrices @ axes, turned, atol=1e-9)
